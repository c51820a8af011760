use std::io;
use std::path::Path;

/// Whether a program has the database open for writing. It takes no lock, so it keeps nobody out.
#[cfg(unix)]
pub(crate) fn is_locked(db: &Path) -> io::Result<bool> {
    use nix::fcntl::{FcntlArg, fcntl};
    use nix::libc;

    let file = match std::fs::File::open(db.join("LOCK")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        opened => opened?,
    };
    let mut lock = libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
        #[cfg(target_os = "freebsd")]
        l_sysid: 0,
    };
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
    Ok(std::fs::File::open(db.join("LOCK"))
        .is_err_and(|error| error.kind() != io::ErrorKind::NotFound))
}
