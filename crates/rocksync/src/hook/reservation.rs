//! A repair's hold on its own keys. Every other write goes on beside it.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::Arc;

use super::queue::Reserved;
use super::segment::Write;
use super::{Cut, Entry, Hook, Spilled, load, queued, queued_writes};
use crate::cursor::Cursor;
use crate::rocks::batch::{Effect, Record, Records};
use crate::rocks::database::Written;
use crate::stamps::Origin;
use rocksync_protocol::Outcome;

/// Keys of one family, by a hash. Two that collide only wait for each other.
struct Keys {
    family: u32,
    hasher: RandomState,
    hashes: HashSet<u64>,
}

impl Keys {
    /// Only RocksDB knows the order of keys, so any range may hold one.
    fn may_hold(&self, record: &Record<'_>) -> bool {
        record.family == self.family
            && (matches!(record.effect, Effect::DeleteUntil(_))
                || self.hashes.contains(&self.hasher.hash_one(record.key)))
    }
}

pub(crate) struct Reservation<'a, H> {
    hook: &'a Hook<H>,
    reserved: Reserved<'a, Entry, Cut<H>, Spilled>,
    /// Those of its keys that a write has touched which the updater has not taken yet.
    written: HashSet<Vec<u8>>,
    /// The bytewise bounds of the range deletes among those writes.
    deleted: Vec<(Vec<u8>, Vec<u8>)>,
}

impl<H> Hook<H> {
    pub(crate) fn reserve<'k>(
        &self,
        family: u32,
        keys: impl Iterator<Item = &'k [u8]>,
    ) -> io::Result<Reservation<'_, H>> {
        let hasher = RandomState::new();
        let keys = Arc::new(Keys {
            family,
            hashes: keys.map(|key| hasher.hash_one(key)).collect(),
            hasher,
        });
        let own = Arc::clone(&keys);
        let (reserved, unfolded) = self.queue.reserve(Arc::new(move |bytes| {
            let mut rest = Cursor(bytes);
            Origin::read(&mut rest);
            Records::new(rest.0).any(|record| record.map_or(true, |record| own.may_hold(&record)))
        }));
        let mut reservation = Reservation {
            hook: self,
            reserved,
            written: HashSet::new(),
            deleted: Vec::new(),
        };
        for frames in &unfolded {
            let frames = load(frames)?;
            let records = queued_writes(&frames).flat_map(|write| Records::new(write.records));
            for record in records.flatten().filter(|record| keys.may_hold(record)) {
                let key = record.key;
                match record.effect {
                    Effect::DeleteUntil(until) => {
                        (reservation.deleted).push((key.min(until).into(), key.max(until).into()));
                    }
                    _ => drop(reservation.written.insert(key.into())),
                }
            }
        }
        Ok(reservation)
    }
}

impl<H> Reservation<'_, H> {
    /// Whether a write that the updater has not taken yet has touched this key.
    pub(crate) fn was_written(&self, key: &[u8]) -> bool {
        self.written.contains(key)
            || (self.deleted.iter()).any(|(low, high)| (&low[..]..=&high[..]).contains(&key))
    }

    /// Whether a range delete is among those writes, which under some orders takes other keys too.
    pub(crate) fn has_met_ranges(&self) -> bool {
        !self.deleted.is_empty()
    }

    /// Has `write` write these rows, and journals and queues them.
    pub(crate) fn write(
        &self,
        rows: &[(Origin, Record<'_>)],
        is_stamped: bool,
        write: impl FnOnce() -> Vec<Written>,
    ) -> Vec<Written> {
        let journal = &self.hook.journal;
        let mut ticket = self.reserved.enter(self.hook.entry());
        if is_stamped {
            let noted = rows
                .iter()
                .map(|(origin, row)| (*origin, std::iter::once(*row)));
            journal.note(noted, false);
        }
        let written = write();

        let mut bytes = Vec::new();
        let mut spans = Vec::with_capacity(rows.len());
        for ((origin, row), written) in rows.iter().zip(&written) {
            let succeeded = written.outcome == Outcome::Applied;
            if is_stamped && !succeeded {
                journal.settle(*origin, false);
            }
            let start = bytes.len();
            origin.push_to(&mut bytes);
            queued(*row).push_to(&mut bytes);
            spans.push((start..bytes.len(), succeeded));
        }
        let applied = written.iter().filter(|row| row.outcome == Outcome::Applied);
        let sequences = applied.map(|row| u64::from(row.sequences)).sum();
        let writes = spans.into_iter().map(|(span, succeeded)| Write {
            bytes: &bytes[span],
            succeeded,
            began_at: None,
        });
        ticket.leave_after(sequences, writes);
        written
    }
}
