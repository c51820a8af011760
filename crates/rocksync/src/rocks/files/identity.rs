//! Whether a path still leads to the file or directory that it led to.

use std::fs::{File, Metadata};
use std::io;
use std::path::{Path, PathBuf};

pub(crate) struct Identity {
    path: PathBuf,
    /// While it is open, no other file can get its inode.
    file: File,
}

impl Identity {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self {
            path: path.to_owned(),
            file: File::open(path)?,
        })
    }

    pub(crate) fn holds(&self) -> bool {
        !is_another(&self.path, &self.file) && self.path.exists()
    }
}

/// Whether there is a file at `path`, and it is not `file`.
pub(super) fn is_another(path: &Path, file: &File) -> bool {
    match (path.metadata(), file.metadata()) {
        (Ok(now), Ok(opened)) => inode(&now) != inode(&opened),
        _ => false,
    }
}

#[cfg(unix)]
fn inode(metadata: &Metadata) -> impl PartialEq + use<> {
    use std::os::unix::fs::MetadataExt;
    (metadata.dev(), metadata.ino())
}

#[cfg(not(unix))]
fn inode(metadata: &Metadata) -> impl PartialEq + use<> {
    metadata.created().ok()
}
