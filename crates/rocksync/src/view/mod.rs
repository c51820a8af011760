//! One state of the database with its ledger, as exchanges read it.

mod desk;
pub(crate) mod held;
mod requests;
mod selected;
pub(crate) mod verify;

use std::ops::ControlFlow;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rocksync_protocol::{
    Entry, Error, FamilyView, Outcome, RowHasher, RowRepair, Selection, Stamp, Value,
};
use rocksync_sketch::{HashedRow, KeyHash};

pub(crate) use self::desk::Desk;
pub(crate) use self::requests::{
    Command, HandChange, HandStage, Rearrangement, RepairJob, Request,
};
use crate::error::Trouble;
use crate::lease::Lease;
use crate::ledger::Ledger;
use crate::partitions::Sums;
use crate::report::Report;
use crate::rocks::database::{FamilyRef, Snapshot};
use crate::rocks::options::Order;
use crate::{Config, FamilyConfig};

/// A scan lets go of the database after this many rows, so that closing it does not wait.
const ROWS_PER_READ: u64 = 16_384;

/// The ledger and the database, at the same cut.
pub(crate) struct Pins {
    pub(crate) ledgers: Vec<Ledger>,
    pub(crate) snapshot: Arc<Snapshot>,
}

/// The pins of every open view, so that they can be taken back.
#[derive(Default)]
pub(crate) struct Leases(Mutex<Vec<Weak<Lease<Pins>>>>);

impl Leases {
    pub(crate) fn lease(&self, pins: Pins) -> Arc<Lease<Pins>> {
        let lease = Arc::new(Lease::new(Arc::new(pins)));
        let mut leases = self.0.lock();
        leases.retain(|lease| lease.strong_count() > 0);
        leases.push(Arc::downgrade(&lease));
        lease
    }

    pub(crate) fn revoke_all(&self) {
        let leases = std::mem::take(&mut *self.0.lock());
        (leases.iter().filter_map(Weak::upgrade)).for_each(|lease| lease.revoke());
    }
}

#[derive(Clone)]
pub(crate) struct ViewedFamily {
    pub(crate) reference: FamilyRef,
    /// Its place in [`Pins::ledgers`].
    pub(crate) ledger: usize,
    pub(crate) config: FamilyConfig,
    pub(crate) order: Order,
    pub(crate) partitions: Option<Sums>,
}

#[derive(Clone)]
pub(crate) struct View {
    pub(crate) config: Arc<Config>,
    pub(crate) desk: Arc<Desk>,
    pub(crate) report: Arc<Report>,
    pub(crate) pins: Arc<Lease<Pins>>,
    pub(crate) cut: u64,
    pub(crate) commits: u64,
    pub(crate) taken_at: Stamp,
    pub(crate) hasher: RowHasher,
    /// While it lives, the updater remembers which rows writers touch.
    pub(crate) repair_token: Option<Arc<()>>,
    pub(crate) families: Vec<FamilyView>,
    /// In step with `families`.
    pub(crate) viewed: Vec<ViewedFamily>,
    pub(crate) left_out: Vec<String>,
}

impl View {
    /// The same view of only these families, or of all if there are none.
    pub(crate) fn narrowed(mut self, names: &[String]) -> Self {
        if !names.is_empty() {
            self.families.retain(|family| names.contains(&family.name));
            self.viewed
                .retain(|family| names.contains(&family.reference.name));
            self.left_out.retain(|name| names.contains(name));
        }
        self
    }

    pub(crate) fn read<T>(
        &self,
        family: usize,
        read: impl FnOnce(&Pins, &ViewedFamily) -> Result<T, Trouble>,
    ) -> Result<T, Error> {
        let ended = || {
            Error::NotReady(
                "the view ended because the database or its state was closed or changed; try again"
                    .into(),
            )
        };
        let pins = self.pins.get().ok_or_else(ended)?;
        let family = self
            .viewed
            .get(family)
            .ok_or_else(|| Error::Store(format!("the view has no family number {family}")))?;
        let outcome = read(&pins, family);
        drop(pins);
        outcome.map_err(|trouble| match trouble {
            Trouble::Damaged(cause) => {
                let error = Error::NotReady(format!(
                    "the state is damaged ({cause}) and is being built again; try again"
                ));
                self.desk.send(Command::Damaged(cause));
                error
            }
            Trouble::Family { id, cause } => {
                self.desk.unreadable.lock().insert(id);
                self.desk.send(Command::Wake);
                Error::Store(format!("family {:?}: {cause}", family.reference.name))
            }
            other => other.into(),
        })
    }
}

