//! Replicas take writes and deletes on simulated clocks, while exchanges between them overlap and
//! are cut off, or while a census compares them all. One seed decides every turn.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync_protocol::{
    Access, Action, Census, CensusStep, CompareReport, DiffOptions, Error, Exchange, MemoryStore,
    Policy, Responder, RowHasher, Side, Skip, Stamp, Step, Store, SyncOptions, Version,
    ViewRequest,
};
use rocksync_sketch::{Fingerprint, HashedRow, KeyHash, Params, ShardedSketch};

use crate::fixtures::*;
use crate::many_replicas::{assert_matches_a_scan, drift, filled};

const REPLICAS: usize = 5;
const KEYS: usize = 600;
const TURNS: u64 = 4000;

/// The order of writes that the docs promise: by stamp, then deletes first, then by fingerprint.
type Rank = (Stamp, bool, Option<Fingerprint>);

struct World {
    rng: ChaCha8Rng,
    stores: Vec<MemoryStore>,
    skews: Vec<u64>,
    running: Vec<Running>,
    /// The highest write of each key, anywhere.
    model: BTreeMap<Vec<u8>, (Rank, Option<Vec<u8>>)>,
    /// The stamps that each replica was last seen to hold.
    stamps: Vec<BTreeMap<Vec<u8>, Stamp>>,
    lost_races: usize,
    cuts: usize,
}

struct Running {
    exchange: Exchange,
    sides: [Responder<MemoryStore>; 2],
    /// The requests that have not been delivered.
    in_flight: Vec<(Side, Vec<u8>)>,
}

fn two_way() -> SyncOptions {
    SyncOptions::new(Policy::LastWriterWins).allow_mass_delete(true)
}

impl World {
    fn new(seed: u64, hash_bits: u32) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let store = |_| {
            store_with(|config| {
                (config.stamps, config.hash_bits) = (true, hash_bits);
                (config.params, config.shard_bits) = (Params::new(8), 4);
            })
        };
        Self {
            stores: (0..REPLICAS).map(store).collect(),
            skews: (0..REPLICAS)
                .map(|_| rng.random_range(0..TURNS / 4))
                .collect(),
            rng,
            running: Vec::new(),
            model: BTreeMap::new(),
            stamps: vec![BTreeMap::new(); REPLICAS],
            lost_races: 0,
            cuts: 0,
        }
    }

    fn write(&mut self) {
        let store = &self.stores[self.rng.random_range(0..REPLICAS)];
        // A few hot keys race with repairs. Few values, so replicas also agree by accident.
        let keys = if self.rng.random_bool(0.3) { 8 } else { KEYS };
        let key = key(self.rng.random_range(0..keys));
        let value = (self.rng.random_bool(0.75)).then(|| vec![self.rng.random_range(0..4)]);
        let version = match &value {
            Some(value) => store.put(FAMILY, &key, value),
            None => store.delete(FAMILY, &key),
        };
        let Ok(Version::At(stamp)) = version else {
            panic!("{version:?}");
        };
        let fingerprint = value
            .as_ref()
            .map(|v| RowHasher::default().fingerprint(&key, v));
        let write = ((stamp, value.is_none(), fingerprint), value);
        let highest = self.model.entry(key).or_insert(write.clone());
        *highest = write.max(highest.clone());
    }

    fn begin_exchange(&mut self) {
        let left = self.rng.random_range(0..REPLICAS);
        let right = (left + self.rng.random_range(1..REPLICAS)) % REPLICAS;
        self.running.push(Running {
            exchange: Exchange::sync(two_way()),
            sides: [left, right]
                .map(|at| Responder::new(self.stores[at].clone(), Access::Writable)),
            in_flight: Vec::new(),
        });
    }

    /// Delivers one message of one exchange, or lets it take a step, or cuts it off.
    fn move_exchange(&mut self) {
        let at = self.rng.random_range(0..self.running.len());
        let running = &mut self.running[at];
        if self.rng.random_bool(0.01) {
            self.cuts += 1;
            self.running.swap_remove(at);
        } else if let Some((side, request)) = running.in_flight.pop() {
            let response = running.sides[usize::from(side == Side::Right)].respond(&request);
            running.exchange.receive(side, &response.unwrap()).unwrap();
        } else {
            match running.exchange.step().unwrap() {
                Step::Send { left, right } => {
                    running
                        .in_flight
                        .extend(left.map(|request| (Side::Left, request)));
                    running
                        .in_flight
                        .extend(right.map(|request| (Side::Right, request)));
                }
                Step::Repairs(rows) => {
                    let newer = Action::Skipped(Skip::Newer);
                    self.lost_races += rows.iter().filter(|row| row.action == newer).count();
                }
                Step::Done(_) => drop(self.running.swap_remove(at)),
                step => panic!("{step:?}"),
            }
        }
    }

    /// No replica has gone back to an older write, and each sketch is the sum of its rows.
    fn check(&mut self) {
        for (store, stamps) in self.stores.iter().zip(&mut self.stamps) {
            let view = store.view(&ViewRequest::default()).unwrap();
            let mut rows = Vec::new();
            view.scan(0, (KeyHash(0), &[]), KeyHash(u32::MAX), &mut |entry| {
                let (Version::At(stamp), hash) = (entry.version, entry.hash) else {
                    panic!("{entry:?}");
                };
                assert!(
                    stamps.insert(entry.key.to_vec(), stamp) <= Some(stamp),
                    "{entry:?}"
                );
                rows.extend(
                    entry
                        .fingerprint
                        .map(|fingerprint| HashedRow { hash, fingerprint }),
                );
                ControlFlow::Continue(())
            })
            .unwrap();
            let kept = &view.families()[0].sketch;
            let mut fresh = ShardedSketch::new(kept.scheme().clone(), kept.params(), 4).unwrap();
            fresh.apply(&rows, &[]).unwrap();
            assert_eq!(*kept, fresh);
        }
    }
}

