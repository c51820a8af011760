use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const QUIET_TIME: Duration = Duration::from_secs(60);
const MAX_CAUSES: usize = 32;

/// Keeps strangers from filling the log: each cause is a warning once a minute.
#[derive(Default)]
pub(super) struct Complaints(Mutex<HashMap<String, Instant>>);

impl Complaints {
    pub(super) fn is_news(&self, cause: &str) -> bool {
        let mut causes = self.0.lock();
        causes.retain(|_, logged| logged.elapsed() < QUIET_TIME);
        let is_news = causes.len() < MAX_CAUSES && !causes.contains_key(cause);
        if is_news {
            causes.insert(cause.to_owned(), Instant::now());
        }
        is_news
    }
}
