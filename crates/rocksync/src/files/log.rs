//! RocksDB's log format, which the MANIFEST and the WAL share: checksummed fragments in blocks of 32 KiB.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

const BLOCK_LEN: u64 = 32 * 1024;
/// A checksum, a length and a type.
const HEADER_LEN: usize = 7;
/// The recyclable types add the log's number to the header.
const LOG_NUMBER_LEN: usize = 4;
const CHECKSUM_MASK: u32 = 0xa282_ead8;

/// Reads a log that may still be growing.
pub(super) struct LogReader {
    file: BufReader<File>,
    /// Where the last whole record ends.
    offset: u64,
    /// Whether the log has announced that its records are compressed.
    pub(super) compressed: bool,
}

impl LogReader {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self {
            file: BufReader::new(File::open(path)?),
            offset: 0,
            compressed: false,
        })
    }

    /// The last whole record. Only the end of the file is read.
    pub(super) fn last_record(&mut self) -> io::Result<Option<Vec<u8>>> {
        let (blocks, mut back) = (self.file.get_ref().metadata()?.len() / BLOCK_LEN, 1);
        loop {
            self.offset = blocks.saturating_sub(back) * BLOCK_LEN;
            self.file.seek(SeekFrom::Start(self.offset))?;
            let mut last = None;
            while let Some(record) = self.next_record()? {
                last = Some(record);
            }
            if last.is_some() || back >= blocks {
                return Ok(last);
            }
            back *= 2;
        }
    }

    /// The next record, or `None` if no whole one is there yet.
    pub(super) fn next_record(&mut self) -> io::Result<Option<Vec<u8>>> {
        match self.read_fragments() {
            Ok(Some(record)) => return Ok(Some(record)),
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error),
            _ => {}
        }
        self.file.seek(SeekFrom::Start(self.offset))?;
        Ok(None)
    }

    fn read_fragments(&mut self) -> io::Result<Option<Vec<u8>>> {
        // `None` until a record starts, since reading may begin in the middle of one.
        let (mut record, mut at) = (None, self.offset);
        let mut header = [0; HEADER_LEN];
        loop {
            let room = (BLOCK_LEN - at % BLOCK_LEN) as usize;
            if room < HEADER_LEN {
                self.file.read_exact(&mut header[..room])?;
                at += room as u64;
            }
            self.file.read_exact(&mut header)?;
            let [a, b, c, d, low, high, kind] = header;
            let extra = if matches!(kind, 5..=8 | 11 | 131) {
                LOG_NUMBER_LEN
            } else {
                0
            };
            let mut body = vec![0; extra + usize::from(u16::from_le_bytes([low, high]))];
            self.file.read_exact(&mut body)?;
            at += (HEADER_LEN + body.len()) as u64;

            let checksum = crc32c::crc32c_append(crc32c::crc32c(&[kind]), &body);
            if checksum.rotate_right(15).wrapping_add(CHECKSUM_MASK)
                != u32::from_le_bytes([a, b, c, d])
            {
                return Ok(None);
            }
            self.compressed |= kind == 9;
            match (kind, &mut record) {
                (1 | 2 | 5 | 6, _) => record = Some(body[extra..].to_vec()),
                (3 | 4 | 7 | 8, Some(record)) => record.extend_from_slice(&body[extra..]),
                _ => continue,
            }
            if matches!(kind, 1 | 4 | 5 | 8) {
                self.offset = at;
                return Ok(record);
            }
        }
    }
}
