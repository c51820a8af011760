//! What the updater holds for one family.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use rocksync_protocol::{Readiness, Stamp, Versioning};
use rocksync_sketch::{KeyHash, Registry, ShardedSketch};

use super::audit::Audit;
use super::range_rescan::RangeRescan;
use crate::FamilyConfig;
use crate::error::Trouble;
use crate::ledger::{Checkpoint, Commit, FamilyRecord, Pass, SketchLog, Splits, Step};
use crate::partitions::Sums;
use crate::rocks::database::{FamilyRef, Snapshot};
use crate::rocks::options::Traits;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Coverage {
    Covered,
    LeftOut,
    /// Its options, or its service's rules, cannot be handled here. Its state is left for its service.
    Barred,
}

pub(crate) struct Family {
    pub(crate) reference: FamilyRef,
    pub(crate) config: FamilyConfig,
    pub(crate) coverage: Coverage,
    pub(crate) traits: Traits,
    pub(crate) record: FamilyRecord,
    /// The record as last committed.
    pub(crate) stored_record: Option<FamilyRecord>,
    /// The sum of the ledger, unless it is being made again.
    pub(crate) sketch: Option<ShardedSketch>,
    pub(crate) sketch_log: SketchLog,
    /// Whether the sketch is a new one, which must be stored whole.
    pub(crate) sketch_replaced: bool,
    pub(crate) resketch: Option<Resketch>,
    pub(crate) splits: Splits,
    /// The split keys as last committed.
    pub(crate) stored_splits: Splits,
    /// `None` unless it has split keys or a partition function.
    pub(crate) partitions: Option<Sums>,
    pub(crate) rescan: Option<RangeRescan>,
    /// For each change of its files by hand that is under way, its rows from before.
    pub(crate) hand_changes: BTreeMap<u64, Arc<Snapshot>>,
    /// While the running scan fills a new ledger: what writers have put there meanwhile.
    pub(crate) filling: Option<Written>,
    /// The sums of a pass that mends the ledger. They are not stored, so a restart begins that pass again.
    pub(crate) audit: Option<Audit>,
    /// The first cut after which every write has been seen one by one.
    pub(crate) followed_since: u64,
    /// The bytewise bounds of all range deletes while a repair's view was open, and the last one's sequence number.
    pub(crate) deleted_span: Option<(Vec<u8>, Vec<u8>, u64)>,
    /// Whether its scrub runs at full speed.
    pub(crate) urgent: bool,
    /// Why its last slice could not read the rows, and when that was.
    pub(crate) unreadable: Option<(String, Instant)>,
    /// How many rows its last scrub found changed.
    pub(crate) mended: u64,
    /// Whether a table file of its has been removed, which reads may not show yet.
    pub(crate) awaits_removal: bool,
}

/// A sketch being summed from the ledger, which holds the entries below a key hash.
pub(crate) struct Resketch {
    pub(crate) sketch: ShardedSketch,
    pub(crate) below: u64,
}

/// A set of key hashes, by their top bits.
#[derive(Default)]
pub(crate) struct Written(Vec<u64>);

impl Written {
    /// They take 4 MiB, of which only the pages that are touched use memory.
    const BITS: u32 = 25;

    fn place(hash: KeyHash) -> (usize, u64) {
        let top = hash.0 >> (u32::BITS - Self::BITS);
        (top as usize / 64, 1 << (top % 64))
    }

    pub(crate) fn insert(&mut self, hash: KeyHash) {
        if self.0.is_empty() {
            self.0 = vec![0; (1 << Self::BITS) / 64];
        }
        let (word, bit) = Self::place(hash);
        self.0[word] |= bit;
    }

    #[inline]
    pub(crate) fn may_hold(&self, hash: KeyHash) -> bool {
        let (word, bit) = Self::place(hash);
        self.0.get(word).is_some_and(|word| word & bit != 0)
    }
}

impl Family {
    pub(crate) fn new(
        id: u32,
        mut record: FamilyRecord,
        config: FamilyConfig,
        traits: Traits,
    ) -> Self {
        // A clock that was set back must not put the next scrub off.
        record.scrubbed_at = record.scrubbed_at.min(Stamp::now().0);
        Self {
            reference: FamilyRef {
                id,
                name: record.name.clone(),
            },
            config,
            coverage: Coverage::Covered,
            traits,
            record,
            stored_record: None,
            sketch: None,
            sketch_log: SketchLog::default(),
            sketch_replaced: false,
            resketch: None,
            splits: Splits::default(),
            stored_splits: Splits::default(),
            partitions: None,
            rescan: None,
            hand_changes: BTreeMap::new(),
            filling: None,
            audit: None,
            followed_since: 0,
            deleted_span: None,
            urgent: false,
            unreadable: None,
            mended: 0,
            awaits_removal: false,
        }
    }

