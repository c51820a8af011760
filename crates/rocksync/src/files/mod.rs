//! Reads what RocksDB's API does not tell from a database's own files. Nothing here writes.

mod lock;
mod log;
mod manifest;
mod options;
mod session;
mod wal;

use std::path::{Path, PathBuf};
use std::{fs, io};

pub(crate) use lock::is_locked;
pub(crate) use manifest::{Change, Manifest, TableSet};
pub(crate) use options::OptionsFile;
pub(crate) use session::Sessions;
pub(crate) use wal::WalDir;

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
