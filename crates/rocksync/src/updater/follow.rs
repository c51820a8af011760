//! Moves the ledger from one cut to the next.
//!
//! Every write takes sequence numbers. If the queued writes took all that were used between two
//! cuts, the queue tells the whole story. If not, the WAL may; and if it has a gap, only a rescan can.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::family::{Coverage, Family};
use super::file_changes::Removal;
use super::keeper::{Keeper, Point};
use super::secondary::Run;
use crate::error::Trouble;
use crate::history::FloorTracker;
use crate::hook::Segment;
use crate::rescans::Cause;
use crate::rocks::database::Snapshot;
use crate::rocks::files::{Change, Manifest};
use crate::shared::{Cut, Mode, Shared};

/// Tracking the floor lists a directory, so it is not done at every fold.
const FLOOR_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Following {
    pub(super) manifest: Manifest,
    /// What the MANIFEST has said that is not yet allowed for.
    pub(super) changes: Vec<Change>,
    /// Compactions that came too late for the secondary's last catch-up.
    pub(super) unreached: Vec<Change>,
    /// Table files whose removal reads may not show yet.
    pub(super) removals: Vec<Removal>,
    /// The followed program's run, as its info log and its OPTIONS file name it.
    pub(super) run: Run,
    /// Why the ledger cannot be trusted as of its cursor.
    pub(super) doubt: Option<Cause>,
    /// Where the WAL must be read from, if that is before the cursor.
    pub(super) log_resumes_after: Option<u64>,
    /// Where the floor rises to once that part of the WAL has been read.
    pub(super) floor_once_checked: u64,
    /// Where the kept logs are that belong to the database's history.
    pub(super) kept_sessions: Vec<PathBuf>,
    /// The WAL cannot be believed up to this sequence number.
    pub(super) stale_until: u64,
    /// From this sequence number on, every write is known to have been logged.
    pub(super) logged_after: Option<u64>,
    /// Whether the ledger stays at its cut until the rebuilds there are done.
    held_back: bool,
    floor: FloorTracker,
    floor_tracked: Option<(Instant, u64)>,
}

impl Following {
    pub(super) fn new(shared: &Shared) -> Result<Self, Trouble> {
        Ok(Self {
            manifest: Manifest::read(&shared.path).map_err(Trouble::of_database)?,
            changes: Vec::new(),
            unreached: Vec::new(),
            removals: Vec::new(),
            run: Run::of(&shared.site()),
            doubt: None,
            log_resumes_after: None,
            floor_once_checked: 0,
            kept_sessions: Vec::new(),
            stale_until: 0,
            logged_after: None,
            held_back: false,
            floor: FloorTracker::default(),
            floor_tracked: None,
        })
    }

    /// Reads on in the MANIFEST, and says whether it told of any change.
    pub(super) fn poll(&mut self) -> Result<bool, Trouble> {
        if self.manifest.is_replaced() {
            return Err(Trouble::Replaced);
        }
        let changes = self.manifest.poll().map_err(Trouble::of_database)?;
        self.changes.extend(&changes);
        Ok((changes.iter()).any(|change| !matches!(change, Change::Compacted { .. })))
    }
}

