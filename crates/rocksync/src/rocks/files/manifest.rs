//! Follows the MANIFEST, which lists a database's families and table files and every change to them.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};

use super::{Edit, KeySpan, LogReader};
use crate::rocks::batch::DEFAULT_FAMILY;

/// A hash of all live table files. Each file's part holds its unique id, so equal sets mean equal rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TableSet(u128);

/// A table's part in a hash of the numbers of a family's tables.
fn number_hash(number: u64) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(number)
}

/// What an edit did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// A family was created or dropped.
    Families,
    /// A memtable was flushed, or a new MANIFEST listed what there is. `oldest` is the lowest sequence number added.
    Listed { family: u32, oldest: u64 },
    /// Files were rewritten, which changes no row unless there is a compaction filter.
    Compacted { family: u32 },
    /// A file came from outside, under this sequence number or under none (zero).
    Ingested {
        family: u32,
        sequence: u64,
        table: u64,
        span: Option<KeySpan>,
    },
    /// Files went with nothing in their place, and may have taken rows with them. `table` is one of them.
    Removed {
        family: u32,
        table: u64,
        span: Option<KeySpan>,
    },
    /// A whole MANIFEST came and went unread.
    Missed,
}

impl Change {
    /// Whether it can change rows with no trace in the WAL.
    pub(crate) fn is_silent(&self) -> bool {
        matches!(self, Self::Ingested { .. } | Self::Removed { .. })
    }

    fn of(edit: &Edit, live: &HashMap<u64, LiveTable>) -> Vec<Self> {
        let family = edit.family;
        if edit.created.is_some() || edit.dropped {
            return vec![Self::Families];
        }
        if edit.log_number.is_some() {
            let oldest = edit.added.iter().map(|table| table.oldest).min();
            let oldest = oldest.unwrap_or(u64::MAX);
            return vec![Self::Listed { family, oldest }];
        }
        match (edit.removed.first(), &edit.added[..]) {
            (None, added) => (added.iter())
                .map(|table| Self::Ingested {
                    family,
                    sequence: table.oldest,
                    table: table.number,
                    span: table.span(),
                })
                .collect(),
            (Some(&table), []) => {
                let spans = (edit.removed.iter()).map(|number| live.get(number)?.span.clone());
                let span = spans.reduce(|a, b| Some(a?.joined(b?))).flatten();
                vec![Self::Removed {
                    family,
                    table,
                    span,
                }]
            }
            _ => vec![Self::Compacted { family }],
        }
    }
}

#[derive(Default)]
pub(crate) struct ListedFamily {
    /// With U+FFFD for bytes that are not UTF-8.
    pub(crate) name: String,
    /// Whether `name` is exact, as it must be for the `rocksdb` crate to open the family.
    pub(crate) is_text: bool,
    /// Whether RocksDB holds the family to a comparator.
    pub(crate) has_comparator: bool,
    /// Logs below this number hold none of its unflushed rows.
    pub(crate) log_number: u64,
    /// A hash of the numbers of its tables.
    numbers: u64,
    /// What `numbers` was before each edit of the last poll.
    passed: Vec<u64>,
}

impl ListedFamily {
    /// Whether these were its tables at any point of the last poll.
    pub(crate) fn has_just_had(&self, tables: impl Iterator<Item = u64>) -> bool {
        let numbers = tables.fold(0, |hash, number| hash ^ number_hash(number));
        numbers == self.numbers || self.passed.contains(&numbers)
    }
}

pub(crate) struct LiveTable {
    pub(crate) family: u32,
    pub(crate) size: u64,
    pub(crate) path: u64,
    pub(crate) epoch: Option<u64>,
    pub(crate) blob_file: Option<u64>,
    pub(crate) ends_in_wide_columns: bool,
    span: Option<KeySpan>,
    hash: u128,
}

