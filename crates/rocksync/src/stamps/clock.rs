use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rocksync_protocol::Stamp;

/// A hybrid logical clock: the wall clock, but always past every stamp that it has given or seen.
#[derive(Default)]
pub(crate) struct Clock(AtomicU64);

impl Clock {
    pub(crate) fn tick(&self) -> Stamp {
        let now = Stamp::now().0;
        let next = |last: u64| now.max(last.saturating_add(1));
        Stamp(next(
            self.0
                .fetch_update(Relaxed, Relaxed, |last| Some(next(last)))
                .unwrap_or_else(|last| last),
        ))
    }

    pub(crate) fn observe(&self, stamp: Stamp) {
        self.0.fetch_max(stamp.0, Relaxed);
    }
}
