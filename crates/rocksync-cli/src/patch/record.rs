//! `--record`: the patch of all that a repair changes, written before the rows are.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use rocksync_protocol::{Action, RowReport, Side};
use serde::Serialize;

use super::Line;
use crate::escape;
use crate::exchange::side_name;
use crate::replica::{as_url, state_dir};

/// How every line of a record begins, and how it ends, with its time.
const START: &[u8] = br#"{"type":"row","#;
const END: &[u8] = br#"Z"}"#;

#[derive(Serialize)]
struct Recorded<'a> {
    #[serde(flatten)]
    line: Line<'a>,
    /// It also tells a record from the output of `diff`.
    action: &'static str,
    side: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    replica: Option<&'a str>,
    time: String,
}

/// A replica as a record names it, however the path to it is spelled.
pub(crate) fn replica_name(replica: &Path) -> String {
    match as_url(replica) {
        Some(url) => url.trim_end_matches('/').to_owned(),
        None => state_dir::resolve(replica).to_string_lossy().into_owned(),
    }
}

pub(crate) struct Record {
    path: PathBuf,
    turn: Mutex<()>,
}

impl Record {
    /// Checks the path, and creates nothing.
    pub(crate) fn new(path: &Path) -> Result<Self> {
        let shown = path.display();
        let dir = state_dir::resolve(path);
        ensure!(
            dir.parent().is_some_and(Path::is_dir) && !dir.is_dir(),
            "cannot record in {shown}; name a file in a directory that exists"
        );
        let mut start = Vec::new();
        if path.is_file() {
            File::open(path)?
                .take(START.len() as u64)
                .read_to_end(&mut start)?;
        }
        ensure!(
            START.starts_with(&start),
            "{shown} is not a record as rocksync writes one; name another file"
        );
        Ok(Self {
            path: path.to_owned(),
            turn: Mutex::new(()),
        })
    }

    /// Appends the rows, to outlive a power cut. `replicas` names both sides, where either can be written.
    pub(crate) fn append(
        &self,
        rows: &[RowReport],
        replicas: Option<[&str; 2]>,
    ) -> Result<(), String> {
        let time = humantime::format_rfc3339_seconds(std::time::SystemTime::now()).to_string();
        let mut text = String::new();
        for row in rows {
            let (line, action, side) = match (Line::of(row), &row.action) {
                (Some(line), Action::Written(side)) => (line, "written", *side),
                (Some(line), Action::Deleted(side)) => (line, "deleted", *side),
                _ => continue,
            };
            let recorded = Recorded {
                line,
                action,
                side: side_name(side),
                replica: replicas
                    .map(|[left, right]| if side == Side::Left { left } else { right }),
                time: time.clone(),
            };
            text +=
                &escape::json(serde_json::to_string(&recorded).map_err(|error| error.to_string())?);
            text.push('\n');
        }
        self.write(text.as_bytes()).map_err(|error| {
            let path = self.path.display();
            format!("cannot record in {path} ({error}), so no more rows are changed; check its disk and permissions")
        })
    }

    /// The file is opened each time, so that it can be moved away while a job runs.
    fn write(&self, lines: &[u8]) -> io::Result<()> {
        let _turn = self.turn.lock();
        let mut options = File::options();
        // It holds the rows' values.
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let mut file = options
            .read(true)
            .append(true)
            .create(true)
            .open(&self.path)?;
        if !file.metadata()?.is_file() {
            return file.write_all(lines);
        }
        file.lock()?;
        end_line(&mut file)?;
        file.write_all(lines)?;
        file.sync_data()
    }
}

/// Drops a torn last line, whose row was never written. A whole one may only lack its line end.
fn end_line(file: &mut File) -> io::Result<()> {
    let mut end = Vec::new();
    file.seek(SeekFrom::Start(
        file.metadata()?.len().saturating_sub(END.len() as u64),
    ))?;
    file.read_to_end(&mut end)?;
    match end == END {
        true => file.write_all(b"\n"),
        false => whole_len(file).and_then(|len| file.set_len(len)),
    }
}

/// The length of a file up to its last line end.
fn whole_len(file: &mut File) -> io::Result<u64> {
    let mut end = file.metadata()?.len();
    let mut block = [0; 4096];
    while end > 0 {
        let start = end.saturating_sub(block.len() as u64);
        let block = &mut block[..(end - start) as usize];
        file.seek(SeekFrom::Start(start))?;
        file.read_exact(block)?;
        if let Some(at) = block.iter().rposition(|byte| *byte == b'\n') {
            return Ok(start + at as u64 + 1);
        }
        end = start;
    }
    Ok(0)
}
