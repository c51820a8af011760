//! A primary, a standby, and writers whose replication loses some writes.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use anyhow::Result;
use parking_lot::RwLock;
use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};
use rocksync::rocksdb::{DB, Options, Snapshot, WriteBatch};
use rocksync::{Db, DifferenceKind, Error};
use rocksync_protocol::Cancel;

pub(super) const WRITERS: u64 = 4;
pub(super) const VALUE_LEN: usize = 100;
/// While it is faulty, replication loses one write in this many.
pub(super) const LOSS_INTERVAL: u64 = 100;
const LOAD_BATCH: u64 = 10_000;
/// Each writer makes this many writes and then pauses, as a service's threads wait for requests.
const BURST: usize = 5;
const PAUSE: Duration = Duration::from_millis(1);

pub(super) type Found = BTreeMap<Vec<u8>, DifferenceKind>;

pub(super) fn key(id: u64) -> Vec<u8> {
    format!("user:{id:011}").into_bytes()
}

/// Makes an ordinary database that knows nothing of rocksync. Every call gives the same rows.
pub(super) fn load(
    path: &Path,
    rows: u64,
    cancel: &Cancel,
    on_progress: impl Fn(u64),
) -> Result<DB> {
    let mut options = Options::default();
    options.create_if_missing(true);
    let db = DB::open(&options, path)?;
    let (mut rng, mut value) = (SmallRng::seed_from_u64(0), [0; VALUE_LEN]);
    for start in (0..rows).step_by(LOAD_BATCH as usize) {
        if cancel.is_cancelled() {
            return Err(Error::Cancelled.into());
        }
        let mut batch = WriteBatch::default();
        for id in start..rows.min(start + LOAD_BATCH) {
            rng.fill_bytes(&mut value);
            batch.put(key(id), value);
        }
        db.write_without_wal(batch)?;
        on_progress(start);
    }
    db.flush()?;
    Ok(db)
}

pub(super) struct Workload {
    /// The primary, then the standby.
    pub(super) sides: [Db; 2],
    rows: u64,
    /// Held for reading during each write and its replication.
    between_writes: RwLock<()>,
    writes: AtomicU64,
    /// The writes that replication has yet to lose.
    losses_due: AtomicU64,
    is_stopped: AtomicBool,
}

impl Workload {
    pub(super) fn new(sides: [Db; 2], rows: u64, losses: u64) -> Self {
        Self {
            sides,
            rows,
            between_writes: RwLock::new(()),
            writes: AtomicU64::new(0),
            losses_due: AtomicU64::new(losses),
            is_stopped: AtomicBool::new(false),
        }
    }

    /// Inserts, overwrites and deletes rows until [`Self::stop`]. A failure stops every writer.
    pub(super) fn write(&self, writer: u64) -> Result<()> {
        let mut rng = SmallRng::seed_from_u64(1 + writer);
        while !self.is_stopped.load(Relaxed) {
            (0..BURST)
                .try_for_each(|_| self.write_one(writer, &mut rng))
                .inspect_err(|_| self.stop())?;
            std::thread::sleep(PAUSE);
        }
        Ok(())
    }

    fn write_one(&self, writer: u64, rng: &mut SmallRng) -> Result<()> {
        // A row belongs to one writer, so both sides see its writes in one order. A fifth are new.
        let id = rng.random_range(0..=(self.rows + self.rows / 4) / WRITERS) * WRITERS + writer;
        let (key, mut value, is_delete) = (key(id), [0; VALUE_LEN], rng.random_ratio(1, 5));
        rng.fill_bytes(&mut value);

        let _writing = self.between_writes.read();
        let is_lost = self.writes.fetch_add(1, Relaxed) % LOSS_INTERVAL == LOSS_INTERVAL - 1
            && (self
                .losses_due
                .fetch_update(Relaxed, Relaxed, |due| due.checked_sub(1)))
            .is_ok();
        for db in &self.sides[..if is_lost { 1 } else { 2 }] {
            if is_delete {
                db.delete(&key)
            } else {
                db.put(&key, value)
            }?;
        }
        Ok(())
    }

    /// Holds a view and a snapshot of both sides at one point of the replication log, as a check
    /// entry in a real log would.
    pub(super) fn checkpoint(&self, name: &str) -> Result<[Snapshot<'_>; 2]> {
        let _paused = self.between_writes.write();
        self.sides
            .iter()
            .try_for_each(|db| db.handle().hold_view(name))?;
        Ok(self.snapshots())
    }

    pub(super) fn snapshots(&self) -> [Snapshot<'_>; 2] {
        self.sides.each_ref().map(|db| db.snapshot())
    }

    pub(super) fn writes(&self) -> u64 {
        self.writes.load(Relaxed)
    }

    /// Whether the writers are running, and replication has writes yet to lose.
    pub(super) fn is_drifting(&self) -> bool {
        self.losses_due.load(Relaxed) > 0 && !self.is_stopped.load(Relaxed)
    }

    pub(super) fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
    }
}
