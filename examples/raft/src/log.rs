//! The Raft log and the vote.

use std::ops::{Bound, Range, RangeBounds};

use anyhow::Result;
use openraft::ErrorVerb::{Delete, Read, Write};
use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader, Vote};
use rocksync::rocksdb::{IteratorMode, WriteBatch};

use crate::command::{Entry, LogId, NodeId, Types};
use crate::storage::{LOG, RaftResult, Storage};

const VOTE: &str = "vote";
const PURGED: &str = "purged";

impl Storage {
    /// Big-endian, so that a group's entries sort by index.
    fn log_key(&self, index: u64) -> Vec<u8> {
        [&[self.region.id][..], &index.to_be_bytes()].concat()
    }

    fn delete_entries(&self, batch: &mut WriteBatch, indices: Range<u64>) -> Result<()> {
        let [start, end] = [indices.start, indices.end].map(|index| self.log_key(index));
        batch.delete_range_cf(self.family(LOG)?, start, end);
        Ok(())
    }
}

#[derive(Clone)]
pub(crate) struct Log(pub(crate) Storage);

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Send>(
        &mut self,
        range: R,
    ) -> RaftResult<Vec<Entry>> {
        let range = (range.start_bound().cloned(), range.end_bound().cloned());
        let first = match range.0 {
            Bound::Included(index) => index,
            Bound::Excluded(index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let read = move |storage: &Storage| {
            let at = storage.db.snapshot();
            let [start, end] = [first, u64::MAX].map(|index| storage.log_key(index));
            let mut entries = Vec::new();
            for stored in storage.between(&at, LOG, (&start, &end), IteratorMode::Start)? {
                let entry: Entry = postcard::from_bytes(&stored?.1)?;
                if !range.contains(&entry.log_id.index) {
                    break;
                }
                entries.push(entry);
            }
            Ok(entries)
        };
        self.0.run(Read, read).await
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn get_log_state(&mut self) -> RaftResult<LogState<Types>> {
        self.0.run(Read, log_state).await
    }

    async fn read_vote(&mut self) -> RaftResult<Option<Vote<NodeId>>> {
        let read = |storage: &Storage| storage.record(&storage.db.snapshot(), VOTE);
        self.0.run(Read, read).await
    }

    async fn save_vote(&mut self, &vote: &Vote<NodeId>) -> RaftResult<()> {
        let save = move |storage: &Storage| {
            let mut batch = WriteBatch::default();
            storage.set_record(&mut batch, VOTE, &vote)?;
            storage.write_durably(batch)
        };
        self.0.run(Write, save).await
    }

    async fn append<I>(&mut self, entries: I, flushed: LogFlushed<Types>) -> RaftResult<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let entries = Vec::from_iter(entries);
        let append = move |storage: &Storage| {
            let (log, mut batch) = (storage.family(LOG)?, WriteBatch::default());
            for entry in entries {
                batch.put_cf(
                    log,
                    storage.log_key(entry.log_id.index),
                    postcard::to_stdvec(&entry)?,
                );
            }
            storage.write_durably(batch)
        };
        self.0.run(Write, append).await?;
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId) -> RaftResult<()> {
        let truncate = move |storage: &Storage| {
            let mut batch = WriteBatch::default();
            storage.delete_entries(&mut batch, from.index..u64::MAX)?;
            storage.write_durably(batch)
        };
        self.0.run(Delete, truncate).await
    }

    async fn purge(&mut self, last: LogId) -> RaftResult<()> {
        let purge = move |storage: &Storage| {
            let mut batch = WriteBatch::default();
            storage.delete_entries(&mut batch, 0..last.index + 1)?;
            storage.set_record(&mut batch, PURGED, &last)?;
            storage.write_durably(batch)
        };
        self.0.run(Delete, purge).await
    }
}

fn log_state(storage: &Storage) -> Result<LogState<Types>> {
    let at = storage.db.snapshot();
    let [start, end] = [0, u64::MAX].map(|index| storage.log_key(index));
    let last = storage
        .between(&at, LOG, (&start, &end), IteratorMode::End)?
        .next();
    let last_purged_log_id = storage.record(&at, PURGED)?;
    let last_log_id = match last {
        Some(stored) => Some(postcard::from_bytes::<Entry>(&stored?.1)?.log_id),
        None => last_purged_log_id,
    };
    Ok(LogState {
        last_purged_log_id,
        last_log_id,
    })
}
