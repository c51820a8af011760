//! The program's side of the pipes.

use std::sync::mpsc;

use rocksync::Handle;
use rocksync_integration::copy_dir;

use super::engines::{self, Database};
use super::messages::{Request, Response, receive, send};
use crate::peer::{self, Failure};
use crate::rows::Rows;
use crate::setup::{Setup, Way};

pub(crate) fn serve(setup: &Setup) {
    let (sender, requests) = mpsc::channel();
    // On a thread of its own, so that even a program that hangs ends with its parent.
    std::thread::spawn(move || {
        while let Some(request) = receive(&mut std::io::stdin()) {
            sender.send(request).unwrap();
        }
        std::process::abort();
    });
    let mut database = None;
    for request in requests {
        let response = match request {
            Request::Open(embedding) => engines::open(setup, embedding).map(|opened| {
                database = Some(opened);
                Rows::new()
            }),
            Request::Close => {
                database = None;
                Ok(Rows::new())
            }
            Request::ReadCopy => read_copy(setup),
            _ => answer(setup, database.as_deref().unwrap(), request),
        };
        send(&mut std::io::stdout(), &response);
    }
}

fn answer(setup: &Setup, database: &dyn Database, request: Request) -> Response {
    match request {
        Request::Read => return Ok(database.rows(setup)),
        Request::Write(write) => database.write(setup, &write)?,
        Request::Flush(families) => database.flush(setup, &families)?,
        Request::FlushWal => database.flush_wal()?,
        Request::Compact => database.compact(setup),
        Request::Compare {
            embedding,
            expected,
            other,
        } => {
            peer::compare(
                setup,
                embedding.way(),
                scrubbed(setup, database)?,
                &expected,
                &other,
            )?;
        }
        Request::Repair { before, target } => {
            return peer::repair(
                setup,
                Way::Hook,
                scrubbed(setup, database)?,
                &before,
                &target,
            );
        }
        Request::Open(_) | Request::Close | Request::ReadCopy => unreachable!(),
    }
    Ok(Rows::new())
}

fn read_copy(setup: &Setup) -> Response {
    let root = tempfile::tempdir_in(&setup.root)?;
    let copy = setup.without_compactions(root.path());
    copy_dir(&setup.program_dir(), &copy.program_dir());
    Ok(engines::open(&copy, None)?.rows(&copy))
}

/// An embedded rocksync sees dropped rows only at a scrub. Where none can be dropped, one would hide faults.
fn scrubbed<'a>(setup: &Setup, database: &'a dyn Database) -> Result<&'a Handle, Failure> {
    let handle = database.handle().unwrap();
    if setup.drops_rows() {
        handle.scrub(&[])?;
    }
    Ok(handle)
}
