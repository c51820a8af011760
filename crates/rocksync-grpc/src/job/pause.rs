//! The file whose existence says that a job is paused.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::time::SystemTime;

const NOTE: &[u8] = b"rocksync's job starts paused while this file exists.\n";

/// Since when the job is paused, if it is.
pub(super) fn read(path: &Path) -> io::Result<Option<SystemTime>> {
    match fs::symlink_metadata(path) {
        Ok(file) => Ok(Some(file.modified().unwrap_or_else(|_| SystemTime::now()))),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

pub(super) fn create(path: &Path) -> io::Result<()> {
    match File::create_new(path) {
        // The note is a courtesy, and a full disk may have room for the name only.
        Ok(mut file) => drop(file.write_all(NOTE)),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
        Err(error) => return Err(error),
    }
    sync_directory(path)
}

pub(super) fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.and_then(|()| sync_directory(path)),
    }
}

fn sync_directory(file: &Path) -> io::Result<()> {
    match std::path::absolute(file)?.parent() {
        Some(directory) if cfg!(unix) => File::open(directory)?.sync_all(),
        _ => Ok(()),
    }
}
