//! Fits the size of a batch to the speed of the link, so that a cut loses little.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How long a batch should take.
const TARGET: Duration = Duration::from_secs(2);
const FIRST_LEN: usize = 64 << 10;
const MIN_LEN: usize = 16 << 10;
const MAX_LEN: usize = 4 << 20;
const MAX_GROWTH: usize = 8;

/// Clones share one length.
#[derive(Clone)]
pub(super) struct BatchLen(Arc<AtomicUsize>);

impl Default for BatchLen {
    fn default() -> Self {
        Self(Arc::new(FIRST_LEN.into()))
    }
}

impl BatchLen {
    pub(super) fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// Learns from a round trip that moved `bytes` in `time`.
    pub(super) fn observe(&self, bytes: usize, time: Duration) {
        let len = self.get();
        // A short message shows the delay, or the server's work, and not the speed.
        if bytes < MIN_LEN / 2 || (bytes < len / 2 && time < TARGET) {
            return;
        }
        let fitting = (bytes as f64 * TARGET.div_duration_f64(time)) as usize;
        let most = MAX_LEN.min(len * MAX_GROWTH);
        self.0.store(fitting.clamp(MIN_LEN, most), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_settles_at_what_the_link_carries_in_the_target_time() {
        for (rate, settled) in [(1e3, MIN_LEN), (32e3, 64_000), (1e9, MAX_LEN)] {
            let batch = BatchLen::default();
            for _ in 0..3 {
                let len = batch.get();
                batch.observe(len, Duration::from_secs_f64(len as f64 / rate));
                batch.observe(100, Duration::from_secs(60));
            }
            assert!(batch.get().abs_diff(settled) <= 1, "{}", batch.get());
        }
    }
}
