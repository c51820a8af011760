//! A repair into an empty family is a scan in key order, where the source can give one.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use rocksync_protocol::{
    Action, Cancel, DiffOptions, Entry, Error, FamilyView, MemoryStore, Outcome, RowRepair,
    Selection, Skip, Stamp, Status, Store, SyncOptions, Value, Version, View, ViewRequest, sync,
};
use rocksync_sketch::{HashedRow, KeyHash, Registry};

use crate::fixtures::*;

/// A store that can read its rows in order of key, so many times.
#[derive(Clone)]
pub(crate) struct Ordered {
    store: MemoryStore,
    /// Scans read these rows, as if they had changed with no write.
    scanned: MemoryStore,
    scans_left: Arc<AtomicUsize>,
}

impl Ordered {
    pub(crate) fn new(store: &MemoryStore, scans: usize) -> Self {
        Self {
            store: store.clone(),
            scanned: store.clone(),
            scans_left: Arc::new(scans.into()),
        }
    }
}

struct OrderedView {
    view: Arc<dyn View>,
    rows: Vec<BTreeMap<Vec<u8>, Vec<u8>>>,
    scans_left: Arc<AtomicUsize>,
}

impl Store for Ordered {
    fn registry(&self) -> &Registry {
        self.store.registry()
    }

    fn view(&self, request: &ViewRequest) -> Result<Arc<dyn View>, Error> {
        let view = self.store.view(request)?;
        let rows = |family: &FamilyView| self.scanned.rows(&family.name);
        Ok(Arc::new(OrderedView {
            rows: view.families().iter().map(rows).collect(),
            view,
            scans_left: Arc::clone(&self.scans_left),
        }))
    }

    fn status(&self) -> Result<Status, Error> {
        self.store.status()
    }

    fn create_family(&self, name: &str) -> Result<(), Error> {
        self.store.create_family(name)
    }
}

type Visit<'a> = &'a mut dyn FnMut(Entry<'_>) -> ControlFlow<()>;

impl View for OrderedView {
    fn hash_key_id(&self) -> u64 {
        self.view.hash_key_id()
    }

    fn taken_at(&self) -> Stamp {
        self.view.taken_at()
    }

    fn families(&self) -> &[FamilyView] {
        self.view.families()
    }

    fn left_out(&self) -> &[String] {
        self.view.left_out()
    }

    fn scan(
        &self,
        family: usize,
        from: (KeyHash, &[u8]),
        last: KeyHash,
        visit: Visit<'_>,
    ) -> Result<(), Error> {
        self.view.scan(family, from, last, visit)
    }

    fn lookup(&self, family: usize, hashes: &[KeyHash], visit: Visit<'_>) -> Result<(), Error> {
        self.view.lookup(family, hashes, visit)
    }

    fn value(&self, family: usize, key: &[u8]) -> Result<Option<Value>, Error> {
        self.view.value(family, key)
    }

    fn repair(&self, family: usize, repairs: &[RowRepair]) -> Result<Vec<Outcome>, Error> {
        self.view.repair(family, repairs)
    }

    fn scan_rows(
        &self,
        family: usize,
        range: Option<(&[u8], Option<&[u8]>)>,
        visit: &mut dyn FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<bool, Error> {
        (self
            .scans_left
            .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)))
        .map_err(|_| Error::NotReady("it has moved on".into()))?;
        let (start, end) = range.unwrap_or_default();
        let _ = (self.rows[family].range(start.to_vec()..))
            .take_while(|(key, _)| end.is_none_or(|end| &key[..] < end))
            .try_for_each(|(key, value)| visit(key, value));
        Ok(true)
    }

    fn hash_row(
        &self,
        family: usize,
        key: &[u8],
        value: &[u8],
        selection: &Selection,
    ) -> Result<Option<HashedRow>, Error> {
        self.view.hash_row(family, key, value, selection)
    }
}

/// Its rows take three pages, which are read in two scans.
fn large() -> MemoryStore {
    let store = stamped();
    fill(&store, 0..5000, &"v".repeat(2000));
    store
}

fn versions(store: &MemoryStore) -> Vec<Version> {
    let mut versions = Vec::new();
    let view = store.view(&ViewRequest::default()).unwrap();
    let visit: Visit<'_> = &mut |entry| {
        versions.push(entry.version);
        ControlFlow::Continue(())
    };
    view.scan(0, (KeyHash(0), &[]), KeyHash(u32::MAX), visit)
        .unwrap();
    versions
}

