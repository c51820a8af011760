//! The rows that the benchmarks write, and the options of the databases that they write to.

use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;
use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};
use rocksync::rocksdb::{
    BlockBasedOptions, Cache, ColumnFamily, DB, DBCompressionType, Options, WaitForCompactOptions,
    WriteBatch,
};
use rocksync::{Config, Db};
use tempfile::TempDir;

use crate::meter::wait_until_idle;

pub(crate) const KEY_LEN: usize = 16;
pub(crate) const VALUE_LEN: usize = 100;

/// Which rows are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Keys {
    /// Any row, equally often
    Uniform,
    /// The row of rank r about 1/r as often as the first
    Zipfian,
    /// New rows only, in order
    Append,
}

impl Keys {
    /// The row for a writer's `step`, where there were `rows` to begin with.
    pub(crate) fn pick(self, rng: &mut SmallRng, rows: u64, step: u64) -> u64 {
        match self {
            Self::Uniform => rng.random_range(0..rows),
            // Ranks are scattered, so that hot rows are not neighbours.
            Self::Zipfian => {
                ((rows as f64).powf(rng.random()) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) % rows
            }
            Self::Append => rows + step,
        }
    }
}

/// Keys sort as their rows' numbers do.
pub(crate) fn key(row: u64) -> [u8; KEY_LEN] {
    (u128::from(row) << 64 | u128::from(row.wrapping_mul(0xd6e8_feb8_6659_fd93))).to_be_bytes()
}

/// Fills the first half at random, so that a value compresses to about half.
pub(crate) fn fill_value(rng: &mut SmallRng, value: &mut [u8]) {
    let half = value.len() / 2;
    rng.fill_bytes(&mut value[..half]);
}

pub(crate) fn family_names(families: usize) -> Vec<String> {
    (0..families)
        .map(|number| {
            if number == 0 {
                "default".into()
            } else {
                format!("family{number}")
            }
        })
        .collect()
}

pub(crate) fn handles(db: &DB, families: usize) -> Vec<&ColumnFamily> {
    family_names(families)
        .iter()
        .filter_map(|name| db.cf_handle(name))
        .collect()
}

/// RocksDB's defaults, with bloom filters and LZ4.
pub(crate) fn options() -> Options {
    let mut table = BlockBasedOptions::default();
    table.set_bloom_filter(10.0, false);
    table.set_block_cache(&Cache::new_lru_cache(32 << 20));
    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_compression_type(DBCompressionType::Lz4);
    options.set_block_based_table_factory(&table);
    options
}

pub(crate) fn open(path: &Path, options: &Options, families: usize) -> Result<DB> {
    Ok(DB::open_cf_with_opts(
        options,
        path,
        family_names(families)
            .into_iter()
            .map(|name| (name, options.clone())),
    )?)
}

/// Writes rows `0..rows`, the same ones each time, in turn to each family, and lets the database settle.
pub(crate) fn load(db: &DB, rows: u64, value_len: usize, families: usize) -> Result<()> {
    let (mut rng, mut value, families) = (
        SmallRng::seed_from_u64(0),
        vec![0; value_len],
        handles(db, families),
    );
    let mut batch = WriteBatch::default();
    for row in 0..rows {
        fill_value(&mut rng, &mut value);
        batch.put_cf(families[row as usize % families.len()], key(row), &value);
        if batch.size_in_bytes() > 1 << 20 || row + 1 == rows {
            db.write_without_wal(std::mem::take(&mut batch))?;
        }
    }
    families.iter().try_for_each(|family| db.flush_cf(family))?;
    Ok(db.wait_for_compact(&WaitForCompactOptions::default())?)
}

/// A directory with the closed database `db` and its state, in which neither has background work left.
pub(crate) fn indexed(
    rows: u64,
    value_len: usize,
    families: usize,
    config: Config,
) -> Result<TempDir> {
    let dir = tempfile::tempdir()?;
    let rocks = open(&dir.path().join("db"), &options(), families)?;
    load(&rocks, rows, value_len, families)?;
    let db = Db::attach(rocks, config)?;
    db.handle().drain()?;
    // A merge of the ledger that has ended can start another.
    for _ in 0..2 {
        wait_until_idle()?;
        db.handle().drain()?;
    }
    Ok(dir)
}

/// Copies a closed database or state directory. Table files and runs never change, so they are linked.
pub(crate) fn clone_dir(from: &Path, to: &Path) -> Result<()> {
    std::fs::create_dir_all(to)?;
    for entry in std::fs::read_dir(from)? {
        let entry = entry?;
        let (source, target) = (entry.path(), to.join(entry.file_name()));
        if entry.file_type()?.is_dir() {
            clone_dir(&source, &target)?;
        } else if source
            .extension()
            .is_some_and(|extension| extension == "sst" || extension == "run")
        {
            std::fs::hard_link(source, target)?;
        } else {
            std::fs::copy(source, target)?;
        }
    }
    Ok(())
}
