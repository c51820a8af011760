//! A directory that is opened for writing only when a row is about to be written.
//!
//! Opening for writing rewrites RocksDB's own files, which a dry run, a refused repair and one with
//! nothing to do must not. So an exchange begins on views of a read-only instance. At its first
//! write the database is opened again, each view is taken again and shown to hold the same rows,
//! and the exchange goes on with no message repeated.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use rocksync::{Config, Directory, Handle, OpenError};
use rocksync_protocol::{Error, FamilyView, Stamp, Status, Store, Versioning, View, ViewRequest};
use rocksync_sketch::Registry;

use crate::wrapped_view::{WrappedView, Wrapper};

/// Clones share the directory, which closes with the last of them.
#[derive(Clone)]
pub(crate) struct Local(Arc<Shared>);

struct Shared {
    path: PathBuf,
    config: Config,
    registry: Registry,
    instance: Mutex<Instance>,
}

#[derive(Default)]
struct Instance {
    directory: Option<Directory>,
    is_writable: bool,
    /// Whether its views offer their rows for last-writer-wins, as older than any stamp.
    offers_unstamped: bool,
    /// By the read-only instance, once that has closed.
    rows_scanned_before: u64,
    early_views: Vec<Weak<WrappedView<EarlyView>>>,
}

impl Local {
    pub(super) fn open(path: PathBuf, config: Config) -> Result<Self, OpenError> {
        let directory = Directory::open(&path, config.clone())?;
        Ok(Self(Arc::new(Shared {
            path,
            config,
            registry: directory.registry().clone(),
            instance: Mutex::new(Instance {
                directory: Some(directory),
                ..Instance::default()
            }),
        })))
    }

    pub(crate) fn handle(&self) -> Result<Handle, Error> {
        let instance = self.0.instance.lock();
        let directory = instance.directory.as_ref().ok_or(Error::Cancelled)?;
        Ok(directory.handle().clone())
    }

    pub(super) fn rows_scanned(&self) -> u64 {
        let now = self.status().map_or(0, |status| status.rows_scanned);
        self.0.instance.lock().rows_scanned_before + now
    }

    pub(super) fn offer_unstamped(&self) {
        self.0.instance.lock().offers_unstamped = true;
    }

    /// Closes it at once, which fails every call that is waiting on it.
    pub(super) fn close(&self) {
        self.0.instance.lock().directory = None;
    }

    fn open_for_writing(&self) -> Result<(), Error> {
        let mut instance = self.0.instance.lock();
        if instance.is_writable {
            return Ok(());
        }
        let read_only = instance.directory.take().ok_or(Error::Cancelled)?;
        instance.rows_scanned_before = read_only.status()?.rows_scanned;
        drop(read_only);
        let directory = Directory::open_writable(&self.0.path, self.0.config.clone())
            .map_err(|error| Error::Store(error.to_string()))?;
        for wrapped in instance.early_views.iter().filter_map(Weak::upgrade) {
            let early = &wrapped.0;
            let view = directory.view(&early.request)?;
            if !has_same_rows(&*early.read_only, &*view) {
                return Err(Error::Store(format!(
                    "{} changed between the comparison and the repair; run it again",
                    self.0.path.display()
                )));
            }
            early.writable.get_or_init(|| view);
        }
        (instance.directory, instance.is_writable) = (Some(directory), true);
        Ok(())
    }
}

fn has_same_rows(early: &dyn View, late: &dyn View) -> bool {
    fn rows(family: &FamilyView) -> impl PartialEq {
        (&family.name, family.sketch.digest())
    }
    early
        .families()
        .iter()
        .map(rows)
        .eq(late.families().iter().map(rows))
}

impl Store for Local {
    fn registry(&self) -> &Registry {
        &self.0.registry
    }

    fn view(&self, request: &ViewRequest) -> Result<Arc<dyn View>, Error> {
        let handle = self.handle()?;
        if self.0.instance.lock().is_writable {
            return handle.view(request);
        }
        let mut for_reading = request.clone();
        for_reading.for_repair = false;
        let read_only = handle.view(&for_reading)?;
        let mut families = read_only.families().to_vec();
        if self.0.instance.lock().offers_unstamped {
            families
                .iter_mut()
                .for_each(|family| family.versioning = Versioning::Clock);
        }
        let view = Arc::new(WrappedView(EarlyView {
            families,
            local: self.clone(),
            request: request.clone(),
            read_only,
            writable: OnceLock::new(),
        }));
        self.0
            .instance
            .lock()
            .early_views
            .push(Arc::downgrade(&view));
        Ok(view)
    }

    fn status(&self) -> Result<Status, Error> {
        self.handle()?.status()
    }

    fn create_family(&self, name: &str) -> Result<(), Error> {
        self.open_for_writing()?;
        self.handle()?.create_family(name)
    }
}

/// A view that was taken before the directory was opened for writing.
struct EarlyView {
    families: Vec<FamilyView>,
    local: Local,
    request: ViewRequest,
    read_only: Arc<dyn View>,
    writable: OnceLock<Arc<dyn View>>,
}

impl Wrapper for EarlyView {
    fn inner(&self) -> &dyn View {
        &**self.writable.get().unwrap_or(&self.read_only)
    }

    fn taken_at(&self) -> Stamp {
        self.read_only.taken_at()
    }

    fn families(&self) -> &[FamilyView] {
        &self.families
    }

    fn prepare_repair(&self) -> Result<(), Error> {
        self.local.open_for_writing()
    }
}
