//! One face for each kind of database, with or without rocksync in it.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use rocksync::rocksdb::{
    self, BottommostLevelCompaction, CompactOptions, Error, FlushOptions, IteratorMode,
    MultiThreaded, ReadOptions, TransactionDBOptions, WriteBatchWithTransaction, WriteOptions,
};
use rocksync::{Db, Engine, Follower, Handle};
use rocksync_integration::{Rocks, eventually};

use super::messages::{Change, Embedding, Route, Write};
use crate::peer::Failure;
use crate::rows::{Rows, abridge, expand};
use crate::setup::{Kind, Setup, Way};

type Optimistic = rocksdb::OptimisticTransactionDB<MultiThreaded>;
type Transactional = rocksdb::TransactionDB<MultiThreaded>;

pub(super) trait Database {
    fn handle(&self) -> Option<&Handle>;
    fn write(&self, setup: &Setup, write: &Write) -> Result<(), Error>;
    fn flush(&self, setup: &Setup, families: &[usize]) -> Result<(), Error>;
    fn flush_wal(&self) -> Result<(), Error>;
    fn compact(&self, setup: &Setup);
    fn rows(&self, setup: &Setup) -> Rows;
}

pub(super) fn open(
    setup: &Setup,
    embedding: Option<Embedding>,
) -> Result<Box<dyn Database>, Failure> {
    let options = &setup.options();
    let path = setup.db_dir();
    let families = setup.descriptors();
    Ok(match setup.kind {
        Kind::Plain => {
            let rocks = Rocks::open_cf_descriptors(options, path, families)?;
            Host::boxed(setup, rocks, embedding)?
        }
        Kind::Ttl => {
            let ttl = Duration::from_secs(3600);
            let rocks = Rocks::open_cf_descriptors_with_ttl(options, path, families, ttl)?;
            Host::boxed(setup, rocks, embedding)?
        }
        Kind::Optimistic => {
            let rocks = Optimistic::open_cf_descriptors(options, path, families)?;
            Host::boxed(setup, rocks, embedding)?
        }
        Kind::Transactional => {
            let locking = TransactionDBOptions::default();
            let rocks = Transactional::open_cf_descriptors(options, &locking, path, families)?;
            for undecided in rocks.prepared_transactions() {
                undecided.rollback()?;
            }
            Host::boxed(setup, rocks, embedding)?
        }
    })
}

enum Host<E: Engine> {
    Alone(E),
    Hooked(Db<E>),
    Followed(Follower, Arc<E>),
}

impl<E: Engine> Host<E>
where
    Self: Database,
{
    fn boxed(
        setup: &Setup,
        rocks: E,
        embedding: Option<Embedding>,
    ) -> Result<Box<dyn Database>, Failure> {
        Ok(Box::new(match embedding {
            None => Self::Alone(rocks),
            Some(Embedding::Hook) => Self::Hooked(Db::attach(rocks, setup.config(Way::Hook))?),
            Some(Embedding::Follower) => {
                let rocks = Arc::new(rocks);
                let follower = Follower::attach(Arc::clone(&rocks), setup.config(Way::Follower))?;
                Self::Followed(follower, rocks)
            }
        }))
    }
}

impl<E: Engine> Deref for Host<E> {
    type Target = E;

    fn deref(&self) -> &E {
        match self {
            Self::Alone(rocks) => rocks,
            Self::Hooked(db) => db,
            Self::Followed(_, rocks) => rocks,
        }
    }
}

/// Evaluates to `$then` where the kind of database has the feature.
macro_rules! only_if {
    (true, $then:expr) => {
        $then
    };
    (false, $then:expr) => {
        unreachable!("this kind of database lacks the call")
    };
}

