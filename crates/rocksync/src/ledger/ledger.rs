use std::cmp::Ordering;
use std::fs;
use std::io::ErrorKind;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, DBCompressionType, DBRawIteratorWithThreadMode,
    DBWithThreadMode, LogLevel, Options, ReadOptions, SingleThreaded, SliceTransform,
    SnapshotWithThreadMode, WriteBatch,
};
use rocksync_protocol::Entry;
use rocksync_sketch::KeyHash;

use super::Known;
use super::keys::Space;
use crate::Config;
use crate::cursor::Cursor;
use crate::error::Trouble;

/// It is removed when damaged, so it has a name that no folder of the user's has.
const DIR_NAME: &str = "rocksync-ledger";
const WALK_READAHEAD: usize = 128 << 10;

type Rocks = DBWithThreadMode<SingleThreaded>;
type Pair = (Vec<u8>, Vec<u8>);
pub(crate) type EntryVisitor<'a> = &'a mut dyn FnMut(Entry<'_>) -> ControlFlow<()>;

/// The state's RocksDB.
pub(crate) struct Ledger {
    pub(super) rocks: Rocks,
    pub(super) options: Options,
    /// Where a large commit is written before it is ingested.
    pub(super) incoming: PathBuf,
    pub(super) direct_reads: bool,
}

impl Ledger {
    pub(crate) fn open(state_dir: &Path, config: &Config) -> Result<Self, Trouble> {
        crate::rocks::files::create_private_dir(state_dir)
            .map_err(|error| cannot_write(state_dir, error))?;
        let (dir, options) = (state_dir.join(DIR_NAME), options(config));
        let has_tables = || {
            crate::rocks::files::numbered(&dir, "", ".sst").is_ok_and(|tables| !tables.is_empty())
        };
        if !dir.join("CURRENT").exists() && has_tables() {
            return Err(Trouble::Damaged("its file CURRENT is missing".into()));
        }
        let rocks = Rocks::open_cf_with_opts(&options, &dir, [("default", options.clone())])
            .map_err(Trouble::of_state)?;
        Ok(Self {
            rocks,
            options,
            incoming: dir.join("incoming"),
            direct_reads: config.direct_reads,
        })
    }

    pub(crate) fn destroy(state_dir: &Path) -> Result<(), Trouble> {
        let dir = state_dir.join(DIR_NAME);
        if crate::rocks::files::is_locked(&dir).unwrap_or(false) {
            return Err(Trouble::Passing(
                "the damaged state is still being read; it is rebuilt once that ends".into(),
            ));
        }
        match fs::remove_dir_all(&dir) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(cannot_write(&dir, error)),
            _ => Ok(()),
        }
    }

    /// Reads what has been committed. Only the updater commits, so it needs no snapshot.
    pub(crate) fn latest(&self) -> LedgerReader<'_> {
        LedgerReader {
            rocks: &self.rocks,
            snapshot: None,
        }
    }

    /// Deletes every key of a space, if it has any.
    pub(crate) fn clear(&self, space: Space) -> Result<(), Trouble> {
        let latest = self.latest();
        let mut keys = latest.iterator(Some(space.end()));
        keys.seek(space.start());
        if !keys.valid() {
            return keys.status().map_err(Trouble::of_state);
        }
        let mut batch = WriteBatch::default();
        batch.delete_range(space.start(), space.end());
        self.rocks.write(batch).map_err(Trouble::of_state)
    }
}

fn cannot_write(path: &Path, error: std::io::Error) -> Trouble {
    let path = path.display();
    Trouble::Passing(format!(
        "cannot write the state in {path} ({error}); check its disk and permissions, or name another state directory"
    ))
}

