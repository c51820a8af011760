//! Six real databases compare as their full scans do, each sending its sketches once a capacity.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync::protocol::{Connection, compare};
use rocksync::rocksdb::WriteBatch;
use rocksync::{Config, Db, DiffOptions, Error, Policy, Replica};
use rocksync_integration::{Rocks, Rows, attach, key, scan};

const FAMILIES: [&str; 2] = ["users", "orders"];
const REPLICAS: usize = 6;
const ROWS: u64 = 4000;
/// The tag of a query for sketches, and its place in a request, from docs/protocol.md.
const SKETCHES: (usize, u8) = (2, 5);

/// A database that counts the requests for its sketches.
struct Counted {
    db: Db<Rocks>,
    fetches: AtomicU64,
}

impl Replica for Counted {
    fn connect(&self) -> Result<Box<dyn Connection + '_>, Error> {
        Ok(Box::new(Line(self.db.connect()?, &self.fetches)))
    }
}

struct Line<'a>(Box<dyn Connection + 'a>, &'a AtomicU64);

impl Connection for Line<'_> {
    fn call(&mut self, request: Vec<u8>) -> Result<Vec<u8>, Error> {
        (self.1).fetch_add(u64::from(request[SKETCHES.0] == SKETCHES.1), Relaxed);
        self.0.call(request)
    }
}

/// A database that has had each of these runs of writes, so replicas that share runs are near.
fn replica(dir: &std::path::Path, runs: &[u64]) -> Counted {
    let db = attach(dir, &FAMILIES, Config::default());
    for (salt, name) in (0..).zip(FAMILIES) {
        let (family, mut batch) = (db.cf_handle(name).unwrap(), WriteBatch::default());
        (0..ROWS).for_each(|number| batch.put_cf(&family, key(number), "first"));
        for &run in runs {
            let mut rng = ChaCha8Rng::seed_from_u64(2 * run + salt);
            for _ in 0..run {
                let key = key(rng.random_range(0..ROWS + ROWS / 4));
                if rng.random_bool(0.3) {
                    batch.delete_cf(&family, key);
                } else {
                    batch.put_cf(&family, key, run.to_string());
                }
            }
        }
        db.write(batch).unwrap();
    }
    let fetches = AtomicU64::new(0);
    Counted { db, fetches }
}

fn differing_rows(left: &[Rows; 2], right: &[Rows; 2]) -> u64 {
    let in_family = |(left, right): (&Rows, &Rows)| {
        let keys: BTreeSet<_> = left.keys().chain(right.keys()).collect();
        let differs = |key: &&Vec<u8>| left.get(*key) != right.get(*key);
        keys.into_iter().filter(differs).count() as u64
    };
    left.iter().zip(right).map(in_family).sum()
}

/// The weight of the lightest tree, out of every way to give each replica but the first a parent.
fn lightest_tree(matrix: &[Vec<u64>]) -> u64 {
    let weight = |choice: usize| {
        let parent = |child: usize| match child {
            0 => 0,
            _ => choice / REPLICAS.pow(child as u32 - 1) % REPLICAS,
        };
        let reaches_root = |start| (0..REPLICAS).fold(start, |at, _| parent(at)) == 0;
        let edges = (1..REPLICAS).map(|child| matrix[child][parent(child)]);
        (1..REPLICAS).all(reaches_root).then(|| edges.sum())
    };
    let choices = 0..REPLICAS.pow(REPLICAS as u32 - 1);
    choices.filter_map(weight).min().unwrap()
}

#[test]
fn six_databases_compare_as_their_scans_do_and_the_tree_repairs_them() {
    let dir = tempfile::tempdir().unwrap();
    let histories: [&[u64]; REPLICAS] = [&[30, 9], &[], &[30], &[5, 250], &[5], &[30, 9, 60]];
    let open = |(at, runs): (usize, _)| replica(&dir.path().join(at.to_string()), runs);
    let replicas: Vec<_> = histories.into_iter().enumerate().map(open).collect();
    let all: Vec<_> = replicas.iter().map(|r| r as &dyn Replica).collect();

    let report = compare(&all, &DiffOptions::default()).unwrap();

    let rows = |replica: &Counted| FAMILIES.map(|family| scan(&replica.db, family));
    let scans: Vec<_> = replicas.iter().map(rows).collect();
    let distances = |left| Vec::from_iter(scans.iter().map(|right| differing_rows(left, right)));
    let matrix: Vec<_> = scans.iter().map(distances).collect();
    assert_eq!(report.differences, matrix);
    let weight: u64 = report.tree.iter().map(|edge| edge.weight).sum();
    assert_eq!(weight, lightest_tree(&matrix));
    assert_eq!(report.dissenters()[0], 3);

    let fetches: Vec<_> = replicas.iter().map(|r| r.fetches.load(Relaxed)).collect();
    assert_eq!(fetches, [report.capacities_tried; REPLICAS]);
    // Pair by pair, each replica would be asked five times for each family.
    assert!((2..10).contains(&report.capacities_tried));
    println!(
        "tree weight {weight}; {} capacities; fetches {fetches:?}; {} bytes in {} round trips",
        report.capacities_tried, report.bytes, report.round_trips
    );

    for edge in &report.tree {
        let (from, to) = (&replicas[edge.from].db, &replicas[edge.to].db);
        to.repair_from(from, Policy::Mirror).unwrap();
    }
    let root = &scans[report.tree[0].from];
    assert!(replicas.iter().all(|replica| rows(replica) == *root));
    assert!(compare(&all, &DiffOptions::default()).unwrap().is_equal());
}

#[test]
fn a_range_of_held_views_is_compared_as_it_was_though_its_family_has_gone() {
    let dir = tempfile::tempdir().unwrap();
    let [left, right] = ["left", "right"].map(|name| {
        let db = attach(&dir.path().join(name), &["rows"], Config::default());
        let family = db.cf_handle("rows").unwrap();
        (0..1000).for_each(|row| db.put_cf(&family, key(row), "same").unwrap());
        db.put_cf(&family, key(5), name).unwrap();
        drop(family);
        db.handle().hold_view("check").unwrap();
        db.drain().unwrap();
        db.drop_cf("rows").unwrap();
        db
    });
    let range = rocksync::Selection::builder()
        .end_key(key(10))
        .build()
        .unwrap();
    let options = rocksync::DiffOptions::default().held("check").select(range);
    let mut keys = Vec::new();
    rocksync::diff(&left, &right, &options, |row| keys.extend(row.key)).unwrap();
    assert_eq!(keys, [key(5)]);
}
