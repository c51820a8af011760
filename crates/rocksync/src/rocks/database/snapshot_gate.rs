//! Takes snapshots only while RocksDB can. Once any family has `inplace_update_support` it gives
//! null ones, and the `rocksdb` crate follows the pointer.
//!
//! A family is in the MANIFEST before it has that effect. So a snapshot is sound if, after it was
//! taken, the MANIFEST shows no family whose options have not been judged.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::error::Trouble;
use crate::rocks::files::{Change, Manifest, OptionsFile};
use crate::rocks::options::Way;

/// RocksDB writes the OPTIONS file just after it has created a family.
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct SnapshotGate {
    db: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    manifest: Option<Manifest>,
    is_judged: bool,
    waiting_since: Option<Instant>,
}

impl SnapshotGate {
    pub(super) fn new(db: &Path) -> Self {
        Self {
            db: db.to_owned(),
            state: Mutex::default(),
        }
    }

    /// Gives a result of `take` that may be used.
    pub(super) fn pass<T>(&self, take: impl Fn() -> T) -> Result<T, Trouble> {
        let mut state = self.state.lock();
        loop {
            let taken = state.is_judged.then(&take);
            let manifest = state.poll(&self.db).map_err(Trouble::of_database)?;
            if let (Some(taken), true) = (taken, state.is_judged) {
                state.manifest = Some(manifest);
                return Ok(taken);
            }
            let options = OptionsFile::newest(&self.db).map_err(Trouble::of_database)?;
            let unlisted = (manifest.family_names())
                .find(|name| options.traits(name, Way::Hook).is_none())
                .cloned();
            state.manifest = Some(manifest);
            if let Some(refusal) = options.refusal(Way::Hook) {
                return Err(refusal.at(&self.db).into());
            }
            state.is_judged = unlisted.is_none();
            let Some(name) = unlisted else {
                state.waiting_since = None;
                continue;
            };
            if state
                .waiting_since
                .get_or_insert_with(Instant::now)
                .elapsed()
                > PATIENCE
            {
                return Err(Trouble::Passing(format!(
                    "the OPTIONS file says nothing of family {name:?}; check the database's disk, and reopen it"
                )));
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl State {
    /// Takes the MANIFEST out, read to its end. After an error, all starts afresh.
    fn poll(&mut self, db: &Path) -> std::io::Result<Manifest> {
        let was_judged = std::mem::take(&mut self.is_judged);
        let Some(mut manifest) = self.manifest.take() else {
            return Manifest::read(db);
        };
        self.is_judged = !manifest.poll()?.contains(&Change::Families) && was_judged;
        Ok(manifest)
    }
}
