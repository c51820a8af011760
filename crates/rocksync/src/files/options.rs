//! The newest OPTIONS file: the only record of how a database's program opens it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::OpenError;

const MAX_LEN: u64 = 256 << 20;

/// The merge operators that RocksDB itself can make from a name.
const BUILT_IN_MERGE_OPERATORS: [&str; 7] = [
    "BytesXOR",
    "MaxOperator",
    "MergeSortOperator",
    "PutOperator",
    "StringAppendOperator",
    "StringAppendTESTOperator",
    "UInt64AddOperator",
];
const BUILT_IN_COMPARATORS: [&str; 2] = [
    "leveldb.BytewiseComparator",
    "rocksdb.ReverseBytewiseComparator",
];

const COMPACTION_FILTERS: [&str; 2] = ["compaction_filter", "compaction_filter_factory"];

const DEFAULT_SECTION_END: &str = " \"default\"]";

type Section = BTreeMap<String, String>;

#[derive(Clone)]
pub(crate) struct OptionsFile {
    db: PathBuf,
    pub(crate) path: PathBuf,
    pub(crate) text: String,
    database: Section,
    default_table: Section,
    families: BTreeMap<String, Section>,
}

impl OptionsFile {
    pub(crate) fn newest(db: &Path) -> Result<Self, OpenError> {
        let mut attempts = 0..3;
        loop {
            match Self::read_newest(db) {
                // RocksDB removes old ones as it writes new ones.
                Err(error)
                    if error.kind() == io::ErrorKind::NotFound && attempts.next().is_some() => {}
                Err(error) => {
                    return Err(OpenError::NotADatabase {
                        path: db.to_owned(),
                        reason: error.to_string(),
                    });
                }
                Ok(options) => return Ok(options),
            }
        }
    }

    fn read_newest(db: &Path) -> io::Result<Self> {
        let (_, path) = super::numbered(db, "OPTIONS-", "")?
            .pop()
            .ok_or(io::Error::other("it has no OPTIONS file"))?;
        if fs::metadata(&path)?.len() > MAX_LEN {
            return Err(io::Error::other("its OPTIONS file is over 256 MiB"));
        }
        let text = String::from_utf8_lossy(&fs::read(&path)?).into_owned();
        Ok(Self::parse(db, path, text))
    }

    pub(crate) fn parse(db: &Path, path: PathBuf, text: String) -> Self {
        let (mut database, mut default_table, mut families) =
            (Section::new(), Section::new(), BTreeMap::new());
        let mut section = None;
        for line in text
            .lines()
            .map(str::trim)
            .filter(|line| !line.starts_with('#'))
        {
            if let Some(name) = line
                .strip_prefix("[CFOptions \"")
                .and_then(|rest| rest.strip_suffix("\"]"))
            {
                section = Some(families.entry(name.to_owned()).or_default());
            } else if line.starts_with("[TableOptions/") && line.ends_with(DEFAULT_SECTION_END) {
                section = Some(&mut default_table);
            } else if line.starts_with('[') {
                section = (line == "[DBOptions]").then_some(&mut database);
            } else if let (Some(section), Some((name, value))) =
                (&mut section, line.split_once('='))
            {
                section.insert(name.trim().to_owned(), value.trim().to_owned());
            }
        }
        Self {
            db: db.to_owned(),
            path,
            text,
            database,
            default_table,
            families,
        }
    }

    pub(crate) fn family_names(&self) -> impl Iterator<Item = &String> {
        self.families.keys()
    }

    /// The default family's options that decide who can read its files, in RocksDB's string form.
    pub(crate) fn default_file_format(&self) -> String {
        let list = |section: Option<&Section>, names: &[&str]| -> String {
            names
                .iter()
                .filter_map(|name| Some(format!("{name}={};", setting(section?, name)?)))
                .collect()
        };
        let family = list(
            self.families.get("default"),
            &["comparator", "compression", "bottommost_compression"],
        );
        let table = list(Some(&self.default_table), &["format_version", "checksum"]);
        format!("{family}block_based_table_factory={{{table}}}")
    }

    /// Adds a family with the default one's options.
    pub(crate) fn with_family(&self, name: &str) -> Self {
        let (mut text, mut is_default) = (self.text.clone(), false);
        for line in self.text.lines() {
            if line.trim_start().starts_with('[') {
                let kind = line.trim().strip_suffix(DEFAULT_SECTION_END);
                is_default = kind.is_some();
                text.extend(kind.map(|kind| format!("\n{kind} \"{name}\"]\n")));
            } else if is_default {
                text.extend([line, "\n"]);
            }
        }
        Self::parse(&self.db, self.path.clone(), text)
    }

    /// The text, less the compaction filters, with which rows would change with no write.
    pub(crate) fn without_compaction_filters(&self) -> String {
        let is_filter = |line: &str| {
            (line.split_once('='))
                .is_some_and(|(name, _)| COMPACTION_FILTERS.contains(&name.trim()))
        };
        self.text
            .split_inclusive('\n')
            .filter(|line| !is_filter(line))
            .collect()
    }

    pub(crate) fn wal_dir(&self) -> PathBuf {
        setting(&self.database, "wal_dir").map_or(self.db.clone(), PathBuf::from)
    }

    /// Whether WAL files outlive the flush of their rows.
    pub(crate) fn keeps_logs(&self) -> bool {
        ["WAL_ttl_seconds", "WAL_size_limit_MB"]
            .iter()
            .any(|name| setting(&self.database, name).is_some_and(|value| value != "0"))
    }

