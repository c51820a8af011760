use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rocksync_protocol::{
    DiffOptions, DiffReport, Difference, Error, ExportOptions, Policy, Replica, SketchFile, Status,
    Store, SyncOptions, SyncReport, ViewRequest,
};
use rocksync_sketch::Registry;

use crate::config::partitions::sorted;
use crate::error::Trouble;
use crate::partitions::SplitKeys;
use crate::rocks::files::Manifest;
use crate::source::closed;
use crate::updater::Shared;
use crate::view::{Command, Rearrangement, Request, View};
use crate::{Layout, Verification};

/// How long the first status waits for the state to open.
const STATUS_PATIENCE: Duration = Duration::from_secs(30);

/// rocksync's side of a database: its sketches, its state and its part in exchanges.
///
/// It is a [`Replica`], and is cheap to clone into a server or a job. It does not keep the database
/// open: once that is closed, every call fails.
#[derive(Clone)]
pub struct Handle {
    pub(crate) shared: Arc<Shared>,
}

impl Handle {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self { shared }
    }

    /// The kept sketch of a family, holding every write that has returned.
    /// [`export`](crate::export) takes a capacity and a scheme too.
    pub fn export(&self, family: &str) -> Result<SketchFile, Error> {
        rocksync_protocol::export(self, family, &ExportOptions::default())
    }

    /// Shows `on_row` every row in which this replica, the left, differs from `peer`.
    /// [`diff`](crate::diff) takes options too.
    pub fn diff(
        &self,
        peer: &dyn Replica,
        on_row: impl FnMut(Difference),
    ) -> Result<DiffReport, Error> {
        rocksync_protocol::diff(self, peer, &DiffOptions::default(), on_row)
    }

    /// Repairs this replica from `peer`, and under a two-way policy `peer` from it too.
    /// [`sync`](crate::sync) takes options, and reports each row.
    pub fn repair_from(&self, peer: &dyn Replica, policy: Policy) -> Result<SyncReport, Error> {
        rocksync_protocol::sync(peer, self, &SyncOptions::new(policy), |_| {})
    }

    /// Rows, digest, scheme and readiness of each family as last folded, and the lag since.
    pub fn status(&self) -> Result<Status, Error> {
        let started = Instant::now();
        while self.shared.report.published().is_none() && started.elapsed() < STATUS_PATIENCE {
            std::thread::sleep(Duration::from_millis(1));
        }
        self.shared.attachment.database.get().ok_or_else(closed)?;
        self.shared.report.published().ok_or_else(|| {
            Error::NotReady("the state is still being opened; try again later".into())
        })?;
        Ok(self.shared.status())
    }

    /// Waits until every family is ready and holds every write that has returned, however long that takes.
    pub fn drain(&self) -> Result<(), Error> {
        self.take_view(ViewRequest::default(), None).map(drop)
    }

    /// Scans these families, or all if none is named, and checks the ledger and the sketch against their rows.
    pub fn verify(&self, families: &[&str]) -> Result<Vec<Verification>, Error> {
        if !self.shared.attachment.source.keeps_cuts() {
            return Err(Error::Store("a followed database changes while it is scanned; verify it while its program is stopped".into()));
        }
        let view = self.take_view(self.request_known(families)?, None)?;
        (0..view.families.len())
            .map(|family| view.verify(family))
            .collect()
    }

    /// Scrubs these families, or all if none is named, at full speed, and sums their sketches
    /// again. Gives how many rows had changed with no write. No row of the database is changed.
    pub fn scrub(&self, families: &[&str]) -> Result<u64, Error> {
        let request = self.request_known(families)?;
        self.shared
            .desk
            .ask(|reply| Request::Fix { request, reply })
    }

    /// Changes a family's scheme or size, from the ledger and with no scan of the rows. The old
    /// sketch serves until this returns. The next attach goes by its [`Config`](crate::Config) again.
    pub fn set_layout(&self, family: &str, layout: Layout) -> Result<(), Error> {
        layout.empty_sketch(&self.shared.config.registry)?;
        self.shared.desk.ask(|reply| Request::Layout {
            family: family.to_owned(),
            layout,
            reply,
        })
    }

    /// Begins a new partition of a family at each of `keys`, and returns once each has its sketch.
    /// It reads only the partitions that it cuts, or the ledger if those hold most of the rows.
    ///
    /// The family needs no [`Partitions`](crate::Partitions) in its settings. The change outlasts a
    /// restart and a crash.
    pub fn split_partitions<K: AsRef<[u8]>>(
        &self,
        family: &str,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<(), Error> {
        (self.rearrange(family, Rearrangement::Split(sorted(keys)))).map(drop)
    }

    /// Joins the partitions of a family that meet at each of `keys`, and reads nothing to do so.
    /// A key that is no split key is passed over.
    pub fn merge_partitions<K: AsRef<[u8]>>(
        &self,
        family: &str,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<(), Error> {
        (self.rearrange(family, Rearrangement::Merge(sorted(keys)))).map(drop)
    }

    /// A family's split keys, in order. It waits until each of its partitions has its sketch.
    pub fn split_keys(&self, family: &str) -> Result<Vec<Vec<u8>>, Error> {
        let keys = self.rearrange(family, Rearrangement::Split(Vec::new()))?;
        Ok(keys.keys().iter().map(|key| key.to_vec()).collect())
    }

    fn rearrange(&self, family: &str, change: Rearrangement) -> Result<Arc<SplitKeys>, Error> {
        self.shared.desk.ask(|reply| Request::Rearrange {
            family: family.to_owned(),
            change,
            reply,
        })
    }

    /// Holds the database's state at this instant under `name`, for exchanges that ask for it with
    /// [`DiffOptions::held`]. It waits only for the writes that are under way, not for the updater.
    ///
    /// While any is held, old rows are kept from compaction and each write costs the ledger twice
    /// as much, so release one before holding the next. Past 16, the oldest goes.
    pub fn hold_view(&self, name: &str) -> Result<(), Error> {
        if !self.shared.attachment.source.keeps_cuts() {
            return Err(Error::Store(
                "a followed database cannot hold a view; embed rocksync in its program".into(),
            ));
        }
        self.shared.cut(Some(self.shared.held.reserve(name)))?;
        self.shared.desk.send(Command::Wake);
        Ok(())
    }

    /// Lets go of the view held under `name`, if there is one.
    pub fn release_view(&self, name: &str) {
        self.shared.held.release(name);
    }

    fn request_known(&self, families: &[&str]) -> Result<ViewRequest, Error> {
        let mut request = ViewRequest::default();
        request.families = families.iter().map(|name| (*name).to_owned()).collect();
        // Asked of the database, since the updater may not have seen a new family yet.
        let manifest =
            Manifest::read(&self.shared.attachment.path).map_err(Trouble::of_database)?;
        let known: Vec<String> = manifest.family_names().cloned().collect();
        match request.families.iter().find(|name| !known.contains(name)) {
            Some(name) => Err(Error::UnknownFamily {
                name: name.clone(),
                known: known.join(", "),
            }),
            None => Ok(request),
        }
    }

    fn take_view(&self, request: ViewRequest, timeout: Option<Duration>) -> Result<View, Error> {
        if request.for_repair {
            self.shared.desk.check_writable()?;
        }
        if let Some(name) = &request.held {
            return Ok(self
                .shared
                .held
                .get(name, self.shared.config.ready_timeout)?
                .narrowed(&request.families));
        }
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let cancel = request.cancel.clone();
        self.shared.desk.ask_until(&cancel, |reply| Request::View {
            request,
            deadline,
            reply,
        })
    }
}

impl Store for Handle {
    fn registry(&self) -> &Registry {
        &self.shared.config.registry
    }

    fn view(&self, request: &ViewRequest) -> Result<Arc<dyn rocksync_protocol::View>, Error> {
        let timeout =
            Some(self.shared.config.ready_timeout).filter(|_| !self.shared.way.works_on_demand());
        let view = self.take_view(request.clone(), timeout)?;
        Ok(Arc::new(view.select(request)?))
    }

    fn status(&self) -> Result<Status, Error> {
        Self::status(self)
    }

    fn create_family(&self, name: &str) -> Result<(), Error> {
        self.shared.desk.check_writable()?;
        self.shared.attachment.check_site()?;
        self.shared.attachment.source.create_family(name)
    }

    fn database_label(&self) -> Option<String> {
        Some(self.shared.attachment.path.display().to_string())
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Handle")
            .field(&self.shared.attachment.path)
            .finish()
    }
}

/// Makes a type that has a [`Handle`] a store, and so a replica.
macro_rules! store_through_handle {
    ($($head:tt)+) => {
        $($head)+ {
            fn registry(&self) -> &rocksync_sketch::Registry {
                self.handle().registry()
            }

            fn view(&self, request: &rocksync_protocol::ViewRequest) -> Result<std::sync::Arc<dyn rocksync_protocol::View>, rocksync_protocol::Error> {
                self.handle().view(request)
            }

            fn status(&self) -> Result<rocksync_protocol::Status, rocksync_protocol::Error> {
                self.handle().status()
            }

            fn create_family(&self, name: &str) -> Result<(), rocksync_protocol::Error> {
                self.handle().create_family(name)
            }

            fn database_label(&self) -> Option<String> {
                self.handle().database_label()
            }
        }
    };
}
pub(crate) use store_through_handle;
