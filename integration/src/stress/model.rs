//! The rows that the database must have.

use std::collections::BTreeSet;

use crate::program::{Change, Route, Write};
use crate::rows::{self, RowId, Rows, SINGLE};
use crate::setup::{Family, Kind, Setup, Way};

pub(crate) struct Model<'a> {
    setup: &'a Setup,
    pub(crate) rows: Rows,
    /// Repaired rows that the program, which knows of no repair, is yet to single-delete.
    pub(crate) late_deletes: BTreeSet<RowId>,
    /// Rows whose single delete is safe only through the hook.
    pub(crate) need_hook: BTreeSet<RowId>,
    /// Rows that the program must not put again, since a single delete would then have no defined result.
    pub(crate) retired: BTreeSet<RowId>,
    /// Rows whose last writes RocksDB may lose when the program stops.
    at_risk: BTreeSet<RowId>,
    /// Whether a write has skipped the WAL since the last flush.
    pub(crate) has_unlogged_writes: bool,
}

impl<'a> Model<'a> {
    pub(crate) fn new(setup: &'a Setup) -> Self {
        Self {
            setup,
            rows: Rows::new(),
            late_deletes: BTreeSet::new(),
            need_hook: BTreeSet::new(),
            retired: BTreeSet::new(),
            at_risk: BTreeSet::new(),
            has_unlogged_writes: false,
        }
    }

    pub(crate) fn apply(&mut self, write: &Write) {
        if write.route == Route::RolledBack {
            return;
        }
        self.has_unlogged_writes |= write.route == Route::Unlogged;
        for (id, change) in &write.changes {
            let touched = self.change(id, change);
            if write.route == Route::Unlogged || self.can_lose_logged_writes() {
                self.at_risk.extend(touched);
            }
        }
    }

    /// Applies a write that a kill may have cut off.
    pub(crate) fn apply_unacknowledged(&mut self, write: &Write) {
        for (id, change) in &write.changes {
            let touched = self.change(id, change);
            self.at_risk.extend(touched);
        }
    }

    pub(crate) fn repaired(&mut self, target: Rows, way: Way) {
        for id in rows::differing(&self.rows, &target) {
            eprintln!("  repaired {id:?}");
            if id.1.starts_with(SINGLE) {
                let is_safe = self.allows_single_delete_after_repair(id.0, way);
                if !is_safe {
                    self.need_hook.insert(id.clone());
                }
                self.late_deletes.insert(id.clone());
                self.retired.insert(id.clone());
            }
            if way == Way::Hook && self.can_lose_logged_writes() {
                self.at_risk.insert(id);
            }
        }
        self.rows = target;
    }

    pub(crate) fn flushed(&mut self) {
        self.at_risk.clear();
        self.has_unlogged_writes = false;
    }

    /// A clean stop writes out the WAL, and flushes what is not in it.
    pub(crate) fn closed(&mut self) {
        let may_lose = ["avoid_flush_during_shutdown", "best_efforts_recovery"];
        if !may_lose.iter().any(|name| self.setup.has(name)) {
            self.flushed();
        }
    }

    /// Whether only RocksDB can tell which rows the stopped database has.
    pub(crate) fn is_in_doubt(&self) -> bool {
        !self.at_risk.is_empty() || self.setup.drops_rows()
    }

    /// Checks what plain RocksDB reads in the stopped database, and adopts what it has lost.
    pub(crate) fn settle_stopped(&mut self, found: Rows) {
        for id in std::mem::take(&mut self.at_risk) {
            match found.get(&id) {
                Some(value) => self.rows.insert(id, value.clone()),
                None => self.rows.remove(&id),
            };
        }
        self.settle(found);
    }

    /// Checks what the program reads, and forgets the rows that its compactions may drop and have dropped.
    pub(crate) fn settle(&mut self, found: Rows) {
        let mut wrong = rows::differing(&found, &self.rows);
        wrong.retain(|id| found.contains_key(id) || !self.may_be_dropped(id));
        let how = rows::describe(&wrong, &found, &self.rows);
        assert!(wrong.is_empty(), "the program reads wrong rows:{how}");
        self.rows = found;
    }

    pub(crate) fn may_be_dropped(&self, id: &RowId) -> bool {
        let family = &self.setup.families[id.0];
        let is_empty = self.rows.get(id).is_some_and(Vec::is_empty);
        family.drops_old_files() || (family.drops_empty_values() && is_empty)
    }

    /// The limits are those of docs/repair.md.
    fn allows_single_delete_after_repair(&self, family: usize, way: Way) -> bool {
        let family = &self.setup.families[family];
        let can_erase = way == Way::Repair
            || (self.setup.kind == Kind::Plain && !family.has("memtable_factory"));
        can_erase && !family.is_reversed() && !family.drops_empty_values()
    }

    fn can_lose_logged_writes(&self) -> bool {
        self.setup.has("manual_wal_flush") || self.setup.has("best_efforts_recovery")
    }

    /// Gives the rows that the change touches.
    fn change(&mut self, id: &RowId, change: &Change) -> Vec<RowId> {
        let family = &self.setup.families[id.0];
        match change {
            Change::Put(value) => {
                self.rows.insert(id.clone(), value.clone());
            }
            Change::Merge(operand) => {
                let value = match self.rows.get(id) {
                    Some(old) => merge(family, old, operand),
                    None => operand.clone(),
                };
                self.rows.insert(id.clone(), value);
            }
            Change::Delete | Change::SingleDelete => {
                self.rows.remove(id);
                self.late_deletes.remove(id);
            }
            Change::DeleteUntil(end) => {
                let covers = |key: &String| match family.is_reversed() {
                    true => end < key && *key <= id.1,
                    false => id.1 <= *key && key < end,
                };
                let covered = self
                    .rows
                    .extract_if(.., |row, _| row.0 == id.0 && covers(&row.1));
                return covered.map(|(row, _)| row).collect();
            }
        }
        vec![id.clone()]
    }
}

fn merge(family: &Family, old: &[u8], operand: &[u8]) -> Vec<u8> {
    let number = |bytes: &[u8]| bytes.try_into().map_or(0, u64::from_le_bytes);
    let byte = |bytes: &[u8], at: usize| bytes.get(at).copied().unwrap_or(0);
    match family.get("merge_operator").unwrap() {
        "PutOperator" => operand.to_vec(),
        "MaxOperator" => old.max(operand).to_vec(),
        "StringAppendOperator" => [old, family.delimiter.as_bytes(), operand].concat(),
        "UInt64AddOperator" => number(old)
            .wrapping_add(number(operand))
            .to_le_bytes()
            .into(),
        "BytesXOR" => (0..old.len().max(operand.len()))
            .map(|at| byte(old, at) ^ byte(operand, at))
            .collect(),
        other => panic!("the model lacks the merge operator {other}"),
    }
}
