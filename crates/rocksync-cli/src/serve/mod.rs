//! `rocksync serve`

mod config_file;
mod flags;
mod labels;
mod prometheus;
mod running;
mod settings;
mod store;
mod watchdog;

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

use anyhow::{Context, Result, anyhow};
use rocksync::Config;
use rocksync_protocol::Error;
use serde::Serialize;

use self::flags::Parts;
use self::running::Running;
use self::settings::{Settings, Typed};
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
    /// Read flags from this TOML file, as `name = value`. SIGHUP reads it again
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
    let parts = settings.load(&args.db)?;
    let database = check_database(&args.db, &settings, args.check)?;
    if args.check {
        for warning in parts.listener.warnings() {
            tracing::warn!("{warning}");
        }
        for word in settings.words() {
            let flag = word.to_string_lossy().into();
            console.print(&Line::Setting { flag });
        }
    } else {
        // The worker serves the metrics while this thread opens, reloads or closes.
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build();
        let runtime = runtime.context("cannot start the server")?;
        runtime.block_on(serve(&args, settings, parts, database, console))?;
    }
    Ok(Verdict::Done)
}

/// A database that has been checked, and not yet opened.
struct Database {
    path: PathBuf,
    config: Config,
    state_dir: PathBuf,
    hash_key: Option<[u8; 32]>,
}

/// It creates nothing.
fn check_database(db: &Path, settings: &Settings, only_checking: bool) -> Result<Database> {
    anyhow::ensure!(
        as_url(db).is_none(),
        "only a directory can be served; give the database's path"
    );
    let flags = &settings.flags;
    let hash_key =
        (flags.directory.hash_key()).map_err(|error| settings.at("hash-key-file", error))?;
    let state = state_dir::assign(&flags.directory.state_dirs, &[db])
        .map_err(|error| settings.at("state-dir", error))?;
    let state_dir = state
        .into_iter()
        .next()
        .context("the database has no state directory")?;
    let config = flags.directory.config(hash_key).state_dir(&state_dir);
    let wanted = (flags.selection)
        .families(&flags.families.names, &[db], |_| Ok(Vec::new()))
        .map_err(|error| settings.at("exclude-cf", error))?;
    // New settings are often checked while the old ones are being served.
    let config = check_directory(db, config, &wanted, flags.follow || only_checking)?;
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
    Ok(Database {
        path: db.to_owned(),
        config,
        state_dir,
        hash_key,
    })
}

async fn serve(
    args: &Args,
    settings: Settings,
    parts: Parts,
    database: Database,
    console: &mut Console,
) -> Result<()> {
    let stop = interrupt::watch()?;
    watchdog::start(stop.clone()).context("cannot start the server")?;
    // With no file to read, SIGHUP keeps its usual meaning.
    let has_files = args.config.is_some() || settings.flags.has_credential_files();
    let mut hangups = has_files.then(hangups).transpose()?;
    let mut metrics_url = None;
    if let Some(address) = settings.flags.metrics {
        let started = prometheus::start(address).await;
        metrics_url = Some(started.map_err(|error| settings.at("metrics", error))?);
    }

    let running = Running::start(settings, parts, database)?;
    console.print(&Line::Listening { url: running.url() });
    if let Some(url) = metrics_url {
        console.print(&Line::Metrics { url });
    }
    console.flush();
    let mut outcome = Ok(());
    while outcome.is_ok() && !stop.is_cancelled() {
        tokio::select! {
            Some(()) = async { hangups.as_mut()?.recv().await } => {
                outcome = running.reload(args.settings());
            }
            () = tokio::time::sleep(POLL) => {}
        }
    }
    tracing::info!("stopping");
    running.stop();
    outcome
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
