//! Repair does no harm to real databases: the ways in which it has gone wrong in other systems.

use std::path::Path;
use std::sync::Barrier;
use std::time::Duration;

use rocksync::rocksdb::compaction_filter::Decision;
use rocksync::{Config, Db, DiffOptions, Error, FamilyConfig, Policy, SyncOptions, sync};
use rocksync_integration::{
    Rocks, assert_true, attach, key, let_stamps_age, open_with, plain_options, scan,
};
use rocksync_protocol::{Action, MAX_VALUE_LEN, Progress, Skip};

fn stamped(path: &Path, family: FamilyConfig) -> Db<Rocks> {
    let db = attach(
        path,
        &[],
        Config::default().other_families(family.stamp_writes()),
    );
    db.handle().drain().unwrap();
    db
}

fn fill(db: &Db<Rocks>, numbers: std::ops::Range<u64>, value: &str) {
    numbers.for_each(|number| db.put(key(number), value).unwrap());
}

/// Options that call `between` once both views are taken, and before any row is repaired.
fn after_the_views(policy: Policy, between: impl FnOnce() + Send + 'static) -> SyncOptions {
    let between = std::sync::Mutex::new(Some(between));
    let once = move |progress: &Progress| {
        if let Some(between) = between.lock().unwrap().take_if(|_| progress.bytes > 0) {
            between();
        }
    };
    SyncOptions::new(policy).diff(DiffOptions::default().on_progress(once))
}

#[test]
fn a_source_that_comes_up_empty_does_not_wipe_the_target() {
    let dir = tempfile::tempdir().unwrap();
    let [from, to] =
        ["from", "to"].map(|name| attach(&dir.path().join(name), &[], Config::default()));
    fill(&to, 0..10_000, "v");
    let message = to
        .repair_from(&from, Policy::Mirror)
        .unwrap_err()
        .to_string();
    assert!(message.contains("10000 of the 10000 rows") && message.contains("--allow-mass-delete"));
    assert_eq!(scan(&to, "default").len(), 10_000);

    sync(
        &from,
        &to,
        &SyncOptions::default().allow_mass_delete(true),
        |_| {},
    )
    .unwrap();
    assert_eq!(scan(&to, "default").len(), 0);
    assert_true(&to, "default");
}

#[test]
fn a_row_deleted_while_a_replica_was_away_too_long_does_not_come_back() {
    let dir = tempfile::tempdir().unwrap();
    let grace = Duration::from_millis(1);
    let [current, away] = ["current", "away"].map(|name| {
        stamped(
            &dir.path().join(name),
            FamilyConfig::default().tombstone_grace(grace),
        )
    });
    fill(&current, 0..50, "v");
    away.repair_from(&current, Policy::LastWriterWins).unwrap();
    current.delete(key(7)).unwrap();
    current.handle().drain().unwrap();
    let_stamps_age(grace);
    current.handle().scrub(&[]).unwrap();

    for (ours, theirs) in [(&current, &away), (&away, &current)] {
        let error = ours
            .repair_from(theirs, Policy::LastWriterWins)
            .unwrap_err();
        assert!(matches!(error, Error::TombstonesExpired { .. }), "{error}");
    }
    assert_eq!(current.get(key(7)).unwrap(), None);
    away.repair_from(&current, Policy::Mirror).unwrap();
    assert_eq!(scan(&away, "default"), scan(&current, "default"));
    away.repair_from(&current, Policy::LastWriterWins).unwrap();
}

#[test]
fn two_peers_that_repair_one_database_at_once_converge() {
    let dir = tempfile::tempdir().unwrap();
    let dbs =
        ["a", "b", "shared"].map(|name| stamped(&dir.path().join(name), FamilyConfig::default()));
    fill(&dbs[0], 0..1500, "older");
    fill(&dbs[1], 500..2000, "newer");
    let both_ready = std::sync::Arc::new(Barrier::new(2));
    std::thread::scope(|scope| {
        for peer in &dbs[..2] {
            let (both_ready, shared) = (both_ready.clone(), &dbs[2]);
            let options = after_the_views(Policy::LastWriterWins, move || {
                both_ready.wait();
            });
            scope.spawn(move || sync(peer, shared, &options, |_| {}).unwrap());
        }
    });
    for peer in [0, 1, 0] {
        dbs[2]
            .repair_from(&dbs[peer], Policy::LastWriterWins)
            .unwrap();
    }
    let expected = (0..2000)
        .map(|number| {
            (
                key(number),
                if number < 500 { "older" } else { "newer" }.into(),
            )
        })
        .collect();
    for db in &dbs {
        assert!(scan(db, "default") == expected);
        assert_true(db, "default");
    }
}

#[test]
fn a_write_that_lands_during_a_mirror_is_kept() {
    let dir = tempfile::tempdir().unwrap();
    let [from, to] = ["from", "to"]
        .map(|name| std::sync::Arc::new(attach(&dir.path().join(name), &[], Config::default())));
    fill(&from, 0..4, "source");
    fill(&to, 2..6, "stale");
    let writer = to.clone();
    let options = after_the_views(Policy::Mirror, move || {
        [0, 2, 4]
            .into_iter()
            .for_each(|number| writer.put(key(number), "live").unwrap());
    });
    let report = sync(&from, &to, &options, |_| {}).unwrap();
    assert_eq!((report.written, report.deleted, report.skipped), (2, 1, 3));
    let expected = [
        (0, "live"),
        (1, "source"),
        (2, "live"),
        (3, "source"),
        (4, "live"),
    ];
    assert_eq!(
        scan(&to, "default"),
        expected.map(|(n, v)| (key(n), v.into())).into()
    );
}

#[test]
fn rows_that_cannot_be_copied_are_reported_once_and_the_rest_are_repaired() {
    let dir = tempfile::tempdir().unwrap();
    let mut expiring = plain_options();
    expiring.set_compaction_filter("expiring", |_, _: &[u8], value: &[u8]| match value {
        b"expired" => Decision::Remove,
        _ => Decision::Keep,
    });
    let rocks = open_with(&dir.path().join("from"), &expiring, &[]);
    let from = Db::attach(rocks, Config::default().scrub_interval(None)).unwrap();
    let to = attach(&dir.path().join("to"), &[], Config::default());
    fill(&from, 0..20, "v");
    fill(&from, 20..21, "expired");
    from.handle().drain().unwrap();
    from.compact_range(None::<&[u8]>, None::<&[u8]>);
    from.put("huge", vec![0; MAX_VALUE_LEN + 1]).unwrap();

    let mut skipped = Vec::new();
    let report = sync(&from, &to, &SyncOptions::default(), |row| {
        if let Action::Skipped(reason) = row.action {
            skipped.push((row.key, reason));
        }
    });
    // The expired row is skipped too, unless the source has noticed by now that it is gone.
    skipped.retain(|row| *row != (key(20), Skip::SourceChanged));
    assert_eq!(skipped, [(b"huge".to_vec(), Skip::TooLarge)]);
    assert_eq!(report.unwrap().written, 20);
    assert!(scan(&to, "default").into_keys().eq((0..20).map(key)));
}