impl rocksync_protocol::View for View {
    fn hash_key_id(&self) -> u64 {
        self.hasher.id()
    }

    fn taken_at(&self) -> Stamp {
        self.taken_at
    }

    fn families(&self) -> &[FamilyView] {
        &self.families
    }

    fn left_out(&self) -> &[String] {
        &self.left_out
    }

    fn scan(
        &self,
        family: usize,
        from: (KeyHash, &[u8]),
        last: KeyHash,
        visit: &mut dyn FnMut(Entry<'_>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        self.read(family, |pins, family| {
            pins.ledgers[family.ledger].scan(from, last, visit)
        })
    }

    fn lookup(
        &self,
        family: usize,
        hashes: &[KeyHash],
        visit: &mut dyn FnMut(Entry<'_>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        self.read(family, |pins, family| {
            pins.ledgers[family.ledger].lookup(hashes, visit)
        })
    }

    fn value(&self, family: usize, key: &[u8]) -> Result<Option<Value>, Error> {
        self.read(family, |pins, family| {
            let mut found = None;
            pins.snapshot
                .rows()
                .read(&family.reference, &[key], &mut |_, value| {
                    found = value.and_then(|value| {
                        Some(Value {
                            fingerprint: family.config.fingerprint(&self.hasher, key, value)?,
                            bytes: value.to_vec(),
                        })
                    });
                })?;
            Ok(found)
        })
    }

    fn scan_rows(
        &self,
        family: usize,
        range: Option<(&[u8], Option<&[u8]>)>,
        visit: &mut dyn FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<bool, Error> {
        if range.is_some() && self.read(family, |_, family| Ok(family.order != Order::Bytewise))? {
            return Ok(false);
        }
        let mut from = range.map(|(start, _)| start.to_vec());
        let end = range.and_then(|(_, end)| end);
        loop {
            let mut next = None;
            let mut scanned = 0u64;
            let is_late = self.read(family, |pins, family| {
                let rows = pins.snapshot.rows();
                // An iterator keeps the state that it began with, so only its start can be late.
                let mut is_late = None;
                rows.scan(&family.reference, from.as_deref(), &mut |key, value| {
                    let is_late = *is_late.get_or_insert_with(|| rows.has_moved());
                    if is_late || end.is_some_and(|end| key >= end) {
                        return ControlFlow::Break(());
                    }
                    if scanned == ROWS_PER_READ && !rows.has_moved() {
                        next = Some(key.to_vec());
                        return ControlFlow::Break(());
                    }
                    scanned += 1;
                    visit(key, value)
                })?;
                let is_dropped = !pins.snapshot.database().has(&family.reference);
                Ok(is_dropped || is_late.unwrap_or_else(|| rows.has_moved()))
            })?;
            self.report.count_scanned(scanned);
            if is_late {
                let cause = "the family was dropped, or its followed program moved on, before its rows were read; try again";
                return Err(Error::NotReady(cause.into()));
            }
            if next.is_none() {
                return Ok(true);
            }
            from = next;
        }
    }

    fn hash_row(
        &self,
        family: usize,
        key: &[u8],
        value: &[u8],
        selection: &Selection,
    ) -> Result<Option<HashedRow>, Error> {
        let counted =
            (self.viewed.get(family)).and_then(|family| family.config.counted(key, value));
        Ok(counted.map(|value| HashedRow {
            hash: self.hasher.key_hash(key),
            fingerprint: self.hasher.fingerprint(key, selection.compared(value)),
        }))
    }

    fn repair(&self, family: usize, repairs: &[RowRepair]) -> Result<Vec<Outcome>, Error> {
        self.desk.check_writable()?;
        let token = self
            .repair_token
            .clone()
            .ok_or_else(|| Error::ReadOnly("the view was not taken for a repair".into()))?;
        let (job, name) = self.read(family, |pins, family| {
            let (cut, sequence) = (self.cut, pins.snapshot.rows().sequence());
            let job = RepairJob {
                family: family.reference.id,
                token,
                cut,
                sequence,
                commits: self.commits,
                repairs: repairs.to_vec(),
                ledger: pins.ledgers[family.ledger].clone(),
            };
            Ok((job, family.reference.name.clone()))
        })?;
        let outcomes = self.desk.ask(|reply| Request::Repair { job, reply })?;
        if let Some(listener) = &self.config.on_repair {
            for (row, _) in repairs
                .iter()
                .zip(&outcomes)
                .filter(|(_, outcome)| **outcome == Outcome::Applied)
            {
                listener(&name, &row.key, row.value.as_deref());
            }
        }
        Ok(outcomes)
    }
}
