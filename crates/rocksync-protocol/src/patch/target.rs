//! One view of the replica that a patch is applied to.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::PatchRow;
use crate::search::check_hash_keys;
use crate::wire::link::{Link, next_answer, of_len};
use crate::wire::{FULL_LEN, Fetched, Protocol, Query, Repair, RowRef, broken, printable};
use crate::{Cancel, Connection, Error, Outcome, Replica, RowHasher, RowRepair, View, ViewRequest};

struct Family {
    position: usize,
    rows: u64,
    /// Whether it is known to have no row. A server counts only those within its bounds.
    is_empty: bool,
    /// Where a local view has it.
    local: Option<usize>,
}

pub(super) struct Target<'a> {
    connection: Option<Box<dyn Connection + 'a>>,
    /// A query must give each key's hash. A store in this process is read without, so that its
    /// hash key need not be known.
    local: Option<Arc<dyn View>>,
    hasher: RowHasher,
    cancel: Cancel,
    families: BTreeMap<String, Family>,
    missing: Vec<String>,
}

impl<'a> Target<'a> {
    /// `names` ascend.
    pub(super) fn open(
        replica: &'a dyn Replica,
        names: &[String],
        for_repair: bool,
        hasher: &RowHasher,
        cancel: &Cancel,
    ) -> Result<Self, Error> {
        let request = |for_repair| ViewRequest {
            families: names.to_vec(),
            for_repair,
            cancel: cancel.clone(),
            ..ViewRequest::default()
        };
        let mut connection = replica.connect_until(cancel)?;
        let mut answers = Link::new(Protocol::V1).ask(
            &mut *connection,
            vec![Query::Open(request(for_repair).into())],
        )?;
        let opened = next_answer!(answers, Open)?;
        if let Some(name) = opened.left_out.iter().find(|name| names.contains(name)) {
            return Err(Error::LeftOut(name.clone()));
        }
        // It is the later view, so a row that differs between the two fails its compare-and-set.
        let local = replica
            .local()
            .map(|store| store.view(&request(false)))
            .transpose()?;
        if local.is_none() {
            check_hash_keys(hasher.id().to_le_bytes(), opened.hash_key_id)?;
        }
        let mut families = BTreeMap::new();
        for (position, summary) in opened.families.into_iter().enumerate() {
            let is_it = |family: &crate::FamilyView| family.name == summary.name;
            let family = Family {
                position,
                rows: summary.digest.rows,
                is_empty: summary.digest.rows == 0 && local.is_some(),
                local: local
                    .as_ref()
                    .and_then(|view| view.families().iter().position(is_it)),
            };
            families.insert(summary.name, family);
        }
        Ok(Self {
            connection: Some(connection),
            local,
            hasher: hasher.clone(),
            cancel: cancel.clone(),
            missing: (names
                .iter()
                .filter(|name| !families.contains_key(*name))
                .cloned())
            .collect(),
            families,
        })
    }

    /// Gives up the view, and a server's place for it.
    pub(super) fn close(&mut self) {
        self.connection = None;
        self.local = None;
    }

    pub(super) fn missing(&self) -> &[String] {
        &self.missing
    }

    pub(super) fn rows(&self, family: &str) -> u64 {
        self.families.get(family).map_or(0, |family| family.rows)
    }

    pub(super) fn create_missing(&mut self) -> Result<(), Error> {
        if self.missing.is_empty() {
            return Ok(());
        }
        self.ask(Query::Create(self.missing.clone()))?;
        for name in &self.missing {
            let family = Family {
                position: self.families.len(),
                rows: 0,
                is_empty: true,
                local: None,
            };
            self.families.insert(name.clone(), family);
        }
        Ok(())
    }

    fn ask(&mut self, query: Query) -> Result<crate::wire::link::Answers, Error> {
        self.cancel.check()?;
        let connection = self.connection.as_mut().ok_or(Error::Cancelled)?;
        Link::new(Protocol::V1).ask(&mut **connection, vec![query])
    }

    /// Shows `visit` what the view has for each row, in order.
    pub(super) fn read(
        &mut self,
        mut rows: &[PatchRow],
        visit: &mut dyn FnMut(&PatchRow, Fetched),
    ) -> Result<(), Error> {
        let found = |value| Fetched::Row {
            value,
            version: None,
        };
        while let Some(first) = rows.first() {
            self.cancel.check()?;
            let family = self
                .families
                .get(&*first.family)
                .filter(|family| !family.is_empty);
            let fetched = match (family, &self.local) {
                (None, _) => vec![found(None)],
                (Some(family), Some(view)) => {
                    let value = family
                        .local
                        .map(|at| view.value(at, &first.key))
                        .transpose()?;
                    vec![found(value.flatten().map(|value| value.bytes))]
                }
                (Some(&Family { position, .. }), None) => {
                    let run = rows.iter().take_while(|row| row.family == first.family);
                    self.fetch(position, run)?
                }
            };
            let done;
            (done, rows) = rows.split_at(fetched.len());
            done.iter()
                .zip(fetched)
                .for_each(|(row, fetched)| visit(row, fetched));
        }
        Ok(())
    }

    /// Gives the first of `rows`, and at least one.
    fn fetch<'r>(
        &mut self,
        family: usize,
        rows: impl Iterator<Item = &'r PatchRow>,
    ) -> Result<Vec<Fetched>, Error> {
        let reference = |row: &PatchRow| RowRef {
            family,
            hash: self.hasher.key_hash(&row.key),
            key: row.key.clone(),
        };
        let rows: Vec<RowRef> = rows.map(reference).collect();
        let asked = rows.len();
        let mut answers = self.ask(Query::Values {
            limit: FULL_LEN,
            rows,
        })?;
        let fetched = next_answer!(answers, Values)?;
        match (1..=asked).contains(&fetched.len()) {
            true => Ok(fetched),
            false => Err(broken("an answer has the wrong number of values")),
        }
    }

    pub(super) fn write(&mut self, rows: Vec<(&str, RowRepair)>) -> Result<Vec<Outcome>, Error> {
        if rows.is_empty() {
            return Ok(Vec::new());
        }
        let repair = |(name, row): (&str, _)| match self.families.get(name) {
            Some(family) => Ok(Repair {
                family: family.position,
                row,
            }),
            None => Err(Error::MissingFamily(name.to_owned())),
        };
        let repairs: Vec<Repair> = rows.into_iter().map(repair).collect::<Result<_, _>>()?;
        let len = repairs.len();
        let mut answers = self.ask(Query::Repair(repairs))?;
        let shown = |outcome| match outcome {
            Outcome::Failed(reason) => Outcome::Failed(printable(&reason)),
            outcome => outcome,
        };
        Ok(of_len(next_answer!(answers, Repair)?, len)?
            .into_iter()
            .map(shown)
            .collect())
    }
}
