//! The hand-over between writers and the updater.
//!
//! A writer enters before it writes, and its write is queued when it leaves. A cut takes a
//! snapshot, and keeps it only if the writes that have left account for its sequence number exactly.
//! It then holds just those, each whole, and whoever is still inside belongs to a later cut.

mod cutting;

use std::collections::VecDeque;
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use super::segment::{Frames, Segment, Write};
use super::sync::{Condvar, Mutex, MutexGuard};

/// The backlog in memory and on disk together may be this many times the limit for memory.
const BACKLOGS_IN_A_LIMIT: usize = 16;
/// A writer waits this long for an updater that makes no progress, and then goes on unqueued.
/// A cut waits as long for writers that are held up.
const STALL_LIMIT: Duration = Duration::from_secs(2);
/// A slot that has grown past this gives its memory back.
const SLOT_CAPACITY: usize = 64 << 10;

/// Says whether a write with these bytes touches the keys of a repair.
pub(crate) type Conflicts = Arc<dyn Fn(&[u8]) -> bool + Send + Sync>;
pub(crate) type Sealed<S> = Segment<Frames<S>>;

/// A bounded queue of segments. `N` is the hook's note on a write, `C` a cut and `S` a place on disk.
pub(crate) struct Queue<N, C, S> {
    state: Mutex<State<N, C, S>>,
    may_enter: Condvar,
    somebody_left: Condvar,
    limit: usize,
}

struct State<N, C, S> {
    open: Segment<Vec<u8>>,
    sealed: VecDeque<(Sealed<S>, C)>,
    /// The memory of a folded segment, which is used again.
    spare: Vec<u8>,
    slots: Vec<Slot<N>>,
    free_slots: Vec<usize>,
    entries: u64,
    /// The sequence number of the last cut.
    sequence: Option<u64>,
    /// How many cuts wait for somebody to leave, and how many of them keep new writers out.
    watching: usize,
    closing: usize,
    reserved: Option<Conflicts>,
    /// The cost of what is queued in memory, and on disk.
    in_memory: usize,
    on_disk: usize,
    waiting_to_enter: usize,
    /// While set, writes are not queued, and the updater finds them in the WAL or by a rescan.
    bypassed: bool,
}

/// A write that is under way, unless it has no note.
struct Slot<N> {
    note: Option<N>,
    bytes: Vec<u8>,
    /// How many had entered before it, and how many had left the open segment.
    entry: u64,
    began_at: u32,
    found_others: bool,
    /// Whether a cut could not tell if it had landed, so that its sequence numbers count for nothing.
    is_in_doubt: bool,
}

/// Who should be woken, now that the open segment has grown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Due {
    Nobody,
    Updater,
    /// The updater has not come.
    Spiller,
}

impl<N: Copy, C, S> State<N, C, S> {
    fn inside(&self) -> usize {
        self.slots.len() - self.free_slots.len()
    }

    fn insiders(&self) -> impl Iterator<Item = &Slot<N>> {
        self.slots.iter().filter(|slot| slot.note.is_some())
    }

    /// Fills the last free slot, which stays free.
    #[inline]
    fn prepare(&mut self, fill: impl FnOnce(&mut Vec<u8>) -> N) -> (usize, N) {
        let index = self.free_slots.last().copied().unwrap_or(self.slots.len());
        if index == self.slots.len() {
            self.free_slots.push(index);
            self.slots.push(Slot {
                note: None,
                bytes: Vec::new(),
                entry: 0,
                began_at: 0,
                found_others: false,
                is_in_doubt: false,
            });
        }
        let bytes = &mut self.slots[index].bytes;
        bytes.clear();
        (index, fill(bytes))
    }

    /// Whether the writes that have left took every sequence number up to this one.
    fn accounts_for(&self, sequence: u64) -> bool {
        self.sequence.map(|last| last + self.open.sequences) == Some(sequence)
    }
}

impl<N: Copy, C, S> Queue<N, C, S> {
    pub(crate) fn new(limit: usize) -> Self {
        let state = State {
            open: Segment::default(),
            sealed: VecDeque::new(),
            spare: Vec::new(),
            slots: Vec::new(),
            free_slots: Vec::new(),
            entries: 0,
            sequence: None,
            watching: 0,
            closing: 0,
            reserved: None,
            in_memory: 0,
            on_disk: 0,
            waiting_to_enter: 0,
            bypassed: false,
        };
        Self {
            state: Mutex::new(state),
            may_enter: Condvar::new(),
            somebody_left: Condvar::new(),
            limit,
        }
    }

