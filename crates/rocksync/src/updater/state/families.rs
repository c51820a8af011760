//! Which families there are, under which settings, and when one must be built again.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use rocksync_protocol::{Error, Versioning};
use rocksync_sketch::ShardedSketch;

use super::family::{Coverage, Family};
use crate::error::Trouble;
use crate::ledger::{Checkpoint, FamilyRecord, Pass, SketchLog, Splits, Step};
use crate::report::Cause;
use crate::rocks::database::Snapshot;
use crate::rocks::files::{Manifest, OptionsFile};
use crate::rocks::options::{Refusal, STATISTICS_FAMILY, TTL_SUFFIX_LEN, Traits};
use crate::updater::shared::Shared;
use crate::{FamilyConfig, Layout};

/// Below this many rows, filling a new ledger is as quick as mending one.
const AUDITED_ROWS: u64 = 4096;

/// The state's families, by their ids. Whatever starts or retires a ledger is given the checkpoint.
pub(crate) struct Families {
    shared: Arc<Shared>,
    families: BTreeMap<u32, Family>,
    /// Those whose records are still to be deleted.
    pub(crate) dropped: Vec<Family>,
    pub(crate) options: OptionsFile,
    /// The warning, if the table of options lacks some of the database's.
    pub(crate) unknown_options: Option<String>,
    /// Whether stamps were kept here before, and are gone.
    pub(crate) lost_stamps: bool,
}

impl Deref for Families {
    type Target = BTreeMap<u32, Family>;

    fn deref(&self) -> &Self::Target {
        &self.families
    }
}

impl DerefMut for Families {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.families
    }
}

impl Families {
    pub(crate) fn new(shared: &Arc<Shared>, options: OptionsFile, lost_stamps: bool) -> Self {
        Self {
            shared: Arc::clone(shared),
            families: BTreeMap::new(),
            dropped: Vec::new(),
            unknown_options: (options.names_unknown())
                .map(|finding| format!("{finding}; check that none of them hides or changes rows")),
            options,
            lost_stamps,
        }
    }

    pub(crate) fn covered(&mut self, name: &str) -> Result<&mut Family, Error> {
        let mut known = Vec::new();
        for family in (self.families.values_mut()).filter(|own| own.coverage == Coverage::Covered) {
            if family.record.name == name {
                return Ok(family);
            }
            known.push(family.record.name.clone());
        }
        Err(Error::UnknownFamily {
            name: name.to_owned(),
            known: known.join(", "),
        })
    }

    /// The family's settings: those given, or else for a command those that its service left in the state.
    fn settings(
        &self,
        record: &FamilyRecord,
        traits: &Traits,
        sketch: Option<&ShardedSketch>,
    ) -> FamilyConfig {
        let shared = &self.shared;
        let mut config = shared
            .config
            .given_for(&record.name)
            .cloned()
            .unwrap_or_default();
        if shared.config.given_for(&record.name).is_none() && !shared.way.is_embedded() {
            config.left_out = record.left_out;
            config.layout = sketch.map_or(config.layout, Layout::of);
            if record.stamped {
                config.tombstone_grace = Duration::from_micros(record.tombstone_grace_micros);
            }
            config.versioning = record.versioning();
        }
        let has_ttl = !shared.way.is_embedded() && traits.has_ttl;
        if has_ttl && config.rules().is_empty() {
            config = config.value_part("without the TTL suffix", |value| {
                &value[..value.len().saturating_sub(TTL_SUFFIX_LEN)]
            });
        }
        config.left_out |= record.name == STATISTICS_FAMILY;
        if let Some(layout) = shared.layouts.lock().get(&record.name) {
            config.layout = layout.clone();
        }
        config
    }