fn simulate(seed: u64, hash_bits: u32) {
    println!("seed {seed}");
    let mut world = World::new(seed, hash_bits);
    for turn in 0..TURNS {
        for (store, skew) in world.stores.iter().zip(&world.skews) {
            store.set_clock(Stamp(turn / 4 + skew));
        }
        match world.rng.random_range(0..10) {
            0..3 => world.write(),
            _ if world.running.len() < 4 => world.begin_exchange(),
            _ => world.move_exchange(),
        }
        if turn % 100 == 0 {
            world.check();
        }
    }
    assert!(world.lost_races > 0 && world.cuts > 0);
    while !world.running.is_empty() {
        world.move_exchange();
    }
    // Equal rows trade no stamps, so a write may have to pass along the chain more than once.
    for pair in world.stores.windows(2).cycle().take(REPLICAS.pow(3)) {
        assert_eq!(synced(&pair[0], &pair[1], &two_way()).unwrap().1.skipped, 0);
    }
    world.check();
    let expected: BTreeMap<_, _> = (world.model.into_iter())
        .filter_map(|(key, (_, value))| Some((key, value?)))
        .collect();
    assert!(
        world
            .stores
            .iter()
            .all(|store| store.rows(FAMILY) == expected)
    );
}

#[test]
fn five_replicas_converge_on_the_latest_writes() {
    (0..12).for_each(|seed| simulate(seed, 32));
}

#[test]
fn five_replicas_converge_when_hashes_collide() {
    (100..112).for_each(|seed| simulate(seed, [2, 5, 8][seed as usize % 3]));
}

#[test]
fn two_peers_that_repair_one_replica_at_once_all_converge() {
    let stores = [stamped(), stamped(), stamped()];
    fill(&stores[0], 0..3000, "older");
    fill(&stores[1], 1000..4000, "newer");
    let both_ready = std::sync::Barrier::new(2);
    std::thread::scope(|scope| {
        for peer in &stores[..2] {
            let in_step = relayed(&stores[2], |_, request, peer| {
                if tag::of(&request) == tag::REPAIR {
                    both_ready.wait();
                }
                Ok(peer(&request))
            });
            scope.spawn(move || synced(peer, &in_step, &two_way()).unwrap());
        }
    });
    for peer in [0, 1, 0] {
        synced(&stores[peer], &stores[2], &two_way()).unwrap();
    }
    let expected = store();
    fill(&expected, 0..1000, "older");
    fill(&expected, 1000..4000, "newer");
    for store in &stores {
        assert_eq!(scanned(store, &expected), []);
        assert_eq!(assert_exact(store, &expected).round_trips, 1);
    }
}

const HOUR: Duration = Duration::from_secs(3600);
const CLUSTER_ROWS: usize = 1000;

