//! A service that hooks its RocksDB, finds where a replica has drifted, and repairs it.
//!
//! `cargo run -p rocksync-examples --bin embed`

use std::path::Path;

use anyhow::{Context, Result};
use rocksync::rocksdb::{DB, Options, WriteBatch};
use rocksync::{Config, Db, FamilyConfig, Policy};

fn open(path: &Path) -> Result<Db> {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    let rocks = DB::open_cf(&options, path, ["users", "cache"])?;

    // The one line that the service adds. Its cache is its own affair, so it is left out.
    Ok(Db::attach(
        rocks,
        Config::default().family("cache", FamilyConfig::left_out()),
    )?)
}

fn main() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let (primary, replica) = (
        open(&dir.path().join("primary"))?,
        open(&dir.path().join("replica"))?,
    );
    for db in [&primary, &replica] {
        let users = db.cf_handle("users").context("no family named users")?;
        let mut batch = WriteBatch::default();
        (0..10_000).for_each(|id| batch.put_cf(users, format!("user:{id}"), "active"));
        db.write(batch)?;
    }

    // Three writes that never reach the replica.
    let users = primary
        .cf_handle("users")
        .context("no family named users")?;
    primary.put_cf(users, "user:17", "suspended")?;
    primary.put_cf(users, "user:10000", "active")?;
    primary.delete_cf(users, "user:42")?;

    let report = primary.diff(&replica, |row| {
        let key = row.key.unwrap_or_default();
        println!("{:?} in {}: {}", row.kind, row.family, key.escape_ascii());
    })?;
    println!(
        "{} rows differ, found in {} bytes",
        report.differences(),
        report.bytes
    );

    let repair = replica.repair_from(&primary, Policy::Mirror)?;
    println!("{} written, {} deleted", repair.written, repair.deleted);
    println!(
        "{} rows differ now",
        primary.diff(&replica, drop)?.differences()
    );
    Ok(())
}
