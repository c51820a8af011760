//! A database's own files, for what RocksDB's API does not tell, or cannot do safely.

mod edit;
mod identity;
mod info_log;
mod lock;
mod log;
mod log_writer;
mod logs;
mod manifest;
mod options;
mod owner;
mod seal;
mod survey;
mod wal;

use std::path::{Path, PathBuf};
use std::{fs, io};

pub(crate) use edit::{Edit, KeySpan, Table};
pub(crate) use identity::Identity;
pub(crate) use info_log::{InfoLog, Sessions};
pub(crate) use lock::{hold_lock, is_locked};
pub(crate) use log::LogReader;
pub(crate) use log_writer::LogWriter;
pub(crate) use logs::Logs;
pub(crate) use manifest::{Change, ListedFamily, LiveTable, Manifest, TableSet};
pub(crate) use options::{OptionsFile, Section};
pub(crate) use owner::{NewFile, Owner, create_private_dir};
pub(crate) use seal::Seal;
pub(crate) use survey::{Replay, Survey};
pub(crate) use wal::{WalDir, log_path};

/// The files of `dir` that are named `prefix`, a number and `suffix`, in order of number.
pub(crate) fn numbered(dir: &Path, prefix: &str, suffix: &str) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let name = entry.file_name();
        let number = name.to_str().and_then(|name| {
            name.strip_prefix(prefix)?
                .strip_suffix(suffix)?
                .parse()
                .ok()
        });
        files.extend(number.map(|number| (number, entry.path())));
    }
    files.sort_unstable();
    Ok(files)
}

pub(crate) fn table_path(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("{number:06}.sst"))
}

/// An error that says what is wrong with a file.
pub(crate) fn damaged(path: &Path, finding: impl std::fmt::Display) -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        format!("{} {finding}", path.display()),
    )
}

/// `None` for a file that has been deleted, as a running program's can be at any time.
pub(crate) fn unless_gone<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}
