//! Moves the ledger from one cut to the next.
//!
//! Every write takes sequence numbers. If the queued writes took all that were used between two
//! cuts, the queue tells the whole story. If not, the WAL may; and if it has a gap, only a rescan can.

mod file_changes;
mod lifecycle;
mod logged;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::file_changes::Removal;
pub(super) use self::lifecycle::Kept;
use super::shared::{Cut, Shared};
use super::state::{Keeper, Point};
use crate::error::Trouble;
use crate::history::FloorTracker;
use crate::hook::Segment;
use crate::report::Cause;
use crate::rocks::database::Snapshot;
use crate::rocks::files::Change;
use crate::rocks::options::Way;
use crate::source::Tail;

/// Tracking the floor lists a directory, so it is not done at every fold.
const FLOOR_INTERVAL: Duration = Duration::from_secs(1);

/// Finds out which keys have changed, and gives them to the state.
pub(super) struct Tracker {
    pub(super) shared: Arc<Shared>,
    pub(super) keeper: Keeper,
    tail: Tail,
    /// Table files whose removal reads may not show yet.
    removals: Vec<Removal>,
    /// Why the ledger cannot be trusted as of its cursor.
    doubt: Option<Cause>,
    /// Where the WAL must be read from, if that is before the cursor.
    log_resumes_after: Option<u64>,
    /// Where the floor rises to once that part of the WAL has been read.
    floor_once_checked: u64,
    /// The WAL cannot be believed up to this sequence number.
    stale_until: u64,
    /// From this sequence number on, every write is known to have been logged.
    logged_after: Option<u64>,
    /// The families whose memtables may hold a write from before that which was not, and the last log of that time.
    unlogged: BTreeMap<u32, u64>,
    /// Whether the ledger stays at its cut until the rebuilds there are done.
    held_back: bool,
    floor: FloorTracker,
    floor_tracked: Option<(Instant, u64)>,
}

impl Tracker {
    fn new(keeper: Keeper) -> Result<Self, Trouble> {
        Ok(Self {
            shared: Arc::clone(&keeper.shared),
            tail: Tail::new(&keeper.shared.attachment.site())?,
            keeper,
            removals: Vec::new(),
            doubt: None,
            log_resumes_after: None,
            floor_once_checked: 0,
            stale_until: 0,
            logged_after: None,
            unlogged: BTreeMap::new(),
            held_back: false,
            floor: FloorTracker::default(),
            floor_tracked: None,
        })
    }

    /// Folds in every write so far, unless a rebuild must finish first.
    pub(super) fn catch_up(&mut self) -> Result<(), Trouble> {
        if !self.shared.attachment.source.keeps_cuts() && self.keeper.is_rebuilding() {
            return Ok(());
        }
        self.take_cut()?;
        // Cuts taken for held views go first. Those that come meanwhile wait for the next turn.
        let mut left = self.shared.hook.queue.sealed_len();
        while left > 0
            && let Some((segment, cut)) = self.shared.hook.queue.pop()
        {
            self.fold(segment, cut)?;
            left -= 1;
        }
        self.keeper.forget_ranges();
        Ok(())
    }

    pub(super) fn take_cut(&mut self) -> Result<(), Trouble> {
        let attachment = &self.shared.attachment;
        attachment.check_site()?;
        let is_first = self.keeper.at.is_none();
        let advanced = (attachment.source).advance(&attachment.site(), &mut self.tail, is_first)?;
        if let Some(database) = advanced {
            attachment.database.replace(database);
        }
        self.shared.cut(None)
    }

    pub(super) fn fold(&mut self, segment: Segment, cut: Cut) -> Result<(), Trouble> {
        let advanced = self.advance(&segment, &cut)?;
        self.shared.hook.recycle(segment);
        if !advanced {
            return Ok(());
        }
        self.keeper.at = Some(Point {
            cut: cut.number,
            taken_at: cut.taken_at,
            journal_settled: cut.journal_settled,
            snapshot: cut.snapshot,
        });
        match cut.hold {
            Some(hold) if !hold.is_abandoned() => self.keeper.serve_hold(hold),
            _ => self.keeper.commit_if_due(),
        }
    }

