//! Any sequence of operations leaves each sketch equal to that of a plain map.

use std::collections::BTreeMap;
use std::path::PathBuf;

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use rocksync::rocksdb::{
    MultiThreaded, OptimisticTransactionDB, WriteBatchWithTransaction, WriteOptions,
};
use rocksync::{Config, Db, FamilyConfig, Layout};
#[cfg(not(feature = "current-rocksdb"))]
use rocksync_integration::older::SingleDeletes;
use rocksync_integration::{
    Rows, SCHEMES, assert_sketches, collect, copy_live, key, options, table_file,
};

/// The one kind of database that has every operation.
type Rocks = OptimisticTransactionDB<MultiThreaded>;

const FAMILIES: [&str; 2] = ["default", "other"];
const KEYS: u64 = 24;

#[derive(Clone, Debug)]
enum Edit {
    Put(u8),
    Merge(u8),
    Delete,
}

#[derive(Clone, Copy, Debug)]
enum Route {
    Hook,
    HookWithoutWal,
    Raw,
    RawWithoutWal,
}

#[derive(Clone, Debug)]
enum Operation {
    Single(Route, usize, u64, Edit),
    Batch(Route, Vec<(usize, u64, Edit)>),
    Transaction {
        edits: Vec<(usize, u64, Edit)>,
        commits: bool,
    },
    SingleDelete(usize),
    DeleteRange {
        hooked: bool,
        family: usize,
        from: u64,
        len: u64,
    },
    FailedWrite(u64),
    Ingest {
        family: usize,
        from: u64,
        value: u8,
    },
    DeleteFiles(usize),
    Recreate,
    Flush(usize),
    Compact(usize),
    Resize(usize, u32),
    Reopen,
    /// Another program writes while rocksync is away.
    WriteWhileAway(u64, u8),
    /// Goes on from a copy of the files as they are, which is what a crash leaves.
    Crash,
    Check,
}

fn operation() -> impl Strategy<Value = Operation> {
    let (family, row) = (0..FAMILIES.len(), 0..KEYS);
    let edit = prop_oneof![3 => (0..3u8).prop_map(Edit::Put), 1 => (0..3u8).prop_map(Edit::Merge), 2 => Just(Edit::Delete)];
    let edits = prop::collection::vec((family.clone(), row.clone(), edit.clone()), 0..6);
    let route = prop_oneof![12 => Just(Route::Hook), 1 => Just(Route::HookWithoutWal), 2 => Just(Route::Raw), 1 => Just(Route::RawWithoutWal)];
    prop_oneof![
        20 => (route.clone(), family.clone(), row.clone(), edit).prop_map(|(route, family, row, edit)| Operation::Single(route, family, row, edit)),
        10 => (route, edits.clone()).prop_map(|(route, edits)| Operation::Batch(route, edits)),
        4 => (edits, any::<bool>()).prop_map(|(edits, commits)| Operation::Transaction { edits, commits }),
        2 => family.clone().prop_map(Operation::SingleDelete),
        4 => (any::<bool>(), family.clone(), row.clone(), 0..8u64).prop_map(|(hooked, family, from, len)| Operation::DeleteRange { hooked, family, from, len }),
        1 => row.clone().prop_map(Operation::FailedWrite),
        1 => (family.clone(), row.clone(), 0..3u8).prop_map(|(family, from, value)| Operation::Ingest { family, from, value }),
        1 => family.clone().prop_map(Operation::DeleteFiles),
        1 => Just(Operation::Recreate),
        2 => family.clone().prop_map(Operation::Flush),
        1 => family.clone().prop_map(Operation::Compact),
        1 => (family, 0..5u32).prop_map(|(family, bits)| Operation::Resize(family, bits)),
        1 => Just(Operation::Reopen),
        1 => (row, 0..3u8).prop_map(|(row, value)| Operation::WriteWhileAway(row, value)),
        1 => Just(Operation::Crash),
        8 => Just(Operation::Check),
    ]
}

/// Applies an edit to a batch, a transaction or a database, whose methods share their names.
macro_rules! edit {
    ($target:expr, $family:expr, $row:expr, $edit:expr, $put:ident, $merge:ident, $delete:ident $(, $options:expr)?) => {
        match $edit {
            Edit::Put(value) => $target.$put($family, key($row), [*value] $(, $options)?),
            Edit::Merge(value) => $target.$merge($family, key($row), [*value] $(, $options)?),
            Edit::Delete => $target.$delete($family, key($row) $(, $options)?),
        }
    };
}

struct Machine {
    db: Option<Db<Rocks>>,
    root: tempfile::TempDir,
    lives: u32,
    scheme: &'static str,
    stamped: bool,
    model: [Rows; 2],
    single_deletes: u64,
}

