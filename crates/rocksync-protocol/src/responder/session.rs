//! The views that one exchange holds, and what is asked of them.

use std::collections::HashSet;
use std::sync::Arc;

use rocksync_sketch::Registry;

use super::ledger::Ledger;
use super::recent::Recent;
use crate::wire::{
    Answer, FULL_LEN, FamilySummary, Fetched, Opened, Query, Repair, RowRef, Shape, Standing,
    broken,
};
use crate::{Error, FamilyView, Outcome, Store, View, ViewRequest};

/// Whatever the peer allows, a stamp over a day ahead would spoil this replica's clock.
const MAX_STAMP_LEAD_MICROS: u64 = 24 * 3600 * 1_000_000;

pub(super) struct Session {
    request: ViewRequest,
    view: Arc<dyn View>,
    /// The view of the families created since.
    created: Option<Arc<dyn View>>,
    second_look: Option<Arc<dyn View>>,
    recent: Recent,
}

impl Session {
    pub(super) fn open(store: &dyn Store, request: ViewRequest) -> Result<(Self, Opened), Error> {
        let view = store.view(&request)?;
        let asked: HashSet<&String> = request.families.iter().collect();
        let known = if view.families().len() < asked.len() {
            let families = store.status()?.families;
            families.into_iter().map(|family| family.name).collect()
        } else {
            Vec::new()
        };
        let opened = Opened {
            hash_key_id: view.hash_key_id().to_le_bytes(),
            taken_at: view.taken_at(),
            families: view.families().iter().map(summary).collect(),
            left_out: view.left_out().to_vec(),
            known,
        };
        let session = Self {
            request,
            view,
            created: None,
            second_look: None,
            recent: Recent::default(),
        };
        Ok((session, opened))
    }

