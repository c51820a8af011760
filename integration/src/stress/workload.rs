//! Draws writes that RocksDB allows under the configuration, and the rows of peers.

use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::model::Model;
use crate::program::{Change, Route, Write};
use crate::rows::{HUGE, HUGE_BYTES, LONG, ORDINARY, PATTERN_BYTES, RowId, Rows, SINGLE};
use crate::setup::{Kind, Setup};

const HUGE_REPAIR_BYTES: usize = 42 << 20;

pub(crate) struct Workload<'a> {
    setup: &'a Setup,
    rng: ChaCha8Rng,
    /// Many programs never skip the WAL, and rocksync then takes other paths.
    skips_wal: bool,
}

impl<'a> Workload<'a> {
    pub(crate) fn new(setup: &'a Setup) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(setup.seed);
        rng.set_stream(1);
        let skips_wal = rng.random_bool(0.4) && !setup.has("recycle_log_file_num");
        Self {
            setup,
            rng,
            skips_wal,
        }
    }

    pub(crate) fn write(&mut self, model: &Model<'_>) -> Write {
        let route = self.route();
        // A put that RocksDB makes in place stays under an earlier range delete.
        let puts_in_place = self
            .setup
            .families
            .iter()
            .any(|own| own.has("inplace_update_support"));
        let has_range_deletes = self.setup.kind != Kind::Transactional && !puts_in_place;
        if has_range_deletes && !route.is_transaction() && self.rng.random_bool(0.05) {
            let changes = vec![self.range_delete()];
            return Write { route, changes };
        }
        let mut changes: Vec<(RowId, Change)> = Vec::new();
        for _ in 0..*[1, 1, 3, 6].choose(&mut self.rng).unwrap() {
            let id = self.row(route == Route::Logged);
            if !model.retired.contains(&id) && changes.iter().all(|(other, _)| *other != id) {
                let change = self.change(&id, model);
                changes.push((id, change));
            }
        }
        Write { route, changes }
    }

    /// `rows`, with up to `count` of them added, changed or removed.
    pub(crate) fn vary(&mut self, rows: &Rows, count: usize) -> Rows {
        let mut varied = rows.clone();
        for _ in 0..count {
            let present = rows.keys().choose(&mut self.rng).cloned();
            let id = match present {
                Some(id) if self.rng.random_bool(0.6) => id,
                _ => self.row(true),
            };
            if rows.contains_key(&id) && self.rng.random() {
                varied.remove(&id);
            } else {
                let value = self.value(&id);
                varied.insert(id, value);
            }
        }
        varied
    }

    pub(crate) fn huge_rows(&mut self) -> Rows {
        let row = |number| {
            let id = (self.family(), format!("{HUGE}{number:03}"));
            let value = self.value(&id);
            (id, value)
        };
        (0..HUGE_REPAIR_BYTES / HUGE_BYTES).map(row).collect()
    }

    fn route(&mut self) -> Route {
        let has_transactions = matches!(self.setup.kind, Kind::Optimistic | Kind::Transactional);
        match self.rng.random_range(0..10) {
            0 if self.skips_wal => Route::Unlogged,
            1 | 2 if has_transactions => Route::Committed,
            3 if has_transactions => Route::RolledBack,
            _ => Route::Logged,
        }
    }

    fn family(&mut self) -> usize {
        let families = self.setup.families.iter().enumerate();
        let writable = families.filter(|(_, family)| family.takes_writes());
        writable.choose(&mut self.rng).unwrap().0
    }

    fn row(&mut self, may_be_single: bool) -> RowId {
        let family = self.family();
        let has_single_deletes = match self.setup.kind {
            Kind::Plain | Kind::Optimistic => true,
            // Their batches drop or reject single deletes.
            Kind::Ttl | Kind::Transactional => false,
        };
        let key = match self.rng.random_range(0..30) {
            0 => format!("{LONG}{}", self.rng.random_range(0..3)),
            1..10 if may_be_single && has_single_deletes => self.key(SINGLE, 5),
            _ => self.key(ORDINARY, 12),
        };
        (family, key)
    }

    /// Some keys follow another with nothing between them, which tests the ends of ranges.
    fn key(&mut self, letter: char, count: u32) -> String {
        let number = self.rng.random_range(0..count);
        let suffix = ["", "", "\0", "-longer"].choose(&mut self.rng).unwrap();
        format!("{letter}{number:02}{suffix}")
    }

    fn value(&mut self, id: &RowId) -> Vec<u8> {
        let operator = self.setup.families[id.0].get("merge_operator");
        let length = match operator {
            _ if id.1.starts_with([LONG, HUGE]) => PATTERN_BYTES,
            Some("UInt64AddOperator") => 8,
            _ => *[1, 5, 20, 80].choose(&mut self.rng).unwrap(),
        };
        (0..length)
            .map(|_| self.rng.random_range(b'a'..=b'z'))
            .collect()
    }

    fn change(&mut self, id: &RowId, model: &Model<'_>) -> Change {
        if id.1.starts_with(SINGLE) {
            return match model.rows.contains_key(id) {
                true => Change::SingleDelete,
                false => Change::Put(self.value(id)),
            };
        }
        let family = &self.setup.families[id.0];
        let is_ordinary = id.1.starts_with(ORDINARY);
        // A merge onto a row that may be dropped would have two right results.
        let can_merge = is_ordinary && family.has("merge_operator") && !model.may_be_dropped(id);
        match self.rng.random_range(0..10) {
            0 | 1 => Change::Delete,
            2 if is_ordinary => Change::Put(Vec::new()),
            3 if is_ordinary && family.drops_empty_values() => Change::Put(Vec::new()),
            4..9 if can_merge => Change::Merge(self.value(id)),
            _ => Change::Put(self.value(id)),
        }
    }

    fn range_delete(&mut self) -> (RowId, Change) {
        let family = self.family();
        let first = self.rng.random_range(0..12);
        let mut ends = [first, first + self.rng.random_range(1..4)];
        if self.setup.families[family].is_reversed() {
            ends.reverse();
        }
        let [from, until] = ends.map(|number| format!("{ORDINARY}{number:02}"));
        ((family, from), Change::DeleteUntil(until))
    }
}