impl Machine {
    fn dir(&self) -> PathBuf {
        self.root.path().join(self.lives.to_string())
    }

    fn open(&self) -> Rocks {
        let mut options = options();
        options.set_wal_ttl_seconds(3600);
        // Files stay as they are while a crash is being copied.
        options.set_disable_auto_compactions(true);
        let families = FAMILIES
            .map(|name| rocksync::rocksdb::ColumnFamilyDescriptor::new(name, options.clone()));
        Rocks::open_cf_descriptors(&options, self.dir().join("db"), families).unwrap()
    }

    fn attach(&mut self) {
        let family = FamilyConfig::default().layout(Layout::new(self.scheme).shards(4));
        let family = if self.stamped {
            family.stamp_writes()
        } else {
            family
        };
        self.db = Some(Db::attach(self.open(), Config::default().other_families(family)).unwrap());
    }

    fn scan(&self, family: usize) -> Rows {
        let db = self.db.as_ref().unwrap();
        collect(db.iterator_cf(
            &db.cf_handle(FAMILIES[family]).unwrap(),
            rocksync::rocksdb::IteratorMode::Start,
        ))
    }

    fn check(&self) {
        for (family, rows) in self.model.iter().enumerate() {
            assert_eq!(self.scan(family), *rows);
            assert_sketches(self.db.as_ref().unwrap(), FAMILIES[family], rows);
        }
    }

    fn write(&self, operation: &Operation) {
        let db = self.db.as_ref().unwrap();
        let (raw, handles): (&Rocks, _) = (db, FAMILIES.map(|name| db.cf_handle(name).unwrap()));
        let write_options = |route: &Route| {
            let mut options = WriteOptions::default();
            options.disable_wal(matches!(
                route,
                Route::HookWithoutWal | Route::RawWithoutWal
            ));
            options
        };
        let mut batch = WriteBatchWithTransaction::<true>::default();
        match operation {
            Operation::Single(
                route @ (Route::Hook | Route::HookWithoutWal),
                family,
                row,
                change,
            ) => {
                edit!(
                    db,
                    &handles[*family],
                    *row,
                    change,
                    put_cf_opt,
                    merge_cf_opt,
                    delete_cf_opt,
                    &write_options(route)
                )
                .unwrap();
            }
            Operation::Single(route, family, row, change) => {
                edit!(
                    raw,
                    &handles[*family],
                    *row,
                    change,
                    put_cf_opt,
                    merge_cf_opt,
                    delete_cf_opt,
                    &write_options(route)
                )
                .unwrap();
            }
            Operation::Batch(route, edits) => {
                edits.iter().for_each(|(family, row, change)| {
                    edit!(
                        batch,
                        &handles[*family],
                        *row,
                        change,
                        put_cf,
                        merge_cf,
                        delete_cf
                    )
                });
                match route {
                    Route::Hook | Route::HookWithoutWal => {
                        db.write_opt(batch, &write_options(route)).unwrap()
                    }
                    _ => raw.write_opt(batch, &write_options(route)).unwrap(),
                }
            }
            Operation::Transaction { edits, commits } => {
                let transaction = db.transaction();
                for (family, row, change) in edits {
                    edit!(
                        transaction,
                        &handles[*family],
                        *row,
                        change,
                        put_cf,
                        merge_cf,
                        delete_cf
                    )
                    .unwrap();
                }
                if *commits {
                    transaction.commit()
                } else {
                    transaction.rollback()
                }
                .unwrap();
            }
            Operation::SingleDelete(family) => {
                // A single delete is defined only for a row that was put once.
                let row = format!("once{}", self.single_deletes);
                db.put_cf(&handles[*family], &row, "doomed").unwrap();
                db.handle().drain().unwrap();
                batch.single_delete_cf(&handles[*family], &row);
                db.write(batch).unwrap();
            }
            Operation::DeleteRange {
                hooked: true,
                family,
                from,
                len,
            } => db
                .delete_range_cf(&handles[*family], key(*from), key(from + len))
                .unwrap(),
            #[cfg(feature = "current-rocksdb")]
            Operation::DeleteRange {
                family, from, len, ..
            } => raw
                .delete_range_cf(&handles[*family], key(*from), key(from + len))
                .unwrap(),
            Operation::FailedWrite(row) => {
                let mut contradictory = write_options(&Route::HookWithoutWal);
                contradictory.set_sync(true);
                db.put_opt(key(*row), "never", &contradictory).unwrap_err();
            }
            Operation::Ingest {
                family,
                from,
                value,
            } => {
                let path = self.root.path().join("ingested.sst");
                table_file(&path, &ingested(*from, *value));
                db.ingest_external_file_cf(&handles[*family], vec![path])
                    .unwrap();
            }
            Operation::DeleteFiles(family) => db
                .delete_file_in_range_cf(&handles[*family], &b"a"[..], &b"z"[..])
                .unwrap(),
            Operation::Recreate => {
                db.drop_cf("other").unwrap();
                db.create_cf("other", &options()).unwrap();
            }
            Operation::Flush(family) => db.flush_cf(&handles[*family]).unwrap(),
            Operation::Compact(family) => {
                db.compact_range_cf(&handles[*family], None::<&[u8]>, None::<&[u8]>)
            }
            Operation::Resize(family, bits) => db
                .handle()
                .set_layout(
                    FAMILIES[*family],
                    Layout::new(self.scheme).shards(1 << bits),
                )
                .unwrap(),
            _ => unreachable!("it is not a write"),
        }
    }

