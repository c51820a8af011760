//! How a cut waits for a snapshot that the queue accounts for.

use std::sync::PoisonError;
use std::time::Duration;

use super::{MutexGuard, Queue, STALL_LIMIT, Segment, State};

/// How many snapshots a cut tries before it keeps new writers out.
const OPEN_TRIES: usize = 8;
/// How long a cut waits at first for somebody to leave.
const FIRST_PATIENCE: Duration = Duration::from_millis(1);
/// Well below RocksDB's default wait for a row lock, so that a cut does not make a write time out.
const LAST_PATIENCE: Duration = Duration::from_millis(128);

/// How long a cut waits the next time, and in all.
struct Patience {
    next: Duration,
    left: Duration,
}

/// How a cut treats new writers while it waits.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stance {
    Open {
        tries: usize,
    },
    /// They are kept out, for as long as those inside keep leaving.
    Closed,
    /// Some of the first `entries` are held up in the database, so keeping others out is of no use yet.
    Outlasted {
        entries: u64,
    },
}

impl<N: Copy, C, S> Queue<N, C, S> {
    /// Seals the open segment. `take` gives a snapshot and its sequence number, and `finish` makes
    /// the cut of the one that is kept and the notes of the writes that are still under way.
    ///
    /// The count is off while a write has landed and not yet left, which passes at once, and after
    /// one that bypassed the hook. Only a snapshot with nobody inside can tell how many did that.
    /// If none comes in time, the cut is made all the same, and the WAL must tell what it holds.
    pub(crate) fn cut<T, E>(
        &self,
        take: impl Fn() -> Result<(u64, T), E>,
        finish: impl FnOnce(T, &mut dyn Iterator<Item = N>) -> C,
    ) -> Result<(), E> {
        let mut state = self.lock();
        let mut stance = Stance::Open { tries: OPEN_TRIES };
        let mut patience = Patience {
            next: FIRST_PATIENCE,
            left: STALL_LIMIT,
        };
        let (sequence, snapshot) = loop {
            let taken = take();
            let is_exact =
                |(sequence, _): &(u64, T)| state.inside() == 0 || state.accounts_for(*sequence);
            let is_exact = taken.as_ref().map_or(true, is_exact);
            if !is_exact && patience.left.is_zero() {
                state.open.has_unqueued = true;
                (state.slots.iter_mut()).for_each(|slot| slot.is_in_doubt = slot.note.is_some());
            }
            if is_exact || patience.left.is_zero() {
                if stance == Stance::Closed {
                    self.reopen(&mut state);
                }
                break taken?;
            }
            drop(taken);
            (state, stance) = self.wait_for_cut(state, stance, &mut patience);
        };

        let cut = finish(snapshot, &mut state.insiders().filter_map(|slot| slot.note));
        let next = Segment::starting_with(std::mem::take(&mut state.spare));
        let segment = std::mem::replace(&mut state.open, next).sealed();
        state.sealed.push_back((segment, cut));
        state.slots.iter_mut().for_each(|slot| slot.began_at = 0);
        state.sequence = Some(sequence);
        state.bypassed = false;
        Ok(())
    }

    fn reopen(&self, state: &mut State<N, C, S>) {
        state.closing -= 1;
        self.let_in(state);
    }

    /// Waits until another snapshot is worth trying.
    fn wait_for_cut<'a>(
        &self,
        mut state: MutexGuard<'a, State<N, C, S>>,
        stance: Stance,
        patience: &mut Patience,
    ) -> (MutexGuard<'a, State<N, C, S>>, Stance) {
        let is_outlasted = |state: &State<N, C, S>, entries: u64| {
            state.insiders().any(|slot| slot.entry < entries)
        };
        let stance = match stance {
            Stance::Outlasted { entries } if is_outlasted(&state, entries) => stance,
            Stance::Open { tries: 0 } | Stance::Outlasted { .. } => {
                state.closing += 1;
                Stance::Closed
            }
            Stance::Open { tries } => Stance::Open { tries: tries - 1 },
            Stance::Closed => Stance::Closed,
        };
        // Writers that come and go beside a slow one should not pay for waking this thread.
        let watches = usize::from(!matches!(stance, Stance::Outlasted { .. }));
        state.watching += watches;
        let (mut state, wait) = (self.somebody_left.wait_timeout(state, patience.next))
            .unwrap_or_else(PoisonError::into_inner);
        state.watching -= watches;
        if wait.timed_out() {
            patience.left = patience.left.saturating_sub(patience.next);
        }
        if stance != Stance::Closed || !wait.timed_out() {
            return (state, stance);
        }
        self.reopen(&mut state);
        patience.next = LAST_PATIENCE.min(patience.next * 2);
        let entries = state.entries;
        (state, Stance::Outlasted { entries })
    }
}
