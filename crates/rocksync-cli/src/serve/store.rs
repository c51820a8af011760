//! The directory as it is served: only the families that `--cf` names.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rocksync::{Config, Directory, Handle};
use rocksync_protocol::{
    Entry, Error, FamilyView, Outcome, RowRepair, Stamp, Status, Store, Value, View, ViewRequest,
};
use rocksync_sketch::{KeyHash, Registry};

use super::flags::Flags;
use crate::replica::list_families;

/// Asks for no family, where an empty list would ask for all. No family's name has a zero in it.
const NO_FAMILY: &str = "\0";

#[derive(Clone)]
pub(super) struct Served {
    handle: Handle,
    path: PathBuf,
    /// All, if empty. Leaving the others out in the plugin's settings would do it too, but the
    /// state would remember that, and drop their ledgers and stamps.
    families: Vec<String>,
}

impl Served {
    pub(super) fn open(
        path: &Path,
        config: Config,
        flags: &Flags,
    ) -> anyhow::Result<(Directory, Self)> {
        let directory = if flags.follow {
            Directory::follow(path, config)?
        } else if flags.writable || flags.job_writes() {
            Directory::open_writable(path, config)?
        } else {
            Directory::open(path, config)?
        };
        let served = Self {
            handle: directory.handle().clone(),
            path: path.to_owned(),
            families: flags.families.names.clone(),
        };
        Ok((directory, served))
    }
}

fn covers(families: &[String], name: &str) -> bool {
    families.is_empty() || families.iter().any(|family| family == name)
}

impl Store for Served {
    fn registry(&self) -> &Registry {
        self.handle.registry()
    }

    fn view(&self, request: &ViewRequest) -> Result<Arc<dyn View>, Error> {
        if self.families.is_empty() {
            return self.handle.view(request);
        }
        let mut narrow = request.clone();
        narrow.families.clone_from(&self.families);
        narrow
            .families
            .retain(|name| covers(&request.families, name));
        narrow.families.push(NO_FAMILY.into());
        let view = self.handle.view(&narrow)?;

        // A peer must not take the others for empty. One that it names may be hidden or missing.
        let mut left_out = match &request.families[..] {
            [] => list_families(&self.path).map_err(|error| Error::Store(error.to_string()))?,
            named => named.to_vec(),
        };
        left_out.retain(|name| !covers(&self.families, name));
        left_out.extend_from_slice(view.left_out());
        left_out.sort();
        left_out.dedup();
        Ok(Arc::new(NarrowView { view, left_out }))
    }

    fn status(&self) -> Result<Status, Error> {
        let mut status = self.handle.status()?;
        status
            .families
            .retain(|family| covers(&self.families, &family.name));
        Ok(status)
    }

    fn create_family(&self, name: &str) -> Result<(), Error> {
        if !covers(&self.families, name) {
            return Err(Error::ReadOnly(format!(
                "its --cf leaves out family {name:?}"
            )));
        }
        self.handle.create_family(name)
    }
}

struct NarrowView {
    view: Arc<dyn View>,
    left_out: Vec<String>,
}

type Visit<'a> = &'a mut dyn FnMut(Entry<'_>) -> ControlFlow<()>;

impl View for NarrowView {
    fn left_out(&self) -> &[String] {
        &self.left_out
    }

    fn hash_key_id(&self) -> u64 {
        self.view.hash_key_id()
    }

    fn taken_at(&self) -> Stamp {
        self.view.taken_at()
    }

    fn families(&self) -> &[FamilyView] {
        self.view.families()
    }

    fn scan(
        &self,
        family: usize,
        from: (KeyHash, &[u8]),
        last: KeyHash,
        visit: Visit<'_>,
    ) -> Result<(), Error> {
        self.view.scan(family, from, last, visit)
    }

    fn lookup(&self, family: usize, hashes: &[KeyHash], visit: Visit<'_>) -> Result<(), Error> {
        self.view.lookup(family, hashes, visit)
    }

    fn value(&self, family: usize, key: &[u8]) -> Result<Option<Value>, Error> {
        self.view.value(family, key)
    }

    fn repair(&self, family: usize, repairs: &[RowRepair]) -> Result<Vec<Outcome>, Error> {
        self.view.repair(family, repairs)
    }
}
