//! The hand-over between writers and the updater.
//!
//! A writer enters before it writes and leaves afterwards. A cut waits until nobody is inside, so a
//! snapshot taken then holds exactly the writes that were queued before it, and each of them whole.

use std::collections::VecDeque;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::PoisonError;
use std::time::Duration;

use super::sync::{Condvar, Mutex, MutexGuard};

/// What the updater needs for each record beyond its bytes.
const RECORD_COST: usize = 32;
/// A writer waits this long for an updater that makes no progress, and then goes on unqueued.
const STALL_LIMIT: Duration = Duration::from_secs(2);
/// How long the first attempt at a cut keeps new writers out.
const FIRST_PATIENCE: Duration = Duration::from_millis(10);

/// Below RocksDB's default wait for a row lock, so that a cut does not make a write time out.
const LAST_PATIENCE: Duration = Duration::from_millis(640);

/// One call that wrote. `N` is the hook's note on it.
pub(crate) struct Write<N> {
    /// Where its records are in [`Segment::records`].
    pub(crate) span: Range<usize>,
    /// How many writes had entered the segment when this one left. It came before all later ones.
    pub(crate) entered_before_leaving: u32,
    /// `None` if the call failed.
    pub(crate) note: Option<N>,
}

/// The writes between two cuts, in the order in which they entered.
pub(crate) struct Segment<N> {
    pub(crate) records: Vec<u8>,
    pub(crate) writes: Vec<Write<N>>,
    /// The sequence numbers that they took. If the database used more, some writes are not here.
    pub(crate) sequences: u64,
    /// Whether the queue itself let some writes go by.
    pub(crate) has_unqueued: bool,
    /// What it counts for against the queue's limit.
    cost: usize,
}

impl<N> Default for Segment<N> {
    fn default() -> Self {
        Self {
            records: Vec::new(),
            writes: Vec::new(),
            sequences: 0,
            has_unqueued: false,
            cost: 0,
        }
    }
}

/// A bounded queue of segments, each closed by a cut `C`.
pub(crate) struct Queue<N, C> {
    state: Mutex<State<N, C>>,
    may_enter: Condvar,
    nobody_inside: Condvar,
    limit: usize,
}

struct State<N, C> {
    open: Segment<N>,
    sealed: VecDeque<(Segment<N>, C)>,
    /// A folded segment, whose memory is used again.
    spare: Segment<N>,
    inside: usize,
    /// How many of those inside are commits.
    commits_inside: usize,
    closing: usize,
    /// The cost of all that is queued, and the room that is withheld.
    cost: usize,
    waiting_for_room: usize,
    /// While set, writes are not queued, and the updater finds them in the WAL or by a rescan.
    bypassed: bool,
}

impl<N, C> State<N, C> {
    fn push(&mut self, count: u32, fill: impl FnOnce(&mut Vec<u8>)) -> usize {
        let open = &mut self.open;
        let start = open.records.len();
        fill(&mut open.records);
        let span = start..open.records.len();
        let cost = span.len() + RECORD_COST * (count as usize).clamp(1, span.len().max(1));
        open.cost += cost;
        self.cost += cost;
        open.writes.push(Write {
            span,
            entered_before_leaving: 0,
            note: None,
        });
        warm(&mut open.records, start);
        let index = open.writes.len() - 1;
        warm(&mut open.writes, index);
        index
    }

    fn finish(&mut self, index: usize, count: u32, note: Option<N>) {
        let open = &mut self.open;
        open.sequences += if note.is_some() { count.into() } else { 0 };
        open.writes[index].entered_before_leaving = open.writes.len() as u32;
        open.writes[index].note = note;
    }
}

/// Claims the next page of a buffer that has grown past `old_len` into a new one. The updater's core
/// read it last, and taking its cache lines back in one sweep costs far less than a miss in each write.
#[inline]
fn warm<T>(buffer: &mut Vec<T>, old_len: usize) {
    let page = 4096 / size_of::<T>();
    if buffer.len() / page == old_len / page + 1 && buffer.len() - old_len < page / 4 {
        buffer
            .spare_capacity_mut()
            .iter_mut()
            .take(page)
            .for_each(|slot| *slot = MaybeUninit::zeroed());
    }
}

