//! The views that one exchange holds, and what is asked of them.

use std::collections::HashSet;
use std::sync::Arc;

use rocksync_sketch::{Precision, Registry};

use super::chosen::{Chosen, MAX_HELD_BYTES};
use super::ledger::Ledger;
use super::read_ahead::{Scans, Source};
use super::recent::Recent;
use crate::wire::{
    Answer, FULL_LEN, FamilySummary, Fetched, MAX_OFFERED_CAPACITY, MAX_OFFERS, Named, Offer,
    OffersWanted, Opened, Query, Repair, RowRef, Seeking, Shape, broken, short_digest,
};
use crate::{Error, Outcome, Selection, Store, View, ViewRequest};

/// Whatever the peer allows, a stamp over a day ahead would spoil this replica's clock.
const MAX_STAMP_LEAD_MICROS: u64 = 24 * 3600 * 1_000_000;

pub(super) struct Session {
    request: ViewRequest,
    view: Arc<dyn View>,
    /// The families that the peer was told of: where the view has each, and its chosen rows.
    shown: Vec<(usize, Option<Chosen>)>,
    /// The view of the families created since.
    created: Option<Arc<dyn View>>,
    second_look: Option<Arc<dyn View>>,
    recent: Recent,
    scans: Scans,
}

impl Session {
    /// Takes the view that a peer asks for, within the replica's `bounds`.
    pub(super) fn open(
        store: &dyn Store,
        asked: ViewRequest,
        bounds: &Selection,
    ) -> Result<(Self, Opened), Error> {
        let request = ViewRequest {
            selection: asked.selection.clone().within(bounds)?,
            ..asked.clone()
        };
        let view = store.view(&request)?;
        let session = Self {
            shown: choose(&*view, &request)?,
            request,
            view,
            created: None,
            second_look: None,
            recent: Recent::default(),
            scans: Scans::default(),
        };
        let rule = session.request.selection.rule();
        let summary = |family| Ok::<_, Error>(summary(&session.ledger(family)?, &rule));
        let families = (0..session.shown.len())
            .map(summary)
            .collect::<Result<Vec<_>, _>>()?;

        let mut known = Vec::new();
        if families.len() < HashSet::<&String>::from_iter(&asked.families).len() {
            known.extend(
                store
                    .status()?
                    .families
                    .into_iter()
                    .map(|family| family.name),
            );
            known.retain(|name| !bounds.excludes(name));
        }
        // A peer must not take a hidden family for empty.
        let hidden = bounds
            .excluded_families
            .iter()
            .filter(|name| asked.wants(name));
        let not_covered = (session.view.left_out().iter())
            .filter(|name| !session.request.selection.excludes(name));
        // Version 1 tells of bounds only with a family, so an absent one would seem empty beyond them too.
        let is_narrowed = asked.selection.keys != session.request.selection.keys
            || asked.selection.partitions != session.request.selection.partitions;
        let unbounded = (asked.families.iter()).filter(|name| {
            is_narrowed && !bounds.excludes(name) && families.iter().all(|own| own.name != **name)
        });
        let opened = Opened {
            hash_key_id: session.view.hash_key_id().to_le_bytes(),
            taken_at: session.view.taken_at(),
            left_out: not_covered
                .chain(hidden)
                .chain(unbounded)
                .cloned()
                .collect(),
            families,
            known,
            rule,
            offers: Vec::new(),
        };
        Ok((session, opened))
    }

