//! The stamps of writes that the ledger does not hold yet.
//!
//! After a crash the WAL or a rescan tells which rows changed, but not when. So the hook notes each
//! stamp here before it writes, with a hash of the value by which to tell whether the write happened.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rocksync_protocol::{Stamp, Version};
use siphasher::sip::SipHasher13;

use super::{Origin, push_version, read_version};
use crate::cursor::Cursor;
use crate::rocks::batch::{Effect, LOG_DATA, Record, Records};

const DIR_NAME: &str = "rocksync-stamps";
/// The format's version is in each file's name.
const EXTENSION: &str = "v1";

/// The records of a frame that says of an earlier one, with the same version, that its write may
/// not have been made, or that it was after all. To a reader of batches they are log data.
const IN_DOUBT: &[u8] = &[LOG_DATA, 1, 0];
const MADE: &[u8] = &[LOG_DATA, 1, 1];

#[derive(Clone, Copy)]
pub(crate) struct Note {
    pub(crate) origin: Origin,
    /// Whether the write failed, or is a commit that was not seen to succeed.
    pub(crate) is_in_doubt: bool,
}

const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Journal {
    dir: PathBuf,
    /// Whether an earlier run kept stamps here.
    pub(crate) existed: bool,
    writer: Mutex<Writer>,
}

struct Writer {
    /// The number of the file being written. Those below it are closed.
    number: u64,
    file: Option<File>,
    frame: Vec<u8>,
    /// Where the file's last whole frame ends.
    len: u64,
    failed_at: Option<Instant>,
}

impl Journal {
    pub(crate) fn new(state_dir: &Path) -> Self {
        let dir = state_dir.join(DIR_NAME);
        let newest = files_below(&dir, u64::MAX)
            .last()
            .map_or(0, |(number, _)| *number);
        // Numbers follow the clock, so they ascend even if the directory cannot be read now.
        let number = newest.saturating_add(1).max(Stamp::now().0);
        let writer = Writer {
            number,
            file: None,
            frame: Vec::new(),
            len: 0,
            failed_at: None,
        };
        Self {
            existed: dir.exists(),
            dir,
            writer: Mutex::new(writer),
        }
    }

    /// Notes writes that are about to be made. A failure costs their stamps in a crash, and nothing else.
    pub(crate) fn note<'a, R: Iterator<Item = Record<'a>>>(
        &self,
        writes: impl Iterator<Item = (Origin, R)>,
        are_in_doubt: bool,
    ) {
        self.write(|out| {
            for (origin, records) in writes {
                // First, so that a torn write cannot leave the note without it.
                if are_in_doubt {
                    push_frame(out, origin, |out| out.extend(IN_DOUBT));
                }
                push_frame(out, origin, |out| push_hashed(out, records));
            }
        });
    }

    /// Says whether a noted write was made.
    pub(crate) fn settle(&self, origin: Origin, was_made: bool) {
        let verdict = if was_made { MADE } else { IN_DOUBT };
        self.write(|out| push_frame(out, origin, |out| out.extend(verdict)));
    }

    fn write(&self, fill: impl FnOnce(&mut Vec<u8>)) {
        let writer = &mut *self.writer.lock();
        if writer
            .failed_at
            .is_some_and(|at| at.elapsed() < RETRY_PAUSE)
        {
            return;
        }
        writer.frame.clear();
        fill(&mut writer.frame);
        let outcome = self.append(writer);
        writer.frame.shrink_to(1 << 20);
        if let Err(error) = &outcome {
            if writer.failed_at.is_none() {
                tracing::warn!(%error, "cannot journal stamps, so a crash now would lose some; check the state's disk");
            }
            // Nothing can be read past a torn frame.
            if writer
                .file
                .as_ref()
                .is_some_and(|file| file.set_len(writer.len).is_err())
            {
                writer.close_file();
            }
        }
        writer.failed_at = outcome.is_err().then(Instant::now);
    }

    fn append(&self, writer: &mut Writer) -> io::Result<()> {
        let file = match &mut writer.file {
            Some(file) => file,
            closed => {
                self.dir
                    .parent()
                    .map_or(Ok(()), crate::rocks::files::create_private_dir)?;
                fs::create_dir_all(&self.dir)?;
                let path = self.dir.join(format!("{}.{EXTENSION}", writer.number));
                closed.insert(File::options().create(true).append(true).open(path)?)
            }
        };
        file.write_all(&writer.frame)
            .map(|()| writer.len += writer.frame.len() as u64)
    }

