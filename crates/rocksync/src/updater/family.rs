//! One family's ledger and sketch, and the one step that keeps them true.

use rocksync_protocol::{Readiness, Stamp, Version, Versioning};
use rocksync_sketch::{HashedRow, ShardedSketch};

use super::stamping::time;
use super::touches::{Slot, Touch, Touches};
use crate::FamilyConfig;
use crate::database::FamilyRef;
use crate::error::Trouble;
use crate::state::keys::Space;
use crate::state::{Commit, FamilyRecord, Known, LedgerReader, SketchLog};

/// How many entries are looked up in one call.
pub(super) const LOOKUP_BATCH: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Coverage {
    Covered,
    LeftOut,
    /// Its state was made under rules that only its own service can apply.
    Foreign,
}

pub(super) struct Family {
    pub(super) reference: FamilyRef,
    pub(super) config: FamilyConfig,
    pub(super) coverage: Coverage,
    pub(super) record: FamilyRecord,
    /// The record as last committed.
    pub(super) stored_record: Option<FamilyRecord>,
    /// The sum of the ledger, unless it is being made again.
    pub(super) sketch: Option<ShardedSketch>,
    pub(super) sketch_log: SketchLog,
    /// Whether the sketch is a new one, which must be stored whole.
    pub(super) sketch_replaced: bool,
    pub(super) resketch: Option<Resketch>,
    /// Whether the ledger holds nothing but what the running scan put there, which then needs no lookups.
    pub(super) only_scanned: bool,
    /// The first cut after which every write has been seen one by one.
    pub(super) followed_since: u64,
    /// The bytewise bounds of all range deletes while a repair's view was open, and the last one's sequence number.
    pub(super) deleted_span: Option<(Vec<u8>, Vec<u8>, u64)>,
    /// Whether its scrub runs at full speed.
    pub(super) urgent: bool,
    /// How many rows its last scrub found changed.
    pub(super) mended: u64,
}

/// A sketch being summed from the ledger, which holds the entries below a key hash.
pub(super) struct Resketch {
    pub(super) sketch: ShardedSketch,
    pub(super) below: u64,
}

/// What [`Family::reconcile`] works with.
pub(super) struct Reconciling<'a, 'c> {
    pub(super) ledger: &'a LedgerReader<'a>,
    pub(super) commit: &'a mut Commit<'c>,
    pub(super) now: Stamp,
    /// The sequence number under which to remember writers' keys, while a repair's view is open.
    pub(super) remember_at: Option<u64>,
    /// Told of each batch of entries that is done.
    pub(super) progress: &'a mut dyn FnMut(usize),
}

impl Family {
    pub(super) fn readiness(&self) -> Readiness {
        match self
            .record
            .pass
            .as_ref()
            .and_then(|pass| pass.rebuild.as_ref())
        {
            Some(reason) => Readiness::Building(reason.clone()),
            None if self.sketch.is_none() => {
                Readiness::Building("its sketch is being made from the ledger".into())
            }
            None => Readiness::Ready,
        }
    }

    pub(super) fn is_rebuilding(&self) -> bool {
        self.coverage == Coverage::Covered
            && self
                .record
                .pass
                .as_ref()
                .is_some_and(|pass| pass.rebuild.is_some())
    }

    pub(super) fn versioning(&self) -> Versioning {
        match (self.record.stamps_writes, self.record.stamps_from_values) {
            (_, true) => Versioning::Value,
            (true, _) => Versioning::Clock,
            _ => Versioning::None,
        }
    }

