//! Raft snapshots, which carry a group's rows to a node that has fallen behind the log.
//!
//! One is made whenever it is asked for. A stored one would keep bad rows after a repair mended them.

use std::io::Cursor;

use anyhow::Result;
use openraft::{ErrorVerb, RaftSnapshotBuilder, Snapshot, SnapshotMeta};
use rocksync::rocksdb::WriteBatch;

use crate::command::{Rows, Types};
use crate::state_machine::Applied;
use crate::storage::{ROWS, RaftResult, Storage};

pub(crate) struct SnapshotBuilder(pub(crate) Storage);

impl RaftSnapshotBuilder<Types> for SnapshotBuilder {
    async fn build_snapshot(&mut self) -> RaftResult<Snapshot<Types>> {
        self.0.run(ErrorVerb::Read, build).await
    }
}

pub(crate) fn build(storage: &Storage) -> Result<Snapshot<Types>> {
    let at = storage.db.snapshot();
    let (last_log_id, last_membership) = storage.applied(&at)?;
    let bytes = postcard::to_stdvec(&storage.scan_rows(&at)?)?;
    let index = last_log_id.map_or(0, |id| id.index);
    // The index alone would not do: a repair changes rows with no entry.
    let snapshot_id = format!("{index}-{}", blake3::hash(&bytes));
    Ok(Snapshot {
        meta: SnapshotMeta {
            last_log_id,
            last_membership,
            snapshot_id,
        },
        snapshot: Box::new(Cursor::new(bytes)),
    })
}

/// Replaces every row of the group. It goes through the hook, so the sketch follows.
pub(crate) fn install(storage: &Storage, applied: &Applied, bytes: &[u8]) -> Result<()> {
    let (family, mut batch) = (storage.family(ROWS)?, WriteBatch::default());
    batch.delete_range_cf(family, storage.region.start, storage.region.end);
    for (key, value) in postcard::from_bytes::<Rows>(bytes)? {
        batch.put_cf(family, key, value);
    }
    storage.write_applied(batch, applied)?;
    Ok(storage.db.flush_wal(true)?)
}