    fn edit_model(&mut self, family: usize, row: u64, edit: &Edit) {
        match edit {
            Edit::Put(value) => drop(self.model[family].insert(key(row), vec![*value])),
            Edit::Merge(value) => self.model[family].entry(key(row)).or_default().push(*value),
            Edit::Delete => drop(self.model[family].remove(&key(row))),
        }
    }

    fn apply(&mut self, operation: &Operation) {
        match operation {
            Operation::Check => self.check(),
            // This kind of database has none in 0.22.
            #[cfg(not(feature = "current-rocksdb"))]
            Operation::DeleteRange { .. } => return,
            Operation::Reopen => {
                self.db = None;
                self.attach();
            }
            Operation::WriteWhileAway(row, value) => {
                self.db = None;
                self.open().put(key(*row), [*value]).unwrap();
                self.attach();
            }
            Operation::Crash => {
                let crashed = self.dir();
                self.lives += 1;
                copy_live(&crashed, &self.dir());
                self.db = None;
                self.attach();
            }
            write => self.write(write),
        }
        match operation {
            Operation::Single(_, family, row, edit) => self.edit_model(*family, *row, edit),
            Operation::Batch(_, edits)
            | Operation::Transaction {
                edits,
                commits: true,
            } => {
                edits
                    .iter()
                    .for_each(|(family, row, edit)| self.edit_model(*family, *row, edit));
            }
            Operation::SingleDelete(_) => self.single_deletes += 1,
            Operation::DeleteRange {
                family, from, len, ..
            } => self.model[*family].retain(|row, _| !(key(*from)..key(from + len)).contains(row)),
            Operation::Ingest {
                family,
                from,
                value,
            } => self.model[*family].extend(ingested(*from, *value)),
            Operation::Recreate => self.model[1].clear(),
            Operation::WriteWhileAway(row, value) => self.edit_model(0, *row, &Edit::Put(*value)),
            // Which rows these take is RocksDB's to decide.
            Operation::DeleteFiles(_) | Operation::Crash => {
                self.model = [self.scan(0), self.scan(1)]
            }
            _ => {}
        }
    }
}

fn ingested(from: u64, value: u8) -> Rows {
    (from..from + 5)
        .map(|row| (key(row), vec![value]))
        .collect::<BTreeMap<_, _>>()
}

#[test]
fn every_sequence_of_operations_agrees_with_a_map_under_each_scheme() {
    for (seed, scheme) in (0..).zip(SCHEMES) {
        let cases = std::env::var("PROPTEST_CASES").map_or(6, |cases| cases.parse().unwrap());
        let config = ProptestConfig {
            cases,
            rng_seed: RngSeed::Fixed(seed),
            failure_persistence: None,
            max_shrink_iters: 300,
            ..ProptestConfig::default()
        };
        let outcome = TestRunner::new(config).run(
            &(any::<bool>(), prop::collection::vec(operation(), 20..100)),
            |(stamped, operations)| {
                let root = tempfile::tempdir().unwrap();
                let mut machine = Machine {
                    db: None,
                    root,
                    lives: 0,
                    scheme,
                    stamped,
                    model: Default::default(),
                    single_deletes: 0,
                };
                machine.attach();
                operations
                    .iter()
                    .for_each(|operation| machine.apply(operation));
                machine.check();
                assert!(
                    machine
                        .db
                        .as_ref()
                        .unwrap()
                        .handle()
                        .verify(&[])
                        .unwrap()
                        .iter()
                        .all(|family| family.is_sound())
                );
                Ok(())
            },
        );
        outcome.unwrap_or_else(|failure| panic!("under {scheme}: {failure}"));
    }
}