fn options(config: &Config) -> Options {
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(&Cache::new_lru_cache(config.cache_bytes));
    table.set_bloom_filter(8.0, false);
    // Indexes and filters grow with the rows, so they live in the cache, in parts.
    table.set_cache_index_and_filter_blocks(true);
    table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
    table.set_partition_filters(true);
    table.set_pin_top_level_index_and_filter(true);

    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_block_based_table_factory(&table);
    // So that the filters also spare a lookup by key hash the tables that lack it.
    options.set_prefix_extractor(SliceTransform::create_fixed_prefix(Space::HASHED_LEN));
    // Hashes do not compress.
    options.set_compression_type(DBCompressionType::None);
    options.set_write_buffer_size(8 << 20);
    options.set_level_zero_file_num_compaction_trigger(5);
    options.set_level_zero_slowdown_writes_trigger(64);
    options.set_level_zero_stop_writes_trigger(128);
    // The process has one pool of compaction threads. This gives it a second, so the user's need not wait for ours.
    options.set_max_background_jobs(3);
    options.set_use_direct_reads(config.direct_reads);
    options.set_manifest_preallocation_size(64 << 10);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(2);
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    options
}

self_cell::self_cell! {
    /// One state of the ledger, which it keeps open.
    pub(crate) struct LedgerSnapshot {
        owner: Arc<Ledger>,
        #[covariant]
        dependent: LedgerReader,
    }
}

impl LedgerSnapshot {
    pub(crate) fn take(ledger: Arc<Ledger>) -> Self {
        Self::new(ledger, |ledger| LedgerReader {
            rocks: &ledger.rocks,
            snapshot: Some(ledger.rocks.snapshot()),
        })
    }

    pub(crate) fn reader(&self) -> &LedgerReader<'_> {
        self.borrow_dependent()
    }
}

pub(crate) struct LedgerReader<'a> {
    rocks: &'a Rocks,
    snapshot: Option<SnapshotWithThreadMode<'a, Rocks>>,
}