    /// Makes the ledger agree with the resolved `touches`, and the sketch with the ledger.
    /// Gives how many rows changed.
    pub(super) fn reconcile(
        &mut self,
        touches: &Touches<'_>,
        with: &mut Reconciling<'_, '_>,
    ) -> Result<u64, Trouble> {
        let space = Space::entries(self.record.ledger);
        let (mut added, mut removed, mut changed) =
            (Vec::with_capacity(touches.slots().len()), Vec::new(), 0);
        let mut key_bytes = Vec::new();
        for slots in touches.slots().chunks(LOOKUP_BATCH) {
            let keys = stored_keys(space, touches, slots, &mut key_bytes);
            let olds = if self.only_scanned {
                vec![Known::default(); keys.len()]
            } else {
                with.ledger.known(&keys, true)?
            };
            for ((&slot, key), old) in slots.iter().zip(keys).zip(olds) {
                let new = self.successor(old, touches.get(slot).1, with.now);
                if new != old {
                    with.commit.set_entry(key, new)?;
                }
                if new.fingerprint != old.fingerprint {
                    let row = |fingerprint| HashedRow {
                        hash: slot.hash(),
                        fingerprint,
                    };
                    added.extend(new.fingerprint.map(row));
                    removed.extend(old.fingerprint.map(row));
                    changed += 1;
                }
            }
            (with.progress)(slots.len());
        }

        if let Some(sequence) = with.remember_at {
            let space = Space::recent(self.record.ledger);
            for &slot in touches
                .slots()
                .iter()
                .filter(|&&slot| touches.get(slot).1.by_writer)
            {
                with.commit
                    .set_written_at(&space.key(slot.hash(), touches.get(slot).0), sequence)?;
            }
        }
        if changed > 0 {
            self.update_sketches(&added, &removed, with.commit)?;
        }
        Ok(changed)
    }

    #[inline]
    fn successor(&mut self, old: Known, touch: &Touch<'_>, now: Stamp) -> Known {
        let fingerprint = touch.fingerprint();
        if !self.record.stamped {
            return Known {
                fingerprint,
                version: Version::Unstamped,
            };
        }
        let version = touch.stamping.version(old, fingerprint);
        let is_tombstone = fingerprint.is_none() && version != Version::Unstamped;
        if is_tombstone
            && time(version)
                .0
                .saturating_add(self.record.tombstone_grace_micros)
                < now.0
        {
            self.record.horizon = self.record.horizon.max(Some(time(version).0));
            return Known::default();
        }
        Known {
            fingerprint,
            version,
        }
    }

    fn update_sketches(
        &mut self,
        added: &[HashedRow],
        removed: &[HashedRow],
        commit: &mut Commit<'_>,
    ) -> Result<(), Trouble> {
        if let Some(Resketch { sketch, below }) = &mut self.resketch {
            let passed =
                |rows: &[HashedRow]| rows.partition_point(|row| u64::from(row.hash.0) < *below);
            sketch.apply(&added[..passed(added)], &removed[..passed(removed)])?;
        }
        if let Some(sketch) = &mut self.sketch {
            sketch.apply(added, removed)?;
            if !self.sketch_replaced {
                self.sketch_log
                    .append(commit, self.reference.id, sketch, added, removed);
            }
        }
        Ok(())
    }

    pub(super) fn is_stored(&self) -> bool {
        !self.sketch_replaced && self.stored_record.as_ref() == Some(&self.record)
    }

    /// Adds to `commit` what [`Family::reconcile`] has not.
    pub(super) fn store(&mut self, commit: &mut Commit<'_>) -> Result<(), Trouble> {
        if std::mem::take(&mut self.sketch_replaced) {
            self.sketch_log
                .replace(commit, self.reference.id, self.sketch.as_ref());
        }
        if !self.is_stored() {
            commit.set_family(self.reference.id, Some(&self.record))?;
            self.stored_record = Some(self.record.clone());
        }
        Ok(())
    }

    pub(super) fn set_sketch(&mut self, sketch: Option<ShardedSketch>) {
        (self.sketch, self.sketch_replaced, self.resketch) = (sketch, true, None);
    }
}

fn stored_keys<'b>(
    space: Space,
    touches: &Touches<'_>,
    slots: &[Slot],
    bytes: &'b mut Vec<u8>,
) -> Vec<&'b [u8]> {
    bytes.clear();
    let push = |&slot: &Slot| {
        let start = bytes.len();
        space.push_key(bytes, slot.hash(), touches.get(slot).0);
        start..bytes.len()
    };
    let spans: Vec<_> = slots.iter().map(push).collect();
    spans.into_iter().map(|span| &bytes[span]).collect()
}
