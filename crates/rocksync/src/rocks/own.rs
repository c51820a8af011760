//! A small RocksDB of rocksync's own, as a map that changes in atomic steps.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{self, Continue};
use std::ops::Range;
use std::path::Path;

use rocksdb::{
    BlockBasedOptions, Cache, DBCompressionType, DBWithThreadMode, ErrorKind, LogLevel, Options,
    ReadOptions, SingleThreaded, WriteBatch, WriteOptions,
};

use super::compat::batch_arg;
use super::files;
use crate::error::Trouble;

/// `None` deletes.
pub(crate) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;
pub(crate) type Pair = (Vec<u8>, Vec<u8>);
type Visitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>, Trouble>;

pub(crate) struct OwnRocks(DBWithThreadMode<SingleThreaded>);

impl OwnRocks {
    pub(crate) fn open(dir: &Path) -> Result<Self, Trouble> {
        let has_tables = || files::numbered(dir, "", ".sst").is_ok_and(|tables| !tables.is_empty());
        if !dir.join("CURRENT").exists() && has_tables() {
            return Err(Trouble::Damaged("its file CURRENT is missing".into()));
        }
        (DBWithThreadMode::open(&options(), dir).map(Self)).map_err(trouble)
    }

    /// Changes no file.
    pub(crate) fn open_to_read(dir: &Path) -> Result<Self, Trouble> {
        let mut options = options();
        options.create_if_missing(false);
        (DBWithThreadMode::open_for_read_only(&options, dir, false).map(Self)).map_err(trouble)
    }

    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Trouble> {
        self.0.get(key).map_err(trouble)
    }

    /// Visits the rest of each key that starts with `prefix`, and its value.
    pub(crate) fn scan(&self, prefix: &[u8], visit: Visitor<'_>) -> Result<(), Trouble> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        let mut records = self.0.raw_iterator_opt(options);
        records.seek(prefix);
        while let Some((key, value)) = records.item()
            && let Some(rest) = key.strip_prefix(prefix)
            && visit(rest, value)?.is_continue()
        {
            records.next();
        }
        records.status().map_err(trouble)
    }

    pub(crate) fn with_prefix(&self, prefix: &[u8]) -> Result<Vec<Pair>, Trouble> {
        let mut found = Vec::new();
        self.scan(prefix, &mut |rest, value| {
            found.push((rest.to_vec(), value.to_vec()));
            Ok(Continue(()))
        })?;
        Ok(found)
    }

    pub(crate) fn has_prefix(&self, prefix: &[u8]) -> Result<bool, Trouble> {
        let mut found = false;
        self.scan(prefix, &mut |_, _| {
            found = true;
            Ok(ControlFlow::Break(()))
        })?;
        Ok(found)
    }

    /// If `durable`, the changes outlive a power cut.
    pub(crate) fn write(&self, changes: &Changes, durable: bool) -> Result<(), Trouble> {
        let mut batch = WriteBatch::default();
        for (key, value) in changes {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        let mut options = WriteOptions::default();
        options.set_sync(durable);
        self.0
            .write_opt(batch_arg!(batch), &options)
            .map_err(trouble)
    }

    /// Deletes the keys whose first byte is in `firsts`, and frees their space.
    pub(crate) fn purge(&self, firsts: Range<u8>) -> Result<(), Trouble> {
        let (from, until) = ([firsts.start], [firsts.end]);
        let mut batch = WriteBatch::default();
        batch.delete_range(from, until);
        self.0.write(batch_arg!(batch)).map_err(trouble)?;
        self.0.delete_file_in_range(from, until).map_err(trouble)?;
        self.0.compact_range(Some(from), Some(until));
        Ok(())
    }
}

fn options() -> Options {
    let mut table = BlockBasedOptions::default();
    // It is read only when it is opened.
    table.set_block_cache(&Cache::new_lru_cache(1 << 20));
    table.set_cache_index_and_filter_blocks(true);
    // So that a program on an older RocksDB can take the state over.
    table.set_format_version(5);

    let mut options = Options::default();
    options.create_if_missing(true);
    // With one family, this only limits the space that is set aside for the log.
    options.set_max_total_wal_size(64 << 10);
    options.set_block_based_table_factory(&table);
    // Hashes do not compress.
    options.set_compression_type(DBCompressionType::None);
    options.set_write_buffer_size(8 << 20);
    options.set_level_zero_file_num_compaction_trigger(2);
    // The process has one pool of compaction threads, where ours may wait long for the user's.
    options.set_level_zero_slowdown_writes_trigger(64);
    options.set_level_zero_stop_writes_trigger(128);
    options.set_manifest_preallocation_size(64 << 10);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(2);
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    options
}

fn trouble(error: rocksdb::Error) -> Trouble {
    let says = |words: &str| error.as_ref().contains(words);
    match error.kind() {
        ErrorKind::Corruption
        | ErrorKind::InvalidArgument
        | ErrorKind::NotFound
        | ErrorKind::NotSupported
            if !says("incompatible with filesystem") =>
        {
            Trouble::Damaged(error.into_string())
        }
        ErrorKind::IOError if says("No such file") => Trouble::Damaged(error.into_string()),
        ErrorKind::IOError if says("/LOCK") && says("lock ") => Trouble::state_in_use(error),
        _ => Trouble::Passing(format!(
            "cannot use the state ({error}); check its disk and permissions, or name another state directory"
        )),
    }
}