/// Makes a write through `$db`, which is RocksDB or the hook: they share method names but no trait.
macro_rules! write_through {
    ($db:expr, $setup:expr, $write:expr, $transactions:tt, $ranges:tt, $prepares:tt) => {{
        let family = |position: usize| $db.cf_handle($setup.families[position].name).unwrap();
        let mut options = WriteOptions::default();
        options.disable_wal($write.route == Route::Unlogged);
        match &$write.changes[..] {
            _changes if $write.route.is_transaction() => only_if!($transactions, {
                let transaction = $db.transaction();
                for ((at, key), change) in _changes {
                    match change {
                        Change::Put(value) => {
                            transaction.put_cf(&family(*at), key, expand(key, value))?
                        }
                        Change::Merge(operand) => {
                            transaction.merge_cf(&family(*at), key, operand)?
                        }
                        _ => transaction.delete_cf(&family(*at), key)?,
                    }
                }
                if $prepares && _changes.len() > 1 {
                    transaction.set_name(b"prepared")?;
                    transaction.prepare()?;
                }
                match $write.route {
                    Route::Committed => transaction.commit(),
                    _ => transaction.rollback(),
                }
            }),
            [((at, key), Change::Put(value))] => {
                $db.put_cf_opt(&family(*at), key, expand(key, value), &options)
            }
            [((at, key), Change::Merge(operand))] => {
                $db.merge_cf_opt(&family(*at), key, operand, &options)
            }
            [((at, key), Change::Delete)] => $db.delete_cf_opt(&family(*at), key, &options),
            [((_at, _from), Change::DeleteUntil(_until))] => {
                only_if!(
                    $ranges,
                    $db.delete_range_cf_opt(&family(*_at), _from, _until, &options)
                )
            }
            changes => {
                let mut batch = WriteBatchWithTransaction::<$transactions>::default();
                for ((at, key), change) in changes {
                    match change {
                        Change::Put(value) => batch.put_cf(&family(*at), key, expand(key, value)),
                        Change::Merge(operand) => batch.merge_cf(&family(*at), key, operand),
                        Change::Delete => batch.delete_cf(&family(*at), key),
                        Change::SingleDelete => batch.single_delete_cf(&family(*at), key),
                        Change::DeleteUntil(_) => unreachable!("a range delete comes alone"),
                    }
                }
                $db.write_opt(batch, &options)
            }
        }
    }};
}

macro_rules! database {
    ($rocks:ty, transactions = $transactions:tt, ranges = $ranges:tt, prepares = $prepares:tt) => {
        impl Database for Host<$rocks> {
            fn handle(&self) -> Option<&Handle> {
                match self {
                    Self::Alone(_) => None,
                    Self::Hooked(db) => Some(db.handle()),
                    Self::Followed(follower, _) => Some(follower.handle()),
                }
            }

            fn write(&self, setup: &Setup, write: &Write) -> Result<(), Error> {
                let rocks: &$rocks = self;
                match self {
                    Self::Hooked(db) => {
                        write_through!(db, setup, write, $transactions, $ranges, $prepares)
                    }
                    _ => write_through!(rocks, setup, write, $transactions, $ranges, $prepares),
                }
            }

            fn flush(&self, setup: &Setup, families: &[usize]) -> Result<(), Error> {
                let handle = |at: &usize| self.cf_handle(setup.families[*at].name).unwrap();
                let handles: Vec<_> = families.iter().map(handle).collect();
                let handles: Vec<_> = handles.iter().collect();
                self.flush_cfs_opt(&handles, &FlushOptions::default())
            }

            fn flush_wal(&self) -> Result<(), Error> {
                <$rocks>::flush_wal(self, false)
            }

            fn compact(&self, _setup: &Setup) {
                only_if!($ranges, {
                    let mut options = CompactOptions::default();
                    options
                        .set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
                    for family in &_setup.families {
                        let handle = self.cf_handle(family.name).unwrap();
                        self.compact_range_cf_opt(&handle, None::<&[u8]>, None::<&[u8]>, &options);
                    }
                })
            }

            fn rows(&self, setup: &Setup) -> Rows {
                let number = |property: &str| self.property_int_value(property).unwrap().unwrap();
                // A compaction is in the MANIFEST, where a follower sees it, just before the program does.
                eventually("the compactions ended", || {
                    !setup.drops_rows() || number("rocksdb.num-running-compactions") == 0
                });
                assert_eq!(
                    number("rocksdb.background-errors"),
                    0,
                    "a flush or a compaction failed"
                );

                let mut rows = Rows::new();
                let families = setup.families.iter().enumerate();
                for (position, family) in families.filter(|(_, family)| family.takes_writes()) {
                    let handle = self.cf_handle(family.name).unwrap();
                    let mut options = ReadOptions::default();
                    options.set_total_order_seek(true);
                    for row in self.iterator_cf_opt(&handle, options, IteratorMode::Start) {
                        let (key, value) = row.unwrap();
                        let key = String::from_utf8(key.into()).unwrap();
                        // Unlike a scan, a lookup relies on the filters of table files.
                        match self.get_cf(&handle, &key).unwrap() {
                            Some(found) => assert!(*found == *value, "a lookup of {key:?} differs"),
                            None => assert!(setup.drops_rows(), "a lookup misses {key:?}"),
                        }
                        let value = abridge(&key, &value);
                        rows.insert((position, key), value);
                    }
                }
                rows
            }
        }
    };
}

database!(Rocks, transactions = false, ranges = true, prepares = false);
database!(
    Optimistic,
    transactions = true,
    ranges = true,
    prepares = false
);
database!(
    Transactional,
    transactions = true,
    ranges = false,
    prepares = true
);
