//! The database's MANIFEST, read as it grows.

use crate::error::Trouble;
use crate::rocks::files::{self, Change, Manifest};
use crate::rocks::site::Site;

pub(crate) struct Tail {
    pub(crate) manifest: Manifest,
    /// What the MANIFEST has said that is not yet allowed for.
    pub(crate) changes: Vec<Change>,
    /// Compactions that came too late for a secondary's last catch-up.
    pub(super) unreached: Vec<Change>,
    run: Option<String>,
}

impl Tail {
    pub(crate) fn new(site: &Site) -> Result<Self, Trouble> {
        Ok(Self {
            manifest: Manifest::read(&site.path).map_err(Trouble::of_database)?,
            changes: Vec::new(),
            unreached: Vec::new(),
            run: run_of(site),
        })
    }

    /// Reads on, and says whether that told of any change.
    pub(crate) fn poll(&mut self) -> Result<bool, Trouble> {
        if self.manifest.is_replaced() {
            return Err(Trouble::Replaced);
        }
        let changes = self.manifest.poll().map_err(Trouble::of_database)?;
        self.changes.extend_from_slice(&changes);
        Ok((changes.iter()).any(|change| !matches!(change, Change::Compacted { .. })))
    }

    pub(super) fn is_of_the_same_run(&self, site: &Site) -> bool {
        self.run == run_of(site)
    }
}

/// Tells one run of the database's program from the next, where the MANIFEST's number does not.
fn run_of(site: &Site) -> Option<String> {
    if site.options.opens_start_a_manifest() {
        return None;
    }
    // Each open writes an OPTIONS file, though not only an open does.
    let newest = || files::numbered(&site.path, "OPTIONS-", "").ok()?.pop();
    (site.info_log.session()).or_else(|| newest().map(|(number, _)| number.to_string()))
}
