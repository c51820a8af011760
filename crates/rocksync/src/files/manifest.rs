//! Follows the MANIFEST, which lists a database's families and table files and every change to them.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};
use siphasher::sip128::{Hasher128, SipHasher13};

use super::log::LogReader;
use crate::batch::DEFAULT_FAMILY;
use crate::cursor::Cursor;

/// A hash of all live table files. Each file's part holds its unique id, so equal sets mean equal rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TableSet(u128);

/// What an edit did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// A family was created or dropped.
    Families,
    /// A memtable was flushed, or a new MANIFEST listed what there is. `oldest` is the lowest sequence number added.
    Listed { family: u32, oldest: u64 },
    /// A file came from outside, under this sequence number or under none (zero).
    Ingested { family: u32, sequence: u64 },
    /// Files went with nothing in their place, and may have taken rows with them.
    Removed { family: u32 },
}

impl Change {
    /// Whether it can change rows with no trace in the WAL.
    pub(crate) fn is_silent(self) -> bool {
        matches!(self, Self::Ingested { .. } | Self::Removed { .. })
    }
}

pub(crate) struct Manifest {
    db: PathBuf,
    reader: LogReader,
    /// The number in the file's name.
    pub(crate) number: u64,
    pub(crate) families: BTreeMap<u32, String>,
    pub(crate) tables: TableSet,
    /// How many silent changes this file has held so far.
    pub(crate) silent_changes: u64,
    /// The family and hash of each table, by file number.
    live: HashMap<u64, (u32, u128)>,
}

impl Manifest {
    /// Opens the current MANIFEST, with none of it read.
    pub(crate) fn open(db: &Path) -> io::Result<Self> {
        let mut attempts = 0..3;
        loop {
            let number = current_number(db)?;
            match LogReader::open(&db.join(format!("MANIFEST-{number:06}"))) {
                // It was replaced after CURRENT was read.
                Err(_) if attempts.next().is_some() => {}
                reader => {
                    return Ok(Self {
                        db: db.to_owned(),
                        reader: reader?,
                        number,
                        families: BTreeMap::from([(DEFAULT_FAMILY, "default".to_owned())]),
                        tables: TableSet::default(),
                        silent_changes: 0,
                        live: HashMap::new(),
                    });
                }
            }
        }
    }

    /// Opens the current MANIFEST and reads it to the end.
    pub(crate) fn read(db: &Path) -> io::Result<Self> {
        let mut manifest = Self::open(db)?;
        manifest.read_edits(|_, _| {})?;
        Ok(manifest)
    }

    /// What has changed since the last call, also across a change of file.
    pub(crate) fn poll(&mut self) -> io::Result<Vec<Change>> {
        let mut changes = Vec::new();
        // Asked first, so that a file which was replaced is read to its true end.
        let replaced = current_number(&self.db)? != self.number;
        self.read_edits(|_, made| changes.extend(made))?;
        if replaced {
            *self = Self::open(&self.db)?;
            changes.push(Change::Families);
            self.read_edits(|_, made| changes.extend(made))?;
        }
        Ok(changes)
    }

    /// Applies each edit not yet read, and shows `seen` the tables after it and what it did.
    pub(crate) fn read_edits(
        &mut self,
        mut seen: impl FnMut(TableSet, &[Change]),
    ) -> io::Result<()> {
        while let Some(record) = self.reader.next_record()? {
            let edit = Edit::parse(Cursor(&record))
                .ok_or_else(|| io::Error::other("its MANIFEST holds an unknown edit"))?;
            let changes = edit.changes();
            self.silent_changes +=
                changes.iter().filter(|change| change.is_silent()).count() as u64;
            self.apply(edit);
            seen(self.tables, &changes);
        }
        Ok(())
    }