impl LedgerReader<'_> {
    fn options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        options.set_total_order_seek(true);
        if let Some(snapshot) = &self.snapshot {
            options.set_snapshot(snapshot);
        }
        options
    }

    fn point_options(&self) -> ReadOptions {
        let mut options = self.options();
        options.set_total_order_seek(false);
        options.set_prefix_same_as_start(true);
        options
    }

    fn iterator(&self, end: Option<Vec<u8>>) -> DBRawIteratorWithThreadMode<'_, Rocks> {
        let mut options = self.options();
        if let Some(end) = end {
            options.set_iterate_upper_bound(end);
        }
        self.rocks.raw_iterator_opt(options)
    }

    pub(super) fn is_empty(&self) -> Result<bool, Trouble> {
        let mut keys = self.iterator(None);
        keys.seek_to_first();
        keys.status()
            .map(|()| !keys.valid())
            .map_err(Trouble::of_state)
    }

    /// The rest of each key that starts with `prefix`, and its value.
    pub(super) fn with_prefix(&self, prefix: &[u8]) -> Result<Vec<Pair>, Trouble> {
        let (mut records, mut found) = (self.iterator(None), Vec::new());
        records.seek(prefix);
        while let Some((key, value)) = records.item()
            && let Some(rest) = key.strip_prefix(prefix)
        {
            found.push((rest.to_vec(), value.to_vec()));
            records.next();
        }
        records.status().map(|()| found).map_err(Trouble::of_state)
    }

    /// The entries under keys of [`Space::entries`].
    pub(crate) fn known(&self, keys: &[&[u8]], sorted: bool) -> Result<Vec<Known>, Trouble> {
        self.read(keys, sorted, Known::read)
    }

    /// Steps through a space, to find more of its keys than lookups would pay for.
    pub(crate) fn walk(&self, space: Space) -> Walk<'_> {
        let mut entries = self.streaming(space.end(), WALK_READAHEAD);
        entries.seek(space.start());
        Walk(entries)
    }

    fn streaming(&self, end: Vec<u8>, readahead: usize) -> DBRawIteratorWithThreadMode<'_, Rocks> {
        let mut options = self.options();
        options.set_iterate_upper_bound(end);
        options.set_readahead_size(readahead);
        options.fill_cache(false);
        self.rocks.raw_iterator_opt(options)
    }

    /// The sequence numbers under keys of [`Space::recent`], or zero.
    pub(crate) fn written_at(&self, keys: &[&[u8]]) -> Result<Vec<u64>, Trouble> {
        self.read(keys, false, |bytes| {
            Cursor(bytes).array().map(u64::from_le_bytes)
        })
    }

    fn read<T: Default>(
        &self,
        keys: &[&[u8]],
        sorted: bool,
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<Vec<T>, Trouble> {
        let family = self.rocks.cf_handle("default").ok_or_else(unreadable)?;
        let values =
            self.rocks
                .batched_multi_get_cf_opt(&family, keys, sorted, &self.point_options());
        let parsed = values
            .into_iter()
            .map(|value| match value.map_err(Trouble::of_state)? {
                Some(bytes) => parse(&bytes).ok_or_else(unreadable),
                None => Ok(T::default()),
            });
        parsed.collect()
    }

    /// Visits a ledger's entries from `from` to the last whose key hash is `last`.
    pub(crate) fn scan(
        &self,
        ledger: u32,
        from: (KeyHash, &[u8]),
        last: KeyHash,
        visit: EntryVisitor<'_>,
    ) -> Result<(), Trouble> {
        let space = Space::entries(ledger);
        let mut entries = self.streaming(space.after(last), 0);
        entries.seek(space.key(from.0, from.1));
        while let Some(entry) = current(&entries)?
            && visit(entry).is_continue()
        {
            entries.next();
        }
        Ok(())
    }

    /// Visits a ledger's entries that have one of `hashes`, which ascend.
    pub(crate) fn lookup(
        &self,
        ledger: u32,
        hashes: &[KeyHash],
        visit: EntryVisitor<'_>,
    ) -> Result<(), Trouble> {
        let space = Space::entries(ledger);
        let mut entries = self.rocks.raw_iterator_opt(self.point_options());
        for &hash in hashes.chunk_by(KeyHash::eq).filter_map(<[_]>::first) {
            entries.seek(space.key(hash, &[]));
            while let Some(entry) = current(&entries)? {
                if visit(entry).is_break() {
                    return Ok(());
                }
                entries.next();
            }
        }
        Ok(())
    }
}

pub(crate) struct Walk<'a>(DBRawIteratorWithThreadMode<'a, Rocks>);

impl Walk<'_> {
    /// The entries under `keys`, which ascend from call to call too.
    pub(crate) fn known(&mut self, keys: &[&[u8]]) -> Result<Vec<Known>, Trouble> {
        let mut found = Vec::with_capacity(keys.len());
        while let (Some(wanted), Some(key)) = (keys.get(found.len()), self.0.key()) {
            match key.cmp(wanted) {
                Ordering::Less => self.0.next(),
                Ordering::Equal => {
                    found.push(
                        self.0
                            .value()
                            .and_then(Known::read)
                            .ok_or_else(unreadable)?,
                    );
                    self.0.next();
                }
                Ordering::Greater => found.push(Known::default()),
            }
        }
        self.0.status().map_err(Trouble::of_state)?;
        found.resize(keys.len(), Known::default());
        Ok(found)
    }
}

#[inline]
fn current<'i>(
    entries: &'i DBRawIteratorWithThreadMode<'_, Rocks>,
) -> Result<Option<Entry<'i>>, Trouble> {
    let Some((key, value)) = entries.item() else {
        return entries.status().map(|()| None).map_err(Trouble::of_state);
    };
    let ((hash, key), known) = Space::split(key)
        .zip(Known::read(value))
        .ok_or_else(unreadable)?;
    Ok(Some(Entry {
        hash,
        key,
        fingerprint: known.fingerprint,
        version: known.version,
    }))
}

fn unreadable() -> Trouble {
    Trouble::Damaged("a ledger entry cannot be read".into())
}
