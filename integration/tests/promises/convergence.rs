//! Five databases take writes and deletes while repairs between them overlap and are cut off.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync::{Config, Db, DiffOptions, Error, FamilyConfig, Layout, Policy, SyncOptions, sync};
use rocksync_integration::{Rocks, Rows, assert_true, attach, key, let_stamps_age, scan};
use rocksync_protocol::Cancel;

const REPLICAS: usize = 5;
const KEYS_PER_WRITER: u64 = 150;
const REPAIRS_PER_THREAD: usize = 40;

fn two_way() -> SyncOptions {
    SyncOptions::new(Policy::LastWriterWins).allow_mass_delete(true)
}

/// Writes its own keys to any replica until `done`, and gives the last write of each.
fn write(dbs: &[Db<Rocks>], writer: u64, done: impl Fn() -> bool) -> Rows {
    let (rng, mut model) = (&mut ChaCha8Rng::seed_from_u64(writer), Rows::new());
    while !done() {
        for number in writer * KEYS_PER_WRITER..(writer + 1) * KEYS_PER_WRITER {
            let (db, key) = (&dbs[rng.random_range(0..REPLICAS)], key(number));
            match rng.random_range(0..40u8) {
                0 => {
                    db.delete(&key).unwrap();
                    model.remove(&key);
                }
                value @ 1..4 => {
                    db.put(&key, [value]).unwrap();
                    model.insert(key, vec![value]);
                }
                _ => {}
            }
        }
        // The replicas share this machine's clock, so the next write of a key has a later stamp.
        let_stamps_age(Duration::from_millis(2));
    }
    model
}

/// Repairs pairs at random, and gives how many repairs it cut off.
fn repair(dbs: &[Db<Rocks>], seed: u64) -> usize {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let mut cut_off = 0;
    for _ in 0..REPAIRS_PER_THREAD {
        let left = rng.random_range(0..REPLICAS);
        let right = (left + rng.random_range(1..REPLICAS)) % REPLICAS;
        let (cancel, rounds_left) = (Cancel::default(), AtomicU32::new(rng.random_range(1..30)));
        let diff = DiffOptions::default()
            .cancel(cancel.clone())
            .on_progress(move |_| {
                if rounds_left.fetch_sub(1, Relaxed) == 1 {
                    cancel.cancel();
                }
            });
        match sync(&dbs[left], &dbs[right], &two_way().diff(diff), |_| {}) {
            Err(Error::Cancelled) => cut_off += 1,
            finished => drop(finished.unwrap()),
        }
    }
    cut_off
}

#[test]
fn five_databases_converge_on_the_last_writes() {
    let dir = tempfile::tempdir().unwrap();
    let family = FamilyConfig::default()
        .stamp_writes()
        .layout(Layout::new("bch").shards(4));
    let config = Config::default().other_families(family);
    let dbs: Vec<_> = (0..REPLICAS)
        .map(|number| attach(&dir.path().join(number.to_string()), &[], config.clone()))
        .collect();
    dbs.iter().for_each(|db| db.handle().drain().unwrap());

    let (dbs, stop) = (&dbs[..], &Cancel::default());
    let model: Rows = std::thread::scope(|scope| {
        let writers =
            [0, 1].map(|writer| scope.spawn(move || write(dbs, writer, || stop.is_cancelled())));
        let cut_off = [2, 3, 4]
            .map(|seed| scope.spawn(move || repair(dbs, seed)))
            .map(|t| t.join());
        stop.cancel();
        assert!(cut_off.into_iter().map(Result::unwrap).sum::<usize>() > 0);
        writers
            .into_iter()
            .flat_map(|writer| writer.join().unwrap())
            .collect()
    });

    let ring = || (0..REPLICAS).map(|at| (&dbs[at], &dbs[(at + 1) % REPLICAS]));
    let differences = |(left, right): (&Db<Rocks>, &Db<Rocks>)| {
        sync(left, right, &two_way(), |_| {})
            .unwrap()
            .diff
            .differences()
    };
    let mut laps = 0;
    while ring().map(differences).sum::<u64>() > 0 {
        laps += 1;
        assert!(laps < 20, "the replicas do not settle");
    }
    assert!(!model.is_empty());
    for db in dbs {
        assert_eq!(scan(db, "default"), model);
        assert_true(db, "default");
    }
}
