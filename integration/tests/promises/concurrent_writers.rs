//! An export holds every write that returned before it, and no half of a batch.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync::rocksdb::WriteBatch;
use rocksync::{Config, Db, FamilyConfig, Layout};
use rocksync_integration::{Rocks, Rows, SCHEMES, assert_true, attach, key, sketch_of};
use rocksync_protocol::{Store, ViewRequest};

const WRITERS: usize = 8;
const SHARED_KEYS: u64 = 40;
const EXPORTS: usize = 25;
/// Writers that had no bound could outrun a starved updater for ever.
const MOST_STEPS_AN_EXPORT: u64 = 1000;

/// One write of any kind, to keys that all writers share.
fn write_at_random(db: &Db<Rocks>, rng: &mut ChaCha8Rng) {
    let families = ["default", "shared"].map(|name| db.cf_handle(name).unwrap());
    let (family, row) = (
        &families[rng.random_range(0..2)],
        key(rng.random_range(0..SHARED_KEYS)),
    );
    let value = rng.random::<u32>().to_le_bytes();
    match rng.random_range(0..20) {
        0..8 => db.put_cf(family, row, value).unwrap(),
        8..11 => db.merge_cf(family, row, value).unwrap(),
        11..14 => db.delete_cf(family, row).unwrap(),
        _ => {
            let mut batch = WriteBatch::default();
            batch.put_cf(&families[0], &row, value);
            batch.merge_cf(&families[1], &row, value);
            batch.delete_cf(family, key(rng.random_range(0..SHARED_KEYS)));
            db.write(batch).unwrap();
        }
    }
}

/// The rows that a writer's first `steps` batches leave in each of the two counted families.
fn counted_rows(writer: usize, steps: u64) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    (steps > 0)
        .then(|| (vec![writer as u8], steps.to_le_bytes().to_vec()))
        .into_iter()
}

fn check_export(db: &Db<Rocks>, returned: &[AtomicU64]) {
    let before: Vec<u64> = returned.iter().map(|steps| steps.load(SeqCst)).collect();
    let view = db.view(&ViewRequest::default()).unwrap();
    let position = |name: &str| {
        view.families()
            .iter()
            .position(|family| family.name == name)
            .unwrap()
    };
    let mut rows = Rows::new();
    for (writer, before) in before.into_iter().enumerate() {
        let value = view.value(position("first"), &[writer as u8]).unwrap();
        let steps = value.map_or(0, |value| {
            u64::from_le_bytes(value.bytes.try_into().unwrap())
        });
        assert!(
            steps >= before,
            "writer {writer} had returned from step {before}, and the view has step {steps}"
        );
        rows.extend(counted_rows(writer, steps));
    }
    for name in ["first", "second"] {
        let kept = &view.families()[position(name)].sketch;
        assert!(
            *kept == sketch_of(&rows, kept),
            "family {name} holds another step than the view's rows"
        );
    }

    // The racing writes too must be sketched as they landed.
    for name in ["default", "shared"] {
        let read = |number| {
            Some((
                key(number),
                view.value(position(name), &key(number)).unwrap()?.bytes,
            ))
        };
        let kept = &view.families()[position(name)].sketch;
        assert!(
            *kept == sketch_of(&(0..SHARED_KEYS).filter_map(read).collect(), kept),
            "family {name} is not as the view reads it"
        );
    }
}

/// Stops the writers also when an assertion fails.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn eight_writers_and_an_exporter_agree_with_a_full_scan_under_each_scheme() {
    for scheme in SCHEMES {
        let dir = tempfile::tempdir().unwrap();
        let config = Config::default()
            .other_families(FamilyConfig::default().layout(Layout::new(scheme).shards(16)));
        // A small queue, so that writers meet back-pressure too.
        let db = attach(
            &dir.path().join("db"),
            &["shared", "first", "second"],
            config.queue_bytes(256 << 10),
        );
        db.handle().drain().unwrap();
        let (returned, stop) = (
            [const { AtomicU64::new(0) }; WRITERS],
            AtomicBool::new(false),
        );
        let last_allowed = AtomicU64::new(MOST_STEPS_AN_EXPORT);

        std::thread::scope(|scope| {
            for (writer, returned) in returned.iter().enumerate() {
                let (db, stop, last_allowed) = (&db, &stop, &last_allowed);
                scope.spawn(move || {
                    let mut rng = ChaCha8Rng::seed_from_u64(writer as u64);
                    for step in (1..).take_while(|_| !stop.load(SeqCst)) {
                        while step > last_allowed.load(SeqCst) && !stop.load(SeqCst) {
                            std::thread::sleep(Duration::from_millis(1));
                        }
                        (0..4).for_each(|_| write_at_random(db, &mut rng));
                        let mut batch = WriteBatch::default();
                        for (row, value) in counted_rows(writer, step) {
                            batch.put_cf(&db.cf_handle("first").unwrap(), &row, &value);
                            batch.put_cf(&db.cf_handle("second").unwrap(), &row, &value);
                        }
                        db.write(batch).unwrap();
                        returned.store(step, SeqCst);
                    }
                });
            }
            let _stop = StopOnDrop(&stop);
            let mut exports = 0;
            while exports < EXPORTS || returned.iter().any(|steps| steps.load(SeqCst) < 50) {
                check_export(&db, &returned);
                exports += 1;
                let furthest = returned.iter().map(|steps| steps.load(SeqCst)).max();
                last_allowed.store(furthest.unwrap() + MOST_STEPS_AN_EXPORT, SeqCst);
            }
        });

        for family in ["default", "shared", "first", "second"] {
            assert_true(&db, family);
        }
        let status = db.status().unwrap();
        assert!(status.families.iter().all(|family| family.scheme == scheme));
        assert_eq!((status.lag, status.rows_scanned), (0, 0));
    }
}