impl Keeper {
    /// Folds in every write so far, unless a rebuild must finish first.
    pub(super) fn catch_up(&mut self) -> Result<(), Trouble> {
        if matches!(self.shared.mode, Mode::Secondary(_)) && self.is_rebuilding() {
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
        self.forget_ranges();
        Ok(())
    }

    pub(super) fn take_cut(&mut self) -> Result<(), Trouble> {
        self.shared.check_site()?;
        if let Mode::Secondary(secondary) = &self.shared.mode {
            let site = self.shared.site();
            let database = super::secondary::advance(
                secondary,
                &site,
                &mut self.following,
                self.at.is_none(),
            )?;
            self.shared.database.replace(database);
        }
        self.shared.cut(None)
    }

    pub(super) fn is_rebuilding(&self) -> bool {
        self.families.values().any(Family::is_rebuilding)
    }

    pub(super) fn fold(&mut self, segment: Segment, cut: Cut) -> Result<(), Trouble> {
        let advanced = self.advance(&segment, &cut)?;
        self.shared.hook.recycle(segment);
        if advanced {
            self.at = Some(Point {
                cut: cut.number,
                taken_at: cut.taken_at,
                journal_settled: cut.journal_settled,
                snapshot: cut.snapshot,
            });
            self.commit_if_due()?;
        }
        match cut.hold {
            Some(hold) if advanced => self.serve_hold(hold),
            _ => Ok(()),
        }
    }

    /// Says whether the ledger is now at `cut`.
    fn advance(&mut self, segment: &Segment, cut: &Cut) -> Result<bool, Trouble> {
        let sequence = cut.snapshot.rows().sequence();

        let was_rebuilding = self.at.is_some() && self.is_rebuilding();
        if self.following.held_back && was_rebuilding {
            return Ok(false);
        }
        self.following.held_back = false;
        match self.shared.mode {
            Mode::Secondary(_) => self.check_flushes_were_logged(&cut.snapshot)?,
            _ => self.following.poll().map(drop)?,
        }
        self.refresh_families(&cut.snapshot)?;
        self.track_floor(sequence);
        let ingested = self.absorb_changes(sequence, Some(cut.snapshot.database()))?;

        let is_sure = self.following.doubt.is_none() && self.following.log_resumes_after.is_none();
        let accounted = self.checkpoint.position.cursor + segment.sequences + ingested;
        let frames = segment.load();
        if let Err(error) = &frames {
            tracing::warn!(%error, "spilled writes cannot be read back; check the state's disk");
        }
        if let Ok(frames) = &frames
            && is_sure
            && !segment.has_unqueued
            && accounted == sequence
        {
            self.checkpoint.position.high_water = sequence;
            if self.at.is_none() {
                self.replay_journal(cut)?;
            }
            self.fold_queued(frames, &cut.snapshot)?;
            self.reach(&cut.snapshot);
            return Ok(true);
        }

        let is_hooked = matches!(self.shared.mode, Mode::Hook) && self.at.is_some();
        let was_bypassed = is_hooked && !segment.has_unqueued && accounted < sequence;
        if was_bypassed {
            (self.shared.rescans).count_bypassed(sequence - accounted, &self.shared.gauges);
        }

        // What the WAL gives is thrown away at a gap, so nothing else may be pending with it.
        if self.at.is_some() && self.pending.len > 0 {
            self.commit()?;
        }
        self.checkpoint.position.high_water = sequence;
        let commits = self.checkpoint.commits;
        if self.following.doubt.is_none() && self.fold_logged(cut)? {
            return Ok(true);
        }
        // Starting again at each gap could go on for ever, so a rebuild first gives its view at the old cut.
        if was_rebuilding && self.checkpoint.commits == commits && !self.keeps_stamps() {
            self.following.held_back = true;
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
        let doubt = self.following.doubt.take();
        if doubt.is_none() {
            self.shared.note_log_gap();
        }
        self.rebuild_all(doubt.unwrap_or(gap))?;
        self.families
            .values_mut()
            .for_each(|family| family.followed_since = cut.number);
        self.replay_journal(cut)?;
        (
            self.following.log_resumes_after,
            self.following.logged_after,
        ) = (None, None);
        self.reach(&cut.snapshot);
        self.commit_at(&cut.snapshot).map(drop)
    }

    /// Moves the cursor to `snapshot`, with the next commit.
    pub(super) fn reach(&mut self, snapshot: &Snapshot) {
        let position = &mut self.checkpoint.position;
        position.cursor = snapshot.rows().sequence();
        self.following.logged_after.get_or_insert(position.cursor);
        position.floor = position
            .floor
            .max(std::mem::take(&mut self.following.floor_once_checked));
    }

    fn track_floor(&mut self, sequence: u64) {
        let following = &mut self.following;
        let flushed = following
            .changes
            .iter()
            .any(|change| matches!(change, Change::Listed { .. }));
        let is_due = following
            .floor_tracked
            .is_none_or(|(at, last)| last != sequence && at.elapsed() >= FLOOR_INTERVAL);
        if flushed || is_due {
            following.floor_tracked = Some((Instant::now(), sequence));
            let position = &mut self.checkpoint.position;
            // Recovery reads the WAL from the floor, so it may not pass the cursor.
            let floor = following
                .floor
                .observe(&self.shared.site().wal, sequence)
                .map(|floor| floor.min(position.cursor));
            position.floor = position.floor.max(floor.unwrap_or(0));
        }
    }

    /// Whether writes to this family are to be folded in. One whose rules are not known is marked for its service to rebuild.
    #[inline]
    pub(super) fn takes_writes(&mut self, id: u32) -> Result<bool, Trouble> {
        let Some(family) = self.families.get(&id) else {
            return Ok(false);
        };
        let coverage = family.coverage;
        if coverage == Coverage::Barred {
            self.rebuild(id, Cause::AWAY)?;
        }
        Ok(coverage == Coverage::Covered)
    }
}
