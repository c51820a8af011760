//! What the updater holds for one family.

use std::time::Instant;

use rocksync_protocol::{Readiness, Versioning};
use rocksync_sketch::{KeyHash, Registry, ShardedSketch};

use super::audit::Audit;
use crate::FamilyConfig;
use crate::error::Trouble;
use crate::ledger::{Checkpoint, Commit, FamilyRecord, Pass, SketchLog, Step};
use crate::rocks::database::FamilyRef;
use crate::rocks::options::Traits;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Coverage {
    Covered,
    LeftOut,
    /// Its options, or its service's rules, cannot be handled here. Its state is left for its service.
    Barred,
}

pub(super) struct Family {
    pub(super) reference: FamilyRef,
    pub(super) config: FamilyConfig,
    pub(super) coverage: Coverage,
    pub(super) traits: Traits,
    pub(super) record: FamilyRecord,
    /// The record as last committed.
    pub(super) stored_record: Option<FamilyRecord>,
    /// The sum of the ledger, unless it is being made again.
    pub(super) sketch: Option<ShardedSketch>,
    pub(super) sketch_log: SketchLog,
    /// Whether the sketch is a new one, which must be stored whole.
    pub(super) sketch_replaced: bool,
    pub(super) resketch: Option<Resketch>,
    /// While the running scan fills a new ledger: what writers have put there meanwhile.
    pub(super) filling: Option<Written>,
    /// The sums of a pass that mends the ledger. They are not stored, so a restart begins that pass again.
    pub(super) audit: Option<Audit>,
    /// The first cut after which every write has been seen one by one.
    pub(super) followed_since: u64,
    /// The bytewise bounds of all range deletes while a repair's view was open, and the last one's sequence number.
    pub(super) deleted_span: Option<(Vec<u8>, Vec<u8>, u64)>,
    /// Whether its scrub runs at full speed.
    pub(super) urgent: bool,
    /// Why its last slice could not read the rows, and when that was.
    pub(super) unreadable: Option<(String, Instant)>,
    /// How many rows its last scrub found changed.
    pub(super) mended: u64,
}

/// A sketch being summed from the ledger, which holds the entries below a key hash.
pub(super) struct Resketch {
    pub(super) sketch: ShardedSketch,
    pub(super) below: u64,
}

/// A set of key hashes, by their top bits.
#[derive(Default)]
pub(super) struct Written(Vec<u64>);

impl Written {
    /// They take 4 MiB, of which only the pages that are touched use memory.
    const BITS: u32 = 25;

    fn place(hash: KeyHash) -> (usize, u64) {
        let top = hash.0 >> (u32::BITS - Self::BITS);
        (top as usize / 64, 1 << (top % 64))
    }

    pub(super) fn insert(&mut self, hash: KeyHash) {
        if self.0.is_empty() {
            self.0 = vec![0; (1 << Self::BITS) / 64];
        }
        let (word, bit) = Self::place(hash);
        self.0[word] |= bit;
    }

    #[inline]
    pub(super) fn may_hold(&self, hash: KeyHash) -> bool {
        let (word, bit) = Self::place(hash);
        self.0.get(word).is_some_and(|word| word & bit != 0)
    }
}

impl Family {
    /// Gives it a new, empty ledger.
    pub(super) fn start_ledger(
        &mut self,
        checkpoint: &mut Checkpoint,
        registry: &Registry,
    ) -> Result<(), Trouble> {
        self.record.ledger = checkpoint.next_ledger;
        checkpoint.next_ledger = checkpoint.next_ledger.wrapping_add(1);
        self.set_sketch(Some(self.config.layout.empty_sketch(registry)?));
        self.filling = Some(Written::default());
        self.audit = None;
        Ok(())
    }

    pub(super) fn readiness(&self) -> Readiness {
        if self.traits.refusal.is_some() {
            return Readiness::Degraded(self.bar());
        }
        match self
            .record
            .pass
            .as_ref()
            .and_then(|pass| pass.rebuild.as_ref())
        {
            Some(reason) => match &self.unreadable {
                Some((cause, _)) => Readiness::Degraded(cause.clone()),
                None => Readiness::Building(reason.clone()),
            },
            None if self.sketch.is_none() => {
                Readiness::Building("its sketch is being made from the ledger".into())
            }
            None => Readiness::Ready,
        }
    }

    /// Why a barred family is.
    pub(super) fn bar(&self) -> String {
        match &self.traits.refusal {
            Some(refusal) => refusal.to_string(),
            None => format!(
                "family {:?} is kept under its service's own rules ({}); use the service's URL, or name another state directory",
                self.record.name, self.record.rules
            ),
        }
    }

    /// Whether a rebuild is under way and getting on.
    pub(super) fn is_rebuilding(&self) -> bool {
        self.coverage == Coverage::Covered
            && self.unreadable.is_none()
            && self
                .record
                .pass
                .as_ref()
                .is_some_and(|pass| pass.rebuild.is_some())
    }

    /// Whether its ledger is empty, and the scan that fills it has not begun.
    pub(super) fn awaits_its_scan(&self) -> bool {
        (self.filling.as_ref()).is_some_and(|written| written.0.is_empty())
            && matches!(
                self.record.pass,
                Some(Pass {
                    step: Step::Scan { from: None },
                    ..
                })
            )
    }

    pub(super) fn rows(&self) -> u64 {
        self.sketch
            .as_ref()
            .map_or(0, |sketch| sketch.digest().rows)
    }

    pub(super) fn versioning(&self) -> Versioning {
        match (self.record.stamps_writes, self.record.stamps_from_values) {
            (_, true) => Versioning::Value,
            (true, _) => Versioning::Clock,
            _ => Versioning::None,
        }
    }

    pub(super) fn is_stored(&self) -> bool {
        !self.sketch_replaced && self.stored_record.as_ref() == Some(&self.record)
    }

    /// Adds to `commit` what [`Family::reconcile`] has not.
    pub(super) fn store(&mut self, commit: &mut Commit) -> Result<(), Trouble> {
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
