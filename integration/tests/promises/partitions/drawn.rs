//! Two replicas take drawn writes, splits, merges, files and restarts, and every answer is a scan's.
//!
//! `PROPTEST_CASES=200` makes a soak run of it.

use std::path::PathBuf;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync::{Policy, SyncOptions};
use rocksync_integration::copy_live;

use super::files::table;
use super::*;

const ROWS: u64 = 3000;
const STEPS: u32 = 60;

struct Node {
    db: Db<Rocks>,
    root: PathBuf,
    config: Config,
    split_keys: BTreeSet<Vec<u8>>,
}

/// Most are on a grid, so that ranges often end where partitions do.
fn boundary(random: &mut ChaCha8Rng) -> u64 {
    match random.random_ratio(4, 5) {
        true => 250 * random.random_range(0..=ROWS / 250),
        false => random.random_range(0..ROWS),
    }
}

fn range(random: &mut ChaCha8Rng) -> std::ops::Range<u64> {
    let [a, b] = [(); 2].map(|()| boundary(random));
    a.min(b)..a.max(b) + u64::from(a == b)
}

fn selection(random: &mut ChaCha8Rng) -> Selection {
    let mut builder = Selection::builder();
    for _ in 0..random.random_range(1..4) {
        let range = range(random);
        let end = random.random_ratio(7, 8).then(|| key(range.end));
        builder = builder.range(&key(range.start), end.as_deref());
    }
    builder.build().unwrap()
}

impl Node {
    fn new(root: PathBuf, random: &mut ChaCha8Rng) -> Self {
        let count = *[0, 6, 30].choose(random).unwrap();
        let split_keys = BTreeSet::from_iter((0..count).map(|_| key(boundary(random))));
        let partitions = Partitions::split_at(&split_keys).shards(1 << random.random_range(0..5));
        let mut family = FamilyConfig::default().partitions(partitions);
        if random.random() {
            family = family.stamp_writes();
        }
        let config = Config::default().other_families(family);
        let db = attach(&root.join("db"), &[], config.clone());
        rocksync_integration::fill(&db, 0..ROWS, "row");
        Self {
            db,
            root,
            config,
            split_keys,
        }
    }

    fn change(&mut self, random: &mut ChaCha8Rng) {
        let db = &self.db;
        let range = range(random);
        let few = range.start..range.end.min(range.start + 40);
        let keys = Vec::from_iter((0..random.random_range(1..4)).map(|_| key(boundary(random))));
        let value = random.random::<u32>().to_string();
        match random.random_range(0..14) {
            0..4 => {
                for _ in 0..*[1, 10, 300].choose(random).unwrap() {
                    let row = key(random.random_range(0..ROWS + 20));
                    match random.random_ratio(3, 4) {
                        true => db.put(row, &value).unwrap(),
                        false => db.delete(row).unwrap(),
                    }
                }
            }
            4 => {
                let family = db.cf_handle("default").unwrap();
                db.delete_range_cf(&family, key(few.start), key(few.end))
                    .unwrap();
            }
            5..8 => {
                db.handle().split_partitions("default", &keys).unwrap();
                self.split_keys.extend(keys);
            }
            8 => {
                db.handle().merge_partitions("default", &keys).unwrap();
                self.split_keys.retain(|key| !keys.contains(key));
            }
            9..12 => {
                let path = self.root.join("table.sst");
                table(
                    &path,
                    few.map(|row| (row, random.random_ratio(3, 4).then(|| value.clone()))),
                );
                match random.random() {
                    true => db.ingest_external_file(vec![path]).unwrap(),
                    false => db
                        .ingest_external_file_opts(&Default::default(), vec![path])
                        .unwrap(),
                }
            }
            12 => db
                .delete_file_in_range(key(range.start), key(range.end))
                .unwrap(),
            _ => compact(db),
        }
    }

    fn restarted(mut self, is_a_crash: bool) -> Self {
        if is_a_crash {
            let image = self.root.with_extension("image");
            copy_live(&self.root, &image);
            drop(self.db);
            std::fs::remove_dir_all(&self.root).unwrap();
            std::fs::rename(image, &self.root).unwrap();
        } else {
            drop(self.db);
        }
        self.db = attach(&self.root.join("db"), &[], self.config.clone());
        self
    }
}

/// Gives how many of the selections were summed from partitions.
fn run(seed: u64) -> u32 {
    let dir = tempfile::tempdir().unwrap();
    let random = &mut ChaCha8Rng::seed_from_u64(seed);
    let [mut left, mut right] =
        ["left", "right"].map(|name| Node::new(dir.path().join(name), random));
    let mut summed = 0;
    for _ in 0..STEPS {
        if random.random() {
            std::mem::swap(&mut left, &mut right);
        }
        left.change(random);
        if random.random_ratio(1, 10) {
            left = left.restarted(random.random());
        }
        if random.random_ratio(1, 3) {
            continue;
        }
        let selection = selection(random);
        assert_diff(&left.db, &right.db, &selection);
        summed += u32::from(is_summed(&left.db, &selection));
        if random.random_ratio(1, 4) {
            let mut expected = scan(&right.db, "default");
            expected.retain(|key, _| !selection.contains(key));
            expected.extend(
                (scan(&left.db, "default").into_iter()).filter(|(key, _)| selection.contains(key)),
            );
            let mirror = (SyncOptions::new(Policy::Mirror).allow_mass_delete(true))
                .diff(DiffOptions::default().select(selection));
            rocksync::sync(&left.db, &right.db, &mirror, drop).unwrap();
            assert!(scan(&right.db, "default") == expected);
        }
    }
    for node in [left, right] {
        assert!(
            node.db
                .handle()
                .split_keys("default")
                .unwrap()
                .into_iter()
                .eq(node.split_keys)
        );
        assert_sound(&node.db);
    }
    summed
}

#[test]
fn every_answer_is_that_of_a_scan() {
    let cases = std::env::var("PROPTEST_CASES").map_or(6, |cases| cases.parse().unwrap());
    let summed: u32 = (0..cases)
        .inspect(|seed| println!("seed {seed}"))
        .map(run)
        .sum();
    assert!(
        u64::from(summed) > 8 * cases,
        "only {summed} selections used the partitions"
    );
}
