use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Rocks, cannot_open, load_options};
use crate::OpenError;
use crate::database::{Database, Opened};
use crate::error::Trouble;
use crate::files::OptionsFile;

/// An open fails if the primary removes a file under it.
const OPEN_ATTEMPTS: usize = 10;

/// A secondary instance, which reads the files of a database that another process writes.
pub(crate) struct Secondary {
    primary: PathBuf,
    state_dir: PathBuf,
    instance: Mutex<Option<Arc<Rocks>>>,
}

impl Secondary {
    pub(super) fn new(primary: &Path, state_dir: &Path) -> Self {
        Self {
            primary: primary.to_owned(),
            state_dir: state_dir.to_owned(),
            instance: Mutex::new(None),
        }
    }

    pub(super) fn open_first(&self) -> Result<Arc<dyn Database>, OpenError> {
        OptionsFile::newest(&self.primary)?.check_loadable()?;
        crate::state::create_dir(&self.state_dir).map_err(OpenError::io(&self.state_dir))?;
        (1..OPEN_ATTEMPTS).fold(self.open(), |opened, _| opened.or_else(|_| self.open()))
    }

    fn open(&self) -> Result<Arc<dyn Database>, OpenError> {
        let (mut options, families) = load_options(&self.primary)?;
        // Open files stay readable after the primary has removed them.
        options.set_max_open_files(-1);
        let own_dir = self.state_dir.join("rocksync-secondary");
        options.set_db_log_dir(&own_dir);
        options.set_keep_log_file_num(1);
        let rocks =
            Rocks::open_cf_descriptors_as_secondary(&options, &self.primary, &own_dir, families)
                .map_err(cannot_open(&self.primary))?;
        Ok(Opened::still(self.instance.lock().insert(Arc::new(rocks))))
    }

    /// Catches up with the primary, as a new instance if `reopen`.
    pub(crate) fn catch_up(&self, reopen: bool) -> Result<Arc<dyn Database>, Trouble> {
        let instance = self.instance.lock().clone().filter(|_| !reopen);
        match instance {
            Some(rocks) => rocks
                .try_catch_up_with_primary()
                .map(|()| Opened::still(&rocks))
                .map_err(Trouble::of_database),
            None => Ok(self.open()?),
        }
    }

    pub(crate) fn close(&self) {
        self.instance.lock().take();
    }
}
