//! Checks the queue's own source under shuttle, which tries many interleavings of writers, cuts, spills and a repair.

#![allow(clippy::unwrap_used, dead_code)]

#[path = "../src/hook/queue/mod.rs"]
mod queue;
#[path = "../src/hook/segment.rs"]
mod segment;

mod sync {
    pub(crate) use shuttle::sync::{Condvar, Mutex, MutexGuard};
}

use std::convert::Infallible;
use std::sync::Arc;

use segment::{Frames, Write};
use shuttle::sync::{Mutex, mpsc};
use shuttle::thread::{self, JoinHandle};

/// The database is the list of writes in the order in which they landed, and a snapshot is a copy of it.
struct World {
    database: Mutex<Vec<u8>>,
    returned: Mutex<Vec<u8>>,
    queue: queue::Queue<u8, Vec<u8>, Vec<u8>>,
}

const WRITERS: u8 = 3;
const WRITES_EACH: u8 = 2;
const WRITES: usize = (WRITERS * WRITES_EACH) as usize;
/// The one write whose key the repair wants.
const CONTESTED: u8 = 11;
const SLOW: u8 = 100;
const BYPASSING: u8 = 101;
const REPAIR: u8 = 102;

fn bytes(frames: &Frames<Vec<u8>>) -> &[u8] {
    match frames {
        Frames::Memory(frames) | Frames::Spilled(frames) => frames,
    }
}

impl World {
    fn new(limit: usize) -> Arc<Self> {
        let world = Self {
            database: Mutex::default(),
            returned: Mutex::default(),
            queue: queue::Queue::new(limit),
        };
        world.cut();
        Arc::new(world)
    }

    fn spawn(self: &Arc<Self>, work: impl FnOnce(&Self) + Send + 'static) -> JoinHandle<()> {
        let world = Arc::clone(self);
        thread::spawn(move || work(&world))
    }

    fn start_writers(self: &Arc<Self>) -> Vec<JoinHandle<()>> {
        let start = |writer: u8| {
            self.spawn(move |world| {
                (0..WRITES_EACH).for_each(|step| world.write(writer * 10 + step, || {}))
            })
        };
        (0..WRITERS).map(start).collect()
    }

    fn write(&self, id: u8, wait: impl FnOnce()) {
        let mut ticket = self.queue.enter(|bytes| {
            bytes.push(id);
            id
        });
        wait();
        self.database.lock().unwrap().push(id);
        ticket.leave(1, true);
        self.returned.lock().unwrap().push(id);
    }

    /// Cuts as an export does, and gives the writes that had returned before it asked.
    fn cut(&self) -> Vec<u8> {
        let returned = self.returned.lock().unwrap().clone();
        let take = || {
            let snapshot = self.database.lock().unwrap().clone();
            Ok::<_, Infallible>((snapshot.len() as u64, snapshot))
        };
        let finish = |snapshot: Vec<u8>, under_way: &mut dyn Iterator<Item = u8>| {
            assert!(returned.iter().all(|id| snapshot.contains(id)));
            let under_way: Vec<u8> = under_way.collect();
            assert!(under_way.iter().all(|id| !snapshot.contains(id)));
            snapshot
        };
        self.queue.cut(take, finish).unwrap();
        returned
    }

    /// Folds the sealed segments into `ledger`, checking each against its snapshot. Gives how many
    /// writes their counts showed to have bypassed the hook.
    fn fold(&self, ledger: &mut Vec<u8>) -> usize {
        let mut bypassed = 0;
        while let Some((segment, snapshot)) = self.queue.pop() {
            let landed = &snapshot[ledger.len()..];
            let writes: Vec<Write<'_>> = segment::writes(bytes(&segment.frames)).collect();
            let mut queued: Vec<u8> = writes.iter().map(|write| write.bytes[0]).collect();
            let mut expected: Vec<u8> = landed
                .iter()
                .copied()
                .filter(|id| *id != BYPASSING)
                .collect();
            queued.sort_unstable();
            expected.sort_unstable();
            assert_eq!(
                queued, expected,
                "a segment holds exactly the hooked writes between its snapshots"
            );
            bypassed += landed.len() - segment.sequences as usize;

            let place = |write: &Write<'_>| landed.iter().position(|id| *id == write.bytes[0]);
            // A repair races with nobody for its own keys, and says nothing of the others.
            for (turn, later) in writes
                .iter()
                .enumerate()
                .filter(|(_, own)| own.bytes[0] != REPAIR)
            {
                let vouched = &writes[..later.began_at.map_or(turn, |turn| turn as usize)];
                assert!(
                    vouched.iter().all(|earlier| place(earlier) < place(later)),
                    "an order that the queue vouches for is the database's"
                );
            }
            *ledger = snapshot;
        }
        bypassed
    }

