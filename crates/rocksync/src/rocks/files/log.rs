//! Reads RocksDB's log format, which the MANIFEST and the WAL share: checksummed fragments in blocks of 32 KiB.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

pub(super) const BLOCK_LEN: usize = 32 * 1024;
/// A checksum, a length and a type.
pub(super) const HEADER_LEN: usize = 7;
/// The recyclable types add the log's number to the header.
const NUMBERED_HEADER_LEN: usize = HEADER_LEN + 4;
/// A power cut leaves whole sectors unwritten.
const SECTOR_LEN: u64 = 512;

pub(super) const FULL: u8 = 1;
pub(super) const FIRST: u8 = 2;
pub(super) const MIDDLE: u8 = 3;
pub(super) const LAST: u8 = 4;
const COMPRESSION: u8 = 9;

pub(super) fn checksum(kind: u8, rest: &[u8]) -> u32 {
    let crc = crc32c::crc32c_append(crc32c::crc32c(&[kind]), rest);
    crc.rotate_right(15).wrapping_add(0xa282_ead8)
}

#[derive(Clone, Copy)]
struct Header {
    checksum: u32,
    kind: u8,
    payload_len: usize,
}

impl Header {
    /// `None` if RocksDB would not write it with `room` left in the block.
    fn parse(bytes: &[u8], room: usize) -> Option<Self> {
        let [a, b, c, d, low, high, kind] = *bytes.first_chunk()?;
        let header = Self {
            checksum: u32::from_le_bytes([a, b, c, d]),
            kind,
            payload_len: u16::from_le_bytes([low, high]).into(),
        };
        (matches!(kind, 1..=11 | 130 | 131) && header.fragment_len() <= room).then_some(header)
    }

    fn is_numbered(self) -> bool {
        matches!(self.kind, 5..=8 | 11 | 131)
    }

    fn len(self) -> usize {
        match self.is_numbered() {
            true => NUMBERED_HEADER_LEN,
            false => HEADER_LEN,
        }
    }

    fn fragment_len(self) -> usize {
        self.len() + self.payload_len
    }

    /// Its place in a record, whether it is numbered or not.
    fn part(self) -> u8 {
        match self.kind {
            5..=8 => self.kind - 4,
            kind => kind,
        }
    }

    fn matches(self, fragment: &[u8]) -> bool {
        (fragment.get(HEADER_LEN..)).is_some_and(|rest| checksum(self.kind, rest) == self.checksum)
    }
}

/// Reads a log that may still be growing.
pub(crate) struct LogReader<F = File> {
    file: BufReader<F>,
    path: PathBuf,
    number: u64,
    /// Where the last whole record ends.
    offset: u64,
    /// Where the fragment is that the last read could not use.
    stopped_at: u64,
    /// Whether the file is of the kind that is written over, so that old bytes can follow the log.
    recycled: bool,
    compressed: bool,
}

impl LogReader {
    pub(crate) fn open(path: &Path, number: u64) -> io::Result<Self> {
        Ok(Self::new(File::open(path)?, path, number))
    }

    /// Whether another file has taken its name.
    pub(crate) fn is_replaced(&self) -> bool {
        super::identity::is_another(&self.path, self.file.get_ref())
    }
}