    fn lock(&self) -> MutexGuard<'_, State<N, C, S>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_full(&self, state: &State<N, C, S>) -> bool {
        let backlog = state.in_memory + state.on_disk;
        !state.bypassed
            && (state.in_memory >= self.limit
                || backlog >= self.limit.saturating_mul(BACKLOGS_IN_A_LIMIT))
    }

    /// Enters for a write, whose bytes `fill` appends and whose note it gives.
    #[inline]
    pub(crate) fn enter(&self, fill: impl Fn(&mut Vec<u8>) -> N) -> Ticket<'_, N, C, S> {
        let mut state = self.lock();
        loop {
            if state.closing == 0 && !self.is_full(&state) {
                let (index, note) = state.prepare(&fill);
                let bytes = &state.slots[index].bytes;
                if !(state.reserved.as_ref()).is_some_and(|conflicts| conflicts(bytes)) {
                    return self.admit(&mut state, index, note);
                }
            }
            state = self.wait_to_enter(state);
        }
    }

    /// Lets the write in the last free slot in.
    #[inline]
    fn admit(&self, state: &mut State<N, C, S>, index: usize, note: N) -> Ticket<'_, N, C, S> {
        let found_others = state.inside() > 0;
        state.free_slots.pop();
        let slot = &mut state.slots[index];
        slot.note = Some(note);
        slot.entry = state.entries;
        slot.began_at = state.open.turns;
        slot.found_others = found_others;
        state.entries += 1;
        Ticket {
            queue: self,
            slot: Some(index),
            note,
        }
    }

    #[cold]
    fn wait_to_enter<'a>(
        &self,
        mut state: MutexGuard<'a, State<N, C, S>>,
    ) -> MutexGuard<'a, State<N, C, S>> {
        state.waiting_to_enter += 1;
        let (mut state, wait) = (self.may_enter.wait_timeout(state, STALL_LIMIT))
            .unwrap_or_else(PoisonError::into_inner);
        state.waiting_to_enter -= 1;
        if wait.timed_out() && self.is_full(&state) {
            state.bypassed = true;
            self.let_in(&state);
        }
        state
    }

    fn let_in(&self, state: &State<N, C, S>) {
        if state.waiting_to_enter > 0 {
            self.may_enter.notify_all();
        }
    }

    /// Frees a slot, and queues what `push` does with the write in it.
    #[inline]
    fn leave(
        &self,
        index: usize,
        sequences: u64,
        push: impl FnOnce(&mut Segment<Vec<u8>>, Write<'_>) -> usize,
    ) -> Due {
        let state = &mut *self.lock();
        let was_due = self.due(state);
        let slot = &mut state.slots[index];
        let overlapped = slot.found_others || state.entries > slot.entry + 1;
        let write = Write {
            bytes: &slot.bytes,
            succeeded: false,
            began_at: overlapped.then_some(slot.began_at),
        };
        match state.bypassed {
            true => state.open.has_unqueued = true,
            false => state.in_memory += push(&mut state.open, write),
        }
        match std::mem::take(&mut slot.is_in_doubt) {
            true => state.open.has_unqueued = true,
            false => state.open.sequences += sequences,
        }
        slot.note = None;
        if slot.bytes.capacity() > SLOT_CAPACITY {
            slot.bytes = Vec::new();
        }
        state.free_slots.push(index);
        if state.watching > 0 {
            self.somebody_left.notify_all();
        }
        Some(self.due(state))
            .filter(|due| *due > was_due)
            .unwrap_or(Due::Nobody)
    }

    /// Small segments are hashed while they are still in the processor's cache.
    #[inline]
    fn due(&self, state: &State<N, C, S>) -> Due {
        match state.open.cost {
            // Held views can cut a backlog into segments that are all small.
            _ if state.in_memory >= self.limit / 4 * 3 => Due::Spiller,
            cost if cost >= self.limit / 4 => Due::Spiller,
            cost if cost >= self.limit / 16 => Due::Updater,
            _ => Due::Nobody,
        }
    }

    /// Whether there is enough to fold without waiting for more.
    pub(crate) fn wants_folding(&self) -> bool {
        let state = self.lock();
        self.due(&state) > Due::Nobody || !state.sealed.is_empty()
    }

    /// Writers tell only of a change, so the spiller asks this when it is done.
    pub(crate) fn wants_spilling(&self) -> bool {
        self.due(&self.lock()) == Due::Spiller
    }

    pub(crate) fn sealed_len(&self) -> usize {
        self.lock().sealed.len()
    }

    /// The cost of what is queued in memory.
    pub(crate) fn cost(&self) -> usize {
        self.lock().in_memory
    }

    /// Whether every write up to this sequence number is known to have passed the hook since the last cut.
    pub(crate) fn accounts_for(&self, sequence: impl FnOnce() -> u64) -> bool {
        let state = self.lock();
        !state.open.has_unqueued && state.accounts_for(sequence())
    }

    /// Takes the oldest sealed segment.
    pub(crate) fn pop(&self) -> Option<(Sealed<S>, C)> {
        let mut state = self.lock();
        let (segment, cut) = state.sealed.pop_front()?;
        match segment.frames {
            Frames::Memory(_) => state.in_memory -= segment.cost,
            Frames::Spilled(_) => state.on_disk -= segment.cost,
        }
        self.let_in(&state);
        Some((segment, cut))
    }

    /// Takes back a folded segment's memory, which is worth keeping only while writes keep coming.
    pub(crate) fn recycle(&self, mut frames: Vec<u8>) {
        if !frames.is_empty() {
            frames.clear();
            std::mem::swap(&mut self.lock().spare, &mut frames);
        }
    }

    /// Moves the newest sealed segments to where `write` puts them, while they take too much memory.
    pub(crate) fn spill<E>(&self, mut write: impl FnMut(&[u8]) -> Result<S, E>) -> Result<(), E> {
        while let Some(frames) = self.next_to_spill() {
            let place = Frames::Spilled(Arc::new(write(&frames)?));
            let state = &mut *self.lock();
            let is_it = |(segment, _): &&mut (Sealed<S>, C)| matches!(&segment.frames, Frames::Memory(own) if Arc::ptr_eq(own, &frames));
            if let Some((segment, _)) = state.sealed.iter_mut().find(is_it) {
                segment.frames = place;
                state.in_memory -= segment.cost;
                state.on_disk += segment.cost;
                state.spare = Arc::into_inner(frames).unwrap_or_default();
                state.spare.clear();
                self.let_in(state);
            }
        }
        Ok(())
    }

    fn next_to_spill(&self) -> Option<Arc<Vec<u8>>> {
        let state = self.lock();
        let mut newest_first = state.sealed.iter().rev();
        let frames = newest_first.find_map(|(segment, _)| match &segment.frames {
            Frames::Memory(frames) if !frames.is_empty() => Some(frames),
            _ => None,
        });
        (frames.cloned()).filter(|_| state.in_memory - state.open.cost >= self.limit / 2)
    }

    /// Stops queueing until the next cut.
    pub(crate) fn bypass(&self) {
        let mut state = self.lock();
        state.bypassed = true;
        self.let_in(&state);
    }

    /// Keeps out the writes that `conflicts` picks, while the result lives. There is one at a time.
    ///
    /// Also gives the frames of every write that has entered and that the updater has not taken.
    pub(crate) fn reserve(&self, conflicts: Conflicts) -> (Reserved<'_, N, C, S>, Vec<Frames<S>>) {
        let mut state = self.lock();
        state.reserved = Some(conflicts);
        let mut unsealed = Segment::starting_with(state.open.frames.clone());
        for slot in state.insiders() {
            let write = Write {
                bytes: &slot.bytes,
                succeeded: false,
                began_at: None,
            };
            unsealed.push(write, 0);
        }
        let sealed = state
            .sealed
            .iter()
            .map(|(segment, _)| segment.frames.clone());
        let unfolded = sealed.chain([unsealed.sealed().frames]).collect();
        (Reserved(self), unfolded)
    }
}

