//! Following a database that another process writes.

use std::sync::Arc;

use super::{Renewed, Source, Tail, Visit};
use crate::error::Trouble;
use crate::rocks::database::Database;
use crate::rocks::outside::Secondary;
use crate::rocks::site::Site;

const ATTEMPTS: usize = 100;

impl Source for Secondary {
    fn revisit(&self, _: &Site, visit: Visit<'_>) -> Result<Renewed, Trouble> {
        self.close();
        Ok(Renewed {
            site: Some(visit()?),
            database: None,
        })
    }

    fn advance(
        &self,
        site: &Site,
        tail: &mut Tail,
        is_first: bool,
    ) -> Result<Option<Arc<dyn Database>>, Trouble> {
        advance(self, site, tail, is_first).map(Some)
    }

    fn keeps_cuts(&self) -> bool {
        false
    }

    fn close(&self) {
        Secondary::close(self);
    }
}

/// Brings the secondary instance up to now.
///
/// An instance that catches up across a flush can keep old values in its memtable, where they hide
/// newer ones in the flushed table. So after any flush a new instance is opened, and it is used
/// only if nothing was flushed while it opened.
fn advance(
    secondary: &Secondary,
    site: &Site,
    tail: &mut Tail,
    mut reopen: bool,
) -> Result<Arc<dyn Database>, Trouble> {
    let manifest = tail.manifest.number;
    let mut outcome = Err(Trouble::Reopened);
    if !reopen {
        secondary.retire(site, &tail.manifest)?;
    }
    for _ in 0..ATTEMPTS {
        tail.changes.append(&mut tail.unreached);
        reopen |= tail.poll()?;
        let reached = tail.changes.len();
        outcome = secondary.catch_up(site, &tail.manifest, reopen)?;
        let is_new = reopen;
        reopen = tail.poll()?;
        let is_unchanged = !is_new && tail.changes.is_empty();
        if tail.manifest.number != manifest || !tail.is_of_the_same_run(site) {
            return Err(Trouble::Reopened);
        }
        match outcome {
            Ok(_) if !reopen && !is_unchanged && !secondary.shows(&tail.manifest)? => reopen = true,
            Ok(_) if !reopen => {
                tail.unreached = tail.changes.split_off(reached);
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
