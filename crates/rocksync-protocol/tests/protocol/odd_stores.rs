//! Stores whose rows vanish, whose writes fail, or that cover other rows than their peer.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rocksync_protocol::{
    Action, DiffOptions, Entry, Error, ExportOptions, FamilyView, MemoryStore, Outcome, Policy,
    RowRepair, Skip, Stamp, Status, Store, SyncOptions, Value, Version, View, ViewRequest, export,
};
use rocksync_sketch::{KeyHash, Registry};

use crate::fixtures::*;

/// How a store departs from the one in memory behind it.
#[derive(Clone, Default)]
struct Quirks {
    /// Values are read from here, as if the rows had changed with no write.
    values: Option<MemoryStore>,
    unwritable: Option<Vec<u8>>,
    rules: &'static str,
    left_out: Vec<String>,
    unstamped: bool,
    entries_read: Arc<AtomicUsize>,
}

struct Odd(MemoryStore, Quirks);

struct OddView {
    view: Arc<dyn View>,
    values: Arc<dyn View>,
    families: Vec<FamilyView>,
    quirks: Quirks,
}

fn odd(store: &MemoryStore, configure: impl FnOnce(&mut Quirks)) -> Odd {
    let mut quirks = Quirks::default();
    configure(&mut quirks);
    Odd(store.clone(), quirks)
}

impl Store for Odd {
    fn registry(&self) -> &Registry {
        self.0.registry()
    }

    fn view(&self, request: &ViewRequest) -> Result<Arc<dyn View>, Error> {
        let view = self.0.view(request)?;
        let mut families = view.families().to_vec();
        families
            .iter_mut()
            .for_each(|family| family.rules = self.1.rules.to_owned());
        Ok(Arc::new(OddView {
            values: self.1.values.as_ref().unwrap_or(&self.0).view(request)?,
            view,
            families,
            quirks: self.1.clone(),
        }))
    }

    fn status(&self) -> Result<Status, Error> {
        self.0.status()
    }

    fn create_family(&self, name: &str) -> Result<(), Error> {
        self.0.create_family(name)
    }
}

type Visit<'a> = &'a mut dyn FnMut(Entry<'_>) -> ControlFlow<()>;

impl OddView {
    fn shown<'a>(&self, mut entry: Entry<'a>) -> Entry<'a> {
        self.quirks.entries_read.fetch_add(1, Ordering::Relaxed);
        if self.quirks.unstamped {
            entry.version = Version::Unstamped;
        }
        entry
    }
}

impl View for OddView {
    fn hash_key_id(&self) -> u64 {
        self.view.hash_key_id()
    }

    fn taken_at(&self) -> Stamp {
        self.view.taken_at()
    }

    fn families(&self) -> &[FamilyView] {
        &self.families
    }

    fn left_out(&self) -> &[String] {
        &self.quirks.left_out
    }

    fn scan(
        &self,
        family: usize,
        from: (KeyHash, &[u8]),
        last: KeyHash,
        visit: Visit,
    ) -> Result<(), Error> {
        self.view
            .scan(family, from, last, &mut |entry| visit(self.shown(entry)))
    }

    fn lookup(&self, family: usize, hashes: &[KeyHash], visit: Visit) -> Result<(), Error> {
        self.view
            .lookup(family, hashes, &mut |entry| visit(self.shown(entry)))
    }

    fn value(&self, family: usize, key: &[u8]) -> Result<Option<Value>, Error> {
        self.values.value(family, key)
    }

    fn repair(&self, family: usize, repairs: &[RowRepair]) -> Result<Vec<Outcome>, Error> {
        let apply = |repair: &RowRepair| match &self.quirks.unwritable {
            Some(key) if *key == repair.key => Ok(Outcome::Failed("no\x1b[2Jroom".to_owned())),
            _ => Ok(self
                .view
                .repair(family, std::slice::from_ref(repair))?
                .remove(0)),
        };
        repairs.iter().map(apply).collect()
    }
}

