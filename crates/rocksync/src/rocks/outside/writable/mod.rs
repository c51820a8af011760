//! A stopped database that takes repairs.
//!
//! RocksDB never gets it for writing, since it would flush and compact the program's rows under
//! options that we rebuilt from a file. Repairs go into a log of their own, which the program
//! replays like any other, and from there into table files that hold nothing else.

mod catalog;
mod logged_keys;
mod repair_log;
mod spill;
mod tables;
mod writer;

use std::fs::File;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rocksync_protocol::Error;

pub(super) use self::repair_log::RepairLog;
use self::writer::Writer;
use super::closed::{self, Traces};
use super::unreadable;
use crate::OpenError;
use crate::error::Trouble;
use crate::rocks::database::{
    BoxedReader, Database, Erase, FamilyRef, KeyVisitor, Reader, RowVisitor, RowWrite, Snapshot,
    ValueVisitor, Written,
};
use crate::rocks::files::{self, Logs, Manifest, OptionsFile, Owner, Seal};
use crate::rocks::options::Refusal;
use crate::rocks::plan::Plan;
use crate::rocks::site::Site;

const MAX_NAME_LEN: usize = 1024;

pub(crate) struct Writable {
    site: Arc<Site>,
    state: Mutex<State>,
    _lock: File,
}

struct State {
    writer: Writer,
    /// The newest read-only instance.
    instance: Arc<dyn Database>,
    /// Whether anything has been written since it was opened.
    is_stale: bool,
    /// The files as our last write left them.
    traces: Option<Traces>,
}

impl Writable {
    /// Also gives what the files were.
    pub(crate) fn open(plan: &Plan) -> Result<(Self, Seal), OpenError> {
        let site = &plan.site;
        let path = &site.path;
        let unknown = site
            .options
            .names_unknown()
            .filter(|_| !plan.config.allows_unknown_options);
        let unknown = unknown.map(|finding| Refusal {
            setting: "an unknown option",
            reason: format!(
                "{finding}; if none of them changes how its program reads the WAL, repair with \
                 --allow-unknown-options (Config::allow_unknown_options)"
            ),
        });
        if let Some(refusal) = site.wal_doubt.clone().or(unknown) {
            return Err(refusal.at(path));
        }

        let owner = Owner::of(path).map_err(OpenError::io(path))?;
        let lock_path = path.join("LOCK");
        // A checkpoint has none.
        if !lock_path.exists() {
            let created = owner
                .create(lock_path.clone())
                .and_then(files::NewFile::install);
            created.map_err(OpenError::io(&lock_path))?;
        }
        let lock = files::hold_lock(path).map_err(OpenError::io(&lock_path))?;
        let lock = lock.ok_or_else(|| OpenError::InUse { path: path.clone() })?;

        let instance = closed::open(site)?;
        let found = Seal::of_closed(&instance.manifest, &site.wal).map_err(unreadable(path))?;
        let sequence = (instance.database.sequence()).max(instance.survey.replay.reached());
        let writer = Writer::new(plan, owner, instance.manifest, instance.survey, sequence)?;
        let writable = Self {
            site: Arc::clone(site),
            state: Mutex::new(State {
                writer,
                instance: instance.database,
                is_stale: false,
                traces: Traces::of(site).ok(),
            }),
            _lock: lock,
        };
        Ok((writable, found))
    }

    /// Creates a family with the default one's options, but for how `model` orders and merges rows.
    pub(crate) fn create_family(
        &self,
        name: &str,
        model: Option<&OptionsFile>,
    ) -> Result<(), Error> {
        let failed = |cause: &dyn std::fmt::Display| {
            Error::Store(format!("cannot create family {name:?}: {cause}"))
        };
        if !(1..=MAX_NAME_LEN).contains(&name.len()) || name.contains(char::is_control) {
            return Err(failed(
                &"its name is empty, too long or not printable; create it with the database's own program",
            ));
        }
        let mut state = self.state.lock();
        state.is_stale = true;
        let outcome = state.writer.create_family(name, model);
        state.traces = Traces::of(&self.site).ok();
        outcome.map_err(|error| failed(&error))
    }

    /// The lock keeps its program out, but not a backup that is restored over its files.
    pub(crate) fn is_untouched(&self) -> bool {
        let state = self.state.lock();
        state.traces.is_some() && state.traces == Traces::of(&self.site).ok()
    }

