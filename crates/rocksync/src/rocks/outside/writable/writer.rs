//! Decides which file each repair goes into.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::{fs, io};

use super::catalog::Catalog;
use super::logged_keys::LoggedKeys;
use super::repair_log::RepairLog;
use super::spill::{self, Batch, Ceilings, Movable, Spill};
use crate::OpenError;
use crate::rocks::batch::{Effect, Record};
use crate::rocks::database::RowWrite;
use crate::rocks::files::{self, Edit, Manifest, OptionsFile, Owner, Survey, Table};
use crate::rocks::options::{Order, Refusal};
use crate::rocks::plan::Plan;

/// Whoever opens the database holds its WAL in memory, so at this much its rows move to table files.
const SPILL_BYTES: u64 = 32 << 20;
/// The most that the log may hold, where rows cannot move.
const MAX_LOG_BYTES: u64 = 512 << 20;
/// What a row costs in memory, beyond its key and value.
const ROW_OVERHEAD: usize = 64;

pub(super) struct Writer {
    catalog: Catalog,
    state_dir: PathBuf,
    options: OptionsFile,
    survey: Survey,
    sequence: u64,
    /// `None` until the first write.
    log: Option<RepairLog>,
    movable: Movable,
    /// What the log's rows cost that can move to table files, and are in no spill yet.
    movable_bytes: u64,
    spill: Option<Spill>,
    /// Whether the last spill failed.
    is_failing: bool,
    /// Of all the rows that the log has held.
    ceilings: Ceilings,
    /// The families made here, and whether their order is known.
    created: BTreeMap<u32, bool>,
}

impl Writer {
    pub(super) fn new(
        plan: &Plan,
        owner: Owner,
        manifest: Manifest,
        survey: Survey,
        sequence: u64,
    ) -> Result<Self, OpenError> {
        let path = &plan.site.path;
        let has_batches = survey.logs.iter().any(|log| log.start.is_some());
        if has_batches
            && survey.replay.next.is_none()
            && survey.logs.iter().any(|log| !log.is_clean)
        {
            let refusal = Refusal {
                setting: "allow_2pc",
                reason: "its WAL is torn just after a two-phase commit; open it once with its own program".into(),
            };
            return Err(refusal.at(path));
        }
        Ok(Self {
            catalog: Catalog::new(Arc::clone(&plan.site), owner, manifest)
                .map_err(OpenError::io(path))?,
            state_dir: plan.state_dir.clone(),
            options: plan.site.options.clone(),
            survey,
            sequence,
            log: None,
            movable: Movable::default(),
            movable_bytes: 0,
            spill: None,
            is_failing: false,
            ceilings: Ceilings::default(),
            created: BTreeMap::new(),
        })
    }

    pub(super) fn sequence(&self) -> u64 {
        self.sequence
    }

    pub(super) fn has_created(&self, family: u32) -> bool {
        self.created.contains_key(&family)
    }

    pub(super) fn sync(&mut self) -> io::Result<()> {
        self.log.as_mut().map_or(Ok(()), |log| log.writer.sync())
    }

    /// Syncs, after it has finished the spill under way if it `may_write`.
    pub(super) fn settle(&mut self, may_write: bool) -> io::Result<()> {
        if may_write && let Err(error) = self.finish_spill() {
            tracing::warn!(%error, "repairs stay in the WAL, since moving them to table files failed");
        }
        self.sync()
    }

