//! Exchanges with a replica that is made to hold given rows.

use std::collections::BTreeSet;
use std::time::Duration;

use rocksync::rocksdb::DB;
use rocksync::{
    DiffOptions, DiffReport, DifferenceKind, Directory, Handle, Policy, Replica, Selection,
    SyncOptions,
};
use rocksync_integration::plain_options;
use rocksync_protocol::{Action, MemoryConfig, MemoryStore, Store};
use rocksync_sketch::Params;
use serde::{Deserialize, Serialize};

use crate::rows::{self, RowId, Rows};
use crate::setup::{Kind, SPLIT_KEYS, Setup, Way, small_config};

/// Why an exchange did not give the exact answer.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Failure {
    /// rocksync said so, which may be a refusal.
    Error(String),
    /// It did not.
    Wrong(String),
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Error(error.to_string())
    }
}

/// Checks that `handle` names exactly the rows in which `expected` differs from `other`, and ships their values.
///
/// Where it leaves a family out, the others must still be exact, and its warnings are the error.
pub(crate) fn compare(
    setup: &Setup,
    way: Way,
    handle: &Handle,
    expected: &Rows,
    other: &Rows,
) -> Result<(), Failure> {
    let peer = Peer::holding(setup, way, other);
    let (named, report) = diff(handle, &peer, Selection::default())?;
    let expected = &mirrored(setup, expected, other, &report)?;
    let kind = |id: &RowId| match (expected.contains_key(id), other.contains_key(id)) {
        (true, true) => DifferenceKind::Changed,
        (true, false) => DifferenceKind::OnlyLeft,
        (false, _) => DifferenceKind::OnlyRight,
    };
    let due: BTreeSet<_> = rows::differing(expected, other)
        .iter()
        .map(|id| (setup.families[id.0].name.to_owned(), id.1.clone(), kind(id)))
        .collect();
    check_named(&named, &due)?;
    if setup.has_split_keys() {
        let [start, .., end] = SPLIT_KEYS;
        let partitions = Selection::builder().start_key(start).end_key(end).build()?;
        let mut due = due;
        due.retain(|(_, key, _)| partitions.contains(key.as_bytes()));
        check_named(&diff(handle, &peer, partitions)?.0, &due)?;
    }

    if let Peer::Memory(store) = &peer {
        rocksync::sync(handle, store, &mirror(), |_| {})?;
        let copied = rows_in(setup, store);
        let wrong = rows::differing(&copied, expected);
        if !wrong.is_empty() {
            let how = rows::describe(&wrong, &copied, expected);
            return Err(Failure::Wrong(format!("in a copy of it:{how}")));
        }
    }
    match report.families.len() == setup.families.len() {
        true => Ok(()),
        false => Err(Failure::Error(handle.status()?.warnings.join("\n"))),
    }
}

/// The family, key and kind of each differing row.
type Named = BTreeSet<(String, String, DifferenceKind)>;

fn diff(handle: &Handle, peer: &Peer, rows: Selection) -> Result<(Named, DiffReport), Failure> {
    let mut named = Named::new();
    let options = DiffOptions::default().select(rows);
    let report = rocksync::diff(handle, peer.replica(), &options, |row| {
        let key = String::from_utf8(row.key.unwrap()).unwrap();
        named.insert((row.family.to_string(), key, row.kind));
    })?;
    Ok((named, report))
}

fn check_named(named: &Named, due: &Named) -> Result<(), Failure> {
    if named == due {
        return Ok(());
    }
    let extra: Vec<_> = named.difference(due).take(10).collect();
    let missed: Vec<_> = due.difference(named).take(10).collect();
    Err(Failure::Wrong(format!(
        "it names {extra:?} and misses {missed:?}"
    )))
}

