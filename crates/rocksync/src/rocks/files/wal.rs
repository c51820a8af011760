//! The WAL as a directory of files.

use std::fs::File;
use std::io;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use super::log::LogReader;
use crate::rocks::batch::{self, start};

pub(crate) fn log_path(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("{number:06}.log"))
}

#[derive(Clone)]
pub(crate) struct WalDir(pub(crate) PathBuf);

impl WalDir {
    pub(crate) fn live(&self) -> io::Result<Vec<(u64, PathBuf)>> {
        super::numbered(&self.0, "", ".log")
    }

    /// The live logs and the archived ones.
    fn all(&self) -> io::Result<Vec<(u64, PathBuf)>> {
        let mut logs = self.live()?;
        logs.extend(super::numbered(&self.0.join("archive"), "", ".log").unwrap_or_default());
        logs.sort_unstable();
        // One that was archived between the two listings is in both.
        logs.dedup_by_key(|(number, _)| *number);
        Ok(logs)
    }

    /// A log, live or archived.
    fn open(&self, number: u64) -> Option<LogReader> {
        let open = |dir: &Path| LogReader::open(&log_path(dir, number), number).ok();
        open(&self.0).or_else(|| open(&self.0.join("archive")))
    }

    /// Shows `visit` the batches that start above `sequence`, from the logs here and those in
    /// `copies`. It ends early at any trouble, so the caller must check for gaps.
    pub(crate) fn read_after(
        &self,
        copies: Option<&Self>,
        sequence: u64,
        visit: &mut dyn FnMut(&[u8]) -> ControlFlow<()>,
    ) {
        let dirs = || copies.into_iter().chain([self]);
        let open = |number: &u64| dirs().find_map(|dir| dir.open(*number));
        let logs = dirs().flat_map(|dir| dir.all().unwrap_or_default());
        let mut numbers: Vec<u64> = logs.map(|(number, _)| number).collect();
        numbers.sort_unstable();
        numbers.dedup();
        let starts_in_time = |number: &u64| {
            let first = open(number).and_then(|mut log| log.next_record().ok()?);
            (first.as_deref().and_then(start)).is_some_and(|start| start <= sequence + 1)
        };
        let first = numbers.iter().rposition(starts_in_time).unwrap_or(0);
        for mut log in numbers[first..].iter().filter_map(open) {
            while let Ok(Some(batch)) = log.next_record() {
                if start(&batch).is_some_and(|start| start > sequence) && visit(&batch).is_break() {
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
        let logs = self.all()?;
        for (number, _) in &logs {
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
                Some((first, _)) if logs.last().is_some_and(|(newest, _)| newest == number) => {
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

    /// Whether every write since the database was opened has a sequence number above `sequence`.
    ///
    /// An open starts a log and then the MANIFEST, so its first log is the last one numbered below `manifest`.
    pub(crate) fn opened_above(&self, manifest: u64, sequence: u64) -> io::Result<bool> {
        let logs = self.all()?;
        let Some(first) = logs.iter().rposition(|(number, _)| *number < manifest) else {
            return Ok(false);
        };
        for (number, path) in &logs[first..] {
            if let Some(batch) = LogReader::open(path, *number)?.next_record()? {
                return Ok(start(&batch).is_some_and(|start| start > sequence));
            }
        }
        Ok(true)
    }
}
