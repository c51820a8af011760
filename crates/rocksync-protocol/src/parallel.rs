//! The threads that decode parts and read ledgers.
//!
//! They are a pool of their own: a read can block on a disk, and a caller may itself be waiting
//! on a thread of rayon's global pool.

use std::sync::LazyLock;

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::Error;

/// An exchange is background work, and should not take every core of a large machine.
pub(crate) const MAX_THREADS: usize = 8;

static POOL: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let builder = ThreadPoolBuilder::new().num_threads(cores.min(MAX_THREADS));
    builder
        .thread_name(|at| format!("rocksync-work-{at}"))
        .build()
        .ok()
});

/// The result of `work` on each item, in order, or an error as soon as there is one.
pub(crate) fn try_map<T: Send, U: Send>(
    items: Vec<T>,
    work: impl Fn(T) -> Result<U, Error> + Send + Sync,
) -> Result<Vec<U>, Error> {
    match (items.len() > 1).then(|| POOL.as_ref()).flatten() {
        Some(pool) => pool.install(|| items.into_par_iter().map(work).collect()),
        None => items.into_iter().map(work).collect(),
    }
}
