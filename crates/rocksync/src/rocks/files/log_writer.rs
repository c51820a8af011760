//! Writes RocksDB's log format, in the plain form that every release reads.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};

use super::log::{BLOCK_LEN, FIRST, FULL, HEADER_LEN, LAST, MIDDLE, checksum, room_at};

const BUFFER_LEN: usize = 1 << 20;

pub(crate) struct LogWriter {
    file: File,
    /// How much of the file holds whole records.
    written: u64,
    buffer: Vec<u8>,
}

impl LogWriter {
    /// Goes on after the first `len` bytes of `file`.
    pub(crate) fn new(file: File, len: u64) -> Self {
        Self {
            file,
            written: len,
            buffer: Vec::new(),
        }
    }

    pub(crate) fn len(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    pub(crate) fn push(&mut self, record: &[u8]) -> io::Result<()> {
        let mut rest = record;
        let mut is_first = true;
        while is_first || !rest.is_empty() {
            let room = room_at(self.len());
            if room < HEADER_LEN {
                self.buffer.resize(self.buffer.len() + room, 0);
                continue;
            }
            let payload;
            (payload, rest) = rest.split_at(rest.len().min(room - HEADER_LEN));
            let kind = match (std::mem::take(&mut is_first), rest.is_empty()) {
                (true, true) => FULL,
                (true, false) => FIRST,
                (false, false) => MIDDLE,
                (false, true) => LAST,
            };
            self.buffer.extend(checksum(kind, payload).to_le_bytes());
            self.buffer.extend((payload.len() as u16).to_le_bytes());
            self.buffer.push(kind);
            self.buffer.extend_from_slice(payload);
        }
        if self.buffer.len() >= BUFFER_LEN {
            self.flush()?;
        }
        Ok(())
    }

    /// Writes what has been pushed. If that fails, none of it stays.
    pub(crate) fn flush(&mut self) -> io::Result<()> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        let outcome = (self.file.seek(SeekFrom::Start(self.written)))
            .and_then(|_| self.file.write_all(&self.buffer));
        if outcome.is_ok() {
            self.written = self.len();
        }
        self.buffer.clear();
        self.buffer.shrink_to(2 * BUFFER_LEN);
        outcome.or_else(|error| self.file.set_len(self.written).and(Err(error)))
    }

    /// Makes the file at least `len` long, with zeros that later records replace. They go to the
    /// end of a block, since RocksDB takes a few of them for a torn header.
    pub(crate) fn pad(&self, len: u64) -> io::Result<()> {
        let len = len.max(self.written).next_multiple_of(BLOCK_LEN as u64);
        self.file.set_len(len)
    }

    pub(crate) fn sync(&mut self) -> io::Result<()> {
        self.flush()?;
        self.file.sync_data()
    }
}