    /// Takes in a stored family, and starts whatever its settings call for.
    pub(crate) fn restore(
        &mut self,
        checkpoint: &mut Checkpoint,
        id: u32,
        record: FamilyRecord,
        sketch_log: SketchLog,
        sketch: Option<ShardedSketch>,
    ) -> Result<(), Trouble> {
        let traits = self
            .options
            .traits(&record.name, self.shared.way)
            .unwrap_or_default();
        let config = self.settings(&record, &traits, sketch.as_ref());
        let other_rules = record.rules != config.rules();
        let is_foreign = other_rules
            && !record.rules.is_empty()
            && !self.shared.way.is_embedded()
            && self.shared.config.given_for(&record.name).is_none();
        let is_barred = is_foreign || traits.refusal.is_some();
        let other_stamps = config.versioning == Versioning::Value && !record.stamps_from_values;
        // A command has no time to wait for a scrub.
        let has_drifted = record.drifted && !self.shared.way.is_embedded();
        let mut family = Family::new(id, record.clone(), config, traits);
        (family.stored_record, family.sketch_log, family.sketch) =
            (Some(record), sketch_log, sketch);
        if is_barred {
            family.coverage = Coverage::Barred;
        } else {
            family.record_settings();
            if family.sketch.as_ref().map(Layout::of).as_ref() != Some(&family.config.layout) {
                family.set_sketch(None);
                family.start_resketch(&self.shared.config.registry)?;
            }
        }
        self.families.insert(id, family);

        if !is_barred && (other_rules || other_stamps) {
            self.rebuild(checkpoint, id, Cause::SETTINGS)?;
        } else if has_drifted {
            self.rebuild(checkpoint, id, Cause::REMOVED)?;
        }
        Ok(())
    }

    /// Brings the families into line with the database's. `doubt` is why the state is not trusted, if it is not.
    pub(crate) fn refresh(
        &mut self,
        checkpoint: &mut Checkpoint,
        manifest: &Manifest,
        snapshot: &Snapshot,
        doubt: Option<Cause>,
    ) -> Result<(), Trouble> {
        let current = &manifest.families;
        for (_, mut family) in self.families.extract_if(.., |id, family| {
            current
                .get(id)
                .is_none_or(|listed| listed.name != family.record.name)
        }) {
            checkpoint.retired.push(family.record.ledger);
            if let Some(Pass {
                step: Step::Carry { ledger, .. },
                ..
            }) = family.record.pass
            {
                checkpoint.retired.push(ledger);
            }
            family.drop_rescan();
            self.dropped.push(family);
        }
        let new: Vec<(u32, String)> = (current.iter())
            .filter(|(id, _)| !self.families.contains_key(id))
            .map(|(id, listed)| (*id, listed.name.clone()))
            .collect();
        if !new.is_empty() {
            let site = self.shared.attachment.site();
            self.options = site.newest_options().map_err(Trouble::of_database)?;
        }
        for (id, name) in new {
            // One that the file lacks was created after this cut.
            if let Some(traits) = self.options.traits(&name, self.shared.way) {
                self.add(checkpoint, id, name, traits, doubt.unwrap_or(Cause::NEW))?;
            }
        }

        let mut uncovered = Vec::new();
        for (&id, family) in self
            .families
            .iter_mut()
            .filter(|(_, family)| family.coverage != Coverage::Barred)
        {
            let is_covered = !family.config.left_out && snapshot.database().has(&family.reference);
            let name = &family.record.name;
            // Only a read shows timestamps, and a family that has them never finishes its first scan.
            let is_unread = !is_covered || family.record.pass.is_some();
            if is_unread && !family.config.left_out && snapshot.database().has_timestamps(name) {
                family.traits.refusal = Some(Refusal::of_timestamps(name));
                family.coverage = Coverage::Barred;
                continue;
            }
            if !is_covered && family.coverage == Coverage::Covered {
                uncovered.push(id);
            }
            family.coverage = if is_covered {
                Coverage::Covered
            } else {
                Coverage::LeftOut
            };
        }
        uncovered
            .into_iter()
            .try_for_each(|id| self.rebuild(checkpoint, id, Cause::LEFT_OUT))
    }

    fn add(
        &mut self,
        checkpoint: &mut Checkpoint,
        id: u32,
        name: String,
        traits: Traits,
        cause: Cause,
    ) -> Result<(), Trouble> {
        let record = FamilyRecord {
            name,
            ..FamilyRecord::default()
        };
        let config = self.settings(&record, &traits, None);
        let mut family = Family::new(id, record, config, traits);
        family.record_settings();
        family.record.vetted = self.vets(&family);
        if family.traits.refusal.is_some() {
            family.coverage = Coverage::Barred;
        }
        // A command cannot know which families the service stamps, only that it stamped some.
        family.record.stamped |=
            self.lost_stamps && self.shared.hook.journal.existed && !self.shared.way.is_embedded();
        let is_lost = self.lost_stamps && family.record.stamped;
        if is_lost {
            tracing::warn!(
                family = family.record.name,
                "its stamps and tombstones are lost; mirror it from a replica that has them"
            );
            family.record.horizon = Some(self.shared.hook.clock.tick().0);
            family.record.stamps_lost_at = family.record.horizon;
        }
        self.count_rescan(&family, cause);
        family.record.pass = Some(Pass {
            first: !is_lost,
            ..Pass::rebuild(cause, false)
        });
        family.start_ledger(checkpoint, &self.shared.config.registry)?;
        family.adopt_partitions(Splits::default(), self.shared.way.is_embedded())?;
        self.families.insert(id, family);
        Ok(())
    }

