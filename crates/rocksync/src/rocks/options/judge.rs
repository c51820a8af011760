//! Holds an OPTIONS file against the table.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;

use super::order::{Order, is_myrocks};
use super::table::{Way, groups};
use crate::OpenError;
use crate::rocks::files::{OptionsFile, Section};

/// RocksDB's own, under `persist_stats_to_disk`.
pub(crate) const STATISTICS_FAMILY: &str = "___rocksdb_stats_history___";
/// The time that a TTL database appends to each stored value.
pub(crate) const TTL_SUFFIX_LEN: usize = 4;

const COMPACTION_FILTERS: [&str; 2] = ["compaction_filter", "compaction_filter_factory"];

/// An option that rules something out.
#[derive(Clone, Debug)]
pub(crate) struct Refusal {
    pub(crate) setting: &'static str,
    /// Why, and what to do.
    pub(crate) reason: String,
}

impl Refusal {
    pub(crate) fn of_timestamps(family: &str) -> Self {
        Self {
            setting: "comparator",
            reason: format!("family {family:?} has user timestamps, so a key has no single value"),
        }
        .or_leave_out()
    }

    fn or_leave_out(mut self) -> Self {
        let joint = if self.reason.contains(';') {
            ", or"
        } else {
            ";"
        };
        self.reason = format!("{}{joint} leave the family out", self.reason);
        self
    }

    pub(crate) fn at(self, db: &Path) -> OpenError {
        OpenError::Refused {
            path: db.to_owned(),
            setting: self.setting,
            reason: self.reason,
        }
    }
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "it is refused because of {}: {}",
            self.setting, self.reason
        )
    }
}

/// What a family's options mean for its upkeep and repair.
#[derive(Clone, Default)]
pub(crate) struct Traits {
    /// Whether its stored values end in the time that a TTL database adds.
    pub(crate) has_ttl: bool,
    pub(crate) has_filter: bool,
    pub(crate) order: Order,
    /// Whether its program can single-delete, and a row's versions can be listed.
    pub(crate) shows_history: bool,
    /// Whether the versions that a row has now are all that a single delete can ever meet.
    /// A compaction filter can turn a put into a delete, and a file can be ingested below it.
    pub(crate) has_fixed_history: bool,
    /// Whether a range delete of one key can be written for it.
    pub(crate) takes_range_of_one: bool,
    pub(crate) refusal: Option<Refusal>,
    pub(crate) repair_refusal: Option<Refusal>,
}

impl OptionsFile {
    /// What rules out the whole database.
    pub(crate) fn refusal(&self, way: Way) -> Option<Refusal> {
        let own = groups("database").find_map(|group| {
            Some(Refusal {
                setting: group.refused(way, &self.database)?,
                reason: group.note.to_owned(),
            })
        });
        // One family takes snapshots from all, and RocksDB opens none without the default one.
        own.or_else(|| match way.is_embedded() {
            true => (self.families.keys()).find_map(|name| {
                self.refusal_among(name, way, |option| option == "inplace_update_support")
            }),
            false => self.refusal_among("default", way, |option| option == "comparator"),
        })
    }

    pub(crate) fn family_refusal(&self, name: &str, way: Way) -> Option<Refusal> {
        let comparator = self.families.get(name)?.family.object("comparator");
        if comparator.is_some_and(|id| id.ends_with(".u64ts")) {
            return Some(Refusal::of_timestamps(name));
        }
        let filter = self
            .families
            .get(name)?
            .family
            .object("compaction_filter_factory");
        if !way.is_embedded()
            && filter.is_some_and(|id| id.starts_with("BlobIndexCompactionFilter"))
        {
            return Some(Refusal {
                setting: "compaction_filter_factory",
                reason: format!(
                    "family {name:?} belongs to the stacked BlobDB, whose values only that can read; move its program to enable_blob_files"
                ),
            }.or_leave_out());
        }
        self.refusal_among(name, way, |_| true)
            .map(Refusal::or_leave_out)
    }

    fn refusal_among(&self, name: &str, way: Way, among: fn(&str) -> bool) -> Option<Refusal> {
        let sections = self.families.get(name)?;
        let is_stated =
            |option| option == "comparator" && self.stated_order(&sections.family).is_some();
        let refusal = |kind, section: &Section| {
            groups(kind).find_map(|group| {
                let setting = group
                    .refused(way, section)
                    .filter(|option| among(option) && !is_stated(*option))?;
                let value = match section.object(setting)? {
                    value if value == "true" => "it on".to_owned(),
                    value => format!("{value:?}"),
                };
                let reason = format!("family {name:?} has {value}, and {}", group.note);
                Some(Refusal { setting, reason })
            })
        };
        refusal("family", &sections.family).or_else(|| refusal("table", &sections.table))
    }

