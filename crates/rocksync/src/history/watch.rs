//! Tells of the files that appear in some directories, as soon as the system can.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{self, RecvTimeoutError, Sender};

use crate::system;

/// Where the system sends no events, the directories are listed this often.
const POLL: Duration = Duration::from_millis(20);

type Listener = Arc<dyn Fn(&str) + Send + Sync>;

/// Dropping it ends its thread.
pub(super) struct Watch {
    stop: Option<Box<dyn FnOnce() + Send + Sync>>,
    thread: Option<JoinHandle<()>>,
}

impl Watch {
    /// Shows `listener` the name of each file that is there now, before it returns, and then of
    /// each new one. It may show a name again.
    pub(super) fn start(dirs: Vec<PathBuf>, listener: Listener) -> io::Result<Self> {
        let watch = events::watch(dirs.clone(), Arc::clone(&listener))
            .or_else(|_| Self::polling(dirs.clone(), Arc::clone(&listener)))?;
        list(&dirs, &listener);
        Ok(watch)
    }

    fn polling(dirs: Vec<PathBuf>, listener: Listener) -> io::Result<Self> {
        let (stop, stopped): (Sender<()>, _) = channel::bounded(0);
        let poll = move || {
            while stopped.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
                list(&dirs, &listener);
            }
        };
        Self::of(poll, move || drop(stop))
    }

    fn of(
        work: impl FnOnce() + Send + 'static,
        stop: impl FnOnce() + Send + Sync + 'static,
    ) -> io::Result<Self> {
        Ok(Self {
            thread: Some(system::spawn("rocksync-logs", work)?),
            stop: Some(Box::new(stop)),
        })
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.stop.take().zip(self.thread.take()) {
            stop();
            let _ = thread.join();
        }
    }
}

fn list(dirs: &[PathBuf], listener: &Listener) {
    let entries = dirs.iter().map(PathBuf::as_path).flat_map(Path::read_dir);
    for entry in entries.flatten().flatten() {
        if let Some(name) = entry.file_name().to_str() {
            listener(name);
        }
    }
}

#[cfg(target_os = "linux")]
mod events {
    use std::mem::MaybeUninit;

    use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
    use rustix::io::Errno;

    use super::*;

    pub(super) fn watch(dirs: Vec<PathBuf>, listener: Listener) -> io::Result<Watch> {
        let events = Arc::new(inotify::init(CreateFlags::CLOEXEC)?);
        let add =
            |dir| inotify::add_watch(&*events, dir, WatchFlags::CREATE | WatchFlags::MOVED_TO);
        let watches = dirs.iter().map(add).collect::<Result<Vec<_>, _>>()?;
        let own = Arc::clone(&events);
        let read = move || {
            let mut buffer = [MaybeUninit::uninit(); 4096];
            let mut reader = inotify::Reader::new(&*own, &mut buffer);
            loop {
                match reader.next() {
                    Ok(event) if event.events().contains(ReadFlags::IGNORED) => return,
                    Ok(event) => match event.file_name().map(|name| name.to_str()) {
                        Some(name) => listener(name.unwrap_or_default()),
                        // Some events were lost.
                        None => list(&dirs, &listener),
                    },
                    Err(Errno::INTR) => {}
                    Err(_) => return,
                }
            }
        };
        // The end of a watch is an event, also where its directory has gone.
        let stop = move || {
            for watch in watches {
                let _ = inotify::remove_watch(&*events, watch);
            }
        };
        Watch::of(read, stop)
    }
}

#[cfg(not(target_os = "linux"))]
mod events {
    use super::*;

    pub(super) fn watch(_: Vec<PathBuf>, _: Listener) -> io::Result<Watch> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_is_made_or_moved_in_is_told_of_by_events_and_by_polling() {
        for start in [Watch::start, Watch::polling] {
            let (dir, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
            let (tell, told) = channel::unbounded();
            let listener = Arc::new(move |name: &str| tell.send(name.to_owned()).unwrap());
            let watch = start(vec![dir.path().to_owned()], listener).unwrap();
            std::fs::write(dir.path().join("made"), "").unwrap();
            assert_eq!(told.recv().unwrap(), "made");
            std::fs::write(elsewhere.path().join("old"), "").unwrap();
            std::fs::rename(elsewhere.path().join("old"), dir.path().join("moved")).unwrap();
            assert!(told.iter().any(|name| name == "moved"));
            drop(watch);
            assert!(told.iter().all(|name| name == "made" || name == "moved"));
        }
    }
}
