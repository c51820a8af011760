//! A node's one RocksDB, which holds the rows and the Raft records of all its groups.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use openraft::{AnyError, ErrorSubject, ErrorVerb, StorageError, StorageIOError};
use rocksync::rocksdb::{
    ColumnFamily, DBIteratorWithThreadMode, DBWithThreadMode, IteratorMode, Options, ReadOptions,
    SingleThreaded, SnapshotWithThreadMode, WriteBatch, WriteOptions,
};
use rocksync::{Config, Db, FamilyConfig, Partitions};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::command::{Changes, NodeId, Rows};
use crate::region::{REGIONS, Region};

/// The state machine: the only family in which replicas must agree.
pub(crate) const ROWS: &str = "rows";
pub(crate) const LOG: &str = "log";
/// The vote, and how far the log is purged and applied.
const RECORDS: &str = "records";

pub(crate) type Rocks = DBWithThreadMode<SingleThreaded>;
pub(crate) type Reading<'a> = SnapshotWithThreadMode<'a, Rocks>;
pub(crate) type RaftResult<T> = Result<T, StorageError<NodeId>>;

pub(crate) fn open(path: &Path) -> Result<Arc<Db<Rocks>>> {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    // Lets rocksync catch up from the WAL, after a crash or a write that passed the hook.
    options.set_wal_ttl_seconds(3600);
    let rocks = Rocks::open_cf(&options, path, [ROWS, LOG, RECORDS])?;

    // Each group's range has a sketch of its own, so a check reads no rows.
    let ranges = Partitions::split_at(REGIONS.iter().flat_map(|region| [region.start, region.end]));
    // Logs and votes differ between healthy nodes.
    let config = Config::default()
        .family(ROWS, FamilyConfig::default().partitions(ranges))
        .other_families(FamilyConfig::left_out());
    Ok(Arc::new(Db::attach(rocks, config)?))
}

/// One group's share of a node's database.
#[derive(Clone)]
pub(crate) struct Storage {
    pub(crate) db: Arc<Db<Rocks>>,
    pub(crate) region: Region,
}

impl Storage {
    /// Runs blocking `work` for Raft, off the async threads.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        verb: ErrorVerb,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> RaftResult<T> {
        let storage = self.clone();
        let outcome = tokio::task::spawn_blocking(move || work(&storage)).await;
        outcome
            .unwrap_or_else(|panic| Err(panic.into()))
            .map_err(|error| {
                let cause = AnyError::error(format!("{error:#}"));
                StorageIOError::new(ErrorSubject::Store, verb, cause).into()
            })
    }

    pub(crate) fn family(&self, name: &str) -> Result<&ColumnFamily> {
        (self.db.cf_handle(name)).with_context(|| format!("there is no family {name:?}"))
    }

    pub(crate) fn write_durably(&self, batch: WriteBatch) -> Result<()> {
        let mut options = WriteOptions::default();
        options.set_sync(true);
        Ok(self.db.write_opt(batch, &options)?)
    }

    /// Reads a family from `start`, up to but not including `end`.
    pub(crate) fn between<'a>(
        &'a self,
        at: &'a Reading,
        family: &str,
        (start, end): (&[u8], &[u8]),
        mode: IteratorMode,
    ) -> Result<DBIteratorWithThreadMode<'a, Rocks>> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(start..end);
        Ok(at.iterator_cf_opt(self.family(family)?, options, mode))
    }

    fn record_key(&self, name: &str) -> String {
        format!("{}/{name}", self.region.id)
    }

    pub(crate) fn record<T: DeserializeOwned>(
        &self,
        at: &Reading,
        name: &str,
    ) -> Result<Option<T>> {
        let bytes = at.get_cf(self.family(RECORDS)?, self.record_key(name))?;
        Ok(bytes.as_deref().map(postcard::from_bytes).transpose()?)
    }

    pub(crate) fn set_record(
        &self,
        batch: &mut WriteBatch,
        name: &str,
        record: &impl Serialize,
    ) -> Result<()> {
        batch.put_cf(
            self.family(RECORDS)?,
            self.record_key(name),
            postcard::to_stdvec(record)?,
        );
        Ok(())
    }

    pub(crate) fn change_rows(&self, batch: &mut WriteBatch, changes: &Changes) -> Result<()> {
        let family = self.family(ROWS)?;
        for (key, value) in changes {
            match value {
                Some(value) => batch.put_cf(family, key, value),
                None => batch.delete_cf(family, key),
            }
        }
        Ok(())
    }

    pub(crate) fn scan_rows(&self, at: &Reading) -> Result<Rows> {
        let text = |bytes: Box<[u8]>| String::from_utf8(bytes.into());
        let Region { start, end, .. } = self.region;
        self.between(at, ROWS, (start, end), IteratorMode::Start)?
            .map(|row| {
                let (key, value) = row?;
                Ok((text(key)?, text(value)?))
            })
            .collect()
    }
}
