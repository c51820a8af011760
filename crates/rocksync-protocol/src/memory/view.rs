use std::ops::ControlFlow;

use rocksync_sketch::{HashedRow, KeyHash};

use super::{Family, MemoryStore, State};
use crate::{
    Entry, Error, FamilyView, Outcome, RowRepair, Selection, Stamp, Value, View, ViewRequest,
};

pub(super) struct MemoryView {
    store: MemoryStore,
    taken_at: Stamp,
    families: Vec<Family>,
    views: Vec<FamilyView>,
}

impl MemoryView {
    pub(super) fn new(store: MemoryStore, state: State, request: &ViewRequest) -> Self {
        let taken_at = state.now();
        let families: Vec<Family> = (state.families.into_values())
            .filter(|family| request.wants(&family.view.name))
            .collect();
        Self {
            store,
            taken_at,
            views: families.iter().map(|family| family.view.clone()).collect(),
            families,
        }
    }

    fn family(&self, family: usize) -> Result<&Family, Error> {
        (self.families.get(family))
            .ok_or_else(|| Error::Store(format!("the view has no family number {family}")))
    }

    fn entries(
        &self,
        family: usize,
        from: (KeyHash, &[u8]),
        last: KeyHash,
    ) -> Result<impl Iterator<Item = Entry<'_>>, Error> {
        let slots = self
            .family(family)?
            .slots
            .range((from.0, from.1.to_vec())..);
        Ok(slots
            .take_while(move |((hash, _), _)| *hash <= last)
            .filter(|(_, slot)| slot.row.is_some() || self.store.0.config.stamps)
            .map(|((hash, key), slot)| Entry {
                hash: *hash,
                key,
                fingerprint: slot.row.as_ref().map(|row| row.0),
                version: slot.version,
            }))
    }
}

impl View for MemoryView {
    fn hash_key_id(&self) -> u64 {
        self.store.0.hasher.id()
    }

    fn taken_at(&self) -> Stamp {
        self.taken_at
    }

    fn families(&self) -> &[FamilyView] {
        &self.views
    }

    fn left_out(&self) -> &[String] {
        &[]
    }

    fn scan(
        &self,
        family: usize,
        from: (KeyHash, &[u8]),
        last: KeyHash,
        visit: &mut dyn FnMut(Entry<'_>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let _ = self.entries(family, from, last)?.try_for_each(visit);
        Ok(())
    }

    fn lookup(
        &self,
        family: usize,
        hashes: &[KeyHash],
        visit: &mut dyn FnMut(Entry<'_>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        for &hash in hashes {
            let mut entries = self.entries(family, (hash, &[]), hash)?;
            if entries.try_for_each(&mut *visit).is_break() {
                break;
            }
        }
        Ok(())
    }

    fn value(&self, family: usize, key: &[u8]) -> Result<Option<Value>, Error> {
        let slot = self.family(family)?.slots.get(&self.store.place(key));
        let row = slot.and_then(|slot| slot.row.as_ref());
        Ok(row.map(|(fingerprint, bytes)| Value {
            bytes: bytes.to_vec(),
            fingerprint: *fingerprint,
        }))
    }

    fn repair(&self, family: usize, repairs: &[RowRepair]) -> Result<Vec<Outcome>, Error> {
        let seen = self.family(family)?;
        let name = &seen.view.name;
        let state = &mut self.store.0.state.lock();
        let apply = |repair: &RowRepair| {
            let place = self.store.place(&repair.key);
            let write_in = |family: &Family| family.slots.get(&place).map(|slot| slot.write);
            if write_in(self.store.family(state, name)) != write_in(seen) {
                return Ok(Outcome::Newer);
            }
            let value = repair.value.as_deref();
            (self.store).write(state, name, &repair.key, value, repair.version)?;
            Ok(Outcome::Applied)
        };
        repairs.iter().map(apply).collect()
    }

    /// Its rows are in order of hash, so it cannot seek to a key.
    fn scan_rows(
        &self,
        family: usize,
        range: Option<(&[u8], Option<&[u8]>)>,
        visit: &mut dyn FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<bool, Error> {
        if range.is_none() {
            let slots = self.family(family)?.slots.iter();
            let mut rows = slots.filter_map(|((_, key), slot)| Some((key, &slot.row.as_ref()?.1)));
            let _ = rows.try_for_each(|(key, value)| visit(key, value));
        }
        Ok(range.is_none())
    }

    fn hash_row(
        &self,
        _: usize,
        key: &[u8],
        value: &[u8],
        selection: &Selection,
    ) -> Result<Option<HashedRow>, Error> {
        Ok(Some(HashedRow {
            hash: self.store.place(key).0,
            fingerprint: self.store.fingerprint(key, selection.compared(value)),
        }))
    }
}
