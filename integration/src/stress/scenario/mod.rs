//! The life of one database: its program runs several times, and rocksync looks in every way.

mod running;
mod ways;

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync::Directory;

use crate::model::Model;
use crate::peer::Failure;
use crate::program::{Embedding, Program, Request};
use crate::setup::{Kind, Setup};
use crate::workload::Workload;

/// How plain RocksDB declines to make a database. The last is a stall of its own first write of statistics.
const REJECTIONS: [&str; 3] = ["Invalid argument", "Not implemented", "Result incomplete"];

struct Scenario<'a> {
    setup: &'a Setup,
    rng: ChaCha8Rng,
    model: Model<'a>,
    workload: Workload<'a>,
    program: Program,
    is_running: bool,
    embedding: Option<Embedding>,
    followed: Option<Directory>,
}

pub(crate) fn run(setup: &Setup) {
    eprintln!("{setup}");
    std::fs::create_dir_all(setup.program_dir()).unwrap();
    let mut rng = ChaCha8Rng::seed_from_u64(setup.seed);
    rng.set_stream(2);
    let mut scenario = Scenario {
        setup,
        rng,
        model: Model::new(setup),
        workload: Workload::new(setup),
        program: Program::start(setup),
        is_running: true,
        embedding: None,
        followed: None,
    };
    match scenario.program.attempt(&Request::Open(None)) {
        Err(Failure::Error(why)) if REJECTIONS.iter().any(|start| why.starts_with(start)) => {
            return println!("redrawn, as RocksDB says: {why}");
        }
        opened => opened.expect("plain RocksDB makes the database"),
    };
    scenario.play();
    match setup.is_supported() {
        true => println!("configurations with only harmless or handled options"),
        false => println!("configurations with a refused option"),
    }
}

impl Scenario<'_> {
    fn play(&mut self) {
        // A `TransactionDB` has no WAL that a `Follower` could read.
        let follower = (self.setup.kind != Kind::Transactional).then_some(Embedding::Follower);
        let mut embeddings = [Some(Embedding::Hook), follower];
        embeddings.shuffle(&mut self.rng);
        let last_embedding = self.rng.random_bool(0.3).then_some(Embedding::Hook);
        let embeddings = [None, embeddings[0], embeddings[1], last_embedding];

        let followed_from = self.rng.random_range(0..3);
        let followed_until = followed_from + usize::from(self.rng.random_bool(0.4));
        let read_after = self.rng.random_range(0..3);
        let repaired_after = match self.setup.has_huge_repair {
            true => 2,
            false => self.rng.random_range(0..3),
        };
        let has_rocksync = self.setup.has_rocksync;
        for (run, embedding) in embeddings.into_iter().enumerate() {
            if run > 0 {
                self.open(embedding.filter(|_| has_rocksync));
            }
            self.work();
            if run == followed_from && has_rocksync {
                self.start_following();
            }
            self.check_running();
            if self.embedding == Some(Embedding::Hook) {
                self.repair_through_hook();
            }
            self.work();
            if run == embeddings.len() - 1 {
                return self.finish();
            }
            if self.rng.random_bool(0.6) {
                self.check_running();
            }

            self.work();
            self.stop();
            if !has_rocksync {
                continue;
            }
            self.check_followed();
            if run == followed_until {
                self.followed = None;
            }
            if run == read_after || self.setup.drops_rows() {
                self.read_stopped();
            }
            if run == repaired_after || self.rng.random_bool(0.1) {
                self.repair_stopped(self.setup.has_huge_repair && run == repaired_after);
            }
        }
    }

    /// Harm from a repair may show only once its rows have been through a compaction.
    fn finish(&mut self) {
        self.delete_late(1.0);
        self.flush_all();
        self.compact();
        self.check_running();
        self.followed = None;
        self.program.ask(&Request::Close);
    }
}
