//! Where handles and views leave their requests for the updater.

use std::collections::BTreeSet;
use std::time::Duration;

use crossbeam::channel::Sender;
use crossbeam::channel::bounded;
use parking_lot::Mutex;
use rocksync_protocol::{Cancel, Error};

use super::requests::{Command, Reply, Request};
use crate::rocks::options::Way;
use crate::source::closed;

const CANCEL_POLL: Duration = Duration::from_millis(50);

pub(crate) struct Desk {
    way: Way,
    commands: Sender<Command>,
    /// The families in which a reader has met damage, until the state records that.
    pub(crate) unreadable: Mutex<BTreeSet<u32>>,
}

impl Desk {
    pub(crate) fn new(way: Way, commands: Sender<Command>) -> Self {
        Self {
            way,
            commands,
            unreadable: Mutex::default(),
        }
    }

    pub(crate) fn send(&self, command: Command) {
        // Once the updater is gone, a request's reply is dropped with it, which tells its sender.
        let _ = self.commands.send(command);
    }

    /// Makes a request of the updater, and waits for the answer.
    pub(crate) fn ask<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T, Error> {
        self.ask_until(&Cancel::default(), request)
    }

    /// The same, for a caller who may leave.
    pub(crate) fn ask_until<T>(
        &self,
        cancel: &Cancel,
        request: impl FnOnce(Reply<T>) -> Request,
    ) -> Result<T, Error> {
        let (reply, answer) = bounded(1);
        self.send(Command::Request(request(reply)));
        loop {
            match answer.recv_timeout(CANCEL_POLL) {
                Ok(answer) => return answer,
                Err(error) if error.is_disconnected() => return Err(closed()),
                Err(_) if cancel.is_cancelled() => return Err(Error::Cancelled),
                Err(_) => {}
            }
        }
    }

    pub(crate) fn check_writable(&self) -> Result<(), Error> {
        let remedy = match self.way {
            Way::Hook | Way::Repair => return Ok(()),
            Way::Follower => {
                "with no hook, a repair could overwrite a newer write; attach with the hook to repair"
            }
            Way::Read => "it was opened for reading; open it for writing to repair",
            Way::Follow => {
                "it follows another program's database; stop that program and repair the directory"
            }
        };
        Err(Error::ReadOnly(remedy.into()))
    }
}
