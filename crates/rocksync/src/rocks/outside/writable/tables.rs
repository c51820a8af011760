//! Makes table files of repaired rows.
//!
//! All records of a file have one sequence number, as an ingested file's do: older releases demand
//! that of a file whose numbers fall among another's. So a row's erasure and its put are in two files.

use std::collections::btree_map::{BTreeMap, Entry};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use rocksdb::Options;

use super::super::Rocks;
use crate::rocks::batch::{self, Effect, Record};
use crate::rocks::database::{Erase, FamilyRef, RowWrite};
use crate::rocks::files::{self, Edit, LogReader, LogWriter, Manifest, Table};

/// What a row's records come to.
struct NetRow {
    /// How the versions from before the first record are got rid of.
    erase: Erase,
    value: Option<Vec<u8>>,
}

/// The rows of one family.
#[derive(Default)]
pub(super) struct Rows(BTreeMap<Vec<u8>, NetRow>);

impl Rows {
    pub(super) fn add(&mut self, record: Record<'_>) {
        let (erase, value) = match record.effect {
            Effect::Put(value) => (Erase::Plainly, Some(value.to_vec())),
            Effect::SingleDelete => (Erase::Single, None),
            Effect::DeleteUntil(_) => (Erase::Range, None),
            _ => (Erase::Plainly, None),
        };
        let entry = self.0.entry(record.key.to_vec());
        let earlier = match &entry {
            Entry::Occupied(row) => Some(row.get().erase),
            Entry::Vacant(_) => None,
        };
        let erase = match (earlier, record.effect) {
            (None, _) | (_, Effect::DeleteUntil(_)) => erase,
            (Some(Erase::Single | Erase::Needless), Effect::Delete) => Erase::Plainly,
            // A single delete is written only for a row's one version, so nothing is below that put.
            (Some(Erase::Plainly), Effect::SingleDelete) => Erase::Needless,
            (Some(earlier), _) => earlier,
        };
        entry.insert_entry(NetRow { erase, value });
    }

    /// The writes of the older file, and of the newer.
    pub(super) fn layers(&self) -> [Vec<RowWrite<'_>>; 2] {
        let mut erasures = Vec::new();
        let mut puts = Vec::new();
        for (key, row) in &self.0 {
            let write = |value, erase| RowWrite { key, value, erase };
            if row.erase != Erase::Needless && (row.erase != Erase::Plainly || row.value.is_none())
            {
                erasures.push(write(None, row.erase));
            }
            puts.extend(
                row.value
                    .as_deref()
                    .map(|value| write(Some(value), Erase::Plainly)),
            );
        }
        [erasures, puts]
    }
}

/// Has a scratch database in `dir` recover a log of `rows`, which leaves them in one file.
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
    files::unless_gone(fs::remove_dir_all(dir))?;
    let mut names = vec!["default"];
    recover(&names)?;
    if family.id != batch::DEFAULT_FAMILY {
        add_family(dir, family)?;
        names.push(&family.name);
    }
    let mut log = LogWriter::new(File::create(files::log_path(dir, LOG_NUMBER))?, 0);
    for row in rows {
        log.push(&RowWrite::batch(
            sequence,
            family.id,
            std::slice::from_ref(row),
        ))?;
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
