//! A write that failed leaves no stamp, even if a crash comes before the updater has seen it.

use std::path::Path;
use std::time::Duration;

use rocksync::rocksdb::{
    ErrorKind, IteratorMode, MultiThreaded, OptimisticTransactionDB, TransactionDB,
    TransactionDBOptions, WriteBatch, WriteOptions,
};
use rocksync::{Config, Db, FamilyConfig, Policy};
use rocksync_integration::{
    Rocks, Rows, attach, collect, copy_live, let_stamps_age, options, scan,
};

/// Nothing is folded unless a view is asked for.
fn stamped() -> Config {
    Config::default()
        .other_families(FamilyConfig::default().stamp_writes())
        .linger(Duration::MAX)
}

/// The replica at `live` has the row `put`, with the value `old`. Each failed write puts that again
/// and deletes `deleted`, so the rows that it leaves look like its work.
fn assert_the_peer_wins(live: &Path, fail_to_write: impl FnOnce()) {
    let dir = tempfile::tempdir().unwrap();
    let peer = attach(&dir.path().join("peer"), &[], stamped());
    peer.handle().drain().unwrap();
    // Each replica has its own clock, so only the wall clock orders their writes.
    let_stamps_age(Duration::ZERO);
    peer.put("put", "newer").unwrap();
    peer.put("deleted", "kept").unwrap();
    let_stamps_age(Duration::ZERO);
    fail_to_write();
    copy_live(live, &dir.path().join("crashed"));

    let recovered = attach(&dir.path().join("crashed/db"), &[], stamped());
    recovered
        .repair_from(&peer, Policy::LastWriterWins)
        .unwrap();
    let expected = [("deleted", "kept"), ("put", "newer")];
    let expected = Rows::from(expected.map(|(key, value)| (key.into(), value.into())));
    for replica in [&peer, &recovered] {
        let mut rows = scan(replica, "default");
        rows.remove(&b"contended"[..]);
        assert_eq!(rows, expected);
    }
}

#[test]
fn a_commit_that_met_a_conflict_beats_no_peer() {
    for is_folded in [true, false] {
        let live = tempfile::tempdir().unwrap();
        let rocks =
            OptimisticTransactionDB::<MultiThreaded>::open(&options(), live.path().join("db"));
        let db = Db::attach(rocks.unwrap(), stamped()).unwrap();
        db.handle().drain().unwrap();
        db.put("put", "old").unwrap();
        if is_folded {
            db.handle().drain().unwrap();
        }
        assert_the_peer_wins(live.path(), || {
            let loser = db.transaction();
            loser.get_for_update("contended", true).unwrap();
            loser.put("put", "old").unwrap();
            loser.delete("deleted").unwrap();
            db.put("contended", "winner").unwrap();
            assert_eq!(loser.commit().unwrap_err().kind(), ErrorKind::Busy);
        });
    }
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn a_write_that_timed_out_on_a_row_lock_beats_no_peer() {
    let live = tempfile::tempdir().unwrap();
    let mut locking = TransactionDBOptions::default();
    locking.set_default_lock_timeout(1);
    let rocks = TransactionDB::<MultiThreaded>::open(&options(), &locking, live.path().join("db"));
    let db = Db::attach(rocks.unwrap(), stamped()).unwrap();
    db.put("put", "old").unwrap();
    db.handle().drain().unwrap();
    assert_the_peer_wins(live.path(), || {
        let holder = db.transaction();
        holder.get_for_update("put", true).unwrap();
        holder.get_for_update("deleted", true).unwrap();
        db.put("put", "old").unwrap_err();
        db.delete("deleted").unwrap_err();
    });
    assert_eq!(collect(db.iterator(IteratorMode::Start)).len(), 1);
}

#[test]
fn a_batch_that_rocksdb_refused_beats_no_peer() {
    let live = tempfile::tempdir().unwrap();
    let db: Db<Rocks> = attach(&live.path().join("db"), &[], stamped());
    db.put("put", "old").unwrap();
    db.handle().drain().unwrap();
    assert_the_peer_wins(live.path(), || {
        let mut batch = WriteBatch::default();
        batch.merge("put", "more");
        batch.delete("deleted");
        let mut contradictory = WriteOptions::default();
        contradictory.set_sync(true);
        contradictory.disable_wal(true);
        db.write_opt(batch, &contradictory).unwrap_err();
    });
}
