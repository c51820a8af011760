//! Makes table files of repaired rows.
//!
//! All records of a file have one sequence number, as an ingested file's do: older releases demand
//! that of a file whose numbers fall among another's. So a row's erasure and its put are in two files.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use rocksdb::Options;

use super::super::Rocks;
use crate::rocks::batch::{self, Effect, Record, Records};
use crate::rocks::database::{Erase, FamilyRef, RowWrite};
use crate::rocks::files::{self, Edit, LogReader, LogWriter, Manifest, Table};

/// The records of one family, in the order in which they were logged.
#[derive(Default)]
pub(super) struct Rows(Vec<u8>);

impl Rows {
    pub(super) fn add(&mut self, record: Record<'_>) {
        record.push_to(&mut self.0);
    }

    /// The writes of the older file, and of the newer.
    pub(super) fn layers(&self) -> [Vec<RowWrite<'_>>; 2] {
        let mut records = Vec::from_iter(Records::new(&self.0).flatten());
        records.sort_by_key(|record| record.key);
        let mut erasures = Vec::new();
        let mut puts = Vec::new();
        let rows = records.chunk_by(|a, b| a.key == b.key);
        for row in rows.filter_map(|records| records.iter().fold(None, net_of)) {
            if row.erase != Erase::Needless && (row.erase != Erase::Plainly || row.value.is_none())
            {
                erasures.push(RowWrite { value: None, ..row });
            }
            if row.value.is_some() {
                let erase = Erase::Plainly;
                puts.push(RowWrite { erase, ..row });
            }
        }
        [erasures, puts]
    }
}

/// What a row's records come to, with one more. It erases the versions from before the first.
fn net_of<'a>(earlier: Option<RowWrite<'a>>, record: &Record<'a>) -> Option<RowWrite<'a>> {
    let (erase, value) = match record.effect {
        Effect::Put(value) => (Erase::Plainly, Some(value)),
        Effect::SingleDelete => (Erase::Single, None),
        Effect::DeleteUntil(_) => (Erase::Range, None),
        _ => (Erase::Plainly, None),
    };
    let erase = match (earlier.map(|row| row.erase), record.effect) {
        (None, _) | (_, Effect::DeleteUntil(_)) => erase,
        (Some(Erase::Single | Erase::Needless), Effect::Delete) => Erase::Plainly,
        // A single delete is written only for a row's one version, so nothing is below that put.
        (Some(Erase::Plainly), Effect::SingleDelete) => Erase::Needless,
        (Some(earlier), _) => earlier,
    };
    Some(RowWrite {
        key: record.key,
        value,
        erase,
    })
}

/// Has a new scratch database in `dir` recover a log of `rows`, which leaves them in one file.
/// RocksDB's writer of table files takes no single delete, and gives no entry for a MANIFEST.
pub(super) fn make(
    dir: &Path,
    options: &Options,
    family: &FamilyRef,
    rows: &[RowWrite<'_>],
    sequence: u64,
) -> io::Result<(Table, PathBuf)> {
    const LOG_NUMBER: u64 = 100;
    let recover = |names: &[&str]| {
        let families = names.iter().map(|name| (name, options.clone()));
        Rocks::open_cf_with_opts(options, dir, families)
            .map(drop)
            .map_err(io::Error::other)
    };
    fs::create_dir_all(dir)?;
    let mut names = vec!["default"];
    recover(&names)?;
    if family.id != batch::DEFAULT_FAMILY {
        add_family(dir, family)?;
        names.push(&family.name);
    }
    let mut log = LogWriter::new(File::create(files::log_path(dir, LOG_NUMBER))?, 0);
    // Each layer takes one record for a row.
    let mut batch = batch::header(sequence, 1);
    let header_len = batch.len();
    for row in rows {
        batch.truncate(header_len);
        row.push_to(family.id, &mut batch);
        log.push(&batch)?;
    }
    log.flush()?;
    recover(&names)?;

    let manifest = Manifest::open(dir)?;
    let mut edits = LogReader::open(manifest.path(), manifest.number)?;
    let mut tables = Vec::new();
    while let Some(record) = edits.next_record()? {
        tables.extend(Edit::parse(&record).unwrap_or_default().added);
    }
    let [table] = <[Table; 1]>::try_from(tables)
        .map_err(|_| io::Error::other("RocksDB did not make one table file"))?;
    let file = files::table_path(dir, table.number);
    Ok((table, file))
}

/// A table file names its family, id and all, and RocksDB's `RepairDB` puts its rows there.
fn add_family(dir: &Path, family: &FamilyRef) -> io::Result<()> {
    let manifest = Manifest::read(dir)?;
    let created = Edit {
        family: family.id,
        created: Some(family.name.clone().into()),
        last_family: Some(family.id.into()),
        ..Edit::default()
    };
    let file = File::options().write(true).open(manifest.path())?;
    let mut edits = LogWriter::new(file, manifest.len);
    edits.push(&created.to_record())?;
    edits.flush()
}
