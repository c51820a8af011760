//! Applies committed entries to the rows, and holds a view at each check.

use std::io::Cursor;

use anyhow::Result;
use openraft::ErrorVerb::{Read, Write};
use openraft::storage::RaftStateMachine;
use openraft::{BasicNode, EntryPayload, Snapshot, SnapshotMeta, StoredMembership};
use rocksync::rocksdb::WriteBatch;

use crate::check::view_name;
use crate::command::{Command, Entry, LogId, NodeId, Types};
use crate::snapshot::{self, SnapshotBuilder};
use crate::storage::{RaftResult, Reading, Storage};

const APPLIED: &str = "applied";

/// The last entry applied, and the membership as of it.
pub(crate) type Applied = (Option<LogId>, StoredMembership<NodeId, BasicNode>);

impl Storage {
    pub(crate) fn applied(&self, at: &Reading) -> Result<Applied> {
        Ok(self.record(at, APPLIED)?.unwrap_or_default())
    }

    /// Writes rows together with the position that they reflect, so that no crash can part them.
    pub(crate) fn write_applied(&self, mut batch: WriteBatch, applied: &Applied) -> Result<()> {
        self.set_record(&mut batch, APPLIED, applied)?;
        Ok(self.db.write(batch)?)
    }
}

pub(crate) struct StateMachine {
    storage: Storage,
    /// The index of the check whose view is held.
    held: Option<u64>,
}

impl StateMachine {
    pub(crate) fn new(storage: Storage) -> Self {
        Self {
            storage,
            held: None,
        }
    }
}

/// Applies one entry, and gives the index of the check whose view is held afterwards.
fn apply_entry(storage: &Storage, entry: Entry, mut held: Option<u64>) -> Result<Option<u64>> {
    let mut batch = WriteBatch::default();
    let mut applied = storage.applied(&storage.db.snapshot())?;
    applied.0 = Some(entry.log_id);
    let index = entry.log_id.index;
    match entry.payload {
        EntryPayload::Blank => {}
        EntryPayload::Membership(members) => applied.1 = StoredMembership::new(applied.0, members),
        EntryPayload::Normal(Command::Write(changes)) => {
            storage.change_rows(&mut batch, &changes)?
        }
        // Every earlier entry has been written, and no later one, so the group's range is the same on
        // each node. The view has the other groups' rows too, at no particular index.
        EntryPayload::Normal(Command::BeginCheck) => {
            // A leader that fell may never end its check.
            release(storage, held.replace(index));
            // A failed check must not stop the state machine. The leader finds the view missing.
            let name = view_name(storage.region, index);
            if let Err(error) = storage.db.handle().hold_view(&name) {
                eprintln!("no view is held for {name}: {error}");
            }
        }
        EntryPayload::Normal(Command::EndCheck(check)) => {
            release(storage, held.take_if(|held| *held == check));
        }
    }
    storage.write_applied(batch, &applied)?;
    Ok(held)
}

fn release(storage: &Storage, check: Option<u64>) {
    if let Some(index) = check {
        storage
            .db
            .handle()
            .release_view(&view_name(storage.region, index));
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> RaftResult<Applied> {
        let read = |storage: &Storage| storage.applied(&storage.db.snapshot());
        self.storage.run(Read, read).await
    }

    async fn apply<I>(&mut self, entries: I) -> RaftResult<Vec<()>>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let (entries, held) = (Vec::from_iter(entries), self.held);
        let replies = vec![(); entries.len()];
        let apply = move |storage: &Storage| {
            (entries.into_iter()).try_fold(held, |held, entry| apply_entry(storage, entry, held))
        };
        self.held = self.storage.run(Write, apply).await?;
        Ok(replies)
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        SnapshotBuilder(self.storage.clone())
    }

    async fn get_current_snapshot(&mut self) -> RaftResult<Option<Snapshot<Types>>> {
        let snapshot = self.storage.run(Read, snapshot::build).await?;
        Ok(Some(snapshot).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }

    async fn begin_receiving_snapshot(&mut self) -> RaftResult<Box<Cursor<Vec<u8>>>> {
        Ok(Box::default())
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta<NodeId, BasicNode>,
        bytes: Box<Cursor<Vec<u8>>>,
    ) -> RaftResult<()> {
        // The entry that ends the check may be among those that the snapshot skips.
        release(&self.storage, self.held.take());
        let applied = (meta.last_log_id, meta.last_membership.clone());
        let install =
            move |storage: &Storage| snapshot::install(storage, &applied, bytes.get_ref());
        self.storage.run(Write, install).await
    }
}
