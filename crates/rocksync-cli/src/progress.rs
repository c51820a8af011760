//! One progress bar on standard error, drawn only on a terminal and only for long work.

use std::sync::Arc;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

/// Work that is over sooner shows nothing.
const PATIENCE: Duration = Duration::from_millis(300);
const TICK: Duration = Duration::from_millis(100);
const STEPS: u64 = 1000;

const SPINNER: &str = "{spinner} {elapsed:>3} {wide_msg}";
const BAR: &str = "[{bar:24}] {percent:>3}% {elapsed:>3} {wide_msg}";

/// Clones share the bar.
#[derive(Clone)]
pub(crate) struct Progress {
    started: Instant,
    bar: Arc<Mutex<Option<ProgressBar>>>,
}

impl Progress {
    pub(crate) fn new() -> Self {
        Self {
            started: Instant::now(),
            bar: Arc::default(),
        }
    }

    /// Shows what is being done, and the share of it that is done if that is known.
    pub(crate) fn show(&self, share: Option<f64>, message: String) {
        if self.started.elapsed() < PATIENCE {
            return;
        }
        let mut bar = self.bar.lock();
        let bar = bar.get_or_insert_with(|| ProgressBar::new(STEPS));
        if bar.is_hidden() {
            return;
        }
        if let Ok(style) = ProgressStyle::with_template(share.map_or(SPINNER, |_| BAR)) {
            bar.set_style(style.progress_chars("=> "));
        }
        bar.set_message(message);
        bar.set_position((share.unwrap_or(0.0) * STEPS as f64) as u64);
        bar.enable_steady_tick(TICK);
    }

    /// Takes the bar off the screen until it is next shown.
    pub(crate) fn clear(&self) {
        if let Some(bar) = self.bar.lock().take() {
            bar.finish_and_clear();
        }
    }

    /// Runs `print` with the bar out of its way.
    pub(crate) fn aside<T>(&self, print: impl FnOnce() -> T) -> T {
        match &*self.bar.lock() {
            Some(bar) => bar.suspend(print),
            None => print(),
        }
    }
}
