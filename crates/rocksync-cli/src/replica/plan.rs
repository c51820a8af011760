//! Checks every argument before anything is opened, so that bad input leaves no trace.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rocksync::rocksdb::{DB, Options};
use rocksync::{Config, Directory, FamilyConfig, OpenError};
use rocksync_grpc::Client;
use rocksync_protocol::{Cancel, Error, RowHasher};

use super::local::Local;
use super::{DirectoryFlags, Opened, ReplicaFlags, Replicas, state_dir};
use crate::progress::Progress;

/// Replicas that have been checked and not yet opened.
pub(crate) struct Plan {
    replicas: Vec<Planned>,
    families: Vec<String>,
    hash_key: Option<[u8; 32]>,
}

enum Planned {
    Directory {
        path: PathBuf,
        config: Box<Config>,
        has_state: bool,
    },
    Server(Client),
}

pub(crate) fn as_url(replica: &Path) -> Option<&str> {
    replica.to_str().filter(|text| text.contains("://"))
}

impl Plan {
    /// Checks directories and URLs, and that some replica has each of `families`.
    pub(crate) fn new(
        replicas: &[&Path],
        families: &[String],
        flags: &ReplicaFlags,
    ) -> Result<Self> {
        Self::within(None, replicas, families, flags)
    }

    /// The same, waiting for servers no longer than `limit`.
    pub(crate) fn within(
        limit: Option<Duration>,
        replicas: &[&Path],
        families: &[String],
        flags: &ReplicaFlags,
    ) -> Result<Self> {
        let started = Instant::now();
        let late = Cancel::default().or(move || limit.is_some_and(|own| started.elapsed() > own));
        let connect =
            |url: &str| Ok(Client::new(url, flags.clients.config()?)?.cancel(late.clone()));
        Self::check(replicas, families, &flags.directories, connect).map_err(|error| {
            match (error.downcast_ref(), limit) {
                (Some(Error::Cancelled), Some(limit)) => Error::TimedOut(limit).into(),
                _ => error,
            }
        })
    }

    /// Checks a replica that need not have all of `families`. Also gives one that a directory lacks.
    pub(crate) fn to_patch(
        replica: &Path,
        families: &[String],
        flags: &ReplicaFlags,
    ) -> Result<(Self, Option<String>)> {
        if as_url(replica).is_some() {
            return Ok((Self::new(&[replica], &[], flags)?, None));
        }
        // What is wrong with the path is for the plan to say.
        let known = list_families(replica).unwrap_or_default();
        let (mut there, missing): (Vec<_>, Vec<_>) = families
            .iter()
            .cloned()
            .partition(|name| known.contains(name));
        if there.is_empty() {
            there.push("default".into());
        }
        Ok((
            Self::new(&[replica], &there, flags)?,
            missing.into_iter().next(),
        ))
    }

    /// The same, for a command that needs the database's files.
    pub(crate) fn of_directory(
        path: &Path,
        families: &[String],
        flags: &DirectoryFlags,
    ) -> Result<Self> {
        Self::check(&[path], families, flags, |_| {
            bail!("this command reads the database's files; give it a directory, not a URL")
        })
    }

    fn check(
        replicas: &[&Path],
        families: &[String],
        flags: &DirectoryFlags,
        connect: impl Fn(&str) -> Result<Client>,
    ) -> Result<Self> {
        let hash_key = flags.hash_key()?;
        let config = flags.config(hash_key);
        let directories: Vec<&Path> = (replicas.iter().copied())
            .filter(|replica| as_url(replica).is_none())
            .collect();
        check_distinct(&directories)?;
        let mut states = state_dir::assign(&flags.state_dirs, &directories)?.into_iter();

        let (mut planned, mut known) = (Vec::new(), BTreeSet::new());
        for &replica in replicas {
            if let Some(url) = as_url(replica) {
                planned.push(Planned::Server(connect(url)?));
            } else if let Some(state) = states.next() {
                let has_state = state
                    .read_dir()
                    .is_ok_and(|mut files| files.next().is_some());
                let mut config = config.clone().state_dir(state);
                if let Some(other) = directories.iter().find(|other| **other != replica) {
                    config = config.create_families_like(other);
                }
                let config = check_directory(replica, config, families, false)?;
                known.extend(list_families(replica)?);
                planned.push(Planned::Directory {
                    path: replica.to_owned(),
                    config: Box::new(config),
                    has_state,
                });
            }
        }
        let plan = Self {
            replicas: planned,
            families: families.to_vec(),
            hash_key,
        };
        plan.check_servers_and_families(known)?;
        Ok(plan)
    }

