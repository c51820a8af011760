//! What the process asks of the system as it starts.

/// A database is read with all its table files open, and the usual soft limit is only 1,024.
pub(crate) fn allow_many_open_files() {
    #[cfg(unix)]
    {
        use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
        // If it fails, only a large database is refused, and its message says why.
        let _ = getrlimit(RLIMIT_NOFILE).and_then(|(_, hard)| setrlimit(RLIMIT_NOFILE, hard, hard));
    }
}

/// Has large buffers given back to the system as they are freed. Left alone, glibc raises its
/// threshold to their size, and each thread's arena then keeps several of them.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code)]
pub(crate) fn return_large_buffers() {
    // SAFETY: it takes two integers, and is called before any other thread has started.
    unsafe { libc::mallopt(libc::M_MMAP_THRESHOLD, 2 << 20) };
}

/// Other allocators do so by themselves, or have no such setting.
#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub(crate) fn return_large_buffers() {}