    pub(crate) fn record_settings(&mut self) {
        let (record, config) = (&mut self.record, &self.config);
        record.left_out = config.left_out;
        record.rules = config.rules();
        record.stamped |= config.keeps_versions();
        record.stamps_writes = config.keeps_versions();
        record.stamps_from_values = config.versioning == Versioning::Value;
        record.tombstone_grace_micros = config
            .tombstone_grace
            .as_micros()
            .try_into()
            .unwrap_or(u64::MAX);
    }

    pub(crate) fn start_resketch(&mut self, registry: &Registry) -> Result<(), Trouble> {
        self.resketch = Some(Resketch {
            sketch: self.config.layout.empty_sketch(registry)?,
            below: 0,
        });
        Ok(())
    }

    /// Gives it a new, empty ledger.
    pub(crate) fn start_ledger(
        &mut self,
        checkpoint: &mut Checkpoint,
        registry: &Registry,
    ) -> Result<(), Trouble> {
        self.record.ledger = checkpoint.next_ledger;
        checkpoint.next_ledger = checkpoint.next_ledger.wrapping_add(1);
        self.set_sketch(Some(self.config.layout.empty_sketch(registry)?));
        self.partitions = self.partitions.as_ref().map(Sums::emptied).transpose()?;
        self.filling = Some(Written::default());
        self.audit = None;
        Ok(())
    }

    /// Lets go of the snapshots that it holds for changes of its files.
    pub(crate) fn drop_rescan(&mut self) {
        self.rescan = None;
        self.hand_changes.clear();
    }

    pub(crate) fn readiness(&self) -> Readiness {
        if self.traits.refusal.is_some() {
            return Readiness::Degraded(self.bar());
        }
        match self.rebuild_reason() {
            Some(reason) => match &self.unreadable {
                Some((cause, _)) => Readiness::Degraded(cause.clone()),
                None => Readiness::Building(reason.to_owned()),
            },
            None if self.sketch.is_none() => {
                Readiness::Building("its sketch is being made from the ledger".into())
            }
            None => Readiness::Ready,
        }
    }

    fn rebuild_reason(&self) -> Option<&str> {
        let of_range = || Some(self.rescan.as_ref()?.cause?.text);
        (self.record.pass.as_ref())
            .and_then(|pass| pass.rebuild.as_deref())
            .or_else(of_range)
    }

    /// Why a barred family is.
    pub(crate) fn bar(&self) -> String {
        match &self.traits.refusal {
            Some(refusal) => refusal.to_string(),
            None => format!(
                "family {:?} is kept under its service's own rules ({}); use the service's URL, or name another state directory",
                self.record.name, self.record.rules
            ),
        }
    }

    /// Whether a rebuild is under way and getting on.
    pub(crate) fn is_rebuilding(&self) -> bool {
        self.coverage == Coverage::Covered
            && self.unreadable.is_none()
            && self.rebuild_reason().is_some()
    }

    /// Whether its ledger is empty, and the scan that fills it has not begun.
    pub(crate) fn awaits_its_scan(&self) -> bool {
        (self.filling.as_ref()).is_some_and(|written| written.0.is_empty())
            && matches!(
                self.record.pass,
                Some(Pass {
                    step: Step::Scan { from: None },
                    ..
                })
            )
    }

    pub(crate) fn rows(&self) -> u64 {
        self.sketch
            .as_ref()
            .map_or(0, |sketch| sketch.digest().rows)
    }

    /// Its record, with what only memory knows of changed files turned into work on all its rows.
    fn record_to_store(&self) -> Cow<'_, FamilyRecord> {
        let mut record = Cow::Borrowed(&self.record);
        if let Some(rescan) = &self.rescan {
            rescan.widen(record.to_mut());
        }
        if self.awaits_removal {
            record.to_mut().note_drift();
        }
        record
    }

    pub(crate) fn is_stored(&self) -> bool {
        !self.sketch_replaced
            && self.stored_record.as_ref() == Some(&self.record_to_store())
            && self.stored_splits == self.splits
    }

    /// Adds to `commit` what [`Family::reconcile`] has not.
    pub(crate) fn store(&mut self, commit: &mut Commit) -> Result<(), Trouble> {
        if std::mem::take(&mut self.sketch_replaced) {
            self.sketch_log
                .replace(commit, self.reference.id, self.sketch.as_ref());
        }
        if !self.is_stored() {
            let record = self.record_to_store().into_owned();
            commit.set_family(self.reference.id, Some(&record))?;
            self.stored_record = Some(record);
            (self.splits).store(&self.stored_splits, commit, self.reference.id);
            self.stored_splits = self.splits.clone();
        }
        Ok(())
    }

    pub(crate) fn set_sketch(&mut self, sketch: Option<ShardedSketch>) {
        (self.sketch, self.sketch_replaced, self.resketch) = (sketch, true, None);
    }
}
