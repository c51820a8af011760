//! What a write does besides writing: it is stamped, journalled and queued. A cut ends a stretch of writes.

mod queue;
mod reservation;
mod segment;
mod single_deletes;

/// The model checker swaps these for its own.
mod sync {
    pub(super) use std::sync::{Condvar, Mutex, MutexGuard};
}

use std::io;
use std::iter::once;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rocksync_protocol::{Stamp, Version};

pub(crate) use self::queue::Due;
pub(crate) use self::reservation::Reservation;
use self::segment::Frames;
pub(crate) use self::single_deletes::SingleDeletes;
use crate::Config;
use crate::cursor::Cursor;
use crate::error::Trouble;
use crate::rocks::batch::{self, Effect, Record, Records};
use crate::rocks::database::Snapshot;
use crate::spill::{Piece, Spill};
use crate::stamps::{Clock, Journal, Origin};

type Spilled = (Arc<Spill>, Piece);
type Queue<H> = queue::Queue<Entry, Cut<H>, Spilled>;
type Ticket<'a, H> = queue::Ticket<'a, Entry, Cut<H>, Spilled>;
pub(crate) type Segment = queue::Sealed<Spilled>;

/// Past this size a write's values are not copied, but read back by the updater.
const COPY_LIMIT: usize = 1 << 20;

/// A point between writes. `H` is what a held view waits for it with.
pub(crate) struct Cut<H> {
    pub(crate) number: u64,
    /// Short of the stamp of every write after the cut.
    pub(crate) taken_at: Stamp,
    pub(crate) snapshot: Arc<Snapshot>,
    /// The journal's files below this number hold the stamps of the writes before the cut.
    pub(crate) journal_end: u64,
    /// Those below this one hold no stamp of a later write.
    pub(crate) journal_settled: u64,
    pub(crate) hold: Option<H>,
}

/// What a cut must know of a write that is under way.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    origin: Origin,
    /// Its stamp goes into no earlier file of the journal.
    journal_start: u64,
}

/// One call that wrote, as the updater reads it.
#[derive(Clone, Copy)]
pub(crate) struct Queued<'a> {
    pub(crate) records: &'a [u8],
    /// `None` if the call failed, or is under way.
    pub(crate) origin: Option<Origin>,
    /// Set if it overlapped any other. Those before this place in the segment had returned when it began.
    pub(crate) began_at: Option<u32>,
}

pub(crate) fn queued_writes(frames: &[u8]) -> impl Iterator<Item = Queued<'_>> {
    segment::writes(frames).map(|write| {
        let mut rest = Cursor(write.bytes);
        Queued {
            origin: Origin::read(&mut rest).filter(|_| write.succeeded),
            records: rest.0,
            began_at: write.began_at,
        }
    })
}

fn load(frames: &Frames<Spilled>) -> io::Result<Arc<Vec<u8>>> {
    match frames {
        Frames::Memory(frames) => Ok(Arc::clone(frames)),
        Frames::Spilled(spilled) => {
            let mut frames = Vec::new();
            (spilled.0.read(spilled.1, &mut frames)).map(|()| Arc::new(frames))
        }
    }
}

impl Segment {
    /// Gives its frames, for [`queued_writes`].
    pub(crate) fn load(&self) -> io::Result<Arc<Vec<u8>>> {
        load(&self.frames)
    }
}

pub(crate) struct Hook<H> {
    pub(crate) queue: Queue<H>,
    pub(crate) clock: Clock,
    pub(crate) journal: Journal,
    pub(crate) single_deletes: SingleDeletes,
    stamps_writes: bool,
    /// A TTL database drops a batch's single deletes, and gives them no sequence number.
    drops_single_deletes: bool,
    state_dir: PathBuf,
    cuts: AtomicU64,
    journal_start: AtomicU64,
    wake: Box<dyn Fn(Due) + Send + Sync>,
}

/// A write that is about to be made.
pub(crate) struct Pending<'a, H> {
    hook: &'a Hook<H>,
    ticket: Ticket<'a, H>,
    records: u32,
    /// A commit can be refused, and a crash can come before that is noted.
    is_in_doubt: bool,
}

impl<H> Pending<'_, H> {
    #[inline]
    pub(crate) fn finish<E>(mut self, outcome: Result<(), E>) -> Result<(), E> {
        if self.hook.stamps_writes && self.is_in_doubt == outcome.is_ok() {
            (self.hook.journal).settle(self.ticket.note.origin, outcome.is_ok());
        }
        let due = self.ticket.leave(self.records, outcome.is_ok());
        if due > Due::Nobody {
            (self.hook.wake)(due);
        }
        outcome
    }
}