    /// `None` for a family that the file does not have.
    pub(crate) fn traits(&self, name: &str, way: Way) -> Option<Traits> {
        let Some(section) = self.families.get(name).map(|sections| &sections.family) else {
            return (name == STATISTICS_FAMILY).then(Traits::default);
        };
        let is = |option, id: &str| section.object(option).is_none_or(|own| own == id);
        let mut filters = COMPACTION_FILTERS
            .iter()
            .filter_map(|option| section.object(option));
        let has_filter = filters.clone().next().is_some();
        let ingests_behind =
            self.database.is_on("allow_ingest_behind") || section.is_on("cf_allow_ingest_behind");
        // Not every other memtable can seek backwards. A directory is always read with a skip list.
        // Where RocksDB may skip no record, a step back shows only a key's newest.
        let skips =
            (section.text("max_sequential_skip_in_iterations")).is_none_or(|own| own != "0");
        let seeks_back = !way.is_embedded() || (is("memtable_factory", "SkipListFactory") && skips);
        let has_ttl = filters.any(|id| id.starts_with("TtlCompactionFilter"));
        let order = Order::of(section);
        // MyRocks aborts at a range delete, at every start. It single-deletes under its own filter.
        let is_myrocks = is_myrocks(section);
        Some(Traits {
            has_ttl,
            has_filter,
            order,
            shows_history: seeks_back && !has_ttl,
            has_fixed_history: (is_myrocks || !has_filter) && !ingests_behind,
            takes_range_of_one: order == Order::Bytewise && !is_myrocks,
            refusal: self.family_refusal(name, if way == Way::Repair { Way::Read } else { way }),
            repair_refusal: self.refusal_among(
                name,
                Way::Repair,
                match way.is_embedded() {
                    true => |option| option == "disallow_memtable_writes",
                    false => |_| true,
                },
            ),
        })
    }

    /// The options that the table lacks, as a fork's or a later release's.
    pub(crate) fn unknown(&self) -> BTreeSet<&str> {
        let families = self.families.values();
        let sections: [(_, Vec<_>); 3] = [
            ("database", vec![&self.database]),
            ("family", families.clone().map(|own| &own.family).collect()),
            ("table", families.map(|own| &own.table).collect()),
        ];
        let mut unknown = BTreeSet::new();
        for (kind, sections) in sections {
            let known: HashSet<&str> = groups(kind)
                .flat_map(|group| group.options.clone())
                .collect();
            let names = sections.into_iter().flat_map(Section::names);
            unknown.extend(names.filter(|name| !known.contains(name)));
        }
        unknown
    }

    /// Says which options are unknown, if any is.
    pub(crate) fn names_unknown(&self) -> Option<String> {
        const SHOWN: usize = 8;
        let unknown = self.unknown();
        let shown: Vec<&str> = unknown.iter().copied().take(SHOWN).collect();
        let more = if unknown.len() > SHOWN {
            " and more"
        } else {
            ""
        };
        (!unknown.is_empty()).then(|| {
            let file = self.path.display();
            format!(
                "{file} has options that rocksync does not know ({}{more})",
                shown.join(", ")
            )
        })
    }

    /// A family in which each snapshot that is released sets off compactions that never end.
    pub(crate) fn family_upset_by_snapshots(&self) -> Option<&String> {
        let keeps_times = |family: &Section| {
            family.is_on("preclude_last_level_data_seconds")
                || family.is_on("preserve_internal_time_seconds")
        };
        let is_upset = |family: &Section| {
            keeps_times(family) && !family.is_on("bottommost_file_compaction_delay")
        };
        let mut families = self.families.iter();
        families
            .find(|(_, sections)| is_upset(&sections.family))
            .map(|(name, _)| name)
    }

    /// Whether WAL files outlive the flush of their rows.
    pub(crate) fn keeps_logs(&self) -> bool {
        self.database.is_on("WAL_ttl_seconds") || self.database.is_on("WAL_size_limit_MB")
    }

    /// Whether each open starts a MANIFEST, by whose number the open can be placed among the logs.
    pub(crate) fn opens_start_a_manifest(&self) -> bool {
        !self.database.is_on("reuse_manifest_on_open")
            && !self.database.is_on("optimize_manifest_for_recovery")
    }

    /// The release of RocksDB that wrote it.
    pub(crate) fn release(&self) -> Option<&str> {
        self.version.text("rocksdb_version")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written_with(settings: &str, family: &str) -> OptionsFile {
        let dir = tempfile::tempdir().unwrap();
        let options = rocksdb::Options::default().get_options_from_string(settings);
        let mut options = options.unwrap();
        options.create_if_missing(true);
        options.create_missing_column_families(true);
        rocksdb::DB::open_cf_with_opts(&options, dir.path(), [(family, options.clone())]).unwrap();
        OptionsFile::newest(dir.path()).unwrap()
    }

    #[test]
    fn the_table_has_every_option_that_the_linked_rocksdb_writes() {
        // These are written only when they are set.
        let settings = "compression_per_level=kNoCompression;daily_offpeak_time_utc=01:00-02:00;\
            max_bytes_for_level_multiplier_additional=1:2";
        let mut file = written_with(settings, "other");
        assert_eq!(file.unknown(), BTreeSet::new());

        let text = String::from_utf8(file.text).unwrap();
        let forked = text.replace("[DBOptions]", "[DBOptions]\n  of_a_fork=1");
        file = OptionsFile::parse(file.path, forked.into()).unwrap();
        assert_eq!(file.unknown(), BTreeSet::from(["of_a_fork"]));
    }

    #[test]
    fn escapes_are_read_as_rocksdb_writes_them() {
        let name = "a:b#c\\d\n\"e\"]";
        let file = written_with("db_host_id=x#y:z", name);
        assert!(file.families.contains_key(name));
        assert_eq!(file.database.bytes("db_host_id").unwrap(), b"x#y:z");

        let extended = file.with_family(&format!("{name}2"), None, &[]);
        let extended = OptionsFile::parse(file.path.clone(), extended).unwrap();
        assert!(extended.families.contains_key(&format!("{name}2")));
        assert!(OptionsFile::parse(file.path, file.text[..file.text.len() / 4].into()).is_err());
    }
}