    fn apply(&mut self, mut edit: Edit) {
        if let Some(name) = edit.created {
            self.families.insert(edit.family, name);
        }
        if edit.dropped {
            self.families.remove(&edit.family);
            let own = self
                .live
                .iter()
                .filter(|(_, (family, _))| *family == edit.family);
            edit.removed.extend(own.map(|(number, _)| *number));
        }
        for number in edit.removed {
            self.tables.0 ^= self.live.remove(&number).map_or(0, |(_, hash)| hash);
        }
        for table in edit.added {
            let hash = table.hash.wrapping_add(edit.family.into());
            self.tables.0 ^= hash
                ^ self
                    .live
                    .insert(table.number, (edit.family, hash))
                    .map_or(0, |(_, old)| old);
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

#[derive(Default)]
struct Edit {
    family: u32,
    created: Option<String>,
    dropped: bool,
    /// Flushes and listings say which WAL the family still needs; ingestions do not.
    names_a_log: bool,
    added: Vec<Table>,
    removed: Vec<u64>,
}

struct Table {
    number: u64,
    oldest: u64,
    hash: u128,
}

impl Edit {
    /// The tags are those of RocksDB's `VersionEdit`.
    fn parse(mut rest: Cursor<'_>) -> Option<Self> {
        const IGNORABLE: u32 = 1 << 13;
        let mut edit = Self::default();
        while !rest.is_empty() {
            match rest.varint32()? {
                2 => edit.names_a_log = rest.varint().map(|_| true)?,
                3 | 4 | 9 | 10 | 203 | 300 => rest.varint().map(drop)?,
                5 => rest.varint().and_then(|_level| rest.slice()).map(drop)?,
                6 => edit
                    .removed
                    .push(rest.varint().and_then(|_level| rest.varint())?),
                tag @ (7 | 100 | 102 | 103) => edit.added.push(Table::parse(tag, &mut rest)?),
                200 => edit.family = rest.varint32()?,
                201 => edit.created = Some(String::from_utf8_lossy(rest.slice()?).into_owned()),
                202 => edit.dropped = true,
                tag @ (400 | 401) => skip_blob_file(tag == 400, &mut rest)?,
                tag if tag == 1 || tag & IGNORABLE != 0 => rest.slice().map(drop)?,
                _ => return None,
            }
        }
        Some(edit)
    }

    fn changes(&self) -> Vec<Change> {
        let (family, added) = (self.family, self.added.iter());
        if self.created.is_some() || self.dropped {
            vec![Change::Families]
        } else if self.names_a_log {
            vec![Change::Listed {
                family,
                oldest: added.map(|table| table.oldest).min().unwrap_or(u64::MAX),
            }]
        } else if self.removed.is_empty() {
            added
                .map(|table| Change::Ingested {
                    family,
                    sequence: table.oldest,
                })
                .collect()
        } else if self.added.is_empty() {
            vec![Change::Removed { family }]
        } else {
            Vec::new()
        }
    }
}

impl Table {
    fn parse(tag: u32, rest: &mut Cursor<'_>) -> Option<Self> {
        use std::hash::Hasher;
        const END: u32 = 1;
        const UNIQUE_ID: u32 = 12;

        let _level = rest.varint()?;
        let number = rest.varint()?;
        if tag == 102 {
            let _path = rest.varint()?;
        }
        let size = rest.varint()?;
        let mut hasher = SipHasher13::new();
        hasher.write(rest.slice()?);
        hasher.write(rest.slice()?);
        let (oldest, newest) = if tag == 7 {
            (0, 0)
        } else {
            (rest.varint()?, rest.varint()?)
        };
        [number, size, oldest, newest]
            .iter()
            .for_each(|field| hasher.write(&field.to_le_bytes()));
        if tag == 103 {
            while let field = rest.varint32()?
                && field != END
            {
                let bytes = rest.slice()?;
                if field == UNIQUE_ID {
                    hasher.write(bytes);
                }
            }
        }
        Some(Self {
            number,
            oldest,
            hash: hasher.finish128().as_u128(),
        })
    }
}

fn skip_blob_file(is_addition: bool, rest: &mut Cursor<'_>) -> Option<()> {
    (0..3).try_for_each(|_| rest.varint().map(drop))?;
    if is_addition {
        (0..2).try_for_each(|_| rest.slice().map(drop))?;
    }
    while rest.varint32()? != 0 {
        rest.slice()?;
    }
    Some(())
}
