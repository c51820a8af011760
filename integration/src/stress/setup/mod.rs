//! One drawn configuration, and what follows from it.

mod combinations;
mod draw;
mod options;
mod table;

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rocksync::{Config, FamilyConfig, Layout, Partitions};

pub(crate) use self::table::Way;

/// Options by name.
type Settings = BTreeMap<&'static str, &'static str>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Plain,
    Ttl,
    Optimistic,
    Transactional,
}

#[derive(Clone)]
pub(crate) struct Family {
    pub(crate) name: &'static str,
    /// With those of its table files.
    settings: Settings,
    /// What `StringAppendOperator` puts between operands.
    pub(crate) delimiter: &'static str,
}

#[derive(Clone)]
pub(crate) struct Setup {
    pub(crate) seed: u64,
    pub(crate) root: PathBuf,
    pub(crate) kind: Kind,
    pub(crate) families: Vec<Family>,
    pub(crate) has_wal_dir: bool,
    pub(crate) has_huge_repair: bool,
    pub(crate) has_rocksync: bool,
    has_log_dir: bool,
    has_db_paths: bool,
    settings: Settings,
    table: Vec<table::Entry>,
}

impl Family {
    pub(crate) fn get(&self, name: &str) -> Option<&'static str> {
        self.settings.get(name).copied()
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.settings.contains_key(name)
    }

    /// Plain and cuckoo tables cannot hold the workload.
    pub(crate) fn takes_writes(&self) -> bool {
        !self.has("table_factory") && !self.has("disallow_memtable_writes")
    }

    pub(crate) fn is_reversed(&self) -> bool {
        self.has("comparator")
    }

    pub(crate) fn drops_empty_values(&self) -> bool {
        self.has("compaction_filter")
    }

    pub(crate) fn drops_old_files(&self) -> bool {
        self.get("compaction_style") == Some("kCompactionStyleFIFO")
            && (self.has("ttl") || self.has("compaction_options_fifo"))
    }
}

impl Setup {
    /// Whether the database, or any family, sets this option.
    pub(crate) fn has(&self, name: &str) -> bool {
        self.settings.contains_key(name) || self.families.iter().any(|family| family.has(name))
    }

    /// Only an info log tells them. A quiet one does not, and a kill can cut the only one short.
    pub(crate) fn may_lose_db_paths(&self) -> bool {
        let is = |name, value| self.settings.get(name) == Some(&value);
        let is_quiet = self.has("info_log_level") && !is("info_log_level", "DEBUG_LEVEL");
        self.has_db_paths && (is_quiet || is("keep_log_file_num", "1"))
    }

    /// Whether rows can go with no write.
    pub(crate) fn drops_rows(&self) -> bool {
        let drops = |family: &Family| family.drops_empty_values() || family.drops_old_files();
        self.families.iter().any(drops)
    }

    /// The drawn options that the table refuses for this way in.
    pub(crate) fn refused(&self, way: Way) -> Vec<&'static str> {
        let families = self.families.iter().map(|family| &family.settings);
        let drawn = families.chain([&self.settings]).flatten();
        drawn
            .filter(|(name, value)| {
                let mut entries = self.table.iter().filter(|entry| entry.name == **name);
                entries.any(|entry| entry.refuses(value, way))
            })
            .map(|(name, _)| *name)
            .collect()
    }

    /// Whether any way in may refuse the family of this name.
    pub(crate) fn may_refuse_family(&self, name: &str) -> bool {
        let mut families = self.families.iter();
        families.any(|family| family.name == name && self.may_refuse(&family.settings))
    }

    pub(crate) fn is_supported(&self) -> bool {
        let mut families = self.families.iter();
        !self.may_refuse(&self.settings)
            && !families.any(|family| self.may_refuse(&family.settings))
    }

    fn may_refuse(&self, settings: &Settings) -> bool {
        self.table.iter().any(|entry| {
            settings
                .get(entry.name)
                .is_some_and(|value| entry.ever_refuses(value))
        })
    }

    /// The same database under another root, where opening it drops no row.
    pub(crate) fn without_compactions(&self, root: &Path) -> Self {
        let mut copy = self.clone();
        copy.root = root.to_owned();
        for family in &mut copy.families {
            family.settings.insert("disable_auto_compactions", "true");
        }
        copy
    }

    /// Holds every file of the program, and none of rocksync's.
    pub(crate) fn program_dir(&self) -> PathBuf {
        self.root.join("program")
    }

    pub(crate) fn db_dir(&self) -> PathBuf {
        self.program_dir().join("db")
    }

    pub(crate) fn wal_dir(&self) -> PathBuf {
        self.program_dir().join("wal")
    }

    /// The ways in share one state, so that each finds what another left. Following runs beside them.
    pub(crate) fn config(&self, way: Way) -> Config {
        let state = match way {
            Way::Follow => "followed-state",
            _ => "state",
        };
        let mut family = small_family();
        if self.has_split_keys() {
            family = family.partitions(Partitions::split_at(SPLIT_KEYS).shards(2));
        }
        (small_config().other_families(family)).state_dir(self.root.join(state))
    }

    pub(crate) fn has_split_keys(&self) -> bool {
        self.seed % 2 == 1
    }
}

pub(crate) const SPLIT_KEYS: [&str; 4] = ["k03", "k07\0", "l", "s02"];

fn small_family() -> FamilyConfig {
    FamilyConfig::default().layout(Layout::default().shards(4).shard_capacity(8))
}

pub(crate) fn small_config() -> Config {
    Config::default()
        .other_families(small_family())
        .ready_timeout(Duration::from_secs(120))
}

impl fmt::Display for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let extras = [
            (self.has_wal_dir, ", wal_dir"),
            (self.has_log_dir, ", db_log_dir"),
            (self.has_db_paths, ", db_paths"),
            (self.has_huge_repair, ", a huge repair"),
        ];
        write!(f, "seed {}: {:?}", self.seed, self.kind)?;
        for (_, extra) in extras.iter().filter(|(is_drawn, _)| *is_drawn) {
            f.write_str(extra)?;
        }
        write!(f, "\ndatabase: {}", self.database_text())?;
        for family in &self.families {
            let text = self.family_text(family);
            write!(f, "\nfamily {:?}: {}", family.name, text.escape_debug())?;
        }
        Ok(())
    }
}