    /// Closes the current file. The writes so far are in the files numbered below the result.
    pub(crate) fn rotate(&self) -> u64 {
        let mut writer = self.writer.lock();
        writer.close_file();
        writer.number
    }

    /// Shows `visit` the notes in the files below `end`, oldest first. A damaged file gives those before the damage.
    pub(crate) fn replay<E>(
        &self,
        end: u64,
        mut visit: impl FnMut(Note, Record<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let time = |origin: Origin| match origin.version {
            Version::At(stamp) | Version::Lost(stamp) => stamp.0,
            Version::Unstamped => 0,
        };
        let mut in_doubt = HashSet::new();
        self.each_frame(end, |origin, records| {
            match records {
                IN_DOUBT => in_doubt.insert(time(origin)),
                MADE => in_doubt.remove(&time(origin)),
                _ => false,
            };
            Ok(())
        })?;
        self.each_frame(end, |origin, records| {
            let is_in_doubt = in_doubt.contains(&time(origin));
            let note = Note {
                origin,
                is_in_doubt,
            };
            (Records::new(records).flatten()).try_for_each(|record| visit(note, record))
        })
    }

    fn each_frame<E>(
        &self,
        end: u64,
        mut visit: impl FnMut(Origin, &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        for (_, path) in files_below(&self.dir, end) {
            let Ok(mut file) = File::open(path).map(BufReader::new) else {
                continue;
            };
            while let Some(frame) = read_frame(&mut file) {
                let mut rest = Cursor(&frame);
                let Some(origin) = read_origin(&mut rest) else {
                    break;
                };
                visit(origin, rest.0)?;
            }
        }
        Ok(())
    }

    /// Removes the files below `end`, whose stamps the ledger holds.
    pub(crate) fn retire(&self, end: u64) {
        for (_, path) in files_below(&self.dir, end) {
            // One that stays is replayed to no effect.
            let _ = fs::remove_file(path);
        }
    }
}

impl Writer {
    fn close_file(&mut self) {
        if self.file.take().is_some() {
            (self.number, self.len) = (self.number.saturating_add(1), 0);
        }
    }
}

/// Whether a row with this value can be the result of a noted write.
pub(crate) fn explains(noted: Effect<'_>, value: Option<&[u8]>) -> bool {
    match (noted, value) {
        (Effect::Put(hash), Some(value)) => hash == value_hash(value),
        (Effect::Delete | Effect::SingleDelete, None) | (Effect::Opaque, Some(_)) => true,
        _ => false,
    }
}

fn value_hash(value: &[u8]) -> [u8; 8] {
    SipHasher13::new().hash(value).to_le_bytes()
}

/// Batch records, with a hash in place of each value.
fn push_hashed<'a>(out: &mut Vec<u8>, records: impl Iterator<Item = Record<'a>>) {
    for record in records {
        match record.effect {
            Effect::Put(value) => Record {
                effect: Effect::Put(&value_hash(value)),
                ..record
            }
            .push_to(out),
            _ => record.push_to(out),
        }
    }
}

/// A frame is a length, a CRC-32C, the origin and records.
fn push_frame(out: &mut Vec<u8>, origin: Origin, push_records: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend([0; 8]);
    out.push(origin.by_repair.into());
    push_version(out, origin.version);
    push_records(out);
    let (header, body) = out[start..].split_at_mut(8);
    header[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
    header[4..].copy_from_slice(&crc32c::crc32c(body).to_le_bytes());
}

fn read_frame(file: &mut impl Read) -> Option<Vec<u8>> {
    let mut header = [0; 8];
    file.read_exact(&mut header).ok()?;
    let mut header = Cursor(&header);
    let (len, checksum) = (header.u32()?, header.u32()?);
    // Grown as it is read, since the length is not yet known to be true.
    let mut body = Vec::new();
    file.take(len.into()).read_to_end(&mut body).ok()?;
    (crc32c::crc32c(&body) == checksum).then_some(body)
}

fn read_origin(rest: &mut Cursor<'_>) -> Option<Origin> {
    Some(Origin {
        by_repair: rest.byte()? != 0,
        version: read_version(rest)?,
    })
}

fn files_below(dir: &Path, end: u64) -> Vec<(u64, PathBuf)> {
    let mut files =
        crate::rocks::files::numbered(dir, "", &format!(".{EXTENSION}")).unwrap_or_default();
    files.retain(|(number, _)| *number < end);
    files
}
