//! Stores one of everything that a later release must open, in the directory that it is given.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use rocksync::ExportOptions;
use rocksync_guard::{PLAIN, STAMPED, attach, open, plain_rows, stamps};
use rocksync_integration::{Rocks, SCHEMES, copy_live, fill, key};

fn main() -> Result<()> {
    let out = std::env::args_os().nth(1).context("name a directory")?;
    let out = PathBuf::from(out);
    let live = tempfile::tempdir()?;
    let live = live.path();

    let rocks = open(live);
    for number in 0..10 {
        rocks.put(key(number), "older than rocksync")?;
    }
    let plain = rocks.cf_handle(PLAIN).context("no such family")?;
    for (key, value) in plain_rows() {
        rocks.put_cf(&plain, key, value)?;
    }
    drop(plain);
    drop(rocks);

    let db = attach(live)?;
    db.handle().drain()?;
    fill(&db, 10..200, "folded");
    for number in 190..200 {
        db.delete(key(number))?;
    }
    Rocks::put(&db, key(300), "past the hook")?;
    for scheme in SCHEMES {
        let options = ExportOptions::default().scheme(scheme).capacity(8);
        let file = rocksync::export(&db, STAMPED, &options)?;
        fs::write(out.join(format!("{scheme}.sketch")), file.to_bytes())?;
    }
    drop(db);

    let db = attach(live)?;
    db.handle().drain()?;
    fill(&db, 150..152, "journalled");
    fill(&db, 400..401, "journalled");
    db.delete(key(20))?;
    db.delete(key(500))?;
    copy_live(live, &out.join("crashed"));
    let journal = out.join("crashed/db.rocksync/rocksync-stamps");
    ensure!(fs::read_dir(journal)?.count() > 0, "the journal is empty");

    fs::write(out.join("stamps.txt"), stamps(&db))?;
    drop(db);
    copy_live(live, &out.join("closed"));
    Ok(())
}
