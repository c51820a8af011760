//! Keeps a database's WAL files readable after RocksDB has deleted them, until the state is past them.
//!
//! A hard link in the state directory outlives a crash. Where there can be none, an open descriptor
//! serves for as long as the process runs. No file's content, mode or owner is changed.
//!
//! File and sequence numbers repeat after a restore, so links are filed under the session that wrote
//! them, with the session before it. Only an unbroken chain of those is read.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::watch::Watch;
use crate::rocks::files::{self, Logs, Manifest, Sessions, log_path};
use crate::rocks::site::Site;

const DIR_NAME: &str = "rocksync-logs";
/// The file that names the session before a directory's own.
const PREVIOUS: &str = "previous";
const MANIFEST: &str = "MANIFEST-";
const MOST_SESSIONS: usize = 64;
const MOST_DESCRIPTORS: usize = 128;
const MOST_MANIFESTS: usize = 8;

/// How logs are kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keeping {
    Links,
    /// For another program's files, where even a link would be a change.
    Descriptors,
}

pub(crate) struct KeptLogs {
    root: PathBuf,
    limit: u64,
    own: Mutex<Option<(Arc<Own>, Watch)>>,
}

/// What this process keeps.
struct Own {
    site: Arc<Site>,
    root: PathBuf,
    limit: u64,
    /// This session's directory, if links are made.
    dir: Option<PathBuf>,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    /// Each log that has been met, and its descriptor if it has no link.
    logs: BTreeMap<u64, Option<Arc<File>>>,
    /// Whether MANIFESTs are linked, which is needed until the state has been committed in this session.
    links_manifests: bool,
    link_failure: Option<String>,
}

impl KeptLogs {
    /// It keeps nothing yet, but reads what earlier runs kept.
    pub(crate) fn new(state_dir: &Path, limit: u64) -> Self {
        Self {
            root: state_dir.join(DIR_NAME),
            limit,
            own: Mutex::default(),
        }
    }

    /// Keeps the live logs and all later ones. A failure costs a rescan, at worst.
    pub(crate) fn start(&self, site: Arc<Site>, keeping: Keeping) {
        self.stop();
        if self.limit == 0 {
            return;
        }
        let mut held = Held::default();
        let sessions = site.info_log.sessions();
        let dir = (self.session_dir(&sessions.current))
            .filter(|_| keeping == Keeping::Links)
            .and_then(|dir| match self.create(&dir, &sessions) {
                Ok(()) => Some(dir),
                Err(error) => held.link_failure.replace(error.to_string()).and(None),
            });
        held.links_manifests = dir.is_some();
        let dirs = vec![site.wal.0.clone(), site.path.clone()];
        let own = Arc::new(Own {
            site,
            root: self.root.clone(),
            limit: self.limit,
            dir,
            held: Mutex::new(held),
        });
        let listener = Arc::clone(&own);
        match Watch::start(dirs, Arc::new(move |name| listener.keep(name))) {
            Ok(watch) => *self.own.lock() = Some((own, watch)),
            Err(error) => tracing::warn!(%error, "cannot keep the database's logs"),
        }
    }

    fn create(&self, dir: &Path, sessions: &Sessions) -> io::Result<()> {
        self.root
            .parent()
            .map_or(Ok(()), files::create_private_dir)?;
        fs::create_dir_all(dir)?;
        fs::write(
            dir.join(PREVIOUS),
            sessions.previous.as_deref().unwrap_or(""),
        )
    }

    pub(crate) fn stop(&self) {
        let own = self.own.lock().take();
        drop(own);
    }

    fn own(&self) -> Option<Arc<Own>> {
        self.own.lock().as_ref().map(|(own, _)| Arc::clone(own))
    }

    fn session_dir(&self, session: &Option<String>) -> Option<PathBuf> {
        let is_a_name =
            |id: &&String| (1..=64).contains(&id.len()) && id.chars().all(char::is_alphanumeric);
        session
            .as_ref()
            .filter(is_a_name)
            .map(|id| self.root.join(id))
    }

