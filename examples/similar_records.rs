//! Repairs fixed-width rows that have each changed in a few bits, from one message that yields the
//! rows themselves. When more has changed, the message says so, and an ordinary exchange takes over.
//!
//! `cargo run -p rocksync-examples --bin similar-records`

use std::path::Path;

use anyhow::{Context, Result};
use rocksync::rocksdb::{ColumnFamily, DB, IteratorMode, Options, WriteBatch};
use rocksync::sketch::Error::OutsidePromise;
use rocksync::sketch::similar::{Promise, RecordSketch};
use rocksync::{Config, Db, Policy};

/// A row is an account's number and a bitmap of its permissions: 4,096 bits in all.
const KEY_LEN: usize = 8;
const VALUE_LEN: usize = 504;
/// Up to 8 rows differ. Each has two versions, which have one key and are at most 4 bits apart.
const PROMISE: Promise = Promise::one_block(KEY_LEN + VALUE_LEN, 2, 4).with_blocks(8, 0..KEY_LEN);

fn open(path: &Path) -> Result<Db> {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    let db = Db::attach(DB::open_cf(&options, path, ["grants"])?, Config::default())?;
    for account in 0..1000u64 {
        let bitmap = account.to_le_bytes().repeat(VALUE_LEN / 8);
        db.put_cf(grants(&db)?, account.to_be_bytes(), bitmap)?;
    }
    Ok(db)
}

fn grants(db: &Db) -> Result<&ColumnFamily> {
    db.cf_handle("grants").context("no family named grants")
}

fn flip(db: &Db, account: u64, bits: impl IntoIterator<Item = usize>) -> Result<()> {
    let key = account.to_be_bytes();
    let mut bitmap = db.get_cf(grants(db)?, key)?.context("no such account")?;
    for bit in bits {
        bitmap[bit / 8] ^= 1 << (bit % 8);
    }
    Ok(db.put_cf(grants(db)?, key, bitmap)?)
}

/// The sketch is linear, so a service could instead keep it current as it writes.
fn sketch(db: &Db) -> Result<RecordSketch> {
    let mut sketch = RecordSketch::new(&PROMISE)?;
    for row in db.iterator_cf(grants(db)?, IteratorMode::Start) {
        let (key, value) = row?;
        sketch.add(&[key, value].concat())?;
    }
    Ok(sketch)
}

/// Makes the replica equal to the primary. Nothing else may write to the replica meanwhile.
fn repair(replica: &Db, primary: &Db) -> Result<()> {
    let message = sketch(primary)?.to_bytes();
    let mut difference = sketch(replica)?;
    difference.subtract(&RecordSketch::from_bytes(&message)?)?;
    match difference.decode() {
        Ok(records) => {
            apply(replica, &records)?;
            let (records, bytes) = (records.len(), message.len());
            let whole = records * PROMISE.record_len;
            println!("one message gave {records} records of {whole} bytes in {bytes}");
        }
        Err(OutsidePromise) => {
            let report = replica.repair_from(primary, Policy::Mirror)?;
            println!("outside the promise: an exchange wrote {}", report.written);
        }
        Err(error) => return Err(error.into()),
    }
    Ok(())
}

/// A record that the replica has is stale, and one that it lacks is the primary's.
fn apply(replica: &Db, records: &[Vec<u8>]) -> Result<()> {
    let (family, mut batch, mut fresh) = (grants(replica)?, WriteBatch::default(), Vec::new());
    for (key, value) in records.iter().map(|record| record.split_at(KEY_LEN)) {
        if replica.get_cf(family, key)?.as_deref() == Some(value) {
            batch.delete_cf(family, key);
        } else {
            fresh.push((key, value));
        }
    }
    // After the deletes, since a changed row is among both.
    for (key, value) in fresh {
        batch.put_cf(family, key, value);
    }
    Ok(replica.write(batch)?)
}

fn main() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let primary = open(&dir.path().join("primary"))?;
    let replica = open(&dir.path().join("replica"))?;

    // Six rows change in four bits each, one is deleted and one is new.
    for account in 1..=6 {
        flip(&primary, 100 * account, [3, 500, 2047, 4000])?;
    }
    primary.delete_cf(grants(&primary)?, 42u64.to_be_bytes())?;
    primary.put_cf(grants(&primary)?, 1000u64.to_be_bytes(), [1; VALUE_LEN])?;
    repair(&replica, &primary)?;
    let left = primary.diff(&replica, drop)?.differences();
    println!("after the message, {left} rows differ");

    // One row changes in a hundred bits.
    flip(&primary, 7, 0..100)?;
    repair(&replica, &primary)?;
    let left = primary.diff(&replica, drop)?.differences();
    println!("after the exchange, {left} rows differ");
    Ok(())
}
