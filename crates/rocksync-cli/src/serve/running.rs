//! A database, its server and its job, which start, change and stop together.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result, anyhow};
use metrics::{Gauge, Label};
use rocksync_grpc::{Job, Peer, Server, Service};
use rocksync_protocol::{Selection, Store, ViewRequest};

use super::Database;
use super::flags::Parts;
use super::settings::Settings;
use super::store::Served;

/// In the state directory.
const PAUSE_FILE: &str = "job-paused";
const RELOAD_FAILED: &str = "rocksync_config_reload_failed";

pub(super) struct Running {
    /// Those that it started with, of which a reload replaces only the parts.
    settings: Settings,
    hash_key: Option<[u8; 32]>,
    pause_file: PathBuf,
    reload_failed: Gauge,
    store: Arc<Served>,
    server: Server,
    job: Job,
}

impl Running {
    pub(super) fn start(settings: Settings, parts: Parts, database: Database) -> Result<Self> {
        let explain = |error| settings.explain(error);
        let store = Arc::new(Served::open(
            &database.path,
            database.config,
            &settings.flags,
        )?);
        let pause_file = database.state_dir.join(PAUSE_FILE);
        let job = Job::start(store.clone(), parts.job.pause_file(&pause_file)).map_err(explain)?;
        let server = Service::new(store.clone(), parts.service.job(&job))
            .map(|service| Server::builder(service).listener(parts.listener))
            .and_then(|server| server.listen(settings.listen))
            .map_err(explain)?;
        job.set_peers(parts.peers).map_err(explain)?;
        index(&store, &parts.selection);

        metrics::describe_gauge!(RELOAD_FAILED, "1 if the last reload was refused.");
        let label = store
            .database_label()
            .map(|name| Label::new("database", name));
        Ok(Self {
            hash_key: database.hash_key,
            pause_file,
            reload_failed: metrics::gauge!(RELOAD_FAILED, Vec::from_iter(label)),
            settings,
            store,
            server,
            job,
        })
    }

    pub(super) fn url(&self) -> String {
        self.server.url()
    }

    /// Takes all of the settings or none. It fails only if the server cannot go on.
    pub(super) fn reload(&self, settings: Result<Settings>) -> Result<()> {
        let reloaded = settings.and_then(|settings| self.take(&settings));
        if self.store.is_closed() {
            return reloaded.context("the database could not be opened again");
        }
        let warning = reloaded.err().map(|error| {
            let error = crate::causes::one_line(&error);
            format!("the last reload was refused, and the old settings stay in force: {error}")
        });
        self.reload_failed.set(u8::from(warning.is_some()));
        self.store.reload_warning.lock().clone_from(&warning);
        match warning {
            Some(warning) => tracing::warn!("{warning}"),
            None => tracing::info!(peers = self.job.status().len(), "reloaded the settings"),
        }
        Ok(())
    }

    fn take(&self, settings: &Settings) -> Result<()> {
        let flags = &settings.flags;
        settings.check_reload_of(&self.settings)?;
        // A pipe gives its key once only.
        if settings.names_a_file("hash-key-file") && flags.directory.hash_key()? != self.hash_key {
            let problem = anyhow!("a new hash key needs a restart");
            return Err(settings.at("hash-key-file", problem));
        }
        let parts = settings.load(&self.store.path)?;
        if flags.writes() {
            let writable = self.store.make_writable();
            index(&self.store, &parts.selection);
            let flag = if flags.writable { "writable" } else { "policy" };
            writable.map_err(|error| settings.at(flag, error.into()))?;
        }
        // Both have been checked. The job goes first, as it may still fail to start a thread.
        self.job
            .reconfigure(parts.job.pause_file(&self.pause_file), parts.peers)?;
        Ok(self
            .server
            .reconfigure(parts.service.job(&self.job), parts.listener)?)
    }

    pub(super) fn stop(self) {
        // The job is cancelled first and joined last, so closing the database ends any wait of its.
        let _ = self.job.set_peers(Vec::<Peer>::new());
        self.server.shutdown();
        self.store.close();
        self.job.shutdown();
    }
}

/// A directory is indexed when first asked for, and a load balancer would wait for ever.
fn index(store: &Arc<Served>, selection: &Selection) {
    let mut request = ViewRequest::default();
    request.selection = selection.clone();
    let store = Arc::clone(store);
    let thread = thread::Builder::new().name("rocksync-index".into());
    // If this fails, the first exchange asks.
    let _ = thread.spawn(move || store.view(&request).map(drop));
}