/// Mirrors `target` into `handle`, which holds `before`, and checks the report. Gives the rows that it must now hold.
pub(crate) fn repair(
    setup: &Setup,
    way: Way,
    handle: &Handle,
    before: &Rows,
    target: &Rows,
) -> Result<Rows, Failure> {
    let peer = Peer::holding(setup, way, target);
    let mut skips = Vec::new();
    let mut attempt = || {
        rocksync::sync(peer.replica(), handle, &mirror(), |row| {
            if let Action::Skipped(skip) = row.action {
                skips.push((row.family, skip.to_string()));
            }
        })
    };
    // A family can be rescanned meanwhile, as when a tiny MANIFEST comes and goes unread.
    let first = attempt();
    let is_overtaken = |error: &rocksync::Error| error.to_string().contains("run the repair again");
    let is_repeated = first.as_ref().is_err_and(is_overtaken);
    let mut report = if is_repeated { attempt() } else { first }?;
    // The refusal of one family comes with each of its rows.
    let refused = setup.refused(Way::Repair);
    for (family, reason) in skips {
        if !refused.iter().any(|option| reason.contains(option)) {
            return Err(Failure::Wrong(format!(
                "it skips a row of {family:?}: {reason}"
            )));
        }
        report.diff.families.retain(|name| **name != *family);
    }
    let after = mirrored(setup, target, before, &report.diff)?;
    let due = rows::differing(before, &after).len() as u64;
    match report.written + report.deleted == due || setup.drops_rows() || is_repeated {
        true => Ok(after),
        false => Err(Failure::Wrong(format!("{due} rows differ: {report:?}"))),
    }
}

/// What `onto` holds after a mirror of `from`, which passes over the families that were left out.
fn mirrored(setup: &Setup, from: &Rows, onto: &Rows, report: &DiffReport) -> Result<Rows, Failure> {
    let is_compared = |name: &str| report.families.iter().any(|compared| compared == name);
    for name in setup.families.iter().map(|family| family.name) {
        if !is_compared(name) && !setup.may_refuse_family(name) {
            return Err(Failure::Wrong(format!("it leaves out {name:?}")));
        }
    }
    let copied = from
        .iter()
        .filter(|(id, _)| is_compared(setup.families[id.0].name));
    let kept = onto
        .iter()
        .filter(|(id, _)| !is_compared(setup.families[id.0].name));
    Ok(copied
        .chain(kept)
        .map(|(id, value)| (id.clone(), value.clone()))
        .collect())
}

fn mirror() -> SyncOptions {
    SyncOptions::new(Policy::Mirror).allow_mass_delete(true)
}

fn rows_in(setup: &Setup, store: &MemoryStore) -> Rows {
    let mut found = Rows::new();
    for (position, family) in setup.families.iter().enumerate() {
        for (key, value) in store.rows(family.name) {
            let key = String::from_utf8(key).unwrap();
            let value = rows::abridge(&key, &value);
            found.insert((position, key), value);
        }
    }
    found
}

enum Peer {
    Memory(MemoryStore),
    /// A TTL database's directory is compared only with another.
    Ttl {
        directory: Directory,
        _files: tempfile::TempDir,
    },
}

impl Peer {
    fn holding(setup: &Setup, way: Way, rows: &Rows) -> Self {
        match (setup.kind, way) {
            (Kind::Ttl, Way::Read | Way::Follow | Way::Repair) => Self::with_ttl(setup, rows),
            _ => Self::in_memory(setup, rows),
        }
    }

    fn in_memory(setup: &Setup, rows: &Rows) -> Self {
        let mut config = MemoryConfig::default();
        config.shard_bits = 2;
        config.params = Params::new(8);
        let store = MemoryStore::new(config).unwrap();
        for family in &setup.families {
            store.create_family(family.name).unwrap();
        }
        for ((family, key), value) in rows {
            let name = setup.families[*family].name;
            store.put(name, key, rows::expand(key, value)).unwrap();
        }
        Self::Memory(store)
    }

    fn with_ttl(setup: &Setup, rows: &Rows) -> Self {
        let files = tempfile::tempdir_in(&setup.root).unwrap();
        let path = files.path().join("peer");
        let names = setup.families.iter().map(|family| family.name);
        let mut options = plain_options();
        options.set_write_buffer_size(1 << 20);
        let db = DB::open_cf_with_ttl(&options, &path, names, Duration::from_secs(3600)).unwrap();
        for ((family, key), value) in rows {
            let family = db.cf_handle(setup.families[*family].name).unwrap();
            db.put_cf(&family, key, rows::expand(key, value)).unwrap();
        }
        drop(db);
        Self::Ttl {
            directory: Directory::open(&path, small_config()).unwrap(),
            _files: files,
        }
    }

    fn replica(&self) -> &dyn Replica {
        match self {
            Self::Memory(store) => store,
            Self::Ttl { directory, .. } => directory,
        }
    }
}
