//! What a write does besides writing: it is queued, stamped and journalled.

mod queue;
mod single_deletes;

/// The model checker swaps these for its own.
mod sync {
    pub(super) use std::sync::{Condvar, Mutex, MutexGuard};
}

use std::iter::once;

use rocksync_protocol::Version;

pub(crate) use self::single_deletes::SingleDeletes;
use crate::rocks::batch::{self, Effect, Record, Records};
use crate::shared::{Cut, Shared};
use crate::stamps::{Journal, Origin};
use crate::updater::Command;

pub(crate) type Queue = queue::Queue<Origin, Cut>;
pub(crate) type Segment = queue::Segment<Origin>;
pub(crate) type Closed<'a> = queue::Closed<'a, Origin, Cut>;

/// Past this size a write's values are not copied, but read back by the updater.
const COPY_LIMIT: usize = 1 << 20;

/// A write that is about to be made. No cut is taken until it is finished or dropped.
pub(crate) struct Pending<'a> {
    ticket: queue::Ticket<'a, Origin, Cut>,
    origin: Origin,
    /// Where it has been noted, and whether as in doubt.
    noted: Option<(&'a Journal, bool)>,
}

impl Pending<'_> {
    #[inline]
    pub(crate) fn finish(
        mut self,
        outcome: Result<(), rocksdb::Error>,
    ) -> Result<(), rocksdb::Error> {
        if outcome.is_ok() {
            self.ticket.succeeded(self.origin);
        }
        if let Some((journal, is_in_doubt)) = self.noted
            && is_in_doubt == outcome.is_ok()
        {
            journal.settle(self.origin, outcome.is_ok());
        }
        outcome
    }
}

/// The record as the queue holds it.
#[inline]
fn queued(record: Record<'_>) -> Record<'_> {
    match record.effect {
        Effect::Put(value) if value.len() > COPY_LIMIT => record.without_value(),
        _ => record,
    }
}

impl Shared {
    #[inline]
    pub(crate) fn begin_record(&self, record: Record<'_>) -> Pending<'_> {
        self.begin(1, false, |out| queued(record).push_to(out), once(record))
    }

    #[inline]
    pub(crate) fn begin_batch(&self, batch: &[u8], is_commit: bool) -> Pending<'_> {
        let (count, records) = batch::split(batch);
        let keys = (records.len() > COPY_LIMIT)
            .then(|| keys_only(records))
            .flatten();
        let fill = |out: &mut Vec<u8>| out.extend_from_slice(keys.as_deref().unwrap_or(records));
        self.begin(count, is_commit, fill, Records::new(records).flatten())
    }

    #[inline]
    fn begin<'r>(
        &self,
        count: u32,
        is_commit: bool,
        fill: impl FnOnce(&mut Vec<u8>),
        records: impl Iterator<Item = Record<'r>>,
    ) -> Pending<'_> {
        let ticket = self.queue.enter(count, is_commit, fill);
        if ticket.made_due {
            self.send(Command::Wake);
        }
        let mut origin = Origin {
            version: Version::Unstamped,
            by_repair: false,
        };
        if self.stamps_writes {
            // Stamped inside the queue, so no repair can come between the stamp and the write.
            origin.version = Version::At(self.clock.tick());
            // A commit can be refused, and a crash can come before that is noted.
            self.journal.note(once((origin, records)), is_commit);
        }
        let noted = self.stamps_writes.then_some((&self.journal, is_commit));
        Pending {
            ticket,
            origin,
            noted,
        }
    }
}

fn keys_only(records: &[u8]) -> Option<Vec<u8>> {
    let mut keys = Vec::new();
    for record in Records::new(records) {
        record.ok()?.without_value().push_to(&mut keys);
    }
    Some(keys)
}
