//! Each way in, and the verdict on what it gives.

use rand::Rng;
use rocksync::{Config, Directory};

use super::Scenario;
use crate::files::Files;
use crate::peer::{self, Failure};
use crate::program::Request;
use crate::rows::Rows;
use crate::setup::Way;

impl Scenario<'_> {
    pub(super) fn start_following(&mut self) {
        eprintln!("start following");
        match Directory::follow(self.setup.db_dir(), self.config_with_wal_dir(Way::Follow)) {
            Ok(directory) => self.followed = Some(directory),
            Err(error) => self.assert_foreseen(Way::Follow, &error.into(), &[]),
        }
    }

    pub(super) fn check_running(&mut self) {
        self.read_own_rows();
        if let Some(embedding) = self.embedding {
            self.check(embedding.way(), &[], |scenario, other| {
                let expected = scenario.model.rows.clone();
                let request = Request::Compare {
                    embedding,
                    expected,
                    other,
                };
                scenario.program.attempt(&request).map(drop)
            });
        }
        self.check_followed();
    }

    pub(super) fn check_followed(&mut self) {
        let Some(directory) = self.followed.take() else {
            return;
        };
        // Another process can see only what has reached a file.
        if self.model.has_unlogged_writes {
            self.flush_all();
        }
        if self.is_running && self.setup.has("manual_wal_flush") {
            self.program.ask(&Request::FlushWal);
        }
        let files = (!self.is_running).then(|| Files::under(&self.setup.program_dir()));
        self.check(Way::Follow, &[], |scenario, other| {
            peer::compare(
                scenario.setup,
                Way::Follow,
                &directory,
                &scenario.model.rows,
                &other,
            )
        });
        files.inspect(Files::assert_unchanged);
        self.followed = Some(directory);
    }

    pub(super) fn read_stopped(&mut self) {
        let files = Files::under(&self.setup.program_dir());
        let mut excuses = self.excuse("best_efforts_recovery");
        let mut config = self.config_with_wal_dir(Way::Read);
        if self.setup.has_wal_dir && self.rng.random() {
            config = self.setup.config(Way::Read);
            excuses.push("wal_dir");
        }
        self.check(Way::Read, &excuses, |scenario, other| {
            let directory = Directory::open(scenario.setup.db_dir(), config.clone())?;
            peer::compare(
                scenario.setup,
                Way::Read,
                &directory,
                &scenario.model.rows,
                &other,
            )
        });
        if self.followed.is_none() && self.rng.random_bool(0.1) {
            self.start_following();
            self.check_followed();
            self.followed = None;
        }
        files.assert_unchanged();
    }

    pub(super) fn repair_through_hook(&mut self) {
        eprintln!("repair through the hook");
        let target = self.workload.vary(&self.model.rows, 10);
        let request = Request::Repair {
            before: self.model.rows.clone(),
            target,
        };
        match self.program.attempt(&request) {
            Ok(rows) => {
                println!("repairs by Hook");
                self.model.repaired(rows, Way::Hook);
            }
            Err(failure) => self.assert_foreseen(
                Way::Hook,
                &failure,
                &self.excuse("disallow_memtable_writes"),
            ),
        }
        self.read_own_rows();
    }

    pub(super) fn repair_stopped(&mut self, is_huge: bool) {
        eprintln!("repair the stopped database");
        let files = Files::under(&self.setup.program_dir());
        let mut target = self.workload.vary(&self.model.rows, 14);
        if is_huge {
            target.extend(self.workload.huge_rows());
        }
        let (directory, rows) = match self.mirror(&target) {
            Ok(repaired) => repaired,
            Err(failure) => {
                self.assert_foreseen(Way::Repair, &failure, &[]);
                return files.assert_unchanged();
            }
        };
        println!("{}repairs by Repair", if is_huge { "huge " } else { "" });
        self.model.repaired(rows, Way::Repair);
        self.check(Way::Repair, &[], |scenario, other| {
            peer::compare(
                scenario.setup,
                Way::Repair,
                &directory,
                &scenario.model.rows,
                &other,
            )
        });
        drop(directory);
        self.check_followed();
        if self.rng.random_bool(0.2) {
            self.read_stopped();
        }
    }

    /// Accepts only an error that names an option which the table refuses for `way`, or one of `excuses`.
    pub(super) fn assert_foreseen(&self, way: Way, failure: &Failure, excuses: &[&'static str]) {
        let message = match failure {
            Failure::Error(message) => message,
            Failure::Wrong(how) => panic!("{way:?} gives a wrong answer: {how}"),
        };
        let refused = self.setup.refused(way);
        let lost_paths = self.setup.may_lose_db_paths().then_some("db_paths");
        match refused
            .iter()
            .chain(excuses)
            .chain(&lost_paths)
            .find(|name| message.contains(**name))
        {
            Some(name) => println!("refusals by {way:?} of {name}"),
            None => panic!("{way:?} fails, and names no option that it may refuse: {message}"),
        }
    }

    /// Has `compare` set the model against a peer that differs from it in a few rows, or in none.
    fn check(
        &mut self,
        way: Way,
        excuses: &[&'static str],
        compare: impl Fn(&mut Self, Rows) -> Result<(), Failure>,
    ) {
        eprintln!("check by {way:?}");
        let other = self
            .workload
            .vary(&self.model.rows, self.rng.random_range(0..5));
        loop {
            let Err(failure) = compare(self, other.clone()) else {
                return println!("exact answers by {way:?}");
            };
            let row_count = self.model.rows.len();
            self.read_own_rows();
            // Otherwise a compaction has dropped rows meanwhile, and the answer cannot be judged.
            if self.model.rows.len() == row_count {
                return self.assert_foreseen(way, &failure, excuses);
            }
        }
    }

    fn mirror(&self, target: &Rows) -> Result<(Directory, Rows), Failure> {
        let config = self.config_with_wal_dir(Way::Repair);
        let directory = Directory::open_writable(self.setup.db_dir(), config)?;
        let rows = peer::repair(
            self.setup,
            Way::Repair,
            &directory,
            &self.model.rows,
            target,
        )?;
        Ok((directory, rows))
    }

    fn config_with_wal_dir(&self, way: Way) -> Config {
        match self.setup.has_wal_dir {
            true => self.setup.config(way).wal_dir(self.setup.wal_dir()),
            false => self.setup.config(way),
        }
    }

    fn excuse(&self, option: &'static str) -> Vec<&'static str> {
        Vec::from_iter(self.setup.has(option).then_some(option))
    }
}