    pub(super) fn write(&mut self, family: u32, rows: &[RowWrite<'_>]) -> io::Result<()> {
        let count: u32 = rows.iter().map(RowWrite::sequences).sum();
        if count == 0 {
            return Ok(());
        }
        self.log()?;
        if self.movable_bytes >= SPILL_BYTES || self.spill.as_ref().is_some_and(Spill::is_made) {
            self.finish_spill()?;
        }
        if self.movable_bytes >= SPILL_BYTES {
            self.start_spill()?;
        }
        // Until a spill is finished, a crash can leave its rows both in a table and in the log. A later
        // single delete would then cancel only the log's. And the log must not grow while spills fail.
        let meets = |spill: &Spill| {
            rows.iter()
                .any(|row| spill.batch.ceilings.reach(family, row.key))
        };
        if self.is_failing || self.spill.as_ref().is_some_and(meets) {
            self.finish_spill()?;
        }
        if let Some(last) = rows.iter().map(|row| row.key).max() {
            self.ceilings.raise(family, last);
        }
        let batch = RowWrite::batch(self.sequence + 1, family, rows);
        let log = &mut self.log()?.writer;
        if log.len() + batch.len() as u64 > MAX_LOG_BYTES {
            return Err(io::Error::other(
                "512 MiB of repairs are waiting in the WAL; open the database once with its own program, and repair it again",
            ));
        }
        log.push(&batch)?;
        log.flush()?;
        self.sequence += u64::from(count);
        let movable = rows
            .iter()
            .filter(|row| self.movable.holds(family, row.key));
        self.movable_bytes += movable.map(|row| cost(row.key, row.value)).sum::<u64>();
        Ok(())
    }

    /// The options go first, so that a crash leaves no family that the OPTIONS file lacks.
    pub(super) fn create_family(
        &mut self,
        name: &str,
        model: Option<&OptionsFile>,
    ) -> io::Result<()> {
        if self.catalog.manifest.family_names().any(|own| own == name) {
            return Ok(());
        }
        let log_number = self.log()?.number;
        let model = model.and_then(|file| file.families.get(name));
        if !self.options.families.contains_key(name) {
            let taken = ["comparator", "merge_operator", "num_levels"];
            let text = self
                .options
                .with_family(name, model.map(|model| &model.family), &taken);
            let file = format!("OPTIONS-{:06}", self.catalog.new_number());
            self.catalog.install(&file, &text[..])?;
            self.options = OptionsFile::parse(self.catalog.site.path.join(file), text)?;
        }
        let id = u32::try_from(self.catalog.manifest.last_family + 1).map_err(io::Error::other)?;
        // With no comparator named here, the program can open the family under any.
        self.catalog.commit(Edit {
            family: id,
            created: Some(name.into()),
            log_number: Some(log_number),
            last_family: Some(id.into()),
            ..Edit::default()
        })?;
        self.created.insert(id, model.is_some());
        self.find_movable_families();
        Ok(())
    }

    fn log(&mut self) -> io::Result<&mut RepairLog> {
        let log = match self.log.take() {
            Some(log) => log,
            None => self.start_log()?,
        };
        Ok(self.log.insert(log))
    }

    /// Takes over the log of the last repair if the program has not run since, or else starts one.
    fn start_log(&mut self) -> io::Result<RepairLog> {
        self.restore_saved_options()?;
        self.find_movable_families();
        let owner = self.catalog.owner.clone();
        // If it has run, and a backup left out its empty log, a family that it flushed would skip ours.
        let families = &self.catalog.manifest.families;
        let is_replayed = |number| families.values().all(|family| family.log_number <= number);
        let (own, others) = match self.survey.logs.split_last() {
            Some((last, others))
                if is_replayed(last.number) && RepairLog::is_one(&last.path, last.number)? =>
            {
                (Some(last), others)
            }
            _ => (None, &self.survey.logs[..]),
        };
        let mut logged_keys = LoggedKeys::default();
        for log in others {
            logged_keys.add_log(&log.path, log.number)?;
        }
        self.movable.logged_keys = Arc::new(logged_keys);
        if let Some(own) = own {
            let mut movable_bytes = 0;
            let log =
                RepairLog::rewrite(&owner, own.path.clone(), own.number, u64::MAX, |record| {
                    if self.movable.holds(record.family, record.key) {
                        movable_bytes += cost_of(record);
                        self.ceilings.raise(record.family, record.key);
                    }
                    true
                });
            self.movable_bytes = movable_bytes;
            return log;
        }

        let is_torn = others.iter().any(|log| !log.is_clean);
        let expected = self.survey.replay.next.filter(|_| is_torn);
        // Recovery cannot go on past a torn log that no batch came before. Such a log holds no row.
        if others.iter().all(|log| log.start.is_none()) {
            for log in others.iter().filter(|log| !log.is_clean) {
                owner.create(log.path.clone())?.install()?;
            }
        }
        let number = self.catalog.new_number();
        let path = files::log_path(&self.catalog.site.wal.0, number);
        RepairLog::create(&owner, path, number, expected.unwrap_or(self.sequence + 1))
    }

    /// Release 0.1 let RocksDB write its own OPTIONS file, and kept the program's text here meanwhile.
    fn restore_saved_options(&mut self) -> io::Result<()> {
        let saved = self.state_dir.join("rocksync-saved-options");
        let Some(text) = files::unless_gone(fs::read(&saved))? else {
            return Ok(());
        };
        // If the newest file is of the program's own release, the program has run since.
        if let Ok(own) = OptionsFile::parse(self.options.path.clone(), text)
            && own.release() != self.options.release()
            && own.families.keys().eq(self.options.families.keys())
        {
            let name = own.path.file_name().unwrap_or_default().to_string_lossy();
            self.catalog.install(&name, &own.text[..])?;
            self.options = own;
        }
        fs::remove_file(saved)
    }

    /// A table file needs the family's order, and a directory where its program will look.
    fn find_movable_families(&mut self) {
        let Catalog { manifest, site, .. } = &self.catalog;
        let families = manifest.families.iter().filter(|(id, listed)| {
            site.takes_tables && (listed.has_comparator || self.created.get(id) == Some(&true))
        });
        let ordered = families.filter_map(|(id, listed)| {
            let order = Order::of(&self.options.families.get(&listed.name)?.family);
            (order != Order::Unknown).then(|| (*id, (listed.name.clone(), order)))
        });
        self.movable.families = ordered.collect();
    }

    fn start_spill(&mut self) -> io::Result<()> {
        let Some(log) = &self.log else {
            return Ok(());
        };
        let batch = Batch {
            log_file: Arc::clone(&log.file),
            log_path: log.path().to_owned(),
            log_number: log.number,
            log_len: log.writer.len(),
            movable: self.movable.clone(),
            ceilings: self.ceilings.clone(),
            options: self.options.clone(),
            last_sequence: self.sequence + spill::SEQUENCES,
            scratch: self.state_dir.join("rocksync-tables"),
        };
        self.spill = Some(Spill::start(batch, self.movable_bytes)?);
        self.sequence += spill::SEQUENCES;
        self.movable_bytes = 0;
        Ok(())
    }

    /// Moves a spill's rows from the log to its table files. A crash in between leaves them in both.
    fn finish_spill(&mut self) -> io::Result<()> {
        let Some(mut spill) = self.spill.take() else {
            return Ok(());
        };
        // After a failure, the next spill takes them.
        self.movable_bytes += spill.cost;
        self.is_failing = true;
        for (family, tables) in spill.wait()? {
            self.add_tables(family, tables, spill.batch.last_sequence)?;
        }
        let batch = &spill.batch;
        self.log = Some(RepairLog::rewrite(
            &self.catalog.owner,
            batch.log_path.clone(),
            batch.log_number,
            batch.log_len,
            |record| !batch.movable.holds(record.family, record.key),
        )?);
        self.movable_bytes -= spill.cost;
        self.is_failing = false;
        Ok(())
    }

    fn add_tables(
        &mut self,
        family: u32,
        tables: Vec<(Table, PathBuf)>,
        last_sequence: u64,
    ) -> io::Result<()> {
        let listed = self.catalog.manifest.families.get(&family);
        let sections = (listed.filter(|listed| !listed.has_comparator))
            .and_then(|listed| self.options.families.get(&listed.name));
        let mut edit = Edit {
            family,
            comparator: sections.and_then(|sections| sections.family.bytes("comparator")),
            last_sequence: Some(last_sequence),
            ..Edit::default()
        };
        for (mut table, file) in tables {
            self.catalog.take_table(&mut table, &file)?;
            edit.added.push(table);
        }
        self.catalog.commit(edit)
    }
}

fn cost(key: &[u8], value: Option<&[u8]>) -> u64 {
    (key.len() + value.map_or(0, <[u8]>::len) + ROW_OVERHEAD) as u64
}

fn cost_of(record: Record<'_>) -> u64 {
    match record.effect {
        Effect::Put(value) => cost(record.key, Some(value)),
        _ => cost(record.key, None),
    }
}
