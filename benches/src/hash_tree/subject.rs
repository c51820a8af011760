//! A copy of the database, with one way of keeping it ready for a comparison.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use rocksync::rocksdb::{DB, WaitForCompactOptions, WriteBatch};
use rocksync::{Config, Db};
use tempfile::TempDir;

use super::index::{InMemory, Index, Key, OnDisk};
use super::tree::{Tree, leaf_depth};
use super::{Found, descent};
use crate::workload::{self, VALUE_LEN, clone_dir};

/// A put, or with no value a delete.
pub(super) type Write = (Key, Option<[u8; VALUE_LEN]>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Method {
    Plain,
    Rocksync,
    TreeOnDisk,
    TreeInMemory,
}

impl Method {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Plain => "plain RocksDB",
            Self::Rocksync => "rocksync",
            Self::TreeOnDisk => "tree, index in RocksDB",
            Self::TreeInMemory => "tree, index in memory",
        }
    }
}

enum Kept {
    Nothing(DB),
    Sketch(Db),
    Tree(DB, Tree),
}

pub(super) struct Subject {
    kept: Kept,
    /// Last, so that it is removed once the databases have closed.
    _dir: TempDir,
}

impl Subject {
    pub(super) fn copy(template: &Path, rows: u64, method: Method) -> Result<Self> {
        let dir = tempfile::tempdir()?;
        clone_dir(template, dir.path())?;
        let db = workload::open(&dir.path().join("db"), &workload::options(), 1)?;
        let depth = leaf_depth(rows);
        let with_tree = |db: DB, index: Box<dyn Index>| {
            Tree::build(&db, depth, index).map(|tree| Kept::Tree(db, tree))
        };
        let kept = match method {
            Method::Plain => Kept::Nothing(db),
            Method::Rocksync => Kept::Sketch(Db::attach(db, Config::default())?),
            Method::TreeOnDisk => {
                with_tree(db, Box::new(OnDisk::create(&dir.path().join("index"))?))?
            }
            Method::TreeInMemory => with_tree(db, Box::new(InMemory::new(depth)))?,
        };
        let subject = Self { kept, _dir: dir };
        subject.settle()?;
        Ok(subject)
    }

    /// Writes one batch.
    pub(super) fn write(&mut self, writes: &[Write]) -> Result<()> {
        let mut batch = WriteBatch::default();
        for (key, value) in writes {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        match &mut self.kept {
            Kept::Nothing(db) => db.write(batch)?,
            Kept::Sketch(db) => db.write(batch)?,
            Kept::Tree(db, tree) => {
                db.write(batch)?;
                let writes = writes.iter();
                tree.update(writes.map(|(key, value)| (*key, value.as_ref().map(|v| &v[..]))))?;
            }
        }
        Ok(())
    }

    /// Waits until the sketch is current. A tree always is.
    pub(super) fn catch_up(&self) -> Result<()> {
        if let Kept::Sketch(db) = &self.kept {
            db.drain()?;
            ensure!(db.status()?.rows_scanned == 0, "the state was not reused");
        }
        Ok(())
    }

    /// Catches up, and waits until every flush and compaction is done.
    pub(super) fn settle(&self) -> Result<()> {
        self.catch_up()?;
        let db: &DB = match &self.kept {
            Kept::Nothing(db) => db,
            Kept::Sketch(db) => db,
            Kept::Tree(db, tree) => {
                tree.index.settle()?;
                db
            }
        };
        db.flush()?;
        Ok(db.wait_for_compact(&WaitForCompactOptions::default())?)
    }

    /// Only a tree has a use for `fan_out`.
    pub(super) fn diff(&self, right: &Self, fan_out: u32) -> Result<Found> {
        match (&self.kept, &right.kept) {
            (Kept::Tree(_, left), Kept::Tree(_, right)) => descent::diff(left, right, fan_out),
            (Kept::Sketch(left), Kept::Sketch(right)) => {
                let mut found = Vec::new();
                let report = left.diff(right, |row| found.push(row))?;
                let mut rows = Vec::with_capacity(found.len());
                for row in found {
                    rows.push((row.key.unwrap_or_default()[..].try_into()?, row.kind));
                }
                rows.sort_unstable();
                Ok(Found {
                    rows,
                    bytes: report.bytes,
                    round_trips: report.round_trips,
                })
            }
            _ => bail!("only two sketches or two trees can be compared"),
        }
    }
}