    fn ledger(&self, family: usize) -> Result<Ledger<'_>, Error> {
        let cancel = &self.request.cancel;
        cancel.check()?;
        let ledger = match family.checked_sub(self.view.families().len()) {
            None => Ledger::new(&*self.view, family, cancel),
            Some(at) => (self.created.as_deref()).and_then(|view| Ledger::new(view, at, cancel)),
        };
        ledger.ok_or_else(|| broken("a query names a family that is not in the view"))
    }

    pub(super) fn read(&self, registry: &Registry, query: &Query) -> Result<Answer, Error> {
        Ok(match query {
            Query::Tally { family, precision } => {
                Answer::Tally(self.ledger(*family)?.kept().tally(*precision))
            }
            Query::Digests { family, parts } => {
                Answer::Digests(self.ledger(*family)?.digests(&parts.0)?)
            }
            Query::Sketches {
                family,
                shape,
                skip,
                parts,
            } => {
                let ledger = self.ledger(*family)?;
                let keep = |part, rows| self.recent.keep(*family, part, rows);
                Answer::Sketches(ledger.sketches(registry, shape, *skip, &parts.0, &keep)?)
            }
            Query::Name {
                family,
                limit,
                elements,
            } => {
                let ends = elements.0.first().zip(elements.0.last());
                let recent = ends.and_then(|(a, z)| self.recent.take(*family, a.hash(), z.hash()));
                Answer::Name(self.ledger(*family)?.name(&elements.0, *limit, recent)?)
            }
            Query::Rows {
                family,
                limit,
                from_hash,
                from_key,
                last,
            } => {
                let ledger = self.ledger(*family)?;
                Answer::Rows(ledger.page((*from_hash, from_key), *last, *limit)?)
            }
            Query::ElementDigest { family } => {
                Answer::ElementDigest(self.ledger(*family)?.kept().element_digest())
            }
            Query::Recheck(rows) => Answer::Recheck(self.recheck(rows)?),
            Query::Versions(rows) => Answer::Versions(self.standings(rows)?),
            Query::Values { limit, rows } => Answer::Values(self.values(rows, *limit)?),
            Query::Status | Query::Open(_) | Query::Look | Query::Create(_) | Query::Repair(_) => {
                return Err(broken("a query is repeated, or should have come alone"));
            }
        })
    }

    fn standings(&self, rows: &[RowRef]) -> Result<Vec<Option<Standing>>, Error> {
        let mut standings = Vec::with_capacity(rows.len());
        for run in runs(rows) {
            standings.extend(self.ledger(run[0].family)?.standings(run)?);
        }
        Ok(standings)
    }

    fn values(&self, rows: &[RowRef], limit: usize) -> Result<Vec<Fetched>, Error> {
        let (mut values, mut len) = (Vec::new(), 0);
        for (row, standing) in rows.iter().zip(self.standings(rows)?) {
            let (fetched, read) = self.ledger(row.family)?.fetch(&row.key, standing)?;
            len += read;
            values.push(fetched);
            if len >= limit.min(FULL_LEN) {
                break;
            }
        }
        Ok(values)
    }

    pub(super) fn look(&mut self, store: &dyn Store) -> Result<(), Error> {
        if self.second_look.is_some() {
            return Err(broken("a third look is asked for"));
        }
        self.second_look = Some(store.view(&ViewRequest {
            families: self.request.families.clone(),
            cancel: self.request.cancel.clone(),
            ..ViewRequest::default()
        })?);
        Ok(())
    }

    fn recheck(&self, rows: &[RowRef]) -> Result<Vec<bool>, Error> {
        let second = (self.second_look.as_deref())
            .ok_or_else(|| broken("a recheck comes before the second look"))?;
        let mut same = Vec::with_capacity(rows.len());
        for run in runs(rows) {
            let before = self.ledger(run[0].family)?;
            let at =
                (second.families().iter()).position(|family| family.name == before.family_name());
            let after = match at.and_then(|at| Ledger::new(second, at, &self.request.cancel)) {
                Some(after) => after.standings(run)?,
                None => vec![None; run.len()],
            };
            same.extend(
                before
                    .standings(run)?
                    .iter()
                    .zip(after)
                    .map(|(b, a)| *b == a),
            );
        }
        Ok(same)
    }

    pub(super) fn create(&mut self, store: &dyn Store, names: Vec<String>) -> Result<(), Error> {
        self.check_writable()?;
        let exists = |name: &String| {
            self.view.left_out().contains(name)
                || self.view.families().iter().any(|f| f.name == *name)
        };
        let ascending = !names.is_empty() && names.is_sorted_by(|a, b| a < b);
        if self.created.is_some() || !ascending || names.iter().any(exists) {
            return Err(broken("families to create exist, or are out of order"));
        }
        names
            .iter()
            .try_for_each(|name| store.create_family(name))?;
        let request = ViewRequest {
            families: names,
            for_repair: true,
            held: None,
            cancel: self.request.cancel.clone(),
        };
        let view = store.view(&request)?;
        if !(view.families().iter().map(|family| &family.name)).eq(&request.families) {
            let trouble =
                "a new family is not covered here; cover it, or leave it out of the repair";
            return Err(Error::Store(trouble.to_owned()));
        }
        // The peer took these families for empty, and this view would not guard rows it holds.
        if let Some(family) = view.families().iter().find(|f| f.sketch.digest().rows > 0) {
            let name = &family.name;
            let trouble = format!("family {name:?} was written as it was created; repair again");
            return Err(Error::Busy(trouble));
        }
        self.created = Some(view);
        Ok(())
    }

    pub(super) fn repair(&self, repairs: Vec<Repair>) -> Result<Vec<Outcome>, Error> {
        self.check_writable()?;
        let latest = (self.view.taken_at().0).saturating_add(MAX_STAMP_LEAD_MICROS);
        let mut seen = HashSet::with_capacity(repairs.len());
        for Repair { family, row } in &repairs {
            self.ledger(*family)?;
            if !seen.insert((family, &row.key)) {
                return Err(broken("a row is repaired twice"));
            }
            if (row.version.and_then(|version| version.stamp())).is_some_and(|at| at.0 > latest) {
                return Err(broken(
                    "a stamp is over a day ahead of this replica's clock",
                ));
            }
        }
        let (families, rows): (Vec<_>, Vec<_>) =
            repairs.into_iter().map(|r| (r.family, r.row)).unzip();
        let (mut outcomes, mut done) = (Vec::with_capacity(rows.len()), 0);
        for run in families.chunk_by(usize::eq) {
            outcomes.extend(self.ledger(run[0])?.repair(&rows[done..done + run.len()])?);
            done += run.len();
        }
        Ok(outcomes)
    }

    fn check_writable(&self) -> Result<(), Error> {
        if !self.request.for_repair {
            let reason = "this exchange was not opened for repair";
            return Err(Error::ReadOnly(reason.to_owned()));
        }
        Ok(())
    }
}

/// Runs of rows that one pass over one ledger finds.
fn runs(rows: &[RowRef]) -> impl Iterator<Item = &[RowRef]> {
    rows.chunk_by(|a, b| a.family == b.family && (a.hash, &a.key) < (b.hash, &b.key))
}

fn summary(family: &FamilyView) -> FamilySummary {
    FamilySummary {
        name: family.name.clone(),
        digest: family.sketch.digest(),
        kept: Shape {
            scheme: family.sketch.scheme().name().to_owned(),
            params: family.sketch.params(),
        },
        shard_bits: family.sketch.shard_bits(),
        rules: family.rules.clone(),
        versioning: family.versioning,
        horizon: family.horizon,
    }
}