    /// The sessions before the current one, the latest first, as far back as each was watched.
    fn earlier(&self, sessions: &Sessions) -> impl Iterator<Item = Option<String>> {
        let previous = |session: &Option<String>| {
            let path = self.session_dir(session)?.join(PREVIOUS);
            let is_short = path.metadata().ok()?.len() <= 64;
            is_short.then(|| fs::read_to_string(path).ok())
        };
        std::iter::successors(Some(sessions.previous.clone()), previous).take(MOST_SESSIONS)
    }

    /// The directories of the current session and of those that led up to it.
    pub(crate) fn chain(&self, sessions: &Sessions) -> Vec<PathBuf> {
        let chain = [sessions.current.clone()]
            .into_iter()
            .chain(self.earlier(sessions));
        chain
            .filter_map(|session| self.session_dir(&session))
            .collect()
    }

    /// The first MANIFEST of each session between `stored` and the current one, if each was watched
    /// and changed no rows by table files.
    pub(super) fn openings_since(
        &self,
        stored: &Option<String>,
        sessions: &Sessions,
    ) -> Option<Vec<u64>> {
        let mut openings = Vec::new();
        for session in self.earlier(sessions) {
            if session == *stored {
                return Some(openings);
            }
            let dir = self.session_dir(&session)?;
            let manifests = files::numbered(&dir, MANIFEST, "").ok()?;
            openings.push(manifests.first()?.0);
            for (number, _) in manifests {
                Manifest::read_numbered(&dir, number)
                    .ok()
                    .filter(|own| own.silent_changes == 0)?;
            }
        }
        None
    }

    /// Whether each opening came after every write up to `sequence`, and after every log that was
    /// kept before it. `manifests` has one for each session, from the current one back.
    ///
    /// Only a session's own logs can show that: after a restore, an earlier one's have the same numbers.
    pub(super) fn opened_in_turn(
        &self,
        mut logs: Logs,
        manifests: &[u64],
        sessions: &Sessions,
        sequence: u64,
    ) -> bool {
        let chain = self.chain(sessions);
        self.add_to(&mut logs, &[]);
        manifests.iter().enumerate().all(|(place, manifest)| {
            let mut logs = std::mem::take(&mut logs);
            chain.get(place).iter().for_each(|dir| logs.add_dir(dir));
            let earlier = chain
                .iter()
                .skip(place + 1)
                .flat_map(|dir| linked_logs(dir));
            let last_before = earlier.map(|(number, _)| number).max();
            logs.opened_above(*manifest, sequence) > last_before
        })
    }

    /// Adds the logs in `chain`, and those that are held open.
    pub(crate) fn add_to(&self, logs: &mut Logs, chain: &[PathBuf]) {
        chain.iter().for_each(|dir| logs.add_dir(dir));
        if let Some(own) = self.own() {
            for (number, file) in &own.held.lock().logs {
                file.iter().for_each(|file| logs.add_open(*number, file));
            }
        }
    }

    /// Removes the links of every session but those of `chain` and our own.
    pub(crate) fn retain(&self, chain: &[PathBuf]) {
        let own = self.own().and_then(|own| own.dir.clone());
        for dir in session_dirs(&self.root) {
            if !chain.contains(&dir) && Some(&dir) != own.as_ref() {
                let _ = fs::remove_dir_all(dir);
            }
        }
        // Only if it is empty.
        let _ = fs::remove_dir(&self.root);
    }

    /// Lets go of what a state no longer needs that is committed in this session, with this floor.
    pub(crate) fn retire(&self, chain: &[PathBuf], floor: u64) {
        let mut logs = Logs::default();
        self.add_to(&mut logs, chain);
        let first_needed = logs.holder_of(floor + 1).unwrap_or(0);
        if let Some(own) = self.own() {
            own.drop_manifests(&mut own.held.lock());
            own.release_below(first_needed);
        }
        for dir in chain {
            remove_below(dir, first_needed);
        }
        // A session with no logs is still a link in the chain to those before it.
        let needed = chain
            .iter()
            .rposition(|dir| !linked_logs(dir).is_empty())
            .map_or(0, |last| last + 1);
        self.retain(&chain[..needed]);
    }

    /// Why a crash would cost a rescan, if links cannot be made.
    pub(crate) fn link_failure(&self) -> Option<String> {
        self.own()?.held.lock().link_failure.clone()
    }
}

