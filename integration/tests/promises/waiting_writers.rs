//! A write that RocksDB holds up holds up no other, and neither does an updater that is stuck.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rocksync::rocksdb::{
    ErrorKind, IteratorMode, TransactionDB, TransactionDBOptions, WriteBatch, WriteOptions,
};
use rocksync::{Config, Db, FamilyConfig};
use rocksync_integration::gate::Gate;
use rocksync_integration::{
    Rocks, Rows, assert_sketches, assert_true, attach, collect, eventually, key, open_with,
    options, rows_scanned, scan,
};

/// Raises `entered` when the hook asks for its bytes, which it does just before it writes.
pub(crate) struct Announced<'a>(pub(crate) &'a AtomicBool);

impl AsRef<[u8]> for Announced<'_> {
    fn as_ref(&self) -> &[u8] {
        self.0.store(true, SeqCst);
        b"waited"
    }
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn a_put_that_waits_for_a_row_lock_holds_up_no_write_and_no_view() {
    let dir = tempfile::tempdir().unwrap();
    let mut locking = TransactionDBOptions::default();
    locking.set_default_lock_timeout(300_000);
    let rocks: TransactionDB =
        TransactionDB::open(&options(), &locking, dir.path().join("db")).unwrap();
    let db = Db::attach(rocks, Config::default()).unwrap();
    db.drain().unwrap();
    let holder = db.transaction();
    holder.put("locked", "held").unwrap();
    let entered = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let waiter = scope.spawn(|| db.put("locked", Announced(&entered)));
        eventually("the put began", || entered.load(SeqCst));
        let mut rows = Rows::new();
        for number in 0..50 {
            db.put(key(number), "beside it").unwrap();
            rows.insert(key(number), b"beside it".to_vec());
            assert_sketches(&db, "default", &rows);
        }
        // With this the sequence numbers no longer add up, while a write is under way.
        TransactionDB::put(&db, "bypassing", "row").unwrap();
        rows.insert("bypassing".into(), "row".into());
        assert_sketches(&db, "default", &rows);
        assert!(!waiter.is_finished());
        holder.commit().unwrap();
        waiter.join().unwrap().unwrap();
    });
    assert_eq!(db.get("locked").unwrap().unwrap(), b"waited");
    assert_sketches(&db, "default", &collect(db.iterator(IteratorMode::Start)));
    assert_eq!(rows_scanned(&db), 0);
}

#[test]
fn a_put_in_a_write_stall_holds_up_no_view_and_no_write_that_refuses_to_wait() {
    let dir = tempfile::tempdir().unwrap();
    let gate = Gate::default();
    let mut options = options();
    options.set_write_buffer_size(64 << 10);
    options.set_level_zero_file_num_compaction_trigger(2);
    options.set_level_zero_slowdown_writes_trigger(2);
    options.set_level_zero_stop_writes_trigger(2);
    let in_filter = gate.clone();
    options.set_compaction_filter("waits", move |_, _: &[u8], _: &[u8]| {
        in_filter.pass();
        rocksync::rocksdb::CompactionDecision::Keep
    });
    let rocks = open_with(&dir.path().join("db"), &options, &["bulk"]);
    let db = Db::attach(rocks, Config::default()).unwrap();
    db.drain().unwrap();
    let has_stopped = AtomicBool::new(false);
    let is_stopped = || db.property_int_value("rocksdb.is-write-stopped").unwrap() == Some(1);
    std::thread::scope(|scope| {
        let closed = gate.close();
        let waiter = scope.spawn(|| {
            let bulk = db.cf_handle("bulk").unwrap();
            for row in (0..10).cycle().take_while(|_| !has_stopped.load(SeqCst)) {
                db.put_cf(&bulk, key(row), [0; 10_000]).unwrap();
            }
        });
        // A flush ends a stop for want of memtables, and this one never ends.
        let is_crowded = || db.live_files().unwrap().len() >= 2;
        eventually("writes were stopped", || is_crowded() && is_stopped());
        let mut impatient = WriteOptions::default();
        impatient.set_no_slowdown(true);
        for _ in 0..20 {
            let refusal = db.put_opt("impatient", "row", &impatient).unwrap_err();
            assert_eq!(refusal.kind(), ErrorKind::Incomplete);
            assert_true(&db, "default");
        }
        assert!(!waiter.is_finished());
        has_stopped.store(true, SeqCst);
        drop(closed);
        waiter.join().unwrap();
    });
    assert!(scan(&db, "default").is_empty());
    assert_true(&db, "bulk");
}

#[test]
fn a_backlog_of_several_queues_is_spilled_and_costs_no_rescan() {
    outrun_the_updater(1000, |_, _| {});
}

#[test]
fn a_backlog_of_writes_that_outrun_the_spiller_too_is_spilled() {
    for value_len in (100_000..240_000).step_by(10_000) {
        outrun_the_updater(value_len, |_, _| {});
    }
}

#[test]
fn a_backlog_that_held_views_cut_into_small_pieces_is_spilled_too() {
    outrun_the_updater(1000, |db, number| {
        if number % 50 == 0 {
            db.handle().hold_view("latest").unwrap();
        }
    });
}

fn outrun_the_updater(value_len: usize, after_write: impl Fn(&Db<Rocks>, u64)) {
    const QUEUE_BYTES: usize = 1 << 20;
    let dir = tempfile::tempdir().unwrap();
    let gate = Gate::default();
    let in_filter = gate.clone();
    let family = FamilyConfig::default().filter("waits", move |_, _| {
        in_filter.pass();
        true
    });
    let config = Config::default()
        .queue_bytes(QUEUE_BYTES)
        .other_families(family);
    let db = attach(&dir.path().join("db"), &[], config);
    db.drain().unwrap();

    let closed = gate.close();
    // With no WAL, only the queue can tell of these.
    for number in 0..(8 * QUEUE_BYTES / value_len) as u64 {
        let mut batch = WriteBatch::default();
        batch.put(key(number % 5000), vec![number as u8; value_len]);
        db.write_without_wal(batch).unwrap();
        after_write(&db, number);
    }
    assert!(db.status().unwrap().queue_bytes < 2 * QUEUE_BYTES as u64);
    drop(closed);
    assert_true(&db, "default");
    assert_eq!(rows_scanned(&db), 0);
}