    /// Cuts and folds until the ledger holds this many writes.
    fn fold_until(&self, ledger: &mut Vec<u8>, writes: usize) -> usize {
        let mut bypassed = 0;
        while ledger.len() < writes {
            let returned = self.cut();
            bypassed += self.fold(ledger);
            assert!(
                returned.iter().all(|id| ledger.contains(id)),
                "an export holds every write that returned before it"
            );
            thread::yield_now();
        }
        bypassed
    }

    /// Writes as a repair does, which must be told of every write to its key that lands before it.
    fn repair(&self, meanwhile: impl FnOnce()) {
        let (reserved, unfolded) = self.queue.reserve(Arc::new(|bytes| bytes == [CONTESTED]));
        let mut writes = unfolded
            .iter()
            .flat_map(|frames| segment::writes(bytes(frames)));
        let was_told = writes.any(|write| write.bytes == [CONTESTED]);
        meanwhile();
        let mut ticket = reserved.enter(REPAIR);
        let mut database = self.database.lock().unwrap();
        assert!(was_told || !database.contains(&CONTESTED));
        database.push(REPAIR);
        drop(database);
        let write = Write {
            bytes: &[REPAIR],
            succeeded: true,
            began_at: None,
        };
        ticket.leave_after(1, [write].into_iter());
    }
}

fn join(threads: Vec<JoinHandle<()>>) {
    threads
        .into_iter()
        .for_each(|thread| thread.join().unwrap());
}

fn busy_scenario(limit: usize, bypassing: usize) {
    let world = World::new(limit);
    let mut threads = world.start_writers();
    // A held view and the spiller cut from threads of their own.
    threads.push(world.spawn(|world| {
        world.cut();
        let spilled = world
            .queue
            .spill(|frames| Ok::<_, Infallible>(frames.to_vec()));
        spilled.unwrap();
    }));
    let bypass = |world: &World| world.database.lock().unwrap().push(BYPASSING);
    threads.extend((0..bypassing).map(|_| world.spawn(bypass)));

    let mut ledger = Vec::new();
    world.repair(thread::yield_now);
    let bypassed = world.fold_until(&mut ledger, WRITES + 1 + bypassing);
    join(threads);
    assert_eq!(bypassed + world.fold(&mut ledger), bypassing);
    assert_eq!(world.queue.cost(), 0);
}

#[test]
fn a_cut_holds_exactly_the_writes_that_have_left() {
    shuttle::check_random_with_seed(|| busy_scenario(1 << 20, 0), 1, 2000);
}

#[test]
fn a_write_that_bypasses_the_hook_is_never_taken_for_one_that_is_under_way() {
    shuttle::check_random_with_seed(|| busy_scenario(1 << 20, 1), 2, 2000);
}

// shuttle's waits never time out, so in the tests below a writer that is held up shows as a deadlock.

#[test]
fn backpressure_lets_every_writer_through() {
    shuttle::check_random_with_seed(|| busy_scenario(40, 0), 3, 2000);
}

#[test]
fn a_write_that_spans_several_cuts_holds_up_no_cut_and_no_writer() {
    let scenario = || {
        let world = World::new(1 << 20);
        let ((entered, has_entered), (release, released)) = (mpsc::channel(), mpsc::channel());
        let slow = world.spawn(move |world| {
            world.write(SLOW, || {
                entered.send(()).unwrap();
                released.recv().unwrap()
            })
        });
        has_entered.recv().unwrap();
        let writers = world.start_writers();
        let mut ledger = Vec::new();
        world.cut();
        assert_eq!(world.fold_until(&mut ledger, WRITES), 0);
        join(writers);
        release.send(()).unwrap();
        assert_eq!(world.fold_until(&mut ledger, WRITES + 1), 0);
        join(vec![slow]);
    };
    shuttle::check_random_with_seed(scenario, 4, 2000);
}

#[test]
fn a_repair_holds_up_only_the_writers_of_its_own_keys() {
    let scenario = || {
        let world = World::new(1 << 20);
        let contesting = world.spawn(|world| world.write(CONTESTED, || {}));
        world.repair(|| join(vec![world.spawn(|world| world.write(0, || {}))]));
        join(vec![contesting]);
        assert_eq!(world.fold_until(&mut Vec::new(), 3), 0);
    };
    shuttle::check_random_with_seed(scenario, 5, 500);
}
