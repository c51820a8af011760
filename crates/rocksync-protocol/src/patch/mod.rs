//! Applies a list of changes to one replica, each only to a row that is as the change expects.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use crate::repair::check_mass_delete;
use crate::search::{BATCH_KEY_BYTES, BATCH_ROWS};
use crate::wire::{FULL_LEN, Fetched};
use crate::{
    Cancel, Change, Error, MAX_KEY_LEN, MAX_VALUE_LEN, Outcome, Replica, RowHasher, RowRepair,
};

use self::target::Target;

mod target;

/// A view lets each row be written once, so the rows met in one are remembered, up to this many.
const ROWS_IN_A_VIEW: usize = 1 << 20;

/// A change to one row.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PatchRow {
    /// The family's name.
    pub family: Arc<str>,
    /// The key.
    pub key: Vec<u8>,
    /// What it must be, and what it is to become.
    pub change: Change,
}

impl PatchRow {
    /// A change to the row `key` of `family`.
    pub fn new(family: impl Into<Arc<str>>, key: impl Into<Vec<u8>>, change: Change) -> Self {
        Self {
            family: family.into(),
            key: key.into(),
            change,
        }
    }

    fn len(&self) -> usize {
        self.key.len() + self.values().map(Vec::len).sum::<usize>()
    }

    fn values(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.change.old.iter().chain(&self.change.new)
    }

    /// Fails if an exchange could not carry it.
    pub fn check(&self) -> Result<(), Error> {
        let values = self
            .values()
            .map(|value| ("a value", value.len(), MAX_VALUE_LEN));
        match values
            .chain([("a key", self.key.len(), MAX_KEY_LEN)])
            .find(|(_, len, limit)| len > limit)
        {
            Some((what, len, limit)) => Err(Error::TooLarge { what, len, limit }),
            None => Ok(()),
        }
    }
}

/// What became of a [`PatchRow`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Patched {
    /// The row was changed, or in a dry run would be.
    Applied,
    /// It had the new value already.
    Done,
    /// It has neither value, or was written meanwhile, and is left alone.
    Conflict,
    /// The replica could not write it, for this reason.
    Failed(String),
}

/// How to [`apply`] a patch. The default has every guard on.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ApplyOptions {
    dry_run: bool,
    allow_mass_delete: bool,
    create_families: bool,
    hasher: RowHasher,
    cancel: Cancel,
}

impl ApplyOptions {
    /// Reports what would be done, or the guard that would refuse it, and changes nothing.
    pub fn dry_run(self, dry_run: bool) -> Self {
        Self { dry_run, ..self }
    }

    /// Allows deleting over half of a family's rows, where that is over 100 rows.
    pub fn allow_mass_delete(self, allow_mass_delete: bool) -> Self {
        Self {
            allow_mass_delete,
            ..self
        }
    }

    /// Creates each family that the replica lacks.
    pub fn create_families(self, create_families: bool) -> Self {
        Self {
            create_families,
            ..self
        }
    }

    /// The hash key of a remote replica that does not have the public one.
    pub fn hash_key(self, key: [u8; 32]) -> Self {
        Self {
            hasher: RowHasher::new(&key),
            ..self
        }
    }

    /// Stops when `cancel` says so.
    pub fn cancel(self, cancel: Cancel) -> Self {
        Self { cancel, ..self }
    }
}

/// Makes each change, in order, to a row that still has its old value, and tells `on_row` of each.
///
/// `patch` is read more than once: no row changes until all of it has been checked and has passed
/// the guards. After an error or a crash every row is old or new, and applying it again finishes it.
pub fn apply(
    replica: &dyn Replica,
    patch: impl Iterator<Item = Result<PatchRow, Error>> + Clone,
    options: &ApplyOptions,
    mut on_row: impl FnMut(&PatchRow, Patched),
) -> Result<(), Error> {
    let mut deletes: BTreeMap<Arc<str>, u64> = BTreeMap::new();
    for row in patch.clone() {
        let row = row?;
        row.check()?;
        *deletes.entry(row.family).or_default() += u64::from(row.change.new.is_none());
    }
    if deletes.is_empty() {
        return Ok(());
    }
    let families: Vec<String> = deletes.keys().map(|name| name.to_string()).collect();
    let open = |for_repair| {
        Target::open(
            replica,
            &families,
            for_repair,
            &options.hasher,
            &options.cancel,
        )
    };
    let mut target = open(!options.dry_run)?;
    if let (Some(name), false) = (target.missing().first(), options.create_families) {
        return Err(Error::MissingFamily(name.clone()));
    }

    let check = |deletes: &BTreeMap<Arc<str>, u64>, target: &Target<'_>| {
        (deletes.iter())
            .try_for_each(|(name, deletes)| check_mass_delete(name, *deletes, target.rows(name)))
    };
    // Only the deletes that would really be made count, which takes a look at their rows.
    if !options.allow_mass_delete && check(&deletes, &target).is_err() {
        deletes.clear();
        Pass::default().run(&mut target, patch.clone(), None, &mut |row, patched| {
            let is_delete = patched == Patched::Applied && row.change.new.is_none();
            *deletes.entry(Arc::clone(&row.family)).or_default() += u64::from(is_delete);
        })?;
        check(&deletes, &target)?;
    }
    if options.dry_run {
        return Pass::default().run(&mut target, patch, None, &mut on_row);
    }
    target.create_missing()?;
    Pass::default().run(&mut target, patch, Some(&|| open(true)), &mut on_row)
}

