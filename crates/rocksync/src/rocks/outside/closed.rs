//! A database that nobody has open: it is read whole, or not at all.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::{Rocks, check_not_in_use, load_options, stated_orders, unreadable, whole};
use crate::OpenError;
use crate::rocks::database::{Database, Opened};
use crate::rocks::files::{self, Manifest, Seal, Survey};
use crate::rocks::options::{Refusal, Way};
use crate::rocks::site::Site;

/// A read-only instance, and what was learnt on the way to it.
pub(super) struct Instance {
    pub(super) database: Arc<dyn Database>,
    pub(super) manifest: Manifest,
    pub(super) survey: Survey,
}

pub(super) fn open(site: &Site) -> Result<Instance, OpenError> {
    let path = &site.path;
    let settings = &site.options.database;
    let mut manifest = Manifest::read(path).map_err(unreadable(path))?;
    let oldest_log = manifest.oldest_live_log(settings.is_on("allow_2pc"));
    let survey = Survey::of(&site.wal, oldest_log).map_err(unreadable(path))?;
    whole::check_logs(site, &manifest, &survey).map_err(unreadable(path))?;
    whole::check_manifest(site, &mut manifest, &survey).map_err(unreadable(path))?;
    if survey.has_rows && settings.is_on("best_efforts_recovery") {
        let refusal = Refusal {
            setting: "best_efforts_recovery",
            reason: "its WAL has rows that its program will drop when it next starts; start that program once".into(),
        };
        return Err(refusal.at(path));
    }

    let (options, families) = load_options(site, &manifest, Way::Read)?;
    // RocksDB skips the logs that only the families which are not opened need.
    let oldest_replayed = (manifest.families.values())
        .filter(|listed| families.iter().any(|own| own.name() == listed.name))
        .map(|listed| listed.log_number)
        .min();
    let replays_last_batch =
        (survey.logs.iter()).any(|log| log.start.is_some() && Some(log.number) >= oldest_replayed);
    let opened = Rocks::open_cf_descriptors_read_only(&options, path, families, false);
    let rocks = stated_orders::checked(site, &manifest, Way::Read, opened)?;
    let (replayed, logged) = (rocks.latest_sequence_number(), survey.replay.reached());
    if replayed < logged && replays_last_batch {
        let stopped_in = survey
            .logs
            .iter()
            .rfind(|log| log.start.is_some_and(|start| start <= replayed + 1));
        let finding = format!(
            "is replayed by RocksDB only up to write {replayed}, though the logs go on to {logged}"
        );
        let file = stopped_in.map_or(&site.wal.0, |log| &log.path);
        return Err(unreadable(path)(files::damaged(file, finding)));
    }
    Ok(Instance {
        database: Opened::still(&Arc::new(rocks), site, None),
        manifest,
        survey,
    })
}

/// The name, length and time of change of each file that a writer would touch.
#[derive(PartialEq, Eq)]
pub(super) struct Traces(Vec<(PathBuf, u64, Option<SystemTime>)>);

impl Traces {
    pub(super) fn of(site: &Site) -> io::Result<Self> {
        let files = [
            files::numbered(&site.path, "MANIFEST-", "")?,
            files::numbered(&site.path, "OPTIONS-", "")?,
            site.wal.live()?,
        ];
        let trace = |(_, path): (u64, PathBuf)| {
            let found = path.metadata()?;
            Ok((path, found.len(), found.modified().ok()))
        };
        files
            .into_iter()
            .flatten()
            .map(trace)
            .collect::<io::Result<_>>()
            .map(Self)
    }
}

/// What a database's files were when it was opened for reading, which takes no lock.
pub(crate) struct Closed(Mutex<(Seal, Traces)>);

impl Closed {
    pub(crate) fn open(site: &Site) -> Result<(Self, Arc<dyn Database>), OpenError> {
        let traces = Traces::of(site).map_err(unreadable(&site.path))?;
        let instance = open(site)?;
        let seal =
            Seal::of_closed(&instance.manifest, &site.wal).map_err(unreadable(&site.path))?;
        Ok((Self(Mutex::new((seal, traces))), instance.database))
    }

    /// Opens the database that has taken the place of the last.
    pub(crate) fn reopen(&self, site: &Site) -> Result<Arc<dyn Database>, OpenError> {
        check_not_in_use(&site.path)?;
        let (closed, database) = Self::open(site)?;
        *self.0.lock() = closed.0.into_inner();
        Ok(database)
    }

    pub(crate) fn seal(&self) -> Seal {
        self.0.lock().0
    }

    pub(crate) fn is_untouched(&self, site: &Site) -> bool {
        Traces::of(site).is_ok_and(|traces| traces == self.0.lock().1)
    }
}
