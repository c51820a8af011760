//! Stores to test with, and the model that they are compared with.

use std::collections::BTreeSet;
use std::ops::Range;

use rocksync_protocol::{
    Access, Connection, DiffOptions, DiffReport, DifferenceKind, Error, MemoryConfig, MemoryStore,
    PeerVersion, Replica, Responder, RowReport, Selection, Store, SyncOptions, SyncReport, diff,
    sync,
};

pub(crate) const FAMILY: &str = "users";

pub(crate) type Rows = Vec<(String, Vec<u8>, DifferenceKind)>;

pub(crate) fn store_with(configure: impl FnOnce(&mut MemoryConfig)) -> MemoryStore {
    let mut config = MemoryConfig::default();
    configure(&mut config);
    let store = MemoryStore::new(config).unwrap();
    store.create_family(FAMILY).unwrap();
    store
}

pub(crate) fn store() -> MemoryStore {
    store_with(|_| {})
}

pub(crate) fn stamped() -> MemoryStore {
    store_with(|config| config.stamps = true)
}

/// A key of 16 bytes.
pub(crate) fn key(number: usize) -> Vec<u8> {
    format!("key-{number:012}").into_bytes()
}

pub(crate) fn fill(store: &MemoryStore, numbers: Range<usize>, value: &str) {
    for number in numbers {
        store.put(FAMILY, key(number), value).unwrap();
    }
}

/// Gives two stores `rows` rows, and makes the first `differing` differ in the three ways by turns.
pub(crate) fn diverge(left: &MemoryStore, right: &MemoryStore, rows: usize, differing: usize) {
    fill(left, 0..rows, "same");
    fill(right, 0..rows, "same");
    for number in 0..differing {
        match number % 3 {
            0 => right.put(FAMILY, key(number), "other"),
            1 => right.delete(FAMILY, key(number)),
            _ => left.delete(FAMILY, key(number)),
        }
        .unwrap();
    }
}

/// The difference by a full scan.
pub(crate) fn scanned(left: &MemoryStore, right: &MemoryStore) -> Rows {
    let names = |store: &MemoryStore| store.status().unwrap().families.into_iter().map(|f| f.name);
    let mut rows = Vec::new();
    for family in names(left).chain(names(right)).collect::<BTreeSet<_>>() {
        let (left, right) = (left.rows(&family), right.rows(&family));
        for key in left.keys().chain(right.keys()).collect::<BTreeSet<_>>() {
            let kind = match (left.get(key), right.get(key)) {
                (_, None) => DifferenceKind::OnlyLeft,
                (None, _) => DifferenceKind::OnlyRight,
                (left, right) if left != right => DifferenceKind::Changed,
                _ => continue,
            };
            rows.push((family.clone(), key.clone(), kind));
        }
    }
    rows
}

/// The difference by an exchange, sorted.
pub(crate) fn exchanged(
    left: &dyn Replica,
    right: &dyn Replica,
    options: &DiffOptions,
) -> Result<(Rows, DiffReport), Error> {
    let mut rows = Vec::new();
    let report = diff(left, right, options, |row| {
        rows.push((row.family.to_string(), row.key.unwrap(), row.kind));
    })?;
    rows.sort();
    assert_eq!(report.differences(), rows.len() as u64);
    Ok((rows, report))
}

#[track_caller]
pub(crate) fn assert_exact(left: &MemoryStore, right: &MemoryStore) -> DiffReport {
    let (rows, report) = exchanged(left, right, &DiffOptions::default()).unwrap();
    let expected = scanned(left, right);
    assert!(
        rows == expected,
        "{} rows, not {}",
        rows.len(),
        expected.len()
    );
    report
}

/// A repair, with its rows in order of key.
pub(crate) fn synced(
    from: &dyn Replica,
    to: &dyn Replica,
    options: &SyncOptions,
) -> Result<(Vec<RowReport>, SyncReport), Error> {
    let mut rows = Vec::new();
    let report = sync(from, to, options, |row| rows.push(row))?;
    rows.sort_by(|a, b| a.key.cmp(&b.key));
    Ok((rows, report))
}

/// What a relay does with a call: it gets the call's number, the request, and the real peer.
pub(crate) trait Relay:
    Fn(usize, Vec<u8>, &mut dyn FnMut(&[u8]) -> Vec<u8>) -> Result<Vec<u8>, Error> + Send + Sync
{
}

impl<F> Relay for F where
    F: Fn(usize, Vec<u8>, &mut dyn FnMut(&[u8]) -> Vec<u8>) -> Result<Vec<u8>, Error> + Send + Sync
{
}

/// A store behind a transport that carries errors in band, and passes each call through a relay.
pub(crate) struct Remote<S, R> {
    store: S,
    pub(crate) access: Access,
    pub(crate) bounds: Selection,
    version: PeerVersion,
    relay: R,
}

pub(crate) fn relayed<S, R>(store: &S, relay: R) -> Remote<S, R>
where
    S: Store + Clone,
    R: Fn(usize, Vec<u8>, &mut dyn FnMut(&[u8]) -> Vec<u8>) -> Result<Vec<u8>, Error>,
{
    Remote {
        store: store.clone(),
        access: Access::Writable,
        bounds: Selection::default(),
        version: PeerVersion::default(),
        relay,
    }
}

pub(crate) fn remote<S: Store + Clone>(store: &S) -> Remote<S, impl Relay + use<S>> {
    relayed(store, |_, request, peer| Ok(peer(&request)))
}

struct Line<'a, S, R> {
    responder: Responder<&'a S>,
    relay: &'a R,
    calls: usize,
}

impl<S: Store, R: Relay> Replica for Remote<S, R> {
    fn connect(&self) -> Result<Box<dyn Connection + '_>, Error> {
        Ok(Box::new(Line {
            responder: Responder::new(&self.store, self.access).bounds(self.bounds.clone()),
            relay: &self.relay,
            calls: 0,
        }))
    }

    fn peer_version(&self) -> Option<&PeerVersion> {
        Some(&self.version)
    }
}

impl<S: Store, R: Relay> Connection for Line<'_, S, R> {
    fn call(&mut self, request: Vec<u8>) -> Result<Vec<u8>, Error> {
        self.calls += 1;
        (self.relay)(self.calls - 1, request, &mut |request| {
            (self.responder.respond(request)).unwrap_or_else(|error| error.to_response())
        })
    }
}

/// The tags of some queries, from docs/protocol.md.
pub(crate) mod tag {
    pub(crate) const OPEN: u8 = 2;
    pub(crate) const LOOK: u8 = 9;
    pub(crate) const VALUES: u8 = 12;
    pub(crate) const REPAIR: u8 = 14;
    pub(crate) const DECODE: u8 = 15;
    pub(crate) const SCAN: u8 = 16;

    /// The tag of the first query of a request that has fewer than 128.
    pub(crate) fn of(request: &[u8]) -> u8 {
        request[2]
    }
}

/// A message of version 2 with one item.
pub(crate) fn message(tag: u8, fields: &[u8]) -> Vec<u8> {
    [&[2, 1, tag], &varint(fields.len() as u64)[..], fields].concat()
}

pub(crate) fn varint(mut number: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    [bytes, vec![number as u8]].concat()
}