    /// Says whether the ledger is now at `cut`.
    fn advance(&mut self, segment: &Segment, cut: &Cut) -> Result<bool, Trouble> {
        let sequence = cut.snapshot.rows().sequence();

        let was_rebuilding = self.keeper.at.is_some() && self.keeper.is_rebuilding();
        if self.held_back && was_rebuilding {
            return Ok(false);
        }
        self.held_back = false;
        match self.shared.way {
            Way::Follow => self.check_flushes_were_logged(&cut.snapshot)?,
            _ => self.tail.poll().map(drop)?,
        }
        self.refresh_families(&cut.snapshot)?;
        self.track_floor(sequence);
        let ingested = self.absorb_changes(sequence, Some(cut.snapshot.database()))?;

        let is_sure = self.doubt.is_none() && self.log_resumes_after.is_none();
        let accounted = self.keeper.checkpoint.position.cursor + segment.sequences + ingested;
        let frames = segment.load();
        if let Err(error) = &frames {
            tracing::warn!(%error, "spilled writes cannot be read back; check the state's disk");
        }
        if let Ok(frames) = &frames
            && is_sure
            && !segment.has_unqueued
            && accounted == sequence
        {
            self.keeper.checkpoint.position.high_water = sequence;
            if self.keeper.at.is_none() {
                self.keeper.replay_journal(cut)?;
            }
            self.keeper.fold_queued(frames, &cut.snapshot)?;
            self.reach(&cut.snapshot);
            return Ok(true);
        }

        let is_hooked = self.shared.way == Way::Hook && self.keeper.at.is_some();
        let was_bypassed = is_hooked && !segment.has_unqueued && accounted < sequence;
        if was_bypassed {
            self.shared.report.count_bypassed(sequence - accounted);
        }

        // What the WAL gives is thrown away at a gap, so nothing else may be pending with it.
        if self.keeper.at.is_some() && self.keeper.pending.len > 0 {
            self.keeper.commit()?;
        }
        self.keeper.checkpoint.position.high_water = sequence;
        let commits = self.keeper.checkpoint.commits;
        if self.doubt.is_none() && self.fold_logged(cut)? {
            return Ok(true);
        }
        // Starting again at each gap could go on for ever, so a rebuild first gives its view at the old cut.
        if was_rebuilding
            && self.keeper.checkpoint.commits == commits
            && !self.keeper.keeps_stamps()
        {
            self.held_back = true;
            return Ok(false);
        }
        let gap = match frames {
            _ if was_bypassed => Cause::BYPASS,
            Err(_) => Cause::SPILL,
            Ok(_) => Cause::WAL_GAP,
        };
        self.start_over(cut, gap).map(|()| true)
    }

    fn start_over(&mut self, cut: &Cut, gap: Cause) -> Result<(), Trouble> {
        let doubt = self.doubt.take();
        if doubt.is_none() {
            self.shared.report.note_log_gap();
        }
        self.keeper.rebuild_all(doubt.unwrap_or(gap))?;
        self.keeper
            .families
            .values_mut()
            .for_each(|family| family.followed_since = cut.number);
        self.keeper.replay_journal(cut)?;
        (self.log_resumes_after, self.logged_after) = (None, None);
        self.reach(&cut.snapshot);
        self.keeper.commit_at(&cut.snapshot).map(drop)
    }

    fn refresh_families(&mut self, snapshot: &Snapshot) -> Result<(), Trouble> {
        let keeper = &mut self.keeper;
        (keeper.families).refresh(
            &mut keeper.checkpoint,
            &self.tail.manifest,
            snapshot,
            self.doubt,
        )
    }

    /// Moves the cursor to `snapshot`, with the next commit.
    pub(super) fn reach(&mut self, snapshot: &Snapshot) {
        if self.shared.way == Way::Follow && self.logged_after.is_none() {
            self.look_for_unlogged_writes(snapshot);
        }
        let position = &mut self.keeper.checkpoint.position;
        position.cursor = snapshot.rows().sequence();
        self.logged_after.get_or_insert(position.cursor);
        position.floor = position
            .floor
            .max(std::mem::take(&mut self.floor_once_checked));
    }

    fn track_floor(&mut self, sequence: u64) {
        let flushed = self
            .tail
            .changes
            .iter()
            .any(|change| matches!(change, Change::Listed { .. }));
        let is_due = self
            .floor_tracked
            .is_none_or(|(at, last)| last != sequence && at.elapsed() >= FLOOR_INTERVAL);
        if flushed || is_due {
            self.floor_tracked = Some((Instant::now(), sequence));
            let position = &mut self.keeper.checkpoint.position;
            // Recovery reads the WAL from the floor, so it may not pass the cursor.
            let floor = self
                .floor
                .observe(&self.shared.attachment.site().wal, sequence)
                .map(|floor| floor.min(position.cursor));
            position.floor = position.floor.max(floor.unwrap_or(0));
        }
    }
}