pub(crate) struct Manifest {
    db: PathBuf,
    reader: LogReader,
    /// The number in the file's name.
    pub(crate) number: u64,
    /// Where the last edit that counts ends.
    pub(crate) len: u64,
    pub(crate) families: BTreeMap<u32, ListedFamily>,
    /// By file number.
    pub(crate) live: HashMap<u64, LiveTable>,
    pub(crate) tables: TableSet,
    /// How many silent changes this file has held so far.
    pub(crate) silent_changes: u64,
    pub(crate) next_file: u64,
    /// The sequence number at which the database opens if its logs are empty.
    pub(crate) last_sequence: u64,
    pub(crate) last_family: u64,
    oldest_log: u64,
    /// The edits of an atomic flush that is not yet whole.
    group: Vec<Edit>,
}

impl Manifest {
    /// Opens the current MANIFEST, with none of it read.
    pub(crate) fn open(db: &Path) -> io::Result<Self> {
        let mut attempts = 0..3;
        let (number, reader) = loop {
            let number = current_number(db)?;
            let path = db.join(Self::name(number));
            match LogReader::open(&path, number) {
                Ok(reader) => break (number, reader),
                // It was replaced after CURRENT was read.
                Err(_) if attempts.next().is_some() => {}
                Err(error) => {
                    let cause = format!("{}: {error}", path.display());
                    return Err(io::Error::new(error.kind(), cause));
                }
            }
        };
        Ok(Self::unread(db, number, reader))
    }

    /// Reads one in `dir` to the end, whether it is current or not.
    pub(crate) fn read_numbered(dir: &Path, number: u64) -> io::Result<Self> {
        let reader = LogReader::open(&dir.join(Self::name(number)), number)?;
        let mut manifest = Self::unread(dir, number, reader);
        manifest.read_edits(|_, _| {})?;
        Ok(manifest)
    }

    fn unread(db: &Path, number: u64, reader: LogReader) -> Self {
        let default = ListedFamily {
            name: "default".into(),
            is_text: true,
            ..ListedFamily::default()
        };
        Self {
            db: db.to_owned(),
            reader,
            number,
            len: 0,
            families: BTreeMap::from([(DEFAULT_FAMILY, default)]),
            live: HashMap::new(),
            tables: TableSet::default(),
            silent_changes: 0,
            next_file: 0,
            last_sequence: 0,
            last_family: 0,
            oldest_log: 0,
            group: Vec::new(),
        }
    }

    /// Opens the current MANIFEST and reads it to the end.
    pub(crate) fn read(db: &Path) -> io::Result<Self> {
        let mut manifest = Self::open(db)?;
        manifest.read_edits(|_, _| {})?;
        Ok(manifest)
    }

    pub(crate) fn name(number: u64) -> String {
        format!("MANIFEST-{number:06}")
    }

    pub(crate) fn path(&self) -> &Path {
        self.reader.path()
    }

    /// Whether another file has taken its name, as another database's can.
    pub(crate) fn is_replaced(&self) -> bool {
        self.reader.is_replaced()
    }

    pub(crate) fn is_torn(&mut self) -> io::Result<bool> {
        self.reader.is_at_clean_end().map(|is_clean| !is_clean)
    }

    pub(crate) fn family_names(&self) -> impl Iterator<Item = &String> {
        self.families.values().map(|family| &family.name)
    }

    /// Recovery skips the logs below this number. A prepared transaction can keep a flushed log alive.
    pub(crate) fn oldest_live_log(&self, allows_two_phase: bool) -> u64 {
        let unflushed = self.families.values().map(|family| family.log_number);
        match unflushed.min() {
            Some(unflushed) if !allows_two_phase => unflushed.max(self.oldest_log),
            _ => self.oldest_log,
        }
    }

