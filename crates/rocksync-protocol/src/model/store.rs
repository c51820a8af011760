use std::ops::ControlFlow;
use std::sync::Arc;

use rocksync_sketch::{Fingerprint, HashedRow, KeyHash, PackedSketch, Registry, ShardedSketch};

use crate::{Cancel, Error, PartitionFunction, Selection, Stamp, Status, Version, Versioning};

/// Rows with a ledger and sketches: what stands behind a replica.
pub trait Store: Send + Sync {
    /// The schemes that it can sketch with.
    fn registry(&self) -> &Registry;

    /// A view that holds every write which returned before this call.
    fn view(&self, request: &ViewRequest) -> Result<Arc<dyn View>, Error>;

    /// How it is doing. It does not wait for readiness.
    fn status(&self) -> Result<Status, Error>;

    /// Creates an empty family, which later views hold.
    fn create_family(&self, name: &str) -> Result<(), Error>;

    /// The value of the `database` label in the metrics of its exchanges, servers and jobs.
    fn database_label(&self) -> Option<String> {
        None
    }
}

/// What a view is wanted for.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ViewRequest {
    /// The families wanted, or all if empty. A name that the store lacks is passed over.
    pub families: Vec<String>,
    /// Whether [`View::repair`] will be called. A read-only store refuses.
    pub for_repair: bool,
    /// Asks for the view held under this name instead of a new one.
    pub held: Option<String>,
    /// The rows that will be compared. A store may ignore it, or answer for it from what it keeps:
    /// see [`FamilyView::selected`].
    pub selection: Selection,
    /// Says when the caller has left. A store that waits for a view should then give up with
    /// [`Error::Cancelled`]. It is not sent to a peer, and not compared.
    pub cancel: Cancel,
}

impl ViewRequest {
    /// Whether this family is asked for and not excluded. A view need not wait for any other.
    pub fn wants(&self, family: &str) -> bool {
        let is_named = self.families.iter().any(|name| name == family);
        (is_named || self.families.is_empty()) && !self.selection.excludes(family)
    }
}

impl PartialEq for ViewRequest {
    fn eq(&self, other: &Self) -> bool {
        self.families == other.families
            && self.for_repair == other.for_repair
            && self.held == other.held
            && self.selection == other.selection
    }
}

impl Eq for ViewRequest {}

/// One state that a store really had. Holding it blocks no writer.
///
/// `family` is a position in [`View::families`].
pub trait View: Send + Sync {
    /// The [`RowHasher::id`](crate::RowHasher::id) of its hash key.
    fn hash_key_id(&self) -> u64;

    /// The store's clock when the view was taken.
    fn taken_at(&self) -> Stamp;

    /// The families asked for, in order of name.
    fn families(&self) -> &[FamilyView];

    /// Families that exist but are not covered. They must not be taken for empty.
    fn left_out(&self) -> &[String];

    /// Visits ledger entries in order of key hash, then key, from the first at or after `from`
    /// to the last whose key hash is at most `last`. Tombstones are among them.
    fn scan(
        &self,
        family: usize,
        from: (KeyHash, &[u8]),
        last: KeyHash,
        visit: &mut dyn FnMut(Entry<'_>) -> ControlFlow<()>,
    ) -> Result<(), Error>;

    /// Visits the entries that have one of `hashes`, which ascend, in the order of [`View::scan`].
    fn lookup(
        &self,
        family: usize,
        hashes: &[KeyHash],
        visit: &mut dyn FnMut(Entry<'_>) -> ControlFlow<()>,
    ) -> Result<(), Error>;

    /// A row's value. A row can change with no write, and not every store can read the past,
    /// so compare the fingerprint with the entry's before shipping it.
    fn value(&self, family: usize, key: &[u8]) -> Result<Option<Value>, Error>;

    /// Applies each repair whose row has not been written since this view was taken, and says
    /// what became of each. The keys are distinct.
    fn repair(&self, family: usize, repairs: &[RowRepair]) -> Result<Vec<Outcome>, Error>;

    /// Visits keys and values as the view has them: those from a first key up to but not including a
    /// second, in bytewise order, or all in any order if `range` is `None`. It gives `false`, with nothing
    /// visited, if it cannot, as for a range of a family in another order. A store that can no
    /// longer read the view's state gives [`Error::NotReady`], and its ledger is read instead.
    ///
    /// Without this and [`View::hash_row`], a key range costs a scan of the ledger, and no part of
    /// a value can be ignored.
    #[allow(
        clippy::type_complexity,
        reason = "an alias would be one more public name"
    )]
    fn scan_rows(
        &self,
        family: usize,
        range: Option<(&[u8], Option<&[u8]>)>,
        visit: &mut dyn FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<bool, Error> {
        let _ = (family, range, visit);
        Ok(false)
    }

    /// Hashes a row as its ledger would, but with only the [`Selection::compared`] part of what
    /// counts of its value. `None` if the family's rules leave the row out. It is called inside
    /// [`View::scan_rows`].
    fn hash_row(
        &self,
        family: usize,
        key: &[u8],
        value: &[u8],
        selection: &Selection,
    ) -> Result<Option<HashedRow>, Error> {
        let _ = (family, key, value, selection);
        Err(Error::cannot_trim())
    }
}

/// A family in a view.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FamilyView {
    /// The column family's name.
    pub name: String,
    /// The kept sketch, which is the sum of the ledger's rows.
    pub sketch: ShardedSketch,
    /// Names the family's row filter and value function, which replicas must share. Empty if none.
    pub rules: String,
    /// Where its versions come from.
    pub versioning: Versioning,
    /// Tombstones up to this stamp may have expired or been lost. `None` if none has.
    pub horizon: Option<Stamp>,
    /// The sum of the ledger's rows that are in [`ViewRequest::selection`], if the store has it from
    /// the sketches of its partitions. If not, the responder reads those rows and sums them itself.
    pub selected: Option<PackedSketch>,
    /// What numbers its partitions, for a selection that names some.
    pub partition_function: Option<PartitionFunction>,
}

impl FamilyView {
    /// A family with no rules and no versions.
    pub fn new(name: impl Into<String>, sketch: ShardedSketch) -> Self {
        Self {
            name: name.into(),
            sketch,
            rules: String::new(),
            versioning: Versioning::None,
            horizon: None,
            selected: None,
            partition_function: None,
        }
    }
}

/// What the ledger knows of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    /// The key's hash.
    pub hash: KeyHash,
    /// The key.
    pub key: &'a [u8],
    /// The row's fingerprint, or `None` for a tombstone.
    pub fingerprint: Option<Fingerprint>,
    /// When it was written or deleted.
    pub version: Version,
}

/// A row's value as stored, with the row's fingerprint.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value {
    /// The whole value.
    pub bytes: Vec<u8>,
    /// The fingerprint of the key and the part of the value that counts.
    pub fingerprint: Fingerprint,
}

/// One row to write or delete.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RowRepair {
    /// The key.
    pub key: Vec<u8>,
    /// The value to write, or `None` to delete the row.
    pub value: Option<Vec<u8>>,
    /// The version to keep with it, or `None` to stamp it as a new write.
    pub version: Option<Version>,
}

/// What became of a [`RowRepair`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It was applied.
    Applied,
    /// The row was written after the view was taken, and is left alone.
    Newer,
    /// It could not be applied, for this reason.
    Failed(String),
}
