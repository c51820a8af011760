//! Following a database that another process writes.

use std::sync::Arc;

use super::follow::Following;
use super::keeper::Keeper;
use super::logged::Stretch;
use crate::error::Trouble;
use crate::rescans::Cause;
use crate::rocks::database::{Database, Snapshot};
use crate::rocks::files::{self, Change};
use crate::rocks::outside::Secondary;
use crate::rocks::site::Site;

const ATTEMPTS: usize = 100;
/// How far before a sequence number its batch may start.
const BATCH_REACH: u64 = 100_000;

/// Tells one run of the followed program from the next, where the MANIFEST's number does not.
#[derive(PartialEq, Eq)]
pub(super) struct Run(Option<String>);

impl Run {
    pub(super) fn of(site: &Site) -> Self {
        if site.options.opens_start_a_manifest() {
            return Self(None);
        }
        // Each open writes an OPTIONS file, though not only an open does.
        let newest = || files::numbered(&site.path, "OPTIONS-", "").ok()?.pop();
        Self((site.info_log.session()).or_else(|| newest().map(|(number, _)| number.to_string())))
    }
}

/// Brings the secondary instance up to now.
///
/// An instance that catches up across a flush can keep old values in its memtable, where they hide
/// newer ones in the flushed table. So after any flush a new instance is opened, and it is used
/// only if nothing was flushed while it opened.
pub(super) fn advance(
    secondary: &Secondary,
    site: &Site,
    following: &mut Following,
    mut reopen: bool,
) -> Result<Arc<dyn Database>, Trouble> {
    let manifest = following.manifest.number;
    let mut outcome = Err(Trouble::Reopened);
    if !reopen {
        secondary.retire(site, &following.manifest)?;
    }
    for _ in 0..ATTEMPTS {
        following.changes.append(&mut following.unreached);
        reopen |= following.poll()?;
        let reached = following.changes.len();
        outcome = secondary.catch_up(site, &following.manifest, reopen)?;
        let is_new = reopen;
        reopen = following.poll()?;
        let is_unchanged = !is_new && following.changes.is_empty();
        if following.manifest.number != manifest || following.run != Run::of(site) {
            return Err(Trouble::Reopened);
        }
        match outcome {
            Ok(_) if !reopen && !is_unchanged && !secondary.shows(&following.manifest)? => {
                reopen = true
            }
            Ok(_) if !reopen => {
                following.unreached = following.changes.split_off(reached);
                return outcome;
            }
            // A compaction may have removed a file under it.
            Err(_) => reopen = true,
            Ok(_) => {}
        }
    }
    outcome.and(Err(Trouble::Passing(
        "its program flushes faster than it can be opened; give the program larger memtables"
            .into(),
    )))
}

impl Keeper {
    /// A secondary sees a write made without the WAL only once it is flushed, perhaps long after its
    /// sequence number has passed. So a flush that reaches back past the checked part of the WAL
    /// needs the check to reach back too, or else a rescan.
    pub(super) fn check_flushes_were_logged(&mut self, snapshot: &Snapshot) -> Result<(), Trouble> {
        for change in self.following.changes.clone() {
            if let (Change::Listed { family, oldest }, Some(checked)) =
                (change, self.following.logged_after)
                && oldest <= checked
            {
                let stretch = Stretch {
                    after: oldest.saturating_sub(BATCH_REACH),
                    first: oldest,
                    last: checked,
                };
                if stretch.after >= self.following.stale_until
                    && stretch.read(
                        |after, visit| self.logs(snapshot.database()).read_after(after, visit),
                        |_, _, _| Ok(true),
                    )?
                {
                    self.following.logged_after = Some(oldest.saturating_sub(1));
                } else {
                    self.shared.note_log_gap();
                    self.rebuild(family, Cause::UNLOGGED_FLUSH)?;
                }
            }
        }
        Ok(())
    }
}