impl<N, C> Queue<N, C> {
    pub(crate) fn new(limit: usize) -> Self {
        let state = State {
            open: Segment::default(),
            sealed: VecDeque::new(),
            spare: Segment::default(),
            inside: 0,
            commits_inside: 0,
            closing: 0,
            cost: 0,
            waiting_for_room: 0,
            bypassed: false,
        };
        Self {
            state: Mutex::new(state),
            may_enter: Condvar::new(),
            nobody_inside: Condvar::new(),
            limit,
        }
    }

    fn lock(&self) -> MutexGuard<'_, State<N, C>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Enters for a write of `count` records, which `fill` appends.
    ///
    /// A transaction's commit frees row locks that a plain write inside may be waiting for, so it
    /// is let in while there is one. No new plain write is, so the cut still comes.
    #[inline]
    pub(crate) fn enter(
        &self,
        count: u32,
        is_commit: bool,
        fill: impl FnOnce(&mut Vec<u8>),
    ) -> Ticket<'_, N, C> {
        let mut state = self.lock();
        let is_awaited = |state: &State<N, C>| {
            is_commit && state.closing > 0 && state.inside > state.commits_inside
        };
        while !is_awaited(&state)
            && (state.closing > 0 || (state.cost >= self.limit && !state.bypassed))
        {
            state = self.wait_to_enter(state);
        }
        state.inside += 1;
        state.commits_inside += usize::from(is_commit);
        let was_due = self.is_due(&state);
        let index = (!state.bypassed).then(|| state.push(count, fill));
        Ticket {
            queue: self,
            index,
            count,
            is_commit,
            note: None,
            made_due: !was_due && self.is_due(&state),
        }
    }

    #[cold]
    fn wait_to_enter<'a>(
        &self,
        mut state: MutexGuard<'a, State<N, C>>,
    ) -> MutexGuard<'a, State<N, C>> {
        state.waiting_for_room += 1;
        let (mut state, wait) = self
            .may_enter
            .wait_timeout(state, STALL_LIMIT)
            .unwrap_or_else(PoisonError::into_inner);
        state.waiting_for_room -= 1;
        if wait.timed_out() && state.closing == 0 && state.cost >= self.limit {
            state.bypassed = true;
            self.may_enter.notify_all();
        }
        state
    }

    /// Small segments are hashed while they are still in the processor's cache.
    fn is_due(&self, state: &State<N, C>) -> bool {
        state.open.cost >= self.limit / 16
    }

    /// Whether there is enough to fold without waiting for more.
    pub(crate) fn wants_folding(&self) -> bool {
        let state = self.lock();
        self.is_due(&state) || !state.sealed.is_empty()
    }

    pub(crate) fn sealed_len(&self) -> usize {
        self.lock().sealed.len()
    }

    pub(crate) fn cost(&self) -> usize {
        let state = self.lock();
        state.open.cost
            + state
                .sealed
                .iter()
                .map(|(segment, _)| segment.cost)
                .sum::<usize>()
    }

    /// Waits until no writer is inside, and keeps them out while the result lives.
    pub(crate) fn close(&self) -> Closed<'_, N, C> {
        let mut patience = FIRST_PATIENCE;
        let mut state = self.lock();
        while state.inside > 0 {
            state.closing += 1;
            state = self.wait_until_empty(state, patience);
            state.closing -= 1;
            self.may_enter.notify_all();
            if state.inside > 0 {
                // One inside may be waiting for a row lock that one outside holds, so let them in for a while.
                drop(state);
                std::thread::sleep(FIRST_PATIENCE);
                patience = LAST_PATIENCE.min(patience * 2);
                state = self.lock();
            }
        }
        Closed(state)
    }

    fn wait_until_empty<'a>(
        &self,
        state: MutexGuard<'a, State<N, C>>,
        patience: Duration,
    ) -> MutexGuard<'a, State<N, C>> {
        let waited = self
            .nobody_inside
            .wait_timeout_while(state, patience, |state| state.inside > 0);
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    /// Takes the oldest sealed segment, and makes room for as much again.
    pub(crate) fn pop(&self) -> Option<(Segment<N>, C)> {
        let sealed = self.lock().sealed.pop_front()?;
        self.release(sealed.0.cost);
        Some(sealed)
    }

    /// Hands out most of the free room in step with a commit of `keys` keys. Writers that outrun
    /// the updater are then slowed evenly, instead of filling the queue and stopping.
    pub(crate) fn pace(&self, keys: usize) -> Pace<'_, N, C> {
        let mut state = self.lock();
        let withheld = self.limit.saturating_sub(state.cost) / 4 * 3;
        state.cost += withheld;
        Pace {
            queue: self,
            withheld,
            each: withheld.div_ceil(keys.max(1)),
        }
    }

    fn release(&self, cost: usize) {
        let mut state = self.lock();
        state.cost -= cost;
        if state.waiting_for_room > 0 {
            self.may_enter.notify_all();
        }
    }

    /// Takes back a folded segment, whose memory is worth keeping only while writes keep coming.
    pub(crate) fn recycle(&self, mut segment: Segment<N>) {
        if segment.writes.is_empty() {
            return;
        }
        segment.records.clear();
        segment.writes.clear();
        let old = std::mem::replace(
            &mut self.lock().spare,
            Segment {
                sequences: 0,
                cost: 0,
                ..segment
            },
        );
        drop(old);
    }

    /// Stops queueing until the next cut.
    pub(crate) fn bypass(&self) {
        self.lock().bypassed = true;
        self.may_enter.notify_all();
    }
}

