//! Writes from several threads until it is killed, and prints `WRITER STEP` for each step that has returned.
//!
//! `crash-writer DIRECTORY SETUP SEED`

#![allow(clippy::unwrap_used)]

use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync::Db;
use rocksync::rocksdb::WriteBatch;
use rocksync_integration::crash::{Setup, WRITERS, counter_key, last_step, own_key};
use rocksync_integration::{Rocks, key};

fn write_shared_row(db: &Db<Rocks>, setup: Setup, rng: &mut ChaCha8Rng) {
    let (number, value) = (rng.random_range(0..1000), rng.random::<[u8; 24]>());
    let mut batch = WriteBatch::default();
    batch.put(key(number), value);
    let outcome = match rng.random_range(0..if setup.unruly { 1000 } else { 994 }) {
        0..600 => db.put(key(number), value),
        600..750 => db.merge(key(number), value),
        750..994 => db.delete(key(number)),
        994..996 => db.write_without_wal(batch),
        996..999 => Rocks::write(db, batch),
        _ => db.delete_range_cf(
            &db.cf_handle("default").unwrap(),
            key(number),
            key(number + 20),
        ),
    };
    outcome.unwrap();
}

fn main() {
    let args: Vec<String> = std::env::args().collect();
    let (setup, seed): (Setup, u64) = (
        Setup::number(args[2].parse().unwrap()),
        args[3].parse().unwrap(),
    );
    let db = &setup.attach(args[1].as_ref(), 1 << 20);
    println!("attached");
    std::thread::scope(|scope| {
        for writer in 0..WRITERS {
            scope.spawn(move || {
                let (mut rng, own) = (
                    ChaCha8Rng::seed_from_u64(seed ^ writer),
                    db.cf_handle("own").unwrap(),
                );
                // Bounded, in case nobody kills it.
                for step in (last_step(db, writer) + 1..).take(50_000) {
                    write_shared_row(db, setup, &mut rng);
                    let mut batch = WriteBatch::default();
                    batch.put_cf(&own, own_key(writer, step), step.to_le_bytes());
                    batch.put(counter_key(writer), step.to_le_bytes());
                    db.write(batch).unwrap();
                    println!("{writer} {step}");
                    std::thread::sleep(Duration::from_micros(rng.random_range(0..100)));
                }
            });
        }
    });
}
