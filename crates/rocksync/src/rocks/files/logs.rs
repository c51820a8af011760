//! The WAL as one history, wherever its files are: live, archived, copied or kept.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::log::LogReader;
use super::{WalDir, log_path};
use crate::rocks::batch::{self, start};
use crate::system;

enum Place {
    Path(PathBuf),
    Open(Arc<File>),
}

/// By number. Each is read from the first of its places that still has it.
#[derive(Default)]
pub(crate) struct Logs(BTreeMap<u64, Vec<Place>>);

impl Logs {
    pub(crate) fn of(wal: &WalDir) -> Self {
        let mut logs = Self::default();
        logs.add_wal(wal);
        logs
    }

    pub(crate) fn add_wal(&mut self, wal: &WalDir) {
        let archive = wal.0.join("archive");
        // A live one can be archived at any time.
        for (number, path) in wal.live().unwrap_or_default() {
            let places = [path, log_path(&archive, number)].map(Place::Path);
            self.0.entry(number).or_default().extend(places);
        }
        self.add_dir(&archive);
    }

    pub(crate) fn add_dir(&mut self, dir: &Path) {
        for (number, path) in super::numbered(dir, "", ".log").unwrap_or_default() {
            self.0.entry(number).or_default().push(Place::Path(path));
        }
    }

    pub(crate) fn add_open(&mut self, number: u64, file: &Arc<File>) {
        (self.0.entry(number).or_default()).push(Place::Open(Arc::clone(file)));
    }

    fn open(&self, number: u64) -> Option<LogReader<SharedFile>> {
        let file = self.0.get(&number)?.iter().find_map(|place| match place {
            Place::Path(path) => File::open(path).ok().map(Arc::new),
            Place::Open(file) => Some(Arc::clone(file)),
        })?;
        let name = log_path(Path::new(""), number);
        Some(LogReader::new(
            SharedFile { file, position: 0 },
            &name,
            number,
        ))
    }

    fn start_of(&self, number: u64) -> Option<u64> {
        start(&self.open(number)?.next_record().ok()??)
    }

    /// The first sequence number in the logs from this one on.
    pub(crate) fn start_from(&self, first: u64) -> Option<u64> {
        (self.0.range(first..)).find_map(|(number, _)| self.start_of(*number))
    }

    pub(crate) fn newest(&self) -> u64 {
        self.0.keys().next_back().copied().unwrap_or(0)
    }

    /// The newest log that starts at or before this sequence number.
    pub(crate) fn holder_of(&self, sequence: u64) -> Option<u64> {
        let starts_in_time =
            |number: &u64| self.start_of(*number).is_some_and(|own| own <= sequence);
        self.0.keys().copied().rfind(starts_in_time)
    }

    /// Shows `visit` the batches that start above `sequence`. It can skip some, or end early at any
    /// trouble, so the caller must check for gaps.
    pub(crate) fn read_after(
        &self,
        sequence: u64,
        visit: &mut dyn FnMut(&[u8]) -> ControlFlow<()>,
    ) {
        let first = self.holder_of(sequence + 1).unwrap_or(0);
        for number in self.0.range(first..).map(|(number, _)| *number) {
            let Some(mut log) = self.open(number) else {
                continue;
            };
            // After a write that failed, the next log has its sequence numbers again.
            let end = number.checked_add(1).and_then(|next| self.start_from(next));
            while let Ok(Some(batch)) = log.next_record() {
                let wanted = sequence + 1..end.unwrap_or(u64::MAX);
                if start(&batch).is_some_and(|start| wanted.contains(&start))
                    && visit(&batch).is_break()
                {
                    return;
                }
            }
        }
    }

    /// The highest sequence number that an old log holds for a write which is not in the database's history.
    ///
    /// RocksDB uses numbers again after a power cut or a restore, and even after a clean stop if the
    /// last writes left no table file. It then serves the old log's batches as if they were the new ones.
    pub(crate) fn stale_until(&self, current: impl FnOnce() -> u64) -> io::Result<u64> {
        let mut spans = Vec::new();
        for number in self.0.keys() {
            // One that has just been deleted can mislead nobody.
            let Some(mut reader) = self.open(*number) else {
                continue;
            };
            let first = reader.next_stored()?;
            let last = reader.last_stored()?;
            let first = first.map(|first| reader.unpack(first)).transpose()?;
            let last = last.map(|last| reader.unpack(last)).transpose()?;
            match first.as_deref().and_then(start).zip(last) {
                // The newest is being written, and may be ahead of what the database shows.
                Some((first, _)) if self.0.keys().next_back() == Some(number) => {
                    spans.push((first, 0))
                }
                Some((first, last)) => spans.push((
                    first,
                    start(&last)
                        .unwrap_or(0)
                        .saturating_add(batch::split(&last).0.into())
                        .saturating_sub(1),
                )),
                None => {}
            }
        }
        // Each log must end before all later ones start, and the last no later than the database does.
        let (mut next_start, mut stale) = (current().saturating_add(1), 0);
        for (first, last) in spans.into_iter().rev() {
            stale = if last >= next_start {
                stale.max(last)
            } else {
                stale
            };
            next_start = next_start.min(first);
        }
        Ok(stale)
    }

    /// The first log of an opening of the database, if every write since has a sequence number above `sequence`.
    ///
    /// An open starts a log and then the MANIFEST, so its first log is the last one numbered below `manifest`.
    pub(crate) fn opened_above(&self, manifest: u64, sequence: u64) -> Option<u64> {
        let (&first, _) = self.0.range(..manifest).next_back()?;
        for (number, _) in self.0.range(first..) {
            if let Some(batch) = self.open(*number)?.next_record().ok()? {
                return (start(&batch)? > sequence).then_some(first);
            }
        }
        Some(first)
    }
}

/// Reads a descriptor that others read too.
struct SharedFile {
    file: Arc<File>,
    position: u64,
}

impl Read for SharedFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = system::read_some_at(&self.file, buffer, self.position)?;
        self.position += read as u64;
        Ok(read)
    }
}

impl Seek for SharedFile {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(by) => self.position.checked_add_signed(by),
            SeekFrom::End(by) => self.file.metadata()?.len().checked_add_signed(by),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