pub(crate) struct Pace<'a, N, C> {
    queue: &'a Queue<N, C>,
    withheld: usize,
    each: usize,
}

impl<N, C> Pace<'_, N, C> {
    pub(crate) fn advance(&mut self, keys: usize) {
        let room = self.withheld.min(keys.saturating_mul(self.each));
        self.withheld -= room;
        self.queue.release(room);
    }
}

impl<N, C> Drop for Pace<'_, N, C> {
    fn drop(&mut self) {
        self.queue.release(self.withheld);
    }
}

/// A writer's place inside. Dropping it leaves, as a failed write unless it was marked.
pub(crate) struct Ticket<'a, N, C> {
    queue: &'a Queue<N, C>,
    index: Option<usize>,
    count: u32,
    is_commit: bool,
    note: Option<N>,
    /// Whether this write filled the open segment enough to wake the updater.
    pub(crate) made_due: bool,
}

impl<N, C> Ticket<'_, N, C> {
    pub(crate) fn succeeded(&mut self, note: N) {
        self.note = Some(note);
    }
}

impl<N, C> Drop for Ticket<'_, N, C> {
    #[inline]
    fn drop(&mut self) {
        let mut state = self.queue.lock();
        if let Some(index) = self.index {
            state.finish(index, self.count, self.note.take());
        }
        state.inside -= 1;
        state.commits_inside -= usize::from(self.is_commit);
        if state.inside == 0 && state.closing > 0 {
            self.queue.nobody_inside.notify_all();
        }
    }
}

/// The queue with no writer inside.
pub(crate) struct Closed<'a, N, C>(MutexGuard<'a, State<N, C>>);

impl<N, C> Closed<'_, N, C> {
    /// Ends the open segment at `cut`.
    pub(crate) fn seal(&mut self, cut: C) {
        let state = &mut *self.0;
        let mut segment = std::mem::replace(&mut state.open, std::mem::take(&mut state.spare));
        segment.has_unqueued = std::mem::take(&mut state.bypassed);
        state.sealed.push_back((segment, cut));
    }

    /// The segments that the updater has not taken.
    pub(crate) fn unfolded(&self) -> impl Iterator<Item = &Segment<N>> {
        self.0
            .sealed
            .iter()
            .map(|(segment, _)| segment)
            .chain([&self.0.open])
    }

    /// Queues a write of one record that the holder has made, which took `sequences`.
    pub(crate) fn push(
        &mut self,
        sequences: u32,
        note: Option<N>,
        fill: impl FnOnce(&mut Vec<u8>),
    ) {
        let index = self.0.push(1, fill);
        self.0.finish(index, sequences, note);
    }
}
