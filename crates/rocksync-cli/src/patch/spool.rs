//! A checked patch, in a temporary file that can be read again and again, from either end.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Arc;

use rocksync_protocol::{Change, Error, PatchRow};
use rocksync_sketch::cursor::Cursor;

/// A row is four fields, each after its length, and has its own length at both ends.
const LEN: u64 = size_of::<u32>() as u64;
const ABSENT: u32 = u32::MAX;

pub(super) struct SpoolWriter(BufWriter<File>);

impl SpoolWriter {
    pub(super) fn new() -> io::Result<Self> {
        tempfile::tempfile().map(BufWriter::new).map(Self)
    }

    /// The row has passed [`PatchRow::check`].
    pub(super) fn push(&mut self, row: &PatchRow) -> io::Result<()> {
        let Change { old, new, .. } = &row.change;
        let mut body = Vec::new();
        for field in [
            Some(row.family.as_bytes()),
            Some(&row.key),
            old.as_deref(),
            new.as_deref(),
        ] {
            body.extend(
                field
                    .map_or(ABSENT, |field| field.len() as u32)
                    .to_le_bytes(),
            );
            body.extend_from_slice(field.unwrap_or_default());
        }
        let len = (body.len() as u32).to_le_bytes();
        [&len[..], &body, &len]
            .iter()
            .try_for_each(|part| self.0.write_all(part))
    }

    /// With `reverse`, the last row comes first, and each goes from its new value to its old.
    pub(super) fn finish(self, reverse: bool) -> io::Result<Spool> {
        let file = self.0.into_inner()?;
        Ok(Spool {
            unread: 0..file.metadata()?.len(),
            file: Arc::new(file),
            reverse,
        })
    }
}

#[derive(Clone)]
pub(super) struct Spool {
    file: Arc<File>,
    unread: Range<u64>,
    reverse: bool,
}

impl Spool {
    fn read_at(&self, at: u64, bytes: &mut [u8]) -> io::Result<()> {
        let mut file = &*self.file;
        file.seek(SeekFrom::Start(at))?;
        file.read_exact(bytes)
    }

    fn read_row(&mut self) -> io::Result<PatchRow> {
        let mut len = [0; LEN as usize];
        let at = if self.reverse {
            self.unread.end - LEN
        } else {
            self.unread.start
        };
        self.read_at(at, &mut len)?;
        let mut body = vec![0; u32::from_le_bytes(len) as usize];
        let whole = body.len() as u64 + 2 * LEN;
        if self.reverse {
            self.unread.end -= whole;
            self.read_at(self.unread.end + LEN, &mut body)?;
        } else {
            self.unread.start += whole;
            self.read_at(at + LEN, &mut body)?;
        }

        let mut rest = Cursor(&body);
        let mut field = || {
            let len = rest.u32()?;
            rest.take(len as usize).map(<[u8]>::to_vec)
        };
        let [family, key, old, new] = [field(), field(), field(), field()];
        let change = if self.reverse {
            Change::new(new, old)
        } else {
            Change::new(old, new)
        };
        Ok(PatchRow::new(
            String::from_utf8_lossy(&family.unwrap_or_default()),
            key.unwrap_or_default(),
            change,
        ))
    }
}

impl Iterator for Spool {
    type Item = Result<PatchRow, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let unreadable =
            |error| Error::Store(format!("cannot read the patch's temporary copy: {error}"));
        (!self.unread.is_empty()).then(|| self.read_row().map_err(unreadable))
    }
}
