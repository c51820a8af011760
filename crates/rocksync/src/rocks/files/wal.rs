//! The WAL as a directory of files.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

pub(crate) fn log_path(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("{number:06}.log"))
}

#[derive(Clone)]
pub(crate) struct WalDir(pub(crate) PathBuf);

impl WalDir {
    pub(crate) fn live(&self) -> io::Result<Vec<(u64, PathBuf)>> {
        super::numbered(&self.0, "", ".log")
    }

    /// The numbers of the oldest and the newest live log.
    pub(crate) fn span(&self) -> Option<(u64, u64)> {
        let logs = self.live().ok()?;
        Some((logs.first()?.0, logs.last()?.0))
    }

    /// A hash of the live logs' bytes, or `None` if they hold none.
    pub(crate) fn content(&self) -> io::Result<Option<[u8; 32]>> {
        let mut hasher = blake3::Hasher::new();
        for (_, path) in self.live()? {
            hasher.update_reader(File::open(path)?)?;
        }
        Ok((hasher.count() > 0).then(|| hasher.finalize().into()))
    }
}
