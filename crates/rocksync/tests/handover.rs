//! Checks the queue's own source under shuttle, which tries many interleavings of writers, cuts and a repair.

#![allow(clippy::unwrap_used, dead_code)]

#[path = "../src/hook/queue.rs"]
mod queue;

mod sync {
    pub(crate) use shuttle::sync::{Condvar, Mutex, MutexGuard};
}

use std::sync::Arc;

use shuttle::sync::Mutex;
use shuttle::thread;

/// The database is the list of writes in the order in which they landed, and a snapshot is a copy of it.
struct World {
    database: Mutex<Vec<u8>>,
    returned: Mutex<Vec<u8>>,
    queue: queue::Queue<(), Vec<u8>>,
}

const WRITERS: u8 = 3;
const WRITES_EACH: u8 = 2;

impl World {
    fn write(&self, id: u8) {
        let mut ticket = self.queue.enter(1, id % 2 == 1, |records| records.push(id));
        self.database.lock().unwrap().push(id);
        ticket.succeeded(());
        drop(ticket);
        self.returned.lock().unwrap().push(id);
    }

    /// Cuts as an export does, and gives the writes that had returned before it asked.
    fn cut(&self) -> Vec<u8> {
        let returned = self.returned.lock().unwrap().clone();
        let mut closed = self.queue.close();
        let snapshot = self.database.lock().unwrap().clone();
        assert!(returned.iter().all(|id| snapshot.contains(id)));
        closed.seal(snapshot);
        returned
    }

    /// Folds the sealed segments into `ledger`, checking each against its snapshot.
    fn fold(&self, ledger: &mut Vec<u8>) {
        while let Some((segment, snapshot)) = self.queue.pop() {
            let landed = &snapshot[ledger.len()..];
            let (mut queued, mut expected) = (segment.records.clone(), landed.to_vec());
            queued.sort_unstable();
            expected.sort_unstable();
            assert_eq!(
                queued, expected,
                "a segment holds exactly the writes between its two snapshots"
            );
            assert_eq!(segment.sequences, landed.len() as u64);

            let turn_in_database =
                |index: usize| landed.iter().position(|id| *id == segment.records[index]);
            for (earlier, write) in segment.writes.iter().enumerate() {
                for later in write.entered_before_leaving as usize..segment.writes.len() {
                    assert!(
                        turn_in_database(earlier) < turn_in_database(later),
                        "an order that the queue vouches for is the database's"
                    );
                }
            }
            *ledger = snapshot;
            self.queue.pace(2).advance(1);
            self.queue.recycle(segment);
        }
    }

    /// Writes as a repair does, which must see in the queue every write since the ledger's cut.
    fn repair(&self, ledger: &[u8]) {
        let mut closed = self.queue.close();
        let seen = closed
            .unfolded()
            .map(|segment| segment.records.len())
            .sum::<usize>();
        thread::yield_now();
        let mut database = self.database.lock().unwrap();
        assert_eq!(
            ledger.len() + seen,
            database.len(),
            "no write lands unseen while the queue is closed"
        );
        database.push(u8::MAX);
        closed.push(1, Some(()), |records| records.push(u8::MAX));
    }
}

fn scenario(limit: usize) {
    let world = Arc::new(World {
        database: Mutex::default(),
        returned: Mutex::default(),
        queue: queue::Queue::new(limit),
    });
    let spawn = |work: Box<dyn FnOnce(&World) + Send>| {
        let world = Arc::clone(&world);
        thread::spawn(move || work(&world))
    };
    let mut threads: Vec<_> = (0..WRITERS)
        .map(|writer| {
            spawn(Box::new(move |world| {
                (0..WRITES_EACH).for_each(|step| world.write(writer * 10 + step))
            }))
        })
        .collect();
    // A held view cuts from the service's own thread.
    threads.push(spawn(Box::new(|world| drop(world.cut()))));

    let mut ledger = Vec::new();
    world.repair(&ledger);
    while ledger.len() <= usize::from(WRITERS * WRITES_EACH) {
        let returned = world.cut();
        world.fold(&mut ledger);
        assert!(
            returned.iter().all(|id| ledger.contains(id)),
            "an export holds every write that returned before it"
        );
        thread::yield_now();
    }
    threads
        .into_iter()
        .for_each(|thread| thread.join().unwrap());
    world.fold(&mut ledger);
    assert_eq!(world.queue.cost(), 0);
}

#[test]
fn a_cut_holds_exactly_the_writes_queued_before_it() {
    shuttle::check_random_with_seed(|| scenario(1 << 20), 1, 2000);
}

/// shuttle's waits never time out, so a missed wake-up shows as a deadlock.
#[test]
fn back_pressure_lets_every_writer_through() {
    shuttle::check_random_with_seed(|| scenario(40), 2, 2000);
}
