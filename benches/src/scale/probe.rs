//! The parts that need a process of their own: peak memory, and a crash.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rocksync::rocksdb::{Options, WriteBatch};
use rocksync::{Config, Db};

use crate::meter::{peak_memory, wait_until_idle};
use crate::workload::{self, VALUE_LEN, fill_value, key};

pub(super) const MISSED_WRITES: u64 = 10_000;
const BATCHES: usize = 10_000;
const BATCH_ROWS: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Task {
    /// Overwrites a million rows
    Plain,
    /// Indexes the rows, and overwrites the same million through the hook
    Hooked,
    /// Writes, and dies before any of it is folded in
    Crash,
}

#[derive(clap::Args)]
pub(crate) struct Probe {
    #[arg(value_enum)]
    task: Task,
    dir: PathBuf,
    rows: u64,
    #[arg(default_value_t = 1)]
    families: usize,
}

impl Probe {
    /// Runs `task` on the database in `dir`, and gives its peak memory.
    pub(super) fn spawn(task: Task, dir: &Path, rows: u64, families: usize) -> Result<u64> {
        let name = task.to_possible_value().context("the task has no name")?;
        let mut command = Command::new(std::env::current_exe()?);
        let output = command
            .args(["probe", name.get_name()])
            .arg(dir)
            .args([rows.to_string(), families.to_string()])
            .output()?;
        ensure!(
            output.status.success(),
            "the probe failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(String::from_utf8(output.stdout)?.trim().parse()?)
    }

    pub(crate) fn run(&self) -> Result<()> {
        let (path, mut rng) = (self.dir.join("db"), SmallRng::seed_from_u64(2));
        let open = |options: Options| workload::open(&path, &options, self.families);
        match self.task {
            Task::Plain => {
                let db = open(workload::options())?;
                self.overwrite(&db, |batch| db.write(batch))?;
            }
            Task::Hooked => {
                let db = Db::attach(open(workload::options())?, Config::default())?;
                db.handle().drain()?;
                self.overwrite(&db, |batch| db.write(batch))?;
                db.handle().drain()?;
                wait_until_idle()?;
            }
            Task::Crash => {
                let db = Db::attach(
                    open(workload::options())?,
                    Config::default().linger(Duration::MAX),
                )?;
                db.handle().drain()?;
                for new_row in self.rows..self.rows + MISSED_WRITES / 2 {
                    db.put(
                        key(rng.random_range(0..self.rows)),
                        rng.random::<[u8; VALUE_LEN]>(),
                    )?;
                    db.put(key(new_row), rng.random::<[u8; VALUE_LEN]>())?;
                }
                ensure!(
                    db.status()?.lag == MISSED_WRITES,
                    "some writes were folded in"
                );
                // Neither the database nor the state is closed.
                std::mem::forget(db);
            }
        }
        println!("{}", peak_memory()?);
        if self.task == Task::Crash {
            std::process::exit(0);
        }
        Ok(())
    }

    fn overwrite(
        &self,
        db: &rocksync::rocksdb::DB,
        write: impl Fn(WriteBatch) -> Result<(), rocksync::rocksdb::Error>,
    ) -> Result<()> {
        let (mut rng, mut value, families) = (
            SmallRng::seed_from_u64(3),
            [0; VALUE_LEN],
            workload::handles(db, self.families),
        );
        for _ in 0..BATCHES {
            let mut batch = WriteBatch::default();
            for _ in 0..BATCH_ROWS {
                let row = rng.random_range(0..self.rows);
                fill_value(&mut rng, &mut value);
                batch.put_cf(families[row as usize % families.len()], key(row), value);
            }
            write(batch)?;
        }
        Ok(())
    }
}
