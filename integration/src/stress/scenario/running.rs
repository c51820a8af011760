//! What the program does: it opens, writes, flushes, compacts, stops and is killed.

use std::time::Duration;

use rand::Rng;

use super::Scenario;
use crate::program::{Change, Embedding, Program, Request, Route, Write};
use crate::setup::Kind;

impl Scenario<'_> {
    pub(super) fn open(&mut self, embedding: Option<Embedding>) {
        eprintln!("open with {embedding:?}");
        self.embedding = embedding;
        let opened = self.program.attempt(&Request::Open(embedding));
        match (opened, embedding) {
            (Err(failure), Some(embedding)) => {
                self.assert_foreseen(embedding.way(), &failure, &[]);
                return self.open(None);
            }
            (opened, _) => opened.expect("the program opens its database"),
        };
        self.is_running = true;
        self.read_own_rows();
    }

    pub(super) fn read_own_rows(&mut self) {
        if self.is_running {
            self.model.settle(self.program.ask(&Request::Read));
        }
    }

    pub(super) fn work(&mut self) {
        eprintln!("work");
        self.delete_late(0.3);
        for _ in 0..self.rng.random_range(1..16) {
            match self.rng.random_range(0..40) {
                0 | 1 => self.flush_all(),
                2 => {
                    let family = self.rng.random_range(0..self.setup.families.len());
                    eprintln!("  flush family {family}");
                    self.program.ask(&Request::Flush(vec![family]));
                }
                3 => self.compact(),
                _ => {
                    let write = self.draw_write();
                    self.write(write);
                }
            }
        }
    }

    /// Single-deletes this share of the repaired rows, as late replication would.
    pub(super) fn delete_late(&mut self, share: f64) {
        let is_hooked = self.embedding == Some(Embedding::Hook);
        let due = self.model.late_deletes.iter();
        let changes: Vec<_> = due
            .filter(|id| is_hooked || !self.model.need_hook.contains(id))
            .filter(|_| self.rng.random_bool(share))
            .map(|id| (id.clone(), Change::SingleDelete))
            .collect();
        if !changes.is_empty() {
            eprintln!("  {} late single deletes", changes.len());
            if is_hooked {
                // The hook writes ordinary deletes for these.
                (self.model.need_hook).extend(changes.iter().map(|(id, _)| id.clone()));
            }
            let route = Route::Logged;
            self.write(Write { route, changes });
        }
    }

    pub(super) fn flush_all(&mut self) {
        eprintln!("  flush");
        self.program.ask(&self.flush_request());
        self.model.flushed();
    }

    pub(super) fn compact(&mut self) {
        // A `TransactionDB` has no such call, and compacts only by itself.
        if self.setup.kind != Kind::Transactional {
            eprintln!("  compact");
            self.program.ask(&Request::Compact);
        }
    }

    pub(super) fn stop(&mut self) {
        // With nothing in the WAL, only the tables show the last writes.
        if self.rng.random_bool(0.15) {
            self.flush_all();
        }
        // RocksDB cannot recover such blobs from the WAL.
        let must_close = self.setup.has("enable_blob_direct_write");
        if must_close || self.rng.random_bool(0.4) {
            eprintln!("close");
            self.program.ask(&Request::Close);
            self.model.closed();
        } else {
            self.kill();
        }
        self.is_running = false;
        self.model.has_unlogged_writes = false;
        if self.model.is_in_doubt() {
            self.model
                .settle_stopped(self.program.ask(&Request::ReadCopy));
        }
    }

    fn draw_write(&mut self) -> Write {
        let mut write = self.workload.write(&self.model);
        if self.embedding != Some(Embedding::Hook) {
            (write.changes).retain(|(id, _)| !self.model.need_hook.contains(id));
        }
        write
    }

    fn write(&mut self, write: Write) {
        log(&write);
        self.model.apply(&write);
        self.program.ask(&Request::Write(write));
    }

    fn flush_request(&self) -> Request {
        Request::Flush((0..self.setup.families.len()).collect())
    }

    fn kill(&mut self) {
        let longest_micros = match self.rng.random_range(0..6) {
            0 => {
                eprintln!("kill amid writes");
                for _ in 0..4 {
                    let write = self.draw_write();
                    log(&write);
                    self.model.apply_unacknowledged(&write);
                    self.program.send(&Request::Write(write));
                }
                600
            }
            1 => {
                eprintln!("kill amid a flush and a compaction");
                self.program.send(&self.flush_request());
                if self.setup.kind != Kind::Transactional {
                    self.program.send(&Request::Compact);
                }
                4000
            }
            2 => {
                eprintln!("kill amid a reopening");
                self.program.ask(&Request::Close);
                self.program.send(&Request::Open(self.embedding));
                20_000
            }
            _ => {
                eprintln!("kill");
                1
            }
        };
        std::thread::sleep(Duration::from_micros(
            self.rng.random_range(0..longest_micros),
        ));
        self.program = Program::start(self.setup);
        println!("kills");
    }
}

/// Formatted first, since stderr would make a system call for each piece.
fn log(write: &Write) {
    let line = write.to_string();
    eprintln!("  {line}");
}