impl<F: Read + Seek> LogReader<F> {
    pub(crate) fn new(file: F, path: &Path, number: u64) -> Self {
        Self {
            file: BufReader::with_capacity(BLOCK_LEN, file),
            path: path.to_owned(),
            number,
            offset: 0,
            stopped_at: 0,
            recycled: false,
            compressed: false,
        }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn offset(&self) -> u64 {
        self.offset
    }

    pub(crate) fn is_recycled(&self) -> bool {
        self.recycled
    }

    /// Whether nothing follows the last whole record.
    pub(crate) fn is_at_clean_end(&mut self) -> io::Result<bool> {
        Ok(self.len()? <= self.offset)
    }

    /// The next record, or `None` at the end, torn or not. Damage is an error, and never the end.
    pub(crate) fn next_record(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut record = self.next_stored()?;
        if record.is_none() && self.is_damaged()? {
            // A running program may have finished the fragment since.
            let suspect = self.stopped_at;
            record = self.next_stored()?;
            if record.is_none() && self.stopped_at == suspect {
                let finding = format!("is damaged at byte {suspect}");
                return Err(super::damaged(&self.path, finding));
            }
        }
        record.map(|stored| self.unpack(stored)).transpose()
    }

    pub(super) fn unpack(&self, stored: Vec<u8>) -> io::Result<Vec<u8>> {
        if !self.compressed {
            return Ok(stored);
        }
        decompress(&stored)
            .map_err(|error| super::damaged(&self.path, format!("cannot be read: {error}")))
    }

    /// Whether there is a record to read.
    pub(crate) fn has_record(&mut self) -> io::Result<bool> {
        let offset = self.offset;
        let found = self.next_record()?.is_some();
        self.seek(offset).map(|()| found)
    }

    /// The next record as it is stored, or `None` wherever reading stops.
    pub(super) fn next_stored(&mut self) -> io::Result<Option<Vec<u8>>> {
        self.read_record(false)
    }

    /// The last whole record as it is stored. Only the end of the file is read.
    pub(super) fn last_stored(&mut self) -> io::Result<Option<Vec<u8>>> {
        let blocks = self.len()? / BLOCK_LEN as u64;
        let mut back = 1;
        loop {
            self.seek(blocks.saturating_sub(back) * BLOCK_LEN as u64)?;
            let mut last = None;
            while let Some(record) = self.read_record(last.is_none())? {
                last = Some(record);
            }
            if last.is_some() || back >= blocks {
                return Ok(last);
            }
            back *= 2;
        }
    }

    fn seek(&mut self, offset: u64) -> io::Result<()> {
        self.offset = offset;
        self.file.seek(SeekFrom::Start(offset)).map(drop)
    }

    fn len(&mut self) -> io::Result<u64> {
        let len = self.file.seek(SeekFrom::End(0))?;
        self.seek(self.offset).map(|()| len)
    }

    fn read_record(&mut self, begins_anywhere: bool) -> io::Result<Option<Vec<u8>>> {
        match self.read_fragments(begins_anywhere) {
            Ok(Some(record)) => Ok(Some(record)),
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error),
            _ => self.seek(self.offset).map(|()| None),
        }
    }

    fn read_fragments(&mut self, begins_anywhere: bool) -> io::Result<Option<Vec<u8>>> {
        let mut record: Option<Vec<u8>> = None;
        let mut at = self.offset;
        let mut fragment = Vec::new();
        loop {
            self.stopped_at = at;
            let room = room_at(at);
            fragment.resize(room.min(HEADER_LEN), 0);
            self.file.read_exact(&mut fragment)?;
            // A writer pads a block that has no room for one of its headers.
            if room < NUMBERED_HEADER_LEN && fragment.iter().all(|byte| *byte == 0) {
                self.file.seek_relative((room - fragment.len()) as i64)?;
                at += room as u64;
                continue;
            }
            let Some(header) = Header::parse(&fragment, room) else {
                return Ok(None);
            };
            fragment.resize(header.fragment_len(), 0);
            self.file.read_exact(&mut fragment[HEADER_LEN..])?;
            if !header.matches(&fragment) {
                return Ok(None);
            }
            self.recycled |= header.is_numbered();
            if !self.owns(header, &fragment) {
                return Ok(None);
            }
            at += fragment.len() as u64;

            let payload = &fragment[header.len()..];
            match (header.part(), &mut record) {
                (FULL | FIRST, Some(begun)) if !begun.is_empty() => return Ok(None),
                (FULL | FIRST, _) => record = Some(payload.to_vec()),
                (MIDDLE | LAST, Some(begun)) => begun.extend_from_slice(payload),
                (MIDDLE | LAST, None) if begins_anywhere => continue,
                (MIDDLE | LAST, None) => return Ok(None),
                (part, _) => {
                    self.compressed |= part == COMPRESSION;
                    self.offset = if record.is_none() { at } else { self.offset };
                    continue;
                }
            }
            if matches!(header.part(), FULL | LAST) {
                self.offset = at;
                return Ok(record);
            }
        }
    }

    /// Whether a fragment is this log's, and not left from the file's last use.
    fn owns(&self, header: Header, fragment: &[u8]) -> bool {
        let number = (self.number as u32).to_le_bytes();
        match header.is_numbered() {
            true => fragment.get(HEADER_LEN..NUMBERED_HEADER_LEN) == Some(&number),
            false => !self.recycled || header.kind == COMPRESSION,
        }
    }

    fn starts_with_fragment(&self, bytes: &[u8]) -> bool {
        Header::parse(bytes, bytes.len()).is_some_and(|header| {
            self.owns(header, bytes) && header.matches(&bytes[..header.fragment_len()])
        })
    }

    fn read_at(&mut self, at: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.file.seek(SeekFrom::Start(at))?;
        (self.file.get_mut().take(len as u64)).read_to_end(&mut bytes)?;
        self.seek(self.offset).map(|()| bytes)
    }