/// The record as the queue holds it.
#[inline]
fn queued(record: Record<'_>) -> Record<'_> {
    match record.effect {
        Effect::Put(value) if value.len() > COPY_LIMIT => record.without_value(),
        _ => record,
    }
}

impl<H> Hook<H> {
    pub(crate) fn new(
        state_dir: &Path,
        config: &Config,
        has_ttl: bool,
        wake: impl Fn(Due) + Send + Sync + 'static,
    ) -> Self {
        Self {
            queue: Queue::new(config.queue_bytes),
            clock: Clock::default(),
            journal: Journal::new(state_dir),
            single_deletes: SingleDeletes::new(state_dir),
            stamps_writes: config.keeps_versions(),
            drops_single_deletes: has_ttl,
            state_dir: state_dir.to_owned(),
            cuts: AtomicU64::new(0),
            journal_start: AtomicU64::new(0),
            wake: Box::new(wake),
        }
    }

    #[inline]
    pub(crate) fn begin_record(&self, record: Record<'_>) -> Pending<'_, H> {
        self.begin(1, false, |out| queued(record).push_to(out), once(record))
    }

    #[inline]
    pub(crate) fn begin_batch(&self, batch: &[u8], is_commit: bool) -> Pending<'_, H> {
        let (mut count, mut records) = batch::split(batch);
        let applied = (self.drops_single_deletes)
            .then(|| without_single_deletes(records))
            .flatten();
        if let Some((applied_count, applied)) = &applied {
            count = *applied_count;
            records = applied;
        }
        let keys = (records.len() > COPY_LIMIT)
            .then(|| keys_only(records))
            .flatten();
        let fill = |out: &mut Vec<u8>| out.extend_from_slice(keys.as_deref().unwrap_or(records));
        self.begin(count, is_commit, fill, Records::new(records).flatten())
    }

    #[inline]
    fn begin<'r>(
        &self,
        count: u32,
        is_commit: bool,
        fill: impl Fn(&mut Vec<u8>),
        records: impl Iterator<Item = Record<'r>>,
    ) -> Pending<'_, H> {
        let ticket = self.queue.enter(|out| {
            // Stamped as it enters, so no repair can come between the stamp and the write.
            let entry = self.entry();
            entry.origin.push_to(out);
            fill(out);
            entry
        });
        if self.stamps_writes {
            (self.journal).note(once((ticket.note.origin, records)), is_commit);
        }
        Pending {
            hook: self,
            ticket,
            records: count,
            is_in_doubt: is_commit,
        }
    }

    #[inline]
    fn entry(&self) -> Entry {
        let version = match self.stamps_writes {
            true => Version::At(self.clock.tick()),
            false => Version::Unstamped,
        };
        Entry {
            origin: Origin {
                version,
                by_repair: false,
            },
            journal_start: self.journal_start.load(SeqCst),
        }
    }

    /// The least number that a cut can have whose snapshot is still to be taken.
    pub(crate) fn next_cut(&self) -> u64 {
        self.cuts.load(SeqCst) + 1
    }

    /// Seals the queue's open segment at one of the snapshots that `take` gives.
    pub(crate) fn cut(
        &self,
        take: impl Fn() -> Result<Arc<Snapshot>, Trouble>,
        hold: Option<H>,
    ) -> Result<(), Trouble> {
        let numbered = || {
            let number = self.cuts.fetch_add(1, SeqCst) + 1;
            take().map(|snapshot| (snapshot.rows().sequence(), (number, snapshot)))
        };
        self.queue.cut(numbered, |(number, snapshot), under_way| {
            let journal_end = self.journal.rotate();
            self.journal_start.store(journal_end, SeqCst);
            let mut cut = Cut {
                number,
                taken_at: self.clock.tick(),
                snapshot,
                journal_end,
                journal_settled: journal_end,
                hold,
            };
            for entry in under_way {
                cut.journal_settled = cut.journal_settled.min(entry.journal_start);
                if let Version::At(stamp) = entry.origin.version {
                    cut.taken_at = cut.taken_at.min(Stamp(stamp.0.saturating_sub(1)));
                }
            }
            cut
        })
    }

    /// Throws away the sealed segments, whose writes the WAL or a rescan must then find.
    pub(crate) fn discard_cuts(&self) {
        while self.queue.pop().is_some() {}
    }

    /// Moves sealed segments to the state's disk, if they take too much memory.
    pub(crate) fn spill(&self) -> io::Result<()> {
        // They share a file, so that many small ones take one descriptor.
        let mut shared = None;
        self.queue.spill(|frames| {
            let spill = match &shared {
                Some(spill) => spill,
                None => shared.insert(Arc::new(Spill::new(&self.state_dir)?)),
            };
            spill.push(frames).map(|piece| (Arc::clone(spill), piece))
        })
    }

    pub(crate) fn recycle(&self, segment: Segment) {
        if let Frames::Memory(frames) = segment.frames {
            self.queue
                .recycle(Arc::into_inner(frames).unwrap_or_default());
        }
    }
}

/// The other records and their count, if there is any single delete.
fn without_single_deletes(records: &[u8]) -> Option<(u32, Vec<u8>)> {
    let is_single = |record: &Record<'_>| record.effect == Effect::SingleDelete;
    Records::new(records).flatten().find(is_single)?;
    let mut others = Vec::new();
    let mut count = 0;
    for record in Records::new(records) {
        let record = record.ok()?;
        if !is_single(&record) {
            record.push_to(&mut others);
            count += 1;
        }
    }
    Some((count, others))
}

fn keys_only(records: &[u8]) -> Option<Vec<u8>> {
    let mut keys = Vec::new();
    for record in Records::new(records) {
        record.ok()?.without_value().push_to(&mut keys);
    }
    Some(keys)
}