impl Own {
    fn keep(&self, name: &str) {
        let held = &mut *self.held.lock();
        if let Some(dir) = self.dir.as_ref().filter(|_| held.links_manifests)
            && name.starts_with(MANIFEST)
        {
            let is_linked = link(&self.site.path.join(name), &dir.join(name)).is_ok();
            if !is_linked || manifests(dir).len() > MOST_MANIFESTS {
                self.drop_manifests(held);
            }
        }
        let number = name
            .strip_suffix(".log")
            .and_then(|digits| digits.parse().ok());
        let Some(number) = number.filter(|number| !held.logs.contains_key(number)) else {
            return;
        };
        let path = log_path(&self.site.wal.0, number);
        let linked = (self.dir.as_ref()).map(|dir| link(&path, &log_path(dir, number)));
        if let Some(Err(error)) = &linked
            && path.exists()
        {
            held.link_failure = Some(error.to_string());
        }
        let file = match linked {
            Some(Ok(())) => None,
            _ => File::open(path).ok().map(Arc::new),
        };
        held.logs.insert(number, file);
        let first_kept = self.first_within_limit(held);
        held.logs.retain(|number, _| *number >= first_kept);
        self.linked_dirs()
            .for_each(|dir| remove_below(&dir, first_kept));
    }

    /// Earlier sessions' links count against the limit too, unless they are not ours to remove.
    fn linked_dirs(&self) -> impl Iterator<Item = PathBuf> {
        self.dir.iter().flat_map(|_| session_dirs(&self.root))
    }

    /// The oldest log that may stay. Those that the database itself still has cost nothing.
    fn first_within_limit(&self, held: &Held) -> u64 {
        let open = held
            .logs
            .iter()
            .filter_map(|(number, file)| Some((*number, file.as_ref()?)));
        let mut sizes: Vec<_> = open
            .map(|(number, file)| (number, file.metadata()))
            .collect();
        let mut first =
            (sizes.iter().nth_back(MOST_DESCRIPTORS)).map_or(0, |(number, _)| number + 1);
        let links = self.linked_dirs().flat_map(|dir| linked_logs(&dir));
        sizes.extend(links.map(|(number, path)| (number, path.metadata())));
        sizes.retain(|(number, _)| !log_path(&self.site.wal.0, *number).exists());
        sizes.sort_by_key(|(number, _)| *number);
        let mut bytes = 0;
        for (number, size) in sizes.into_iter().rev() {
            bytes += size.map_or(0, |size| size.len());
            if bytes > self.limit {
                first = first.max(number + 1);
            }
        }
        first
    }

    fn release_below(&self, first: u64) {
        self.held.lock().logs.retain(|number, _| *number >= first);
    }

    fn drop_manifests(&self, held: &mut Held) {
        if let Some(dir) = self
            .dir
            .as_ref()
            .filter(|_| std::mem::take(&mut held.links_manifests))
        {
            for (_, path) in manifests(dir) {
                let _ = fs::remove_file(path);
            }
        }
    }
}

/// A link that is there already may be to a file from before a restore, so it is replaced.
fn link(original: &Path, link: &Path) -> io::Result<()> {
    match fs::hard_link(original, link) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            let new = link.with_extension("new");
            let _ = fs::remove_file(&new);
            let replaced = fs::hard_link(original, &new).and_then(|()| fs::rename(&new, link));
            // Renaming leaves both names if they are of one file.
            let _ = fs::remove_file(new);
            replaced
        }
        linked => linked,
    }
}

fn session_dirs(root: &Path) -> impl Iterator<Item = PathBuf> {
    root.read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
}

fn manifests(dir: &Path) -> Vec<(u64, PathBuf)> {
    files::numbered(dir, MANIFEST, "").unwrap_or_default()
}

fn linked_logs(dir: &Path) -> Vec<(u64, PathBuf)> {
    files::numbered(dir, "", ".log").unwrap_or_default()
}

fn remove_below(dir: &Path, first: u64) {
    for (_, path) in linked_logs(dir)
        .into_iter()
        .take_while(|(number, _)| *number < first)
    {
        // One that stays is tried again the next time.
        let _ = fs::remove_file(path);
    }
}
