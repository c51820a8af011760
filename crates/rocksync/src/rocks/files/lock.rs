//! The file LOCK, by which RocksDB keeps a second writer out.

use std::fs::File;
use std::io;
use std::path::Path;

/// Whether a program has the database open for writing. It takes no lock, so it keeps nobody out.
#[cfg(unix)]
pub(crate) fn is_locked(db: &Path) -> io::Result<bool> {
    use nix::fcntl::{FcntlArg, fcntl};
    use nix::libc;

    let file = match File::open(db.join("LOCK")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        opened => opened?,
    };
    let mut lock = whole_file();
    // Only the open-file form also sees the locks of this process.
    #[cfg(target_os = "linux")]
    fcntl(&file, FcntlArg::F_OFD_GETLK(&mut lock))?;
    #[cfg(not(target_os = "linux"))]
    fcntl(&file, FcntlArg::F_GETLK(&mut lock))?;

    let locked = i64::from(lock.l_type) != i64::from(libc::F_UNLCK);
    if locked && i64::from(lock.l_pid) == i64::from(std::process::id()) {
        // Closing any descriptor of the file would release the lock of our own process's handle.
        std::mem::forget(file);
    }
    Ok(locked)
}

/// Whether a program has the database open for writing: RocksDB then shares `LOCK` with nobody.
#[cfg(not(unix))]
pub(crate) fn is_locked(db: &Path) -> io::Result<bool> {
    Ok(File::open(db.join("LOCK")).is_err_and(|error| error.kind() != io::ErrorKind::NotFound))
}

#[cfg(unix)]
fn whole_file() -> nix::libc::flock {
    use nix::libc;
    libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
        #[cfg(target_os = "freebsd")]
        l_sysid: 0,
    }
}

/// Takes the lock as RocksDB does, for as long as the result lives. `None` if it is held.
#[cfg(unix)]
pub(crate) fn hold_lock(db: &Path) -> io::Result<Option<File>> {
    use nix::errno::Errno;
    use nix::fcntl::{FcntlArg, fcntl};

    let file = File::options().write(true).open(db.join("LOCK"))?;
    // Only the open-file form also keeps out this process's own RocksDB.
    #[cfg(target_os = "linux")]
    let taken = fcntl(&file, FcntlArg::F_OFD_SETLK(&whole_file()));
    #[cfg(not(target_os = "linux"))]
    let taken = fcntl(&file, FcntlArg::F_SETLK(&whole_file()));
    match taken {
        Ok(_) => Ok(Some(file)),
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Keeps `LOCK` open, so that RocksDB cannot have it alone.
#[cfg(not(unix))]
pub(crate) fn hold_lock(db: &Path) -> io::Result<Option<File>> {
    Ok(File::options().write(true).open(db.join("LOCK")).ok())
}