#[test]
fn rows_are_copied_once_each_wherever_the_scan_gives_out() {
    let from = large();
    for scans in 0..4 {
        let to = stamped();
        let tags = Mutex::new(Vec::new());
        let source = relayed(&Ordered::new(&from, scans), |_, request, peer| {
            tags.lock().push(tag::of(&request));
            Ok(peer(&request))
        });
        let mut keys = Vec::new();
        let report = sync(&source, &to, &SyncOptions::default(), |row| {
            keys.push(row.key)
        })
        .unwrap();
        assert_eq!((report.written, report.diff.only_left), (5000, 5000));
        assert!(keys.into_iter().eq((0..5000).map(key)), "{scans}");
        assert_eq!(scanned(&from, &to), []);
        assert_eq!(tags.lock().contains(&tag::VALUES), scans < 2, "{scans}");
        assert!(versions(&from) == versions(&to));
    }
}

#[test]
fn a_copy_keeps_to_its_ranges_and_its_ledger_and_spares_newer_rows() {
    let from = large();
    let mut source = Ordered::new(&from, usize::MAX);
    source.scanned = large();
    source.scanned.put(FAMILY, key(20), "rotten").unwrap();
    source
        .scanned
        .put(FAMILY, [key(30), vec![0]].concat(), "unknown")
        .unwrap();
    let to = store();
    to.put(FAMILY, key(100), "outside").unwrap();
    let source = relayed(&source, |_, request, peer| {
        assert_ne!(tag::of(&request), tag::VALUES);
        if tag::of(&request) == tag::SCAN {
            to.put(FAMILY, key(4000), "newer").unwrap();
        }
        Ok(peer(&request))
    });
    let chosen = Selection::builder()
        .range(&key(10), Some(&key(100)))
        .range(&key(101), None);
    let chosen = DiffOptions::default().select(chosen.build().unwrap());
    let (rows, _) = synced(&source, &to, &SyncOptions::default().diff(chosen)).unwrap();

    let skipped = rows.into_iter().filter_map(|row| match row.action {
        Action::Skipped(skip) => Some((row.key, skip)),
        _ => None,
    });
    assert!(skipped.eq([(key(20), Skip::SourceChanged), (key(4000), Skip::Newer)]));
    let mut expected = from.rows(FAMILY);
    (0..10)
        .chain([20])
        .for_each(|row| _ = expected.remove(&key(row)));
    expected.extend([(key(100), "outside".into()), (key(4000), "newer".into())]);
    assert!(to.rows(FAMILY) == expected);
}

#[test]
fn families_that_are_copied_together_each_get_their_own_rows() {
    let from = large();
    let to = stamped();
    to.create_family("other").unwrap();
    for row in 2500..7500 {
        from.put("other", key(row), "w".repeat(2000)).unwrap();
    }
    let source = Ordered::new(&from, usize::MAX);
    let (_, report) = synced(&source, &to, &SyncOptions::default()).unwrap();
    assert_eq!(report.written, 10_000);
    assert!(to.rows(FAMILY) == from.rows(FAMILY) && to.rows("other") == from.rows("other"));
}

#[test]
fn a_copy_that_is_given_up_lets_go_of_the_view_that_it_reads_ahead() {
    let source = Ordered::new(&large(), usize::MAX);
    let cancel = Cancel::default();
    let options = SyncOptions::default().diff(DiffOptions::default().cancel(cancel.clone()));
    let outcome = sync(&source, &store(), &options, |_| cancel.cancel());
    assert!(matches!(outcome, Err(Error::Cancelled)));
    assert_eq!(Arc::strong_count(&source.scans_left), 1);
}

#[test]
fn a_source_that_scans_the_same_rows_for_ever_is_cut_short() {
    let first = Mutex::new(None);
    let parrot = relayed(
        &Ordered::new(&large(), usize::MAX),
        |call, request, peer| {
            assert!(call < 5, "the exchange goes on");
            Ok(match tag::of(&request) {
                tag::SCAN => (first.lock().get_or_insert_with(|| peer(&request))).clone(),
                _ => peer(&request),
            })
        },
    );
    let error = synced(&parrot, &store(), &SyncOptions::default()).unwrap_err();
    assert!(error.to_string().contains("out of order"), "{error}");
}
