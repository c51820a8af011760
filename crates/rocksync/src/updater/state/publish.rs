//! What the updater shows to others: views, status and metrics.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rocksync_protocol::{Error, FamilyStatus, FamilyView, Readiness, Stamp, ViewRequest};

use super::Keeper;
use super::family::{Coverage, Family};
use crate::Layout;
use crate::error::Trouble;
use crate::ledger::FamilyRecord;
use crate::rocks::options::Way;
use crate::view::held::Hold;
use crate::view::{Pins, View, ViewedFamily};

/// A held view belongs to one cut, so it waits only for rebuilds that are nearly instant, like a new family's.
const HOLD_PATIENCE: Duration = Duration::from_millis(200);
const HOLD_SLICE_BYTES: u64 = 1 << 20;

impl Keeper {
    /// The view at the current cut, or `NotReady` if there may be one later.
    pub(crate) fn view(&self, request: &ViewRequest) -> Result<View, Error> {
        let at = self
            .at
            .as_ref()
            .ok_or_else(|| Error::NotReady("the state is being opened".into()))?;
        let mut asked: Vec<&Family> = self
            .families
            .values()
            .filter(|family| request.wants(&family.record.name))
            .collect();
        asked.sort_by_key(|family| &family.record.name);
        let (mut families, mut viewed, mut left_out) = (Vec::new(), Vec::new(), Vec::new());
        let mut ledgers = Vec::new();
        for family in asked {
            let (name, record) = (&family.record.name, &family.record);
            match (family.coverage, family.readiness(), &family.sketch) {
                (Coverage::Barred, ..) if !family.config.left_out => {
                    return Err(Error::Store(family.bar()));
                }
                (Coverage::Covered, Readiness::Building(reason), _) => {
                    return Err(Error::NotReady(format!(
                        "family {name:?} is being built because {reason}; try again later"
                    )));
                }
                (Coverage::Covered, Readiness::Degraded(cause), _) => {
                    return Err(Error::Store(format!(
                        "family {name:?} cannot be built: {cause}"
                    )));
                }
                // One that was dropped during the last fold read as empty there.
                (Coverage::Covered, _, Some(sketch))
                    if at.snapshot.database().has(&family.reference) =>
                {
                    let mut view = FamilyView::new(name, sketch.clone());
                    (view.rules, view.versioning, view.horizon) = (
                        record.rules.clone(),
                        record.versioning(),
                        record.horizon.map(Stamp),
                    );
                    view.partition_function = family.partition_function();
                    families.push(view);
                    ledgers.push(self.store.ledger(record.ledger));
                    viewed.push(ViewedFamily {
                        reference: family.reference.clone(),
                        ledger: ledgers.len() - 1,
                        config: family.config.clone(),
                        order: family.traits.order,
                        partitions: family.partitions.clone(),
                    });
                }
                _ => left_out.push(name.clone()),
            }
        }
        at.snapshot.rows().settle()?;
        let pins = Pins {
            ledgers,
            snapshot: Arc::clone(&at.snapshot),
        };
        Ok(View {
            config: Arc::clone(&self.shared.config),
            desk: Arc::clone(&self.shared.desk),
            report: Arc::clone(&self.shared.report),
            pins: self.shared.leases.lease(pins),
            cut: at.cut,
            commits: self.checkpoint.commits,
            taken_at: at.taken_at,
            hasher: self.hasher.clone(),
            repair_token: request.for_repair.then(|| Arc::clone(&self.repair_views)),
            families,
            viewed,
            left_out,
        })
    }

    /// Whether the request chooses keys of a family whose partitions are being summed.
    pub(crate) fn lacks_sums_for(&self, request: &ViewRequest) -> bool {
        let is_lacking = |family: &Family| {
            family.coverage == Coverage::Covered
                && family.is_summing_partitions()
                && request.wants(&family.record.name)
        };
        !request.selection.takes_all_keys() && self.families.values().any(is_lacking)
    }

    /// A repair of a directory is refused before its first write, and not half-way at the family that takes none.
    pub(crate) fn check_repairable(&self, request: &ViewRequest) -> Result<(), Error> {
        let is_asked = |family: &&Family| {
            family.coverage == Coverage::Covered && request.wants(&family.record.name)
        };
        let mut asked = self.families.values().filter(is_asked);
        match asked.find_map(|family| family.traits.repair_refusal.as_ref()) {
            Some(refusal) if request.for_repair && !self.shared.way.is_embedded() => Err(
                Error::ReadOnly(format!("{refusal}, or repair only the other families")),
            ),
            _ => Ok(()),
        }
    }

