//! The WAL as files. Its records are read through RocksDB.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use super::log::LogReader;
use crate::batch;
use crate::cursor::Cursor;

pub(crate) struct WalDir(pub(crate) PathBuf);

impl WalDir {
    fn live(&self) -> io::Result<Vec<(u64, PathBuf)>> {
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

    /// The highest sequence number that an old log holds for a write which is not in the database's history.
    ///
    /// RocksDB uses numbers again after a power cut or a restore, and even after a clean stop if the
    /// last writes left no table file. It then serves the old log's batches as if they were the new ones.
    pub(crate) fn stale_until(&self, current: impl FnOnce() -> u64) -> io::Result<u64> {
        let mut spans = Vec::new();
        let logs = self.all()?;
        for (number, path) in &logs {
            let archived = || {
                LogReader::open(
                    &self
                        .0
                        .join("archive")
                        .join(path.file_name().unwrap_or_default()),
                )
            };
            // One that has just been deleted can mislead nobody.
            let Ok(mut reader) = LogReader::open(path).or_else(|_| archived()) else {
                continue;
            };
            let (first, last) = (reader.next_record()?, reader.last_record()?);
            match first.as_deref().and_then(start).zip(last) {
                // The newest is being written, and may be ahead of what the database shows.
                Some((first, _)) if logs.last().is_some_and(|(newest, _)| newest == number) => {
                    spans.push((first, 0))
                }
                Some(_) if reader.compressed => spans.push((0, u64::MAX)),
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
        for (_, path) in &logs[first..] {
            let mut reader = LogReader::open(path)?;
            if let Some(batch) = reader.next_record()? {
                return Ok(
                    !reader.compressed && start(&batch).is_some_and(|start| start > sequence)
                );
            }
        }
        Ok(true)
    }
}

/// A batch's first sequence number.
fn start(batch: &[u8]) -> Option<u64> {
    Cursor(batch).array().map(u64::from_le_bytes)
}
