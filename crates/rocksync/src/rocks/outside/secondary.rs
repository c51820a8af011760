//! A secondary instance, which reads the tables of a database that another process writes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::mirror::Mirror;
use super::{Rocks, load_options, stated_orders, unreadable};
use crate::OpenError;
use crate::error::Trouble;
#[allow(unused_imports)]
use crate::rocks::compat::OptionsBefore25 as _;
use crate::rocks::database::{Database, Opened};
use crate::rocks::files::{ListedFamily, Manifest};
use crate::rocks::options::Way;
use crate::rocks::site::Site;

/// An open fails if the primary removes a file under it.
const OPEN_ATTEMPTS: usize = 20;
/// A secondary instance that falls short this often running has not just lost a race.
const SHORTFALLS_TO_GIVE_UP: usize = 3;

pub(crate) struct Secondary {
    own_dir: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    instance: Option<Arc<Rocks>>,
    mirror: Option<Mirror>,
    /// How many secondary instances running have had other tables than the MANIFEST lists.
    shortfalls: usize,
    /// How far the MANIFEST and the copied logs went at the last catch-up.
    reached: (u64, u64),
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Secondary,
    /// It cannot catch up, and is opened again at each change. But unlike a secondary it finds tables
    /// under the later `db_paths`, and does not miss a blob file that was deleted before an older one.
    ReadOnly,
}

impl State {
    fn kind(&self) -> Kind {
        match self.shortfalls < SHORTFALLS_TO_GIVE_UP {
            true => Kind::Secondary,
            false => Kind::ReadOnly,
        }
    }
}

impl Secondary {
    pub(crate) fn new(state_dir: &Path) -> Self {
        Self {
            own_dir: state_dir.join("rocksync-secondary"),
            state: Mutex::default(),
        }
    }

    /// Shows that the database can be followed. The instance reads no log, since the directory for
    /// their copies is ours only once the state is locked.
    pub(crate) fn open_first(&self, site: &Site) -> Result<Arc<dyn Database>, OpenError> {
        let open = || {
            let manifest = Manifest::read(&site.path).map_err(unreadable(&site.path))?;
            let rocks = self.open(site, &manifest, &self.own_dir, Kind::Secondary)?;
            Ok(Opened::still(&rocks, site, None))
        };
        (1..OPEN_ATTEMPTS).fold(open(), |opened, _| opened.or_else(|_| open()))
    }

    fn open(
        &self,
        site: &Site,
        manifest: &Manifest,
        wal: &Path,
        kind: Kind,
    ) -> Result<Arc<Rocks>, OpenError> {
        let (mut options, families) = load_options(site, manifest, Way::Follow)?;
        options.set_wal_dir(wal);
        // Open files stay readable after the primary has removed them.
        options.set_max_open_files(-1);
        options.set_db_log_dir(&self.own_dir);
        options.set_keep_log_file_num(1);
        options.set_log_level(rocksdb::LogLevel::Warn);
        // Otherwise a read-only open tries to clear the MANIFEST's list of logs, and crashes.
        options.set_track_and_verify_wals_in_manifest(kind == Kind::ReadOnly);
        let path = &site.path;
        let opened = match kind {
            Kind::Secondary => {
                Rocks::open_cf_descriptors_as_secondary(&options, path, &self.own_dir, families)
            }
            Kind::ReadOnly => Rocks::open_cf_descriptors_read_only(&options, path, families, false),
        };
        stated_orders::checked(site, manifest, Way::Follow, opened).map(Arc::new)
    }

    /// Copies the logs' new records, and catches up with the primary, as a new instance if `reopen`.
    /// The outer error will not pass by trying again.
    pub(crate) fn catch_up(
        &self,
        site: &Site,
        manifest: &Manifest,
        reopen: bool,
    ) -> Result<Result<Arc<dyn Database>, Trouble>, Trouble> {
        let state = &mut *self.state.lock();
        let kind = state.kind();
        let cannot_copy = |error| {
            Trouble::from(match unreadable(&site.path)(error) {
                OpenError::NotADatabase { reason, .. } => {
                    OpenError::io(&self.own_dir)(std::io::Error::other(reason))
                }
                error => error,
            })
        };
        let mirror = match &mut state.mirror {
            Some(mirror) if mirror.is_replaced() => return Err(Trouble::Replaced),
            Some(mirror) => mirror,
            none => none.insert(Mirror::new(self.own_dir.join("wal")).map_err(cannot_copy)?),
        };
        mirror
            .refresh(&site.wal, oldest_log(site, manifest))
            .map_err(cannot_copy)?;
        if kind == Kind::ReadOnly {
            mirror.pad().map_err(cannot_copy)?;
        }
        let reached = (manifest.len, mirror.records);
        let has_moved = std::mem::replace(&mut state.reached, reached) != reached;
        let reopen = reopen || (kind == Kind::ReadOnly && has_moved);
        let rocks = match state.instance.take().filter(|_| !reopen) {
            Some(rocks) if kind == Kind::ReadOnly => Ok(rocks),
            Some(rocks) => (rocks.try_catch_up_with_primary())
                .map(|()| rocks)
                .map_err(Trouble::of_database),
            None => self
                .open(site, manifest, &mirror.dir.0, kind)
                .map_err(Trouble::from),
        };
        Ok(rocks
            .map(|rocks| Opened::still(state.instance.insert(rocks), site, Some(mirror.copies()))))
    }

    /// Whether the instance has each family as `manifest` had it during its last poll. A secondary that
    /// misses a file silently keeps an older state of its family, which may be an empty one.
    pub(crate) fn shows(&self, manifest: &Manifest) -> Result<bool, Trouble> {
        let state = &mut *self.state.lock();
        let Some(rocks) = &state.instance else {
            return Ok(false);
        };
        let tables = rocks.live_files().map_err(Trouble::of_database)?;
        let is_shown = |family: &ListedFamily| {
            let own = tables
                .iter()
                .filter(|table| table.column_family_name == family.name);
            let numbers = own.filter_map(|table| {
                table
                    .name
                    .strip_prefix('/')?
                    .strip_suffix(".sst")?
                    .parse()
                    .ok()
            });
            !family.is_text
                || rocks.cf_handle(&family.name).is_none()
                || family.has_just_had(numbers)
        };
        let shows = manifest.families.values().all(is_shown);
        if state.kind() == Kind::Secondary {
            state.shortfalls = if shows { 0 } else { state.shortfalls + 1 };
        }
        Ok(shows)
    }

    /// Drops the copies of the logs that `manifest` no longer needs, once they have been folded in.
    pub(crate) fn retire(&self, site: &Site, manifest: &Manifest) -> Result<(), Trouble> {
        let retire = |mirror: &mut Mirror| mirror.retire(oldest_log(site, manifest));
        let retired = self.state.lock().mirror.as_mut().map_or(Ok(()), retire);
        Ok(retired.map_err(OpenError::io(&self.own_dir))?)
    }

    pub(crate) fn close(&self) {
        *self.state.lock() = State::default();
    }
}

fn oldest_log(site: &Site, manifest: &Manifest) -> u64 {
    manifest.oldest_live_log(site.options.database.is_on("allow_2pc"))
}