    /// Whether a scan that starts now leaves a ledger that the command need not scan again.
    fn vets(&self, family: &Family) -> bool {
        !(family.traits.has_filter && self.shared.way.is_embedded())
    }

    pub(crate) fn count_rescan(&self, family: &Family, cause: Cause) {
        if family.coverage == Coverage::Covered && !family.config.left_out {
            self.shared.report.count_rescan(&family.record.name, cause);
        }
    }

    /// Stops trusting a family's ledger until every row has been read again.
    pub(crate) fn rebuild(
        &mut self,
        checkpoint: &mut Checkpoint,
        id: u32,
        cause: Cause,
    ) -> Result<(), Trouble> {
        let Some(mut family) = self.families.remove(&id) else {
            return Ok(());
        };
        family.followed_since = self.shared.hook.next_cut();
        let has_not_begun = family.awaits_its_scan();
        let old = family.record.pass.take();
        family.audit = None;
        family.drop_rescan();
        // An audit finds a few changed rows sooner than a new ledger is filled, and keeps stamps.
        let is_whole = old.as_ref().is_none_or(|pass| pass.sweeps) && family.rows() >= AUDITED_ROWS;
        let is_mended = family.record.stamped || (is_whole && !cause.changes_most_rows());
        family.record.vetted = self.vets(&family);
        if !has_not_begun {
            self.count_rescan(&family, cause);
        }
        family.record.pass = match old {
            Some(pass) if has_not_begun => Some(pass),
            Some(
                pass @ Pass {
                    step: Step::Carry { .. },
                    ..
                },
            ) => Some(Pass {
                sweeps: true,
                ..pass
            }),
            _ if is_mended => {
                family.filling = None;
                Some(Pass {
                    first: old.is_some_and(|pass| pass.first),
                    ..Pass::rebuild(cause, true)
                })
            }
            _ => {
                checkpoint.retired.push(family.record.ledger);
                family.start_ledger(checkpoint, &self.shared.config.registry)?;
                Some(Pass::rebuild(cause, false))
            }
        };
        self.families.insert(id, family);
        Ok(())
    }

    /// Under another hash key every entry moves, so each family gets a new ledger and its stamps are carried over.
    pub(crate) fn change_hash_key(
        &mut self,
        checkpoint: &mut Checkpoint,
        hash_key: [u8; 32],
    ) -> Result<(), Trouble> {
        let old_key = std::mem::replace(&mut checkpoint.hash_key, hash_key);
        if old_key == hash_key {
            return Ok(());
        }
        for (id, mut family) in std::mem::take(&mut self.families) {
            self.count_rescan(&family, Cause::HASH_KEY);
            let mut pass = Pass::rebuild(Cause::HASH_KEY, false);
            let mut source = (family.record.ledger, old_key);
            // Of two ledgers, the one that was still being carried from has most of the stamps.
            if let Some(Pass {
                step: Step::Carry {
                    ledger, hash_key, ..
                },
                ..
            }) = family.record.pass
            {
                checkpoint
                    .retired
                    .push(std::mem::replace(&mut source, (ledger, hash_key)).0);
            }
            family.start_ledger(checkpoint, &self.shared.config.registry)?;
            if family.record.stamped {
                pass.step = Step::Carry {
                    ledger: source.0,
                    hash_key: source.1,
                    from: Default::default(),
                };
                family.filling = None;
            } else {
                checkpoint.retired.push(source.0);
            }
            family.record.pass = Some(pass);
            self.families.insert(id, family);
        }
        Ok(())
    }
}

impl Pass {
    pub(super) fn rebuild(cause: Cause, sweeps: bool) -> Self {
        Self {
            rebuild: Some(cause.text.into()),
            sweeps,
            ..Self::scrub()
        }
    }

    pub(crate) fn scrub() -> Self {
        Self {
            rebuild: None,
            step: Step::Scan { from: None },
            sweeps: true,
            first: false,
            clears_drift: true,
        }
    }
}
