//! `rocksync serve`

mod config_file;
mod flags;
mod prometheus;
mod settings;
mod store;

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

use anyhow::{Context, Result, anyhow};
use rocksync::Config;
use rocksync_grpc::{Job, Peer};
use rocksync_protocol::{Error, Store, ViewRequest};
use serde::Serialize;

use self::settings::{Settings, Typed};
use self::store::Served;
use crate::console::Console;
use crate::replica::{as_url, check_directory, list_families, state_dir};
use crate::{Verdict, escape, interrupt};

const POLL: Duration = Duration::from_millis(50);

const AFTER_HELP: &str = "\
Examples:
  rocksync serve /data/primary --listen 127.0.0.1:7000
  rocksync serve /data/live --listen 127.0.0.1:7000 --follow
  rocksync serve /data/standby --config standby.toml";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct Args {
    /// A RocksDB directory
    db: PathBuf,
    /// Read flags from this TOML file, as `name = value`. SIGHUP reads its peers again
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check the settings, print them, and exit
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    typed: Typed,
}

impl Args {
    fn settings(&self) -> Result<Settings> {
        Settings::read(&self.typed, self.config.as_deref())
    }
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Line {
    Listening { url: String },
    Metrics { url: String },
    Setting { flag: String },
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Listening { url } => write!(f, "listening on {url}"),
            Self::Metrics { url } => write!(f, "metrics on {url}"),
            Self::Setting { flag } => write!(f, "{}", escape::message(flag)),
        }
    }
}

pub(crate) fn run(args: Args, console: &mut Console) -> Result<Verdict> {
    let settings = args.settings()?;
    let config = check_database(&args.db, &settings, args.check)?;
    if args.check {
        for word in settings.words() {
            let flag = word.to_string_lossy().into();
            console.print(&Line::Setting { flag });
        }
    } else {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        let runtime = runtime.context("cannot start the server")?;
        runtime.block_on(serve(&args, &settings, config, console))?;
    }
    Ok(Verdict::Done)
}

/// Gives the settings to open the database with, and creates nothing.
fn check_database(db: &Path, settings: &Settings, only_checking: bool) -> Result<Config> {
    anyhow::ensure!(
        as_url(db).is_none(),
        "only a directory can be served; give the database's path"
    );
    let flags = &settings.flags;
    let hash_key =
        (flags.directory.hash_key()).map_err(|error| settings.at("hash-key-file", error))?;
    let state = state_dir::assign(&flags.directory.state_dirs, &[db])
        .map_err(|error| settings.at("state-dir", error))?;
    let config = state
        .into_iter()
        .fold(flags.directory.config(hash_key), Config::state_dir);
    // New settings are often checked while the old ones are being served.
    let config = check_directory(
        db,
        config,
        &flags.families.names,
        flags.follow || only_checking,
    )?;
    let known = list_families(db)?;
    if let Some(name) = flags
        .families
        .names
        .iter()
        .find(|name| !known.contains(name))
    {
        let (name, known) = (name.clone(), known.join(", "));
        return Err(settings.at("cf", anyhow!(Error::UnknownFamily { name, known })));
    }
    Ok(config)
}

async fn serve(
    args: &Args,
    settings: &Settings,
    config: Config,
    console: &mut Console,
) -> Result<()> {
    let flags = &settings.flags;
    let explain = |error| settings.explain(error);
    let stop = interrupt::watch()?;
    // With no file to read, SIGHUP keeps its usual meaning.
    let mut hangups = args.config.as_ref().map(|_| hangups()).transpose()?;
    let mut metrics_url = None;
    if let Some(address) = flags.metrics {
        let started = prometheus::start(address).await;
        metrics_url = Some(started.map_err(|error| settings.at("metrics", error))?);
    }

    let (directory, store) = Served::open(&args.db, config, flags)?;
    let server = flags
        .server(store.clone())
        .and_then(|server| server.listen(settings.listen));
    let server = server.map_err(explain)?;
    let job = Job::start(store.clone(), flags.job()).map_err(explain)?;
    flags
        .peers()
        .and_then(|peers| job.set_peers(peers))
        .map_err(explain)?;
    // A directory is indexed when first asked for, and a load balancer would wait for ever.
    tokio::task::spawn_blocking(move || store.view(&ViewRequest::default()).map(drop));

    console.print(&Line::Listening { url: server.url() });
    if let Some(url) = metrics_url {
        console.print(&Line::Metrics { url });
    }
    console.flush();
    while !stop.is_cancelled() {
        tokio::select! {
            Some(()) = async { hangups.as_mut()?.recv().await } => reload(args, &job),
            () = tokio::time::sleep(POLL) => {}
        }
    }

    tracing::info!("stopping");
    // The job is cancelled first and joined last: it may be waiting for the database to be ready,
    // which only closing the database ends.
    job.set_peers(Vec::<Peer>::new())?;
    server.shutdown();
    drop(directory);
    job.shutdown();
    Ok(())
}

fn reload(args: &Args, job: &Job) {
    let reloaded = args.settings().and_then(|settings| {
        let peers = settings
            .flags
            .peers()
            .and_then(|peers| job.set_peers(peers));
        peers.map_err(|error| settings.explain(error))
    });
    metrics::gauge!("rocksync_config_reload_failed").set(u8::from(reloaded.is_err()));
    match reloaded {
        Ok(()) => tracing::info!(peers = job.status().len(), "read the peers again"),
        Err(error) => tracing::warn!("keeping the old peers: {error:#}"),
    }
}

#[cfg(unix)]
fn hangups() -> io::Result<tokio::signal::unix::Signal> {
    tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())
}

/// There is no SIGHUP here, so nothing arrives.
#[cfg(not(unix))]
fn hangups() -> io::Result<tokio::sync::mpsc::Receiver<()>> {
    Ok(tokio::sync::mpsc::channel(1).1)
}
