//! Keeps a service's single deletes working on the rows that a repair has written.
//!
//! Late replication can put a row again that a repair has just put. A single delete would then
//! cancel the second put and bring back the first, so the hook writes an ordinary delete in its
//! place. It does so for repaired rows alone: a later put can hide an ordinary delete, after which
//! a single delete that does not pass the hook uncovers the old value.

use std::collections::HashSet;
use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{PoisonError, RwLock};

use siphasher::sip::SipHasher13;

use crate::rocks::batch::{self, Effect, Records};

const FILE_NAME: &str = "rocksync-repaired";
const HASH_BYTES: u64 = 8;
/// Once this many repairs are on record, every row counts as repaired.
const MOST_ROWS: u64 = 1 << 20;

enum Repaired {
    Rows(HashSet<u64>),
    All,
}

impl Repaired {
    fn read(path: &Path) -> io::Result<Self> {
        let (most, mut bytes) = (MOST_ROWS * HASH_BYTES, Vec::new());
        File::open(path)?.take(most).read_to_end(&mut bytes)?;
        let hashes = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        Ok(match bytes.len() as u64 == most {
            true => Self::All,
            false => Self::Rows(hashes.collect()),
        })
    }

    fn contains(&self, hash: u64) -> bool {
        match self {
            Self::Rows(hashes) => hashes.contains(&hash),
            Self::All => true,
        }
    }
}

fn row_hash(family: u32, key: &[u8]) -> u64 {
    SipHasher13::new_with_keys(family.into(), 0).hash(key)
}

pub(crate) struct SingleDeletes {
    path: PathBuf,
    has_repairs: AtomicBool,
    /// Read at the first single delete, so that other services spend no memory on it.
    repaired: RwLock<Option<Repaired>>,
}

impl SingleDeletes {
    pub(crate) fn new(state_dir: &Path) -> Self {
        let path = state_dir.join(FILE_NAME);
        Self {
            has_repairs: path.exists().into(),
            repaired: RwLock::default(),
            path,
        }
    }

    /// To be called before a repair writes `keys`.
    pub(crate) fn note_repair<'a>(
        &self,
        family: u32,
        keys: impl Iterator<Item = &'a [u8]>,
    ) -> io::Result<()> {
        let hashes: Vec<u64> = keys.map(|key| row_hash(family, key)).collect();
        let bytes: Vec<u8> = hashes.iter().flat_map(|hash| hash.to_le_bytes()).collect();
        let mut repaired = (self.repaired.write()).unwrap_or_else(PoisonError::into_inner);
        let mut file = (OpenOptions::new().create(true).append(true)).open(&self.path)?;
        let length = file.metadata()?.len();
        let rows = length / HASH_BYTES;
        if length % HASH_BYTES != 0 {
            file.set_len(rows * HASH_BYTES)?;
        }
        if rows < MOST_ROWS {
            file.write_all(&bytes)?;
        }
        match &mut *repaired {
            all if rows + hashes.len() as u64 >= MOST_ROWS => *all = Some(Repaired::All),
            Some(Repaired::Rows(known)) => known.extend(hashes),
            _ => {}
        }
        self.has_repairs.store(true, SeqCst);
        Ok(())
    }

    fn was_repaired(&self, hash: u64) -> bool {
        if let Some(repaired) = &*self.repaired.read().unwrap_or_else(PoisonError::into_inner) {
            return repaired.contains(hash);
        }
        (self.repaired.write())
            .unwrap_or_else(PoisonError::into_inner)
            .get_or_insert_with(|| Repaired::read(&self.path).unwrap_or(Repaired::All))
            .contains(hash)
    }

    /// The batch to write instead, if this one has single deletes that must be replaced.
    #[inline]
    pub(crate) fn replace_in(&self, batch: &[u8]) -> Option<Vec<u8>> {
        if !self.has_repairs.load(SeqCst) {
            return None;
        }
        let mut replaced: Option<Vec<u8>> = None;
        let mut records = Records::new(batch::split(batch).1);
        while let Some(Ok(record)) = records.next() {
            if record.effect == Effect::SingleDelete
                && self.was_repaired(row_hash(record.family, record.key))
            {
                let bytes = replaced.get_or_insert_with(|| batch.to_vec());
                batch::make_ordinary_delete(bytes.get_mut(batch.len() - records.left_at_last)?);
            }
        }
        replaced
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn note(deletes: &SingleDeletes, key: &[u8]) {
        deletes.note_repair(1, std::iter::once(key)).unwrap();
    }

    #[test]
    fn a_row_is_remembered_in_its_own_family_also_after_a_torn_write() {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join(FILE_NAME), [7; 11]).unwrap();
        let first = SingleDeletes::new(dir.path());
        assert!(!first.was_repaired(row_hash(1, b"key")));
        note(&first, b"key");
        for deletes in [first, SingleDeletes::new(dir.path())] {
            assert!(deletes.was_repaired(row_hash(1, b"key")));
            assert!(!deletes.was_repaired(row_hash(2, b"key")));
        }
    }

    #[test]
    fn a_full_file_stops_growing_and_stands_for_every_row() {
        let dir = tempfile::tempdir().unwrap();
        let (path, most) = (dir.path().join(FILE_NAME), MOST_ROWS * HASH_BYTES);
        let file = File::create(&path).unwrap();
        file.set_len(most - HASH_BYTES).unwrap();
        let first = SingleDeletes::new(dir.path());
        assert!(!first.was_repaired(1));
        note(&first, b"the last");
        note(&first, b"one too many");
        assert_eq!(file.metadata().unwrap().len(), most);
        assert!(first.was_repaired(1) && SingleDeletes::new(dir.path()).was_repaired(1));
    }
}
