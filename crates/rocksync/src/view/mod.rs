//! One state of the database with its ledger, as exchanges read it.

pub(crate) mod held;
pub(crate) mod verify;

use std::ops::ControlFlow;
use std::sync::Arc;

use rocksync_protocol::{Entry, Error, FamilyView, Outcome, RowHasher, RowRepair, Stamp, Value};
use rocksync_sketch::KeyHash;

use crate::FamilyConfig;
use crate::error::Trouble;
use crate::lease::Lease;
use crate::ledger::LedgerSnapshot;
use crate::ledger::keys::Space;
use crate::rocks::database::{FamilyRef, Snapshot};
use crate::shared::Shared;
use crate::updater::{Command, RepairJob, Request};

/// The ledger and the database, at the same cut.
pub(crate) struct Pins {
    pub(crate) ledger: LedgerSnapshot,
    pub(crate) snapshot: Arc<Snapshot>,
}

#[derive(Clone)]
pub(crate) struct ViewedFamily {
    pub(crate) reference: FamilyRef,
    pub(crate) ledger: u32,
    pub(crate) config: FamilyConfig,
}

#[derive(Clone)]
pub(crate) struct View {
    pub(crate) shared: Arc<Shared>,
    pub(crate) pins: Arc<Lease<Pins>>,
    pub(crate) cut: u64,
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
                self.shared.send(Command::Damaged(cause));
                error
            }
            Trouble::Family { id, cause } => {
                self.shared.unreadable.lock().insert(id);
                self.shared.send(Command::Wake);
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
            pins.ledger.reader().scan(family.ledger, from, last, visit)
        })
    }

    fn lookup(
        &self,
        family: usize,
        hashes: &[KeyHash],
        visit: &mut dyn FnMut(Entry<'_>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        self.read(family, |pins, family| {
            pins.ledger.reader().lookup(family.ledger, hashes, visit)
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

    fn repair(&self, family: usize, repairs: &[RowRepair]) -> Result<Vec<Outcome>, Error> {
        self.shared.check_writable()?;
        let token = self
            .repair_token
            .clone()
            .ok_or_else(|| Error::ReadOnly("the view was not taken for a repair".into()))?;
        let (job, name) = self.read(family, |pins, family| {
            let space = Space::entries(family.ledger);
            let keys: Vec<Vec<u8>> = repairs
                .iter()
                .map(|row| space.key(self.hasher.key_hash(&row.key), &row.key))
                .collect();
            let expected = pins
                .ledger
                .reader()
                .known(&keys.iter().map(Vec::as_slice).collect::<Vec<_>>(), false)?;
            let (cut, sequence) = (self.cut, pins.snapshot.rows().sequence());
            let job = RepairJob {
                family: family.reference.id,
                token,
                cut,
                sequence,
                repairs: repairs.to_vec(),
                expected,
            };
            Ok((job, family.reference.name.clone()))
        })?;
        let outcomes = self.shared.ask(|reply| Request::Repair { job, reply })?;
        if let Some(listener) = &self.shared.config.on_repair {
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