    /// The families whose stored values end in the four bytes of time that a TTL database adds.
    pub(crate) fn ttl_families(&self) -> impl Iterator<Item = &str> {
        let has_ttl = |section: &Section| {
            COMPACTION_FILTERS.iter().any(|name| {
                object(section, name).is_some_and(|id| id.starts_with("TtlCompactionFilter"))
            })
        };
        self.families
            .iter()
            .filter(move |(_, section)| has_ttl(section))
            .map(|(name, _)| name.as_str())
    }

    /// Refuses the options under which a snapshot or a scan cannot be trusted.
    /// A family that is not `covered` matters only where it affects the others.
    pub(crate) fn check_safe(&self, covered: impl Fn(&str) -> bool) -> Result<(), OpenError> {
        if setting(&self.database, "unordered_write") == Some("true") {
            return self.refuse(
                "unordered_write",
                "it lets a snapshot change after it is taken; turn it off".into(),
            );
        }
        for (name, section) in &self.families {
            if setting(section, "inplace_update_support") == Some("true") {
                return self.refuse(
                    "inplace_update_support",
                    format!("in family {name:?} it rules out snapshots; turn it off"),
                );
            }
            if !covered(name) {
                continue;
            }
            if let Some(table) =
                object(section, "table_factory").filter(|id| *id != "BlockBasedTable")
            {
                let reason = format!(
                    "{table} cannot be relied on for a full scan; leave family {name:?} out"
                );
                return self.refuse("table_factory", reason);
            }
            if object(section, "comparator").is_some_and(|id| id.ends_with(".u64ts")) {
                let reason = format!(
                    "with user timestamps a key has no single value; leave family {name:?} out"
                );
                return self.refuse("comparator", reason);
            }
        }
        Ok(())
    }

    /// Refuses a database that needs its own program's code. Opened without its merge operator, it would lose writes.
    pub(crate) fn check_loadable(&self) -> Result<(), OpenError> {
        for (name, section) in &self.families {
            for (option, id, built_in) in [
                (
                    "merge_operator",
                    merge_operator(section),
                    &BUILT_IN_MERGE_OPERATORS[..],
                ),
                (
                    "comparator",
                    object(section, "comparator"),
                    &BUILT_IN_COMPARATORS,
                ),
            ] {
                if let Some(id) = id.filter(|id| !built_in.contains(id)) {
                    let reason = format!(
                        "family {name:?} uses {id:?}, which only its own program has; embed rocksync in that program and use its URL"
                    );
                    return self.refuse(option, reason);
                }
            }
        }
        // A copy of a database names the original's WAL directory, which must not be touched.
        let wal_dir = self.wal_dir();
        let has_own_logs = super::numbered(&self.db, "", ".log").is_ok_and(|logs| !logs.is_empty());
        if has_own_logs && wal_dir.canonicalize().ok().as_ref() != Some(&self.db) {
            let reason = format!(
                "it names {}, yet the logs are here; correct it in {}",
                wal_dir.display(),
                self.path.display()
            );
            return self.refuse("wal_dir", reason);
        }
        Ok(())
    }

    /// Refuses to write where the logs may be another database's: a copy names the original's.
    pub(crate) fn check_owns_logs(&self, vouched: &[PathBuf]) -> Result<(), OpenError> {
        let wal_dir = self.wal_dir();
        let resolved = wal_dir.canonicalize().ok();
        let is_same = |dir: &PathBuf| resolved.is_some() && dir.canonicalize().ok() == resolved;
        if is_same(&self.db) || vouched.iter().any(is_same) {
            return Ok(());
        }
        let reason = format!(
            "a repair replays and deletes the logs in {}, which are the original's if this is a copy; \
             if they are its own, name that directory with --wal-dir (Config::wal_dir)",
            wal_dir.display()
        );
        self.refuse("wal_dir", reason)
    }

    /// The release of RocksDB that wrote it.
    pub(crate) fn release(&self) -> Option<&str> {
        (self.text.lines()).find_map(|line| line.trim().strip_prefix("rocksdb_version="))
    }

    fn refuse(&self, setting: &'static str, reason: String) -> Result<(), OpenError> {
        Err(OpenError::Refused {
            path: self.db.clone(),
            setting,
            reason,
        })
    }
}

fn setting<'a>(section: &'a Section, name: &str) -> Option<&'a str> {
    section
        .get(name)
        .map(String::as_str)
        .filter(|value| !value.is_empty() && *value != "nullptr")
}

fn object<'a>(section: &'a Section, name: &str) -> Option<&'a str> {
    setting(section, name).map(object_id)
}

/// The name of the object that begins `value`, which is written bare or as `{id=Name;...}`.
fn object_id(value: &str) -> &str {
    let mut fields = value
        .trim_start_matches('{')
        .split([';', '}'])
        .map(str::trim);
    let first = fields.next().unwrap_or(value);
    first.strip_prefix("id=").unwrap_or(first)
}

/// The family's merge operator, or in a TTL database the one that it wraps.
fn merge_operator(section: &Section) -> Option<&str> {
    let value = setting(section, "merge_operator")?;
    Some(
        match (object_id(value), value.split_once("user_operator=")) {
            ("TtlMergeOperator", Some((_, wrapped))) => object_id(wrapped),
            (id, _) => id,
        },
    )
}