    /// A server is asked ahead only where that can spare a first indexing or settle a family's name.
    fn check_servers_and_families(&self, mut known: BTreeSet<String>) -> Result<()> {
        let is_unsure = self.families.iter().any(|name| !known.contains(name));
        let mut urls = BTreeSet::new();
        for replica in &self.replicas {
            let Planned::Server(client) = replica else {
                continue;
            };
            if !urls.insert(client.url()) {
                bail!("{} is given twice; name different replicas", client.url());
            }
            if is_unsure || self.has_new_directory() {
                let status = rocksync_protocol::status(client)?;
                known.extend(status.families.into_iter().map(|family| family.name));
            }
        }
        match self.families.iter().find(|name| !known.contains(*name)) {
            Some(name) => bail!(Error::UnknownFamily {
                name: name.clone(),
                known: Vec::from_iter(known).join(", "),
            }),
            None => Ok(()),
        }
    }

    /// Whether some directory has no state yet.
    pub(crate) fn has_new_directory(&self) -> bool {
        (self.replicas.iter()).any(|replica| {
            matches!(
                replica,
                Planned::Directory {
                    has_state: false,
                    ..
                }
            )
        })
    }

    /// The id of the first replica's hash key, if it can be told without opening it.
    pub(crate) fn hash_key_id(&self) -> Option<u64> {
        let Some(Planned::Directory { has_state, .. }) = self.replicas.first() else {
            return None;
        };
        let key = self.hash_key.or((!has_state).then_some([0; 32]))?;
        Some(RowHasher::new(&key).id())
    }

    /// Opens the directories for reading, and indexes them side by side.
    pub(crate) fn open(self, progress: &Progress) -> Result<Replicas> {
        // Opening one creates its state, so before a first run the later ones are tried.
        for replica in self.replicas.iter().skip(1) {
            if let Planned::Directory { path, config, .. } = replica
                && self.has_new_directory()
            {
                Directory::check_files(path, config)?;
            }
        }
        let cancel = crate::interrupt::watch()?;
        let open = |replica| match replica {
            Planned::Directory { path, config, .. } => {
                Local::open(path, *config).map(Opened::Directory)
            }
            Planned::Server(client) => Ok(Opened::Server(client.cancel(cancel.clone()))),
        };
        let replicas = Replicas {
            opened: self
                .replicas
                .into_iter()
                .map(open)
                .collect::<Result<_, _>>()?,
            cancel,
            progress: progress.clone(),
        };
        replicas.index(&self.families)?;
        replicas.warn_of_unknown_options();
        Ok(replicas)
    }
}

fn check_distinct(directories: &[&Path]) -> Result<()> {
    for (position, later) in directories.iter().enumerate() {
        let Some(identity) = identity(later) else {
            continue;
        };
        let is_same = |earlier: &&&Path| self::identity(earlier).as_ref() == Some(&identity);
        if let Some(earlier) = directories[..position].iter().find(is_same) {
            let (earlier, later) = (earlier.display(), later.display());
            bail!("{earlier} and {later} are the same directory; name different replicas");
        }
    }
    Ok(())
}

/// The same through any link or mount.
#[cfg(unix)]
fn identity(path: &Path) -> Option<(u64, u64)> {
    use std::os::unix::fs::MetadataExt;
    let found = path.metadata().ok().filter(|found| found.is_dir())?;
    Some((found.dev(), found.ino()))
}

#[cfg(not(unix))]
fn identity(path: &Path) -> Option<PathBuf> {
    path.canonicalize().ok()
}

/// Checks a directory, and gives the settings to open it with.
///
/// A family that cannot be covered is left out, unless it is wanted. No other is, since the state
/// would remember that.
pub(crate) fn check_directory(
    path: &Path,
    config: Config,
    wanted: &[String],
    may_be_in_use: bool,
) -> Result<Config> {
    let check = |config: &Config| match Directory::check(path, config) {
        Err(OpenError::InUse { .. }) if may_be_in_use => Ok(()),
        checked => checked,
    };
    let refusal = match check(&config) {
        Err(refusal @ OpenError::Refused { .. }) => refusal,
        checked => return Ok(checked.map(|()| config)?),
    };
    let without = |names: &mut dyn Iterator<Item = &String>| {
        names.fold(config.clone(), |config, name| {
            config.family(name, FamilyConfig::left_out())
        })
    };
    let is_refused = |config| {
        matches!(
            Directory::check(path, &config),
            Err(OpenError::Refused { .. })
        )
    };
    let mut unwanted = list_families(path)?;
    if wanted.is_empty() && !is_refused(without(&mut unwanted.iter())) {
        bail!("{refusal} by naming the others with --cf");
    }
    unwanted.retain(|name| !wanted.is_empty() && !wanted.contains(name));
    let is_unfit =
        |name: &&String| is_refused(without(&mut unwanted.iter().filter(|other| other != name)));
    let narrowed = without(&mut unwanted.iter().filter(is_unfit));
    check(&narrowed)?;
    Ok(narrowed)
}

pub(crate) fn list_families(path: &Path) -> Result<Vec<String>, OpenError> {
    DB::list_cf(&Options::default(), path).map_err(|cause| OpenError::Rocks {
        path: path.to_owned(),
        cause,
    })
}
