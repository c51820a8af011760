//! The WAL as files. Its records are read through RocksDB.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use super::log::LogReader;
use crate::cursor::Cursor;

pub(crate) struct WalDir(pub(crate) PathBuf);

impl WalDir {
    fn live(&self) -> io::Result<Vec<(u64, PathBuf)>> {
        super::numbered(&self.0, "", ".log")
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
        let mut logs = self.live()?;
        logs.extend(super::numbered(&self.0.join("archive"), "", ".log").unwrap_or_default());
        logs.sort_unstable();
        let Some(first) = logs.iter().rposition(|(number, _)| *number < manifest) else {
            return Ok(false);
        };
        for (_, path) in &logs[first..] {
            let mut reader = LogReader::open(path)?;
            if let Some(batch) = reader.next_record()? {
                let starts_at = Cursor(&batch).array().map(u64::from_le_bytes);
                return Ok(!reader.compressed && starts_at.is_some_and(|start| start > sequence));
            }
        }
        Ok(true)
    }
}
