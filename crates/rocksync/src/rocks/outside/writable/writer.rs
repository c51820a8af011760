//! Decides which file each repair goes into.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::{fs, io};

use super::catalog::Catalog;
use super::logged_keys::LoggedKeys;
use super::repair_log::RepairLog;
use super::tables::{self, Rows};
use crate::OpenError;
use crate::rocks::batch::{Effect, Record};
use crate::rocks::database::{FamilyRef, RowWrite};
use crate::rocks::files::{self, Edit, Manifest, OptionsFile, Owner, Survey};
use crate::rocks::options::{self, Order, Refusal};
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
    logged_keys: LoggedKeys,
    /// The families whose rows can move to table files, with their orders.
    movable: BTreeMap<u32, Order>,
    /// What the log's rows that can move to table files cost.
    movable_bytes: u64,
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
            logged_keys: LoggedKeys::default(),
            movable: BTreeMap::new(),
            movable_bytes: 0,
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

    pub(super) fn write(&mut self, family: u32, rows: &[RowWrite<'_>]) -> io::Result<()> {
        let count: u32 = rows.iter().map(RowWrite::sequences).sum();
        if count == 0 {
            return Ok(());
        }
        self.log()?;
        if self.movable_bytes >= SPILL_BYTES {
            self.spill()?;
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
        let movable = rows.iter().filter(|row| self.can_move(family, row.key));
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
        for log in others {
            self.logged_keys.add_log(&log.path, log.number)?;
        }
        if let Some(own) = own {
            let mut movable_bytes = 0;
            let log = RepairLog::rewrite(&owner, own.path.clone(), own.number, |record| {
                if self.can_move(record.family, record.key) {
                    movable_bytes += cost_of(record);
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
            (order != Order::Unknown).then_some((*id, order))
        });
        self.movable = ordered.collect();
    }

    fn can_move(&self, family: u32, key: &[u8]) -> bool {
        (self.movable.get(&family))
            .is_some_and(|order| !self.logged_keys.holds(family, key, *order))
    }

    /// Moves rows from the log to table files. A crash in between leaves them in both.
    fn spill(&mut self) -> io::Result<()> {
        let Some(log) = &self.log else {
            return Ok(());
        };
        let mut families: BTreeMap<u32, Rows> = BTreeMap::new();
        log.each_record(|record| {
            if self.can_move(record.family, record.key) {
                families.entry(record.family).or_default().add(record);
            }
        })?;
        let (path, number) = (log.path().to_owned(), log.number);
        // A power cut must not leave the tables without the rows that stay.
        self.sync()?;
        let scratch = self.state_dir.join("rocksync-tables");
        let added = families
            .into_iter()
            .try_for_each(|(id, rows)| self.add_tables(id, &rows, &scratch));
        added.and(files::unless_gone(fs::remove_dir_all(scratch)))?;
        let stays = |record: Record<'_>| !self.can_move(record.family, record.key);
        self.log = Some(RepairLog::rewrite(
            &self.catalog.owner,
            path,
            number,
            stays,
        )?);
        self.movable_bytes = 0;
        Ok(())
    }

    fn add_tables(
        &mut self,
        family: u32,
        rows: &Rows,
        scratch: &std::path::Path,
    ) -> io::Result<()> {
        let Some(listed) = self.catalog.manifest.families.get(&family) else {
            return Ok(());
        };
        let options =
            options::for_new_tables(&self.options, &listed.name).map_err(io::Error::other)?;
        let named = FamilyRef {
            id: family,
            name: listed.name.clone(),
        };
        let sections = self
            .options
            .families
            .get(&listed.name)
            .filter(|_| !listed.has_comparator);
        let mut edit = Edit {
            family,
            comparator: sections.and_then(|sections| sections.family.bytes("comparator")),
            ..Edit::default()
        };
        let mut sequence = self.sequence;
        for layer in rows.layers().iter().filter(|layer| !layer.is_empty()) {
            sequence += 1;
            let (mut table, file) = tables::make(scratch, &options, &named, layer, sequence)?;
            self.catalog.take_table(&mut table, &file)?;
            edit.added.push(table);
        }
        edit.last_sequence = Some(sequence);
        // Raised first, since a commit that fails may still have been written.
        self.sequence = sequence;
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
