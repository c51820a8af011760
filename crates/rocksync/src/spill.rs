//! Bytes that wait on disk for their turn. The file has no name, so a crash leaves nothing behind.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::system;

pub(crate) struct Spill {
    file: File,
    len: AtomicU64,
}

/// Where some bytes are in a [`Spill`].
#[derive(Clone, Copy)]
pub(crate) struct Piece {
    start: u64,
    pub(crate) len: usize,
    checksum: u32,
}

impl Spill {
    pub(crate) fn new(dir: &Path) -> io::Result<Self> {
        let file = tempfile::tempfile_in(dir)?;
        Ok(Self {
            file,
            len: AtomicU64::new(0),
        })
    }

    /// One thread pushes. After an error, nothing more may be pushed.
    pub(crate) fn push(&self, bytes: &[u8]) -> io::Result<Piece> {
        (&self.file).write_all(bytes)?;
        let start = self.len.fetch_add(bytes.len() as u64, Relaxed);
        Ok(Piece {
            start,
            len: bytes.len(),
            checksum: crc32c::crc32c(bytes),
        })
    }

    /// Appends a piece to `out`.
    pub(crate) fn read(&self, piece: Piece, out: &mut Vec<u8>) -> io::Result<()> {
        let start = out.len();
        out.resize(start + piece.len, 0);
        system::read_at(&self.file, &mut out[start..], piece.start)?;
        match crc32c::crc32c(&out[start..]) == piece.checksum {
            true => Ok(()),
            false => Err(io::Error::new(
                ErrorKind::InvalidData,
                "a spill file is damaged",
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Seek, SeekFrom};

    use super::*;

    #[test]
    fn a_piece_that_is_changed_or_cut_is_an_error_and_the_others_are_read() {
        let dir = tempfile::tempdir().unwrap();
        let mut spill = Spill::new(dir.path()).unwrap();
        let [whole, changed, cut] =
            [b"first", b"other", b"third"].map(|bytes| spill.push(bytes).unwrap());
        spill.file.seek(SeekFrom::Start(6)).unwrap();
        spill.file.write_all(b"X").unwrap();
        spill.file.set_len(12).unwrap();
        let mut out = Vec::new();
        spill.read(whole, &mut out).unwrap();
        assert_eq!(out, b"first");
        assert!(spill.read(changed, &mut out).is_err() && spill.read(cut, &mut out).is_err());
        assert_eq!(dir.path().read_dir().unwrap().count(), 0);
    }
}