    /// Makes every repair outlive a power cut, and gives what the files now are.
    pub(crate) fn settle(&self) -> Result<Seal, Trouble> {
        let mut state = self.state.lock();
        let was_untouched = state.traces.is_some() && state.traces == Traces::of(&self.site).ok();
        let settled = (state.writer.settle(was_untouched))
            .and_then(|()| Seal::of_closed(&Manifest::read(&self.site.path)?, &self.site.wal));
        if was_untouched {
            state.traces = Traces::of(&self.site).ok();
        }
        settled.map_err(Trouble::of_database)
    }

    /// A reader of every repair so far.
    fn current(&self) -> Result<Arc<Snapshot>, Trouble> {
        let mut state = self.state.lock();
        if state.is_stale {
            state.instance = closed::open(&self.site)?.database;
            state.is_stale = false;
        }
        Snapshot::take(Arc::clone(&state.instance))
    }
}

impl Drop for Writable {
    fn drop(&mut self) {
        if let Err(error) = self.state.get_mut().writer.sync() {
            tracing::error!(%error, "a power cut now could undo the last repairs; check the database's disk");
        }
    }
}

impl Database for Writable {
    fn sequence(&self) -> u64 {
        self.state.lock().writer.sequence()
    }

    fn has(&self, family: &FamilyRef) -> bool {
        let state = self.state.lock();
        state.instance.has(family) || state.writer.has_created(family.id)
    }

    fn reader(&self) -> Result<BoxedReader<'_>, Trouble> {
        let reader = LateReader {
            database: self,
            sequence: self.sequence(),
            snapshot: OnceLock::new(),
        };
        if !self.state.lock().is_stale {
            reader.settle()?;
        }
        Ok(Box::new(reader))
    }

    fn logs(&self) -> Logs {
        Logs::of(&self.site.wal)
    }

    /// A stale instance will do: it is as new as the repair's view, and a row that has been
    /// written since that view is not repaired.
    fn erasures(&self, family: &FamilyRef, keys: &[&[u8]]) -> Result<Vec<Erase>, Trouble> {
        let instance = Arc::clone(&self.state.lock().instance);
        instance.erasures(family, keys)
    }

    fn write_rows(&self, family: &FamilyRef, rows: &[RowWrite<'_>]) -> Vec<Written> {
        let mut state = self.state.lock();
        state.is_stale = true;
        let before = state.writer.sequence();
        let outcome = state.writer.write(family.id, rows);
        state.traces = Traces::of(&self.site).ok();
        let mut written = Written::all(rows, outcome.map_err(|error| error.to_string()));
        // New table files take sequence numbers too.
        let for_rows: u64 = written.iter().map(|row| u64::from(row.sequences)).sum();
        if let Some(first) = written.first_mut() {
            first.sequences += (state.writer.sequence() - before).saturating_sub(for_rows) as u32;
        }
        written
    }
}

/// Opens an instance only when it is first read from, which most cuts between repairs never are.
struct LateReader<'a> {
    database: &'a Writable,
    sequence: u64,
    snapshot: OnceLock<Arc<Snapshot>>,
}

impl LateReader<'_> {
    fn rows(&self) -> Result<&dyn Reader, Trouble> {
        if let Some(snapshot) = self.snapshot.get() {
            return Ok(snapshot.rows());
        }
        let snapshot = self.database.current()?;
        Ok(self.snapshot.get_or_init(|| snapshot).rows())
    }
}

impl Reader for LateReader<'_> {
    fn sequence(&self) -> u64 {
        self.sequence
    }

    fn settle(&self) -> Result<(), Trouble> {
        self.rows().map(drop)
    }

    fn read(
        &self,
        family: &FamilyRef,
        keys: &[&[u8]],
        visit: ValueVisitor<'_>,
    ) -> Result<(), Trouble> {
        self.rows()?.read(family, keys, visit)
    }

    fn scan(
        &self,
        family: &FamilyRef,
        from: Option<&[u8]>,
        visit: RowVisitor<'_>,
    ) -> Result<(), Trouble> {
        self.rows()?.scan(family, from, visit)
    }

    fn keys(
        &self,
        family: &FamilyRef,
        from: &[u8],
        until: &[u8],
        visit: KeyVisitor<'_>,
    ) -> Result<(), Trouble> {
        self.rows()?.keys(family, from, until, visit)
    }
}
