//! A database opened for repair.
//!
//! RocksDB writes an OPTIONS file at each open and each new family, with names that stop an older
//! program which loads it. So the program's own text is put back each time.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rocksdb::{ColumnFamilyDescriptor, Options};
use rocksync_protocol::Error;

use super::{Rocks, cannot_open, load_options_from};
use crate::OpenError;
use crate::files::OptionsFile;
use crate::plugin::Plan;

const MAX_NAME_LEN: usize = 1024;

pub(crate) struct Writable {
    pub(super) rocks: Arc<Rocks>,
    path: PathBuf,
    /// Holds the program's text until it is back in place, in case of a crash.
    saved: PathBuf,
    options: Mutex<OptionsFile>,
}

impl Writable {
    pub(super) fn open(plan: &Plan) -> Result<Self, OpenError> {
        let (path, saved) = (&plan.path, plan.state_dir.join("rocksync-saved-options"));
        let left_by_a_crash = fs::read_to_string(&saved)
            .ok()
            .map(|text| OptionsFile::parse(path, saved.clone(), text));
        // If the newest file is of the program's own release, the program has run since.
        let own = left_by_a_crash
            .filter(|own| own.release() != plan.options.release())
            .filter(|own| own.family_names().eq(plan.options.family_names()))
            .unwrap_or_else(|| plan.options.clone());

        crate::state::create_dir(&plan.state_dir).map_err(OpenError::io(&plan.state_dir))?;
        let (loaded, families) = load_unfiltered(plan)?;
        let rocks = keeping_options(path, &saved, &own, || {
            Rocks::open_cf_descriptors(&loaded, path, families)
        })?;
        Ok(Self {
            rocks: Arc::new(rocks),
            path: path.clone(),
            saved,
            options: Mutex::new(own),
        })
    }

    /// Creates a family whose files are in the default family's format.
    pub(crate) fn create_family(&self, name: &str) -> Result<(), Error> {
        let failed = |cause: &dyn std::fmt::Display| {
            Error::Store(format!("cannot create family {name:?}: {cause}"))
        };
        if !(1..=MAX_NAME_LEN).contains(&name.len())
            || name.chars().any(|c| c.is_control() || "\"\\#".contains(c))
        {
            return Err(failed(
                &"an OPTIONS file cannot hold its name; create it with the database's own program",
            ));
        }
        let mut own = self.options.lock();
        if self.rocks.cf_handle(name).is_none() {
            let options = Options::default()
                .get_options_from_string(own.default_file_format())
                .map_err(|error| failed(&error))?;
            let extended = own.with_family(name);
            keeping_options(&self.path, &self.saved, &extended, || {
                self.rocks.create_cf(name, &options)
            })
            .map_err(|error| failed(&error))?;
            *own = extended;
        }
        Ok(())
    }
}

/// The program's options, less its compaction filters: the ledger would not hear of a row that one dropped.
fn load_unfiltered(plan: &Plan) -> Result<(Options, Vec<ColumnFamilyDescriptor>), OpenError> {
    // RocksDB loads options only from a directory, in a file with a name of this form.
    let dir = plan.state_dir.join("rocksync-options");
    let text = plan.options.without_compaction_filters();
    fs::create_dir_all(&dir)
        .and_then(|()| fs::write(dir.join("OPTIONS-000001"), text))
        .map_err(OpenError::io(&dir))?;
    let loaded = load_options_from(&plan.path, &dir);
    fs::remove_dir_all(&dir).map_err(OpenError::io(&dir))?;
    loaded
}

/// Runs `action`, and if it succeeds makes `own` the newest OPTIONS file.
fn keeping_options<T>(
    db: &Path,
    saved: &Path,
    own: &OptionsFile,
    action: impl FnOnce() -> Result<T, rocksdb::Error>,
) -> Result<T, OpenError> {
    replace(saved, &own.text).map_err(OpenError::io(saved))?;
    let outcome = action().map_err(cannot_open(db));
    if outcome.is_ok() {
        let newest = OptionsFile::newest(db)?.path;
        replace(&newest, &own.text).map_err(OpenError::io(&newest))?;
    }
    fs::remove_file(saved).map_err(OpenError::io(saved))?;
    outcome
}

/// Replaces a file's content at once. The temporary name is one that RocksDB cleans up itself.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    let temporary = path.with_extension("dbtmp");
    let mut file = File::create(&temporary)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(temporary, path)
}