/// Replicas whose round trip takes an hour by the simulated clock.
struct Cluster {
    rng: ChaCha8Rng,
    stores: Vec<MemoryStore>,
    /// What each had when it was first asked.
    views: Vec<MemoryStore>,
    elapsed: Duration,
}

impl Cluster {
    fn new(sides: usize, changes: usize, hash_bits: u32, seed: u64) -> Self {
        let [stores, views] = [(); 2].map(|()| {
            let stores = filled(sides, CLUSTER_ROWS, |config| {
                config.hash_bits = hash_bits;
                config.shard_bits = 6;
            });
            drift(&stores, CLUSTER_ROWS, changes, seed);
            stores
        });
        Self {
            rng: ChaCha8Rng::seed_from_u64(seed),
            stores,
            views,
            elapsed: Duration::ZERO,
        }
    }

    /// Responses come in any order, and between any two a row is written to every replica.
    fn census(&mut self, options: DiffOptions) -> Result<CompareReport, Error> {
        let sides = self.stores.len();
        let responder = |store: &MemoryStore| Responder::new(store.clone(), Access::ReadOnly);
        let mut responders = Vec::from_iter(self.stores.iter().map(responder));
        let mut unasked = BTreeMap::from_iter(self.views.iter().enumerate());
        let mut census = Census::new(sides, options)?;
        let start = Instant::now();
        loop {
            let mut requests = match census.step_at(start + self.elapsed)? {
                CensusStep::Send(requests) => requests,
                CensusStep::Done(report) => return Ok(report),
                step => panic!("{step:?}"),
            };
            requests.shuffle(&mut self.rng);
            for (position, request) in requests {
                census.receive(position, &responders[position].respond(&request)?)?;
                unasked.remove(&position);
                let key = key(self.rng.random_range(0..CLUSTER_ROWS));
                for store in self.stores.iter().chain(unasked.values().copied()) {
                    store.put(FAMILY, &key, "meanwhile")?;
                }
            }
            self.elapsed += HOUR;
        }
    }
}

#[test]
fn many_sides_are_counted_as_of_their_views_while_writes_go_on() {
    let mut seed = 0;
    for sides in [2, 3, 9] {
        // They decode, they are listed, and their elements collide.
        for (changes, hash_bits) in [(5, 32), (150, 32), (3000, 32), (60, 5)] {
            seed += 1;
            println!("seed {seed}");
            let mut cluster = Cluster::new(sides, changes, hash_bits, seed);
            let options = DiffOptions::default().protocol_version(1 + seed as u8 % 2);
            let report = cluster.census(options).unwrap();
            assert_matches_a_scan(&cluster.views, &report);
            assert_eq!(cluster.elapsed, HOUR * report.round_trips as u32);
        }
    }
}

#[test]
fn the_time_limit_of_many_sides_goes_by_the_clock_that_is_given() {
    let within =
        |limit| Cluster::new(5, 20, 32, 1).census(DiffOptions::default().time_limit(limit));
    // The last round begins after four hours, and a report that is complete is never thrown away.
    assert_eq!(within(4 * HOUR).unwrap().round_trips, 5);
    let error = within(4 * HOUR - Duration::from_nanos(1)).unwrap_err();
    assert!(matches!(error, Error::TimedOut(_)), "{error}");
}

#[test]
fn a_census_that_is_driven_wrongly_fails_and_stays_over() {
    let now = Instant::now();
    let answered_by = |positions: &[usize]| {
        let mut census = Census::new(3, DiffOptions::default()).unwrap();
        let Ok(CensusStep::Send(requests)) = census.step_at(now) else {
            panic!("it asked nothing");
        };
        let response = Responder::new(store(), Access::ReadOnly).respond(&requests[0].1);
        let response = response.unwrap();
        let received = (positions.iter()).try_for_each(|&at| census.receive(at, &response));
        let outcome = received.and_then(|()| census.step_at(now));
        assert!(census.step_at(now).is_err());
        outcome
    };
    assert!(matches!(answered_by(&[2, 0, 1]), Ok(CensusStep::Done(_))));
    // One is silent, one answers twice, and one does not exist.
    for (positions, culprit) in [(&[0, 2][..], 1), (&[0, 1, 2, 2], 2), (&[0, 1, 2, 3], 3)] {
        let error = answered_by(positions).unwrap_err();
        let is_named = matches!(error, Error::AtReplica { position, .. } if position == culprit);
        assert!(is_named, "{error}");
    }
}
