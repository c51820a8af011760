//! Keeps a copy of very large rows from leaving its buffers resident.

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
