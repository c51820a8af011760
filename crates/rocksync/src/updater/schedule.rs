//! Which background work comes next, and when. All of it shares one rate limit.

use std::time::{Duration, Instant};

use rocksync_protocol::Stamp;

use super::state::{Coverage, Family, Keeper};
use crate::error::Trouble;
use crate::system;

/// Views and folds wait for the slice that is running, so slices are short.
const REBUILD_SLICE_BYTES: u64 = 32 << 20;
const SCRUB_SLICE_BYTES: u64 = 2 << 20;
/// A scrub rests this many times as long as it works.
const SCRUB_REST: u32 = 9;

const UNREADABLE_PAUSE: Duration = Duration::from_secs(10);

/// In order of priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Work {
    Fix,
    Resketch,
    Partitions,
    Rebuild,
    Scrub,
}

#[derive(Clone, Copy)]
pub(super) struct Job {
    work: Work,
    family: u32,
    is_wanted: bool,
    pub(super) starts: Instant,
}

pub(super) struct Schedule {
    /// When the bytes read so far will have been paid for.
    paid_until: Instant,
    scrub_rests_until: Instant,
}

impl Schedule {
    pub(super) fn new() -> Self {
        Self {
            paid_until: Instant::now(),
            scrub_rests_until: Instant::now(),
        }
    }

    /// `is_wanted` says whether somebody is waiting for a family. Those go first.
    pub(super) fn next(&self, keeper: &Keeper, is_wanted: impl Fn(&str) -> bool) -> Option<Job> {
        keeper.at.as_ref()?;
        let on_demand = keeper.shared.way.works_on_demand();
        let covered = keeper
            .families
            .values()
            .filter(|family| family.coverage == Coverage::Covered);
        let jobs = covered.filter_map(|family| {
            let (work, is_wanted) = (
                due(keeper, family)?,
                family.urgent || is_wanted(&family.record.name),
            );
            let is_skipped = on_demand && (work == Work::Scrub || !is_wanted);
            // A pass that has begun is finished before the next, so rebuilds queue.
            (!is_skipped).then_some((
                work,
                !is_wanted,
                family.record.pass.is_none(),
                family.reference.id,
            ))
        });
        let (work, is_unwanted, _, family) = jobs.min()?;
        let starts = match work {
            Work::Fix | Work::Resketch => Instant::now(),
            Work::Partitions | Work::Rebuild => self.paid_until,
            Work::Scrub => self.paid_until.max(self.scrub_rests_until),
        };
        Some(Job {
            work,
            family,
            is_wanted: !is_unwanted,
            starts,
        })
    }

    pub(super) fn run(&mut self, keeper: &mut Keeper, job: Job) -> Result<(), Trouble> {
        let (started, rate) = (Instant::now(), keeper.shared.scan_rate());
        let budget = match job.work {
            Work::Resketch => return keeper.resketch_slice(job.family),
            Work::Fix => return keeper.run_slice(job.family, REBUILD_SLICE_BYTES).map(drop),
            Work::Partitions | Work::Rebuild => REBUILD_SLICE_BYTES,
            Work::Scrub => SCRUB_SLICE_BYTES,
        };
        let yields = keeper.shared.way.is_embedded() && !job.is_wanted;
        let mut run = || match job.work {
            Work::Partitions => keeper.run_partitions_slice(job.family, budget.min(rate / 8)),
            _ => keeper.run_slice(job.family, budget.min(rate / 8)),
        };
        let bytes = if yields {
            system::in_background(run)
        } else {
            run()
        }?;
        self.paid_until = started + Duration::from_secs_f64(bytes as f64 / rate as f64);
        self.scrub_rests_until = Instant::now() + started.elapsed() * SCRUB_REST;
        Ok(())
    }
}

fn due(keeper: &Keeper, family: &Family) -> Option<Work> {
    let since_scrub =
        Duration::from_micros(Stamp::now().0.saturating_sub(family.record.scrubbed_at));
    let scrub_is_due = keeper
        .shared
        .config
        .scrub_interval
        .is_some_and(|interval| since_scrub >= interval);
    if family.urgent {
        Some(Work::Fix)
    } else if family.resketch.is_some() {
        Some(Work::Resketch)
    } else if family.has_partition_work() {
        Some(Work::Partitions)
    } else if family.rescan.is_some()
        || family
            .unreadable
            .as_ref()
            .is_some_and(|(_, at)| at.elapsed() < UNREADABLE_PAUSE)
    {
        None
    } else if family
        .record
        .pass
        .as_ref()
        .is_some_and(|pass| pass.rebuild.is_some())
    {
        Some(Work::Rebuild)
    } else {
        (!family.awaits_removal
            && (family.record.pass.is_some() || family.record.drifted || scrub_is_due))
            .then_some(Work::Scrub)
    }
}
