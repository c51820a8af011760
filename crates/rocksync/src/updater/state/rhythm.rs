//! How often writes are folded in while nobody is asking.

use std::time::{Duration, Instant};

/// The WAL is read well within a linger, since its files do not wait.
const TURNS_IN_A_LINGER: u32 = 5;
/// A caller who comes at a steady pace finds this part of a pause's writes still to be folded in.
const COMMITS_IN_A_PAUSE: u32 = 32;
/// Views that are closer than this belong to one check.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const SHORTEST_PERIOD: Duration = Duration::from_millis(10);
/// Bounds every wait, so that no setting can overflow an instant.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

pub(crate) struct Rhythm {
    linger: Duration,
    committed_at: Instant,
    commit_took: Duration,
    viewed_at: Option<Instant>,
    /// Between the last two checks.
    pause: Option<Duration>,
}

impl Rhythm {
    pub(crate) fn new(linger: Duration) -> Self {
        Self {
            linger,
            committed_at: Instant::now(),
            commit_took: Duration::ZERO,
            viewed_at: None,
            pause: None,
        }
    }

    pub(crate) fn note_commit(&mut self, started: Instant) {
        self.committed_at = Instant::now();
        self.commit_took = self.committed_at - started;
    }

    pub(crate) fn note_view(&mut self, now: Instant) {
        let pause = self.viewed_at.replace(now).map(|last| now - last);
        self.pause = pause
            .filter(|pause| *pause >= SHORTEST_PAUSE)
            .or(self.pause);
    }

    /// The time between commits, while the next check is expected.
    fn warm_period(&self, now: Instant) -> Option<Duration> {
        // So long a linger asks for no folding but that of views.
        let since_view = now - self.viewed_at.filter(|_| self.linger <= LONGEST_WAIT)?;
        let pause = self.pause.filter(|pause| since_view < 3 * *pause)?;
        Some(SHORTEST_PERIOD.max(pause / COMMITS_IN_A_PAUSE)).filter(|period| *period < self.linger)
    }

    /// Commits that nobody waits for take at most a third of the time.
    pub(crate) fn is_due(&self) -> bool {
        let now = Instant::now();
        let period = self.warm_period(now).unwrap_or(self.linger);
        now - self.committed_at >= period.max(2 * self.commit_took)
    }

    pub(crate) fn next_turn(&self, now: Instant) -> Instant {
        let cold = LONGEST_WAIT.min(self.linger / TURNS_IN_A_LINGER);
        now + self
            .warm_period(now)
            .map_or(cold, |warm| cold.min(warm / 2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_stays_warm_only_while_checks_keep_coming() {
        let mut rhythm = Rhythm::new(Duration::from_secs(5));
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        rhythm.note_view(at(0));
        assert_eq!(rhythm.warm_period(at(1)), None);
        rhythm.note_view(at(3200));
        rhythm.note_view(at(3201));
        assert_eq!(
            rhythm.warm_period(at(6000)),
            Some(Duration::from_millis(100))
        );
        assert_eq!(rhythm.warm_period(at(13_000)), None);
        rhythm.linger = Duration::MAX;
        assert_eq!(rhythm.warm_period(at(6000)), None);
    }
}