/// A writer's place inside. Dropping it leaves, as a failed write.
pub(crate) struct Ticket<'a, N: Copy, C, S> {
    queue: &'a Queue<N, C, S>,
    slot: Option<usize>,
    pub(crate) note: N,
}

impl<N: Copy, C, S> Ticket<'_, N, C, S> {
    /// Leaves after a write of `records` records, each of which took a sequence number if it succeeded.
    #[inline]
    pub(crate) fn leave(&mut self, records: u32, succeeded: bool) -> Due {
        let sequences = if succeeded { records.into() } else { 0 };
        self.slot.take().map_or(Due::Nobody, |slot| {
            self.queue.leave(slot, sequences, |open, write| {
                open.push(Write { succeeded, ..write }, records)
            })
        })
    }

    /// Leaves after writes of one record each that raced with no other, and took `sequences` in all.
    pub(crate) fn leave_after<'w>(
        &mut self,
        sequences: u64,
        writes: impl Iterator<Item = Write<'w>>,
    ) -> Due {
        self.slot.take().map_or(Due::Nobody, |slot| {
            (self.queue).leave(slot, sequences, |open, _| {
                writes.map(|own| open.push(own, 1)).sum()
            })
        })
    }
}

impl<N: Copy, C, S> Drop for Ticket<'_, N, C, S> {
    #[inline]
    fn drop(&mut self) {
        self.leave(0, false);
    }
}

/// The right to write some keys while their other writers wait.
pub(crate) struct Reserved<'a, N: Copy, C, S>(&'a Queue<N, C, S>);

impl<N: Copy, C, S> Reserved<'_, N, C, S> {
    /// Enters at once, however full the queue is: the updater must not wait for itself.
    pub(crate) fn enter(&self, note: N) -> Ticket<'_, N, C, S> {
        let mut state = self.0.lock();
        let (index, note) = state.prepare(|_| note);
        self.0.admit(&mut state, index, note)
    }
}

impl<N: Copy, C, S> Drop for Reserved<'_, N, C, S> {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.reserved = None;
        self.0.let_in(&state);
    }
}