type Reopen<'r, 'a> = &'r dyn Fn() -> Result<Target<'a>, Error>;

/// One reading of the patch.
#[derive(Default)]
struct Pass {
    hasher: RandomState,
    /// By a hash of each row met in this view, one of the value that a dry run would have left it.
    met: HashMap<u64, Option<u64>>,
    batch: Vec<PatchRow>,
    key_bytes: usize,
    bytes: usize,
}

impl Pass {
    /// Writes only if it is given a way to take another view.
    fn run<'a>(
        mut self,
        target: &mut Target<'a>,
        patch: impl Iterator<Item = Result<PatchRow, Error>>,
        reopen: Option<Reopen<'_, 'a>>,
        on_row: &mut dyn FnMut(&PatchRow, Patched),
    ) -> Result<(), Error> {
        for row in patch {
            let row = row?;
            let id = self.hasher.hash_one((&row.family, &row.key));
            let is_met = self.met.contains_key(&id);
            let is_spent = self.met.len() == ROWS_IN_A_VIEW || (is_met && reopen.is_some());
            let is_full = self.batch.len() == BATCH_ROWS
                || self.key_bytes >= BATCH_KEY_BYTES
                || self.bytes >= FULL_LEN;
            if is_spent || is_full {
                self.finish_batch(target, reopen.is_some(), on_row)?;
            }
            if is_spent {
                self.met.clear();
                if let Some(reopen) = reopen {
                    target.close();
                    *target = reopen()?;
                }
            }
            self.met.entry(id).or_default();
            self.key_bytes += row.key.len();
            self.bytes += row.len();
            self.batch.push(row);
        }
        self.finish_batch(target, reopen.is_some(), on_row)
    }

    fn finish_batch(
        &mut self,
        target: &mut Target<'_>,
        writes: bool,
        on_row: &mut dyn FnMut(&PatchRow, Patched),
    ) -> Result<(), Error> {
        let batch = std::mem::take(&mut self.batch);
        self.key_bytes = 0;
        self.bytes = 0;
        let mut results = Vec::with_capacity(batch.len());
        target.read(&batch, &mut |row, fetched| {
            results.push(self.judge(row, fetched))
        })?;
        if writes {
            let due = batch
                .iter()
                .zip(&results)
                .filter(|(_, result)| **result == Patched::Applied);
            let repair = |row: &PatchRow| RowRepair {
                key: row.key.clone(),
                value: row.change.new.clone(),
                version: None,
            };
            let outcomes =
                target.write(due.map(|(row, _)| (&*row.family, repair(row))).collect())?;
            let due = results
                .iter_mut()
                .filter(|result| **result == Patched::Applied);
            for (result, outcome) in due.zip(outcomes) {
                *result = match outcome {
                    Outcome::Applied => Patched::Applied,
                    Outcome::Newer => Patched::Conflict,
                    Outcome::Failed(reason) => Patched::Failed(reason),
                };
            }
        }
        batch
            .iter()
            .zip(results)
            .for_each(|(row, result)| on_row(row, result));
        Ok(())
    }

    fn judge(&mut self, row: &PatchRow, fetched: Fetched) -> Patched {
        let Fetched::Row { value, .. } = fetched else {
            return Patched::Conflict;
        };
        let hash = |value: &Option<Vec<u8>>| self.hasher.hash_one(value);
        let left_as = self
            .met
            .entry(self.hasher.hash_one((&row.family, &row.key)))
            .or_default();
        let is = |expected: &Option<Vec<u8>>| {
            left_as.map_or(*expected == value, |left| left == hash(expected))
        };
        if is(&row.change.new) {
            Patched::Done
        } else if is(&row.change.old) {
            *left_as = Some(hash(&row.change.new));
            Patched::Applied
        } else {
            Patched::Conflict
        }
    }
}
