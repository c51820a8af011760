//! The directory as it is served: only the families that `--cf` names.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use rocksync::{Config, Directory, Handle, OpenError};
use rocksync_protocol::{Error, Status, Store, View, ViewRequest};
use rocksync_sketch::Registry;

use super::flags::Flags;
use crate::replica::list_families;
use crate::wrapped_view::{WrappedView, Wrapper};

/// Asks for no family, where an empty list would ask for all. No family's name has a zero in it.
const NO_FAMILY: &str = "\0";

pub(super) struct Served {
    /// `None` once it is closed.
    open: RwLock<Option<Open>>,
    pub(super) path: PathBuf,
    config: Config,
    registry: Registry,
    database_label: Option<String>,
    /// All, if empty. Leaving the others out in the plugin's settings would do it too, but the
    /// state would remember that, and drop their ledgers and stamps.
    families: Vec<String>,
    /// What the status should say of the last reload.
    pub(super) reload_warning: Mutex<Option<String>>,
}

struct Open {
    directory: Directory,
    is_writable: bool,
}

impl Open {
    fn new(path: &Path, config: &Config, is_writable: bool) -> Result<Self, OpenError> {
        let directory = match is_writable {
            true => Directory::open_writable(path, config.clone())?,
            false => Directory::open(path, config.clone())?,
        };
        Ok(Self {
            directory,
            is_writable,
        })
    }
}

impl Served {
    pub(super) fn open(path: &Path, config: Config, flags: &Flags) -> Result<Self, OpenError> {
        let open = if flags.follow {
            Open {
                directory: Directory::follow(path, config.clone())?,
                is_writable: false,
            }
        } else {
            Open::new(path, &config, flags.writes())?
        };
        let handle = open.directory.handle();
        Ok(Self {
            registry: handle.registry().clone(),
            database_label: handle.database_label(),
            open: RwLock::new(Some(open)),
            path: path.to_owned(),
            config,
            families: flags.families.names.clone(),
            reload_warning: Mutex::default(),
        })
    }

    /// Opens it again for writing, unless it is. If that fails it is opened for reading again, and
    /// if that fails too it is closed.
    pub(super) fn make_writable(&self) -> Result<(), OpenError> {
        let mut open = self.open.write();
        if open.as_ref().is_some_and(|open| open.is_writable) {
            return Ok(());
        }
        Directory::check(&self.path, &self.config)?;
        // The state has one owner at a time.
        *open = None;
        match Open::new(&self.path, &self.config, true) {
            Ok(writable) => *open = Some(writable),
            Err(error) => {
                *open = Some(Open::new(&self.path, &self.config, false)?);
                return Err(error);
            }
        }
        Ok(())
    }

    pub(super) fn is_closed(&self) -> bool {
        self.open.read().is_none()
    }

    /// Closes it at once, which fails every call that is waiting on it.
    pub(super) fn close(&self) {
        let open = self.open.write().take();
        drop(open);
    }

    fn handle(&self) -> Result<Handle, Error> {
        let open = self.open.read();
        let stopping = || Error::NotReady("the server is stopping".into());
        Ok(open
            .as_ref()
            .ok_or_else(stopping)?
            .directory
            .handle()
            .clone())
    }
}

fn covers(families: &[String], name: &str) -> bool {
    families.is_empty() || families.iter().any(|family| family == name)
}

impl Store for Served {
    fn registry(&self) -> &Registry {
        &self.registry
    }

    fn view(&self, request: &ViewRequest) -> Result<Arc<dyn View>, Error> {
        if self.families.is_empty() {
            return self.handle()?.view(request);
        }
        let mut narrow = request.clone();
        narrow.families.clone_from(&self.families);
        narrow
            .families
            .retain(|name| covers(&request.families, name));
        narrow.families.push(NO_FAMILY.into());
        let view = self.handle()?.view(&narrow)?;

        // A peer must not take the others for empty. One that it names may be hidden or missing.
        let mut left_out = match &request.families[..] {
            [] => list_families(&self.path).map_err(|error| Error::Store(error.to_string()))?,
            named => named.to_vec(),
        };
        left_out.retain(|name| !covers(&self.families, name));
        left_out.extend_from_slice(view.left_out());
        left_out.sort();
        left_out.dedup();
        Ok(Arc::new(WrappedView(NarrowView { view, left_out })))
    }

    fn status(&self) -> Result<Status, Error> {
        let mut status = self.handle()?.status()?;
        status
            .families
            .retain(|family| covers(&self.families, &family.name));
        status.warnings.extend(self.reload_warning.lock().clone());
        Ok(status)
    }

    fn create_family(&self, name: &str) -> Result<(), Error> {
        if !covers(&self.families, name) {
            return Err(Error::ReadOnly(format!(
                "its --cf leaves out family {name:?}"
            )));
        }
        self.handle()?.create_family(name)
    }

    fn database_label(&self) -> Option<String> {
        self.database_label.clone()
    }
}

struct NarrowView {
    view: Arc<dyn View>,
    left_out: Vec<String>,
}

impl Wrapper for NarrowView {
    fn inner(&self) -> &dyn View {
        &*self.view
    }

    fn left_out(&self) -> &[String] {
        &self.left_out
    }
}