    pub(crate) fn serve_hold(&mut self, hold: Hold) -> Result<(), Trouble> {
        self.commit()?;
        self.note_unreadable()?;
        self.vet(|_| true)?;
        let started = Instant::now();
        let can_go_on = |family: &&Family| family.is_rebuilding() && family.hand_changes.is_empty();
        while started.elapsed() < HOLD_PATIENCE
            && let Some(family) = self.families.values().find(can_go_on)
        {
            match family.rescan {
                Some(_) => self.run_partitions_slice(family.reference.id, HOLD_SLICE_BYTES)?,
                None => self.run_slice(family.reference.id, HOLD_SLICE_BYTES)?,
            };
        }
        let mut request = ViewRequest::default();
        request.for_repair = self.shared.desk.check_writable().is_ok();
        hold.fulfil(self.view(&request));
        Ok(())
    }

    pub(crate) fn family_statuses(&self) -> Vec<FamilyStatus> {
        let mut statuses = Vec::new();
        for family in self
            .families
            .values()
            .filter(|family| family.coverage != Coverage::LeftOut && !family.config.left_out)
        {
            let layout = family
                .sketch
                .as_ref()
                .map_or_else(|| family.config.layout.clone(), Layout::of);
            let mut status = FamilyStatus::default();
            (status.name, status.readiness) = (family.record.name.clone(), family.readiness());
            (status.scheme, status.capacity) = (layout.scheme().to_owned(), layout.capacity());
            status.digest = family
                .sketch
                .as_ref()
                .map(|sketch| sketch.digest())
                .unwrap_or_default();
            statuses.push(status);
        }
        statuses.sort_by(|a, b| a.name.cmp(&b.name));
        statuses
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        let (shared, mut warnings) = (&self.shared, Vec::new());
        warnings.extend(
            self.damage.iter().map(|damage| {
                format!("the state was built again because {damage}; check its disk")
            }),
        );
        warnings.extend(shared.report.warnings());
        warnings.extend(self.families.unknown_options.clone());
        if self.store.is_a_copy() {
            warnings.push(
                "the state is of an earlier format and is left as it is, so a copy of it is kept beside it; once no \
                 service on the earlier release uses it, give --migrate-state (Config::migrate_state) once".to_owned(),
            );
        }
        if let Some(name) =
            (self.families.options.family_upset_by_snapshots()).filter(|_| shared.way.is_embedded())
        {
            warnings.push(format!(
                "family {name:?} keeps the times of its writes, so after any snapshot RocksDB compacts its last level \
                 again and again; set bottommost_file_compaction_delay"
            ));
        }
        if let Some(failure) = shared
            .kept_logs
            .link_failure()
            .filter(|_| !self.families.options.keeps_logs())
        {
            warnings.push(format!(
                "the database's logs cannot be linked from the state directory ({failure}), so a crash will cost a \
                 rescan; keep both on one file system, or set wal_ttl_seconds or wal_size_limit_mb"
            ));
        }
        let keeps_none =
            shared.config.kept_log_bytes == 0 && matches!(shared.way, Way::Follower | Way::Follow);
        if (keeps_none || shared.report.had_log_gap()) && !self.families.options.keeps_logs() {
            warnings.push(
                "the database deletes its logs at each flush, so a write that the hook does not see can cost a rescan; \
                 raise kept_log_bytes, or set wal_ttl_seconds or wal_size_limit_mb in its program".to_owned(),
            );
        }
        for family in self.families.values() {
            warnings.extend(family.unreadable.iter().map(|(cause, _)| {
                format!("family {:?} cannot be scanned: {cause}", family.record.name)
            }));
        }
        let is_recent = |record: &FamilyRecord| {
            record
                .stamps_lost_at
                .is_some_and(|at| at.saturating_add(record.tombstone_grace_micros) > Stamp::now().0)
        };
        for family in self
            .families
            .values()
            .filter(|family| family.record.stamps_writes && is_recent(&family.record))
        {
            warnings.push(format!(
                "family {:?} lost its stamps and tombstones, so last-writer-wins skips its older rows; mirror it from a replica that has them",
                family.record.name
            ));
        }
        warnings
    }
}