    fn ledger(&self, family: usize) -> Result<Ledger<'_>, Error> {
        let request = &self.request;
        request.cancel.check()?;
        let ledger = match self.shown.get(family) {
            Some((at, chosen)) => Ledger::new(&*self.view, *at, request, chosen.as_ref()),
            None => (self.created.as_deref())
                .and_then(|view| Ledger::new(view, family - self.shown.len(), request, None)),
        };
        ledger.ok_or_else(|| broken("a query names a family that is not in the view"))
    }

    pub(super) fn read(&self, registry: &Registry, query: &Query) -> Result<Answer, Error> {
        Ok(match query {
            Query::Tally { family, precision } => {
                Answer::Tally(self.ledger(*family)?.tally(*precision)?)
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
            Query::Name(seeking) => Answer::Name(self.name(seeking)?),
            Query::Decode {
                family,
                limit,
                shape,
                parts,
                sketches,
            } => {
                let ledger = self.ledger(*family)?;
                Answer::Decode(ledger.decode(registry, shape, &parts.0, sketches, *limit)?)
            }
            Query::Scan {
                family,
                limit,
                from,
            } => {
                let at = self.ledger(*family)?.at;
                let view = (self.created.as_ref()).filter(|_| *family >= self.shown.len());
                let source = Source::new(view.unwrap_or(&self.view), at, &self.request);
                Answer::Scan(self.scans.page(*family, source, from, *limit)?)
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
            Query::Versions(rows) => Answer::Versions(self.by_family(rows, Ledger::versions)?),
            Query::Values { limit, rows } => Answer::Values(self.values(rows, *limit)?),
            Query::Unknown => Answer::Unknown,
            Query::Status | Query::Open(_) | Query::Look | Query::Create(_) | Query::Repair(_) => {
                return Err(broken("a query is repeated, or should have come alone"));
            }
        })
    }

    pub(super) fn offers(&self, mut wanted: OffersWanted) -> Result<Vec<Offer>, Error> {
        wanted.digests.sort_unstable();
        let mut offers = Vec::new();
        for family in 0..self.shown.len() {
            let ledger = self.ledger(family)?;
            let digest = ledger.kept().digest();
            let is_known = wanted.digests.binary_search(&short_digest(digest)).is_ok();
            let has_room = offers.len() < wanted.families.min(MAX_OFFERS);
            if has_room && !is_known && digest.rows > wanted.few_rows {
                offers.push(Offer {
                    family,
                    tally: ledger.kept().tally(Precision::Coarse),
                    sketch: ledger.kept_start(wanted.capacity.min(MAX_OFFERED_CAPACITY))?,
                });
            }
        }
        Ok(offers)
    }

    fn name(&self, seeking: &Seeking) -> Result<Option<Named>, Error> {
        let ledger = self.ledger(seeking.family)?;
        let sought = &seeking.elements.0;
        let ends = sought.first().zip(sought.last());
        let recent = ends.and_then(|(a, z)| self.recent.take(seeking.family, a.hash(), z.hash()));
        match ledger.name(sought, seeking.limit, recent)? {
            Some(named) if (seeking.key_check).is_some_and(|check| check != named.key_check) => {
                ledger.name(&seeking.elements.with_every_key().0, seeking.limit, None)
            }
            named => Ok(named),
        }
    }

    fn by_family<'a, T>(
        &'a self,
        rows: &[RowRef],
        read: fn(&Ledger<'a>, &[RowRef]) -> Result<Vec<T>, Error>,
    ) -> Result<Vec<T>, Error> {
        let mut items = Vec::with_capacity(rows.len());
        for run in runs(rows) {
            items.extend(read(&self.ledger(run[0].family)?, run)?);
        }
        Ok(items)
    }

    fn values(&self, rows: &[RowRef], limit: usize) -> Result<Vec<Fetched>, Error> {
        let (mut values, mut len) = (Vec::new(), 0);
        let limit = limit.min(FULL_LEN);
        for run in runs(rows) {
            let (fetched, read) = self.ledger(run[0].family)?.values(run, limit - len)?;
            len += read;
            values.extend(fetched);
            if len >= limit {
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
            for_repair: false,
            held: None,
            // Only single rows are read from it, so the store need not sum any.
            selection: Selection {
                excluded_families: self.request.selection.excluded_families.clone(),
                ..Selection::default()
            },
            ..self.request.clone()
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
                (second.families().iter()).position(|family| family.name == before.family.name);
            let after = match at.and_then(|at| Ledger::new(second, at, &self.request, None)) {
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
        if let Some(name) = names
            .iter()
            .find(|name| self.request.selection.excludes(name))
        {
            return Err(Error::LeftOut(name.clone()));
        }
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
            cancel: self.request.cancel.clone(),
            ..ViewRequest::default()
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
        let ascend = repairs.is_sorted_by(|a, b| (a.family, &a.row.key) < (b.family, &b.row.key));
        let mut seen = HashSet::new();
        for Repair { family, row } in &repairs {
            self.ledger(*family)?.check_chosen(&row.key)?;
            if !ascend && !seen.insert((family, &row.key)) {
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
            let Ledger { view, at, .. } = self.ledger(run[0])?;
            outcomes.extend(view.repair(at, &rows[done..done + run.len()])?);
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

/// Runs of rows that are in one family.
fn runs(rows: &[RowRef]) -> impl Iterator<Item = &[RowRef]> {
    rows.chunk_by(|a, b| a.family == b.family)
}

/// The families of a view that are not excluded, each with the sum of its chosen rows if it needs one.
fn choose(view: &dyn View, request: &ViewRequest) -> Result<Vec<(usize, Option<Chosen>)>, Error> {
    let selection = &request.selection;
    let mut shown = Vec::new();
    let mut room = MAX_HELD_BYTES;
    for (at, family) in view.families().iter().enumerate() {
        if selection.excludes(&family.name) {
            continue;
        }
        if let Some(partitions) = &selection.partitions {
            partitions.check(&family.name, family.partition_function.as_ref())?;
        }
        let chosen = (Ledger::new(view, at, request, None))
            .filter(|_| !selection.takes_whole_families())
            .map(|ledger| Chosen::new(&ledger, request.held.is_some(), &mut room))
            .transpose()?;
        shown.push((at, chosen));
    }
    Ok(shown)
}

/// The selection's `rule` is among the family's, so that a peer of version 1 and a sketch file
/// refuse to compare some rows with all.
fn summary(ledger: &Ledger<'_>, rule: &str) -> FamilySummary {
    let (family, sketch) = (ledger.family, ledger.kept());
    let function = (ledger.selection.partitions.as_ref())
        .and(family.partition_function.as_ref())
        .map_or_else(String::new, ToString::to_string);
    let rules = [&family.rules, rule, &function]
        .into_iter()
        .filter(|rule| !rule.is_empty());
    FamilySummary {
        name: family.name.clone(),
        digest: sketch.digest(),
        kept: Shape {
            scheme: sketch.scheme().name().to_owned(),
            params: sketch.params(),
        },
        shard_bits: sketch.shard_bits(),
        rules: Vec::from_iter(rules).join(", "),
        versioning: family.versioning,
        horizon: family.horizon,
    }
}