#[test]
fn a_row_that_cannot_be_applied_is_reported_once_and_the_rest_are_repaired() {
    let (from, to) = (store(), store());
    fill(&from, 0..50, "v");
    let stubborn = odd(&to, |quirks| quirks.unwritable = Some(key(9)));
    let (rows, report) = synced(&from, &stubborn, &SyncOptions::default()).unwrap();
    assert_eq!(
        rows[9].action,
        Action::Skipped(Skip::Failed("no [2Jroom".to_owned()))
    );
    assert_eq!(
        (report.written, report.skipped, to.rows(FAMILY).len()),
        (49, 1, 49)
    );
}

#[test]
fn a_row_that_changed_with_no_write_is_neither_shipped_nor_deleted() {
    let (ledger, really, to) = (store(), store(), store());
    fill(&ledger, 0..3, "v");
    // Row 0 is gone, row 1 is rewritten, and row 3 has appeared.
    fill(&really, 1..4, "v");
    fill(&really, 1..2, "rewritten");
    fill(&to, 3..4, "v");
    let from = odd(&ledger, |quirks| quirks.values = Some(really));
    let (rows, _) = synced(&from, &to, &SyncOptions::default()).unwrap();
    let skipped = |at: usize| rows[at].action == Action::Skipped(Skip::SourceChanged);
    assert_eq!([0, 1, 2, 3].map(skipped), [true, true, false, true]);
    assert_eq!(
        Vec::from_iter(to.rows(FAMILY).into_keys()),
        [key(2), key(3)]
    );
}

#[test]
fn rows_older_than_rocksync_tie_with_each_other_and_lose_to_any_stamp() {
    let (a, b, c) = (stamped(), stamped(), stamped());
    fill(&c, 0..10, "stamped");
    fill(&a, 0..20, "a");
    fill(&b, 0..20, "b");
    let old = |store| odd(store, |quirks| quirks.unstamped = true);
    let options = SyncOptions::new(Policy::LastWriterWins);
    assert_eq!(synced(&old(&a), &old(&b), &options).unwrap().1.ties, 20);
    assert_eq!(scanned(&a, &b), []);
    assert_eq!(synced(&old(&a), &c, &options).unwrap().1.ties, 0);
    assert!((0..10).all(|number| a.get(FAMILY, key(number)).unwrap() == b"stamped"));
    assert_eq!(scanned(&a, &c), []);
}

#[test]
fn a_family_that_a_side_leaves_out_is_not_taken_for_empty() {
    let (from, to) = (store(), store());
    to.put("cache", "k", "v").unwrap();
    let from = odd(&from, |quirks| quirks.left_out = vec!["cache".to_owned()]);
    let (rows, report) = synced(&from, &to, &SyncOptions::default()).unwrap();
    assert_eq!(
        (rows, report.diff.left_out),
        (vec![], vec!["cache".to_owned()])
    );
    let named = exchanged(&from, &to, &DiffOptions::default().families(["cache"]));
    assert!(matches!(named, Err(Error::LeftOut(_))));
}

#[test]
fn different_rules_are_named() {
    let filtered = odd(&store(), |quirks| quirks.rules = "skip-expired");
    let error = exchanged(&filtered, &store(), &DiffOptions::default())
        .unwrap_err()
        .to_string();
    assert!(
        error.contains("row rules of family \"users\" (\"skip-expired\""),
        "{error}"
    );
}

#[test]
fn within_the_kept_capacity_only_the_rows_that_differ_are_read() {
    let (left, right) = (store(), store());
    diverge(&left, &right, 20_000, 100);
    let counted = odd(&right, |_| {});
    export(&counted, FAMILY, &ExportOptions::default().capacity(5000)).unwrap();
    assert_eq!(counted.1.entries_read.load(Ordering::Relaxed), 0);
    let (_, report) = exchanged(&left, &counted, &DiffOptions::default()).unwrap();
    let read = counted.1.entries_read.load(Ordering::Relaxed);
    assert_eq!(read as u64, report.changed + report.only_right);
}
