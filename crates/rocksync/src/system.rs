//! What differs between operating systems: threads' priorities, and reading at a position.

use std::fs::File;
use std::io;
use std::path::Path;
use std::thread::{self, JoinHandle};

pub(crate) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    thread::Builder::new().name(name.into()).spawn(work)
}

/// Lowers this thread's priority, and that of the threads it starts, for good.
pub(crate) fn yield_to_others() {
    // Elsewhere a priority belongs to the whole process.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
}

/// Does `work` on a thread that yields to the service's own, and waits for it.
pub(crate) fn in_background<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let mut work = Some(work);
    let done = thread::scope(|scope| {
        let yielding = || {
            yield_to_others();
            work.take().map(|work| work())
        };
        let thread = builder().spawn_scoped(scope, yielding).ok()?;
        joined(thread)
    });
    match (done, work) {
        (Some(done), _) => done,
        (None, Some(work)) => work(),
        (None, None) => unreachable!("a thread that took the work has given its result"),
    }
}

/// Does `work` for each item on a thread of its own. This thread does the first, and any for which
/// the system has no thread.
pub(crate) fn in_parallel<I: Send, T: Send>(
    items: impl Iterator<Item = I>,
    work: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    let items: Vec<_> = items
        .map(|item| parking_lot::Mutex::new(Some(item)))
        .collect();
    let run = |index: usize| {
        let item = items[index].lock().take();
        item.map(&work)
    };
    thread::scope(|scope| {
        let start = |index| builder().spawn_scoped(scope, move || run(index)).ok();
        let threads: Vec<_> = (0..items.len())
            .map(|index| (index > 0).then(|| start(index)).flatten())
            .collect();
        (threads.into_iter().enumerate())
            .filter_map(|(index, thread)| thread.map_or_else(|| run(index), joined))
            .collect()
    })
}

/// Has another thread `consume` what `produce` sends, in order. This one does if the system has no other.
pub(crate) fn pipe<I: Send, T>(
    consume: impl FnMut(I) + Send,
    produce: impl FnOnce(&mut dyn FnMut(I)) -> T,
) -> T {
    let consume = &parking_lot::Mutex::new(consume);
    thread::scope(|scope| {
        let (sender, items) = crossbeam::channel::bounded(4);
        let drain = move || items.into_iter().for_each(&mut *consume.lock());
        let Ok(thread) = builder().spawn_scoped(scope, drain) else {
            return produce(&mut *consume.lock());
        };
        // Sending fails only after a panic, which joining passes on.
        let produced = produce(&mut |item| drop(sender.send(item)));
        drop(sender);
        joined(thread);
        produced
    })
}

fn builder() -> thread::Builder {
    thread::Builder::new().name("rocksync-work".into())
}

fn joined<T>(thread: thread::ScopedJoinHandle<'_, T>) -> T {
    (thread.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Reads from `position` on. Threads can share the file.
pub(crate) fn read_some_at(file: &File, buffer: &mut [u8], position: u64) -> io::Result<usize> {
    #[cfg(unix)]
    return std::os::unix::fs::FileExt::read_at(file, buffer, position);
    #[cfg(windows)]
    return std::os::windows::fs::FileExt::seek_read(file, buffer, position);
}

/// Fills `buffer` from `position` on.
pub(crate) fn read_at(file: &File, buffer: &mut [u8], position: u64) -> io::Result<()> {
    let mut done = 0;
    while done < buffer.len() {
        match read_some_at(file, &mut buffer[done..], position + done as u64) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(read) => done += read,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// `file`, or with `direct` one that reads `path` past the page cache, where the file system can.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub(crate) fn for_reading(file: File, path: &Path, direct: bool) -> File {
    #[cfg(target_os = "linux")]
    if direct {
        use rustix::fs::{Mode, OFlags, open};
        let flags = OFlags::RDONLY | OFlags::DIRECT | OFlags::CLOEXEC;
        return open(path, flags, Mode::empty()).map_or(file, File::from);
    }
    file
}

/// Makes the names in a directory outlive a power cut.
pub(crate) fn sync_dir(dir: &Path) -> io::Result<()> {
    match cfg!(unix) {
        true => File::open(dir)?.sync_all(),
        false => Ok(()),
    }
}