    /// What has changed since the last call, also across a change of file.
    pub(crate) fn poll(&mut self) -> io::Result<Vec<Change>> {
        let mut changes = Vec::new();
        (self.families.values_mut()).for_each(|family| family.passed.clear());
        // Asked first, so that a file which was replaced is read to its true end.
        let replaced = current_number(&self.db)? != self.number;
        self.read_edits(|_, made| changes.extend_from_slice(made))?;
        if replaced {
            let left = self.tables;
            let mut continues = false;
            *self = Self::open(&self.db)?;
            changes.push(Change::Families);
            self.read_edits(|now, made| {
                continues |= now.tables == left;
                changes.extend_from_slice(made);
            })?;
            changes.extend((!continues).then_some(Change::Missed));
        }
        Ok(changes)
    }

    /// Applies each edit not yet read, and shows `seen` the state after it and what it did.
    pub(crate) fn read_edits(&mut self, mut seen: impl FnMut(&Self, &[Change])) -> io::Result<()> {
        while let Some(record) = self.reader.next_record()? {
            let edit = Edit::parse(&record)
                .ok_or_else(|| super::damaged(self.path(), "holds an edit of an unknown kind"))?;
            let is_whole = edit.group_left == 0;
            self.group.push(edit);
            if !is_whole {
                continue;
            }
            self.len = self.reader.offset();
            for edit in std::mem::take(&mut self.group) {
                let changes = Change::of(&edit, &self.live);
                let silent = changes.iter().filter(|change| change.is_silent());
                self.silent_changes += silent.count() as u64;
                self.apply(edit);
                seen(self, &changes);
            }
        }
        Ok(())
    }

    fn apply(&mut self, mut edit: Edit) {
        let raise = |number: &mut u64, to: Option<u64>| *number = to.unwrap_or(0).max(*number);
        raise(&mut self.next_file, edit.next_file);
        raise(&mut self.last_sequence, edit.last_sequence);
        raise(&mut self.oldest_log, edit.oldest_log);
        raise(&mut self.last_family, edit.last_family);
        raise(&mut self.last_family, Some(edit.family.into()));
        if let Some(name) = &edit.created {
            let family = ListedFamily {
                name: String::from_utf8_lossy(name).into_owned(),
                is_text: str::from_utf8(name).is_ok() && !name.contains(&0),
                ..ListedFamily::default()
            };
            self.families.insert(edit.family, family);
        }
        if let Some(family) = self.families.get_mut(&edit.family) {
            raise(&mut family.log_number, edit.log_number);
            family.has_comparator |= edit.comparator.is_some();
            family.passed.push(family.numbers);
            let removed = (edit.removed.iter()).filter(|number| self.live.contains_key(number));
            let added = (edit.added.iter().map(|table| &table.number))
                .filter(|number| !self.live.contains_key(number) || edit.removed.contains(number));
            for number in removed.chain(added) {
                family.numbers ^= number_hash(*number);
            }
        }
        if edit.dropped {
            self.families.remove(&edit.family);
            let own = (self.live.iter()).filter(|(_, table)| table.family == edit.family);
            edit.removed.extend(own.map(|(number, _)| *number));
        }
        for number in edit.removed {
            self.tables.0 ^= self.live.remove(&number).map_or(0, |table| table.hash);
        }
        for table in edit.added {
            let live = LiveTable {
                family: edit.family,
                size: table.size,
                path: table.path,
                epoch: table.epoch,
                blob_file: table.blob_file(),
                ends_in_wide_columns: table.ends_in_wide_columns(),
                span: table.span(),
                hash: table.hash().wrapping_add(edit.family.into()),
            };
            self.tables.0 ^= live.hash;
            self.tables.0 ^= (self.live.insert(table.number, live)).map_or(0, |old| old.hash);
        }
    }
}

fn current_number(db: &Path) -> io::Result<u64> {
    let path = db.join("CURRENT");
    let named = if fs::metadata(&path)?.len() < 64 {
        fs::read_to_string(path).ok()
    } else {
        None
    };
    named
        .and_then(|name| name.trim_end().strip_prefix("MANIFEST-")?.parse().ok())
        .ok_or_else(|| io::Error::other("its file CURRENT names no MANIFEST"))
}