    /// Whether what stopped the last read is anything but the end of a write that was cut short.
    fn is_damaged(&mut self) -> io::Result<bool> {
        let at = self.stopped_at;
        let len = self.len()?;
        if len < at + HEADER_LEN as u64 {
            return Ok(false);
        }
        let rest = self.read_at(at, room_at(at))?;
        if (0..rest.len()).any(|start| self.starts_with_fragment(&rest[start..])) {
            return Ok(true);
        }
        for block in (at + room_at(at) as u64..len).step_by(BLOCK_LEN) {
            let head = self.read_at(block, NUMBERED_HEADER_LEN)?;
            if Header::parse(&head, BLOCK_LEN).is_some_and(|header| self.owns(header, &head)) {
                let block = self.read_at(block, BLOCK_LEN)?;
                if self.starts_with_fragment(&block) {
                    return Ok(true);
                }
            }
        }

        let header = Header::parse(&rest, room_at(at));
        let end = at + header.map_or(0, Header::fragment_len) as u64;
        Ok(match header {
            // Unless the length itself is what was damaged.
            Some(header) if end > len => header.matches(&rest),
            // Old bytes follow a torn write there, so only the very end of the file can be judged.
            Some(header) if self.recycled && (end < len || !self.owns(header, &rest)) => false,
            Some(_) => !self.is_zero(((end - 1) / SECTOR_LEN * SECTOR_LEN).max(at), len)?,
            None => !self.recycled && !self.is_zero(at, len)?,
        })
    }

    fn is_zero(&mut self, from: u64, until: u64) -> io::Result<bool> {
        for at in (from..until).step_by(BLOCK_LEN) {
            if self.read_at(at, BLOCK_LEN)?.iter().any(|byte| *byte != 0) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

pub(super) fn room_at(offset: u64) -> usize {
    BLOCK_LEN - (offset % BLOCK_LEN as u64) as usize
}

fn decompress(stored: &[u8]) -> io::Result<Vec<u8>> {
    const MAX_LEN: u64 = 1 << 30;
    let mut record = Vec::new();
    let decoder = zstd::Decoder::with_buffer(stored)?;
    match decoder.take(MAX_LEN).read_to_end(&mut record)? as u64 {
        MAX_LEN => Err(io::Error::other("a compressed batch is over 1 GiB")),
        _ => Ok(record),
    }
}

#[cfg(test)]
mod tests {
    use super::super::LogWriter;
    use super::*;

    fn log_of(records: &[Vec<u8>]) -> Vec<u8> {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut writer = LogWriter::new(file.reopen().unwrap(), 0);
        records
            .iter()
            .for_each(|record| writer.push(record).unwrap());
        writer.flush().unwrap();
        std::fs::read(file).unwrap()
    }

    fn read(log: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        let mut reader = LogReader::new(io::Cursor::new(log), Path::new("1.log"), 1);
        std::iter::from_fn(|| reader.next_record().transpose()).collect()
    }

    /// They leave three bytes of a block, then none, then span three blocks.
    fn records() -> Vec<Vec<u8>> {
        [BLOCK_LEN - 10, BLOCK_LEN - 7, 70_000, 1, 2000]
            .map(|len| (0..len).map(|byte| (byte % 250) as u8 + 1).collect())
            .into()
    }

    #[test]
    fn a_log_that_is_cut_or_zeroed_anywhere_gives_its_whole_records() {
        let records = records();
        let log = log_of(&records);
        assert_eq!(read(&log).unwrap(), records);
        for cut in (0..log.len())
            .step_by(509)
            .chain(log.len() - 2030..log.len())
        {
            let found = read(&log[..cut]).unwrap();
            assert!(found.len() < records.len() && records.starts_with(&found));
        }
        for cut in (0..log.len()).step_by(4096) {
            let mut zeroed = log[..cut].to_vec();
            zeroed.resize(log.len(), 0);
            assert_eq!(read(&zeroed).unwrap(), read(&log[..cut]).unwrap());
        }
    }

    #[test]
    fn a_changed_byte_is_damage_even_in_the_last_record() {
        let log = log_of(&records());
        for at in (0..log.len())
            .step_by(1021)
            .chain(log.len() - 2020..log.len() - 1990)
        {
            let mut harmed = log.clone();
            harmed[at] ^= 0x10;
            let error = read(&harmed).map(drop).expect_err(&format!("byte {at}"));
            assert!(error.to_string().starts_with("1.log is damaged"));
        }
    }
}
