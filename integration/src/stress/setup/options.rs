//! From a configuration to RocksDB's options.

use rocksync::rocksdb::{ColumnFamilyDescriptor, DBPath, Options};

use super::table::Section;
use super::{Family, Setup};

/// RocksDB sets space aside and starts threads by these, which is most of the cost of an open.
const CHEAP_OPENS: &str =
    "write_buffer_size=524288;manifest_preallocation_size=4096;max_file_opening_threads=1";

fn parse(text: &str) -> Options {
    // Of two settings of an option, the later counts.
    let text = format!("{CHEAP_OPENS};{text}");
    Options::default().get_options_from_string(text).unwrap()
}

impl Setup {
    pub(crate) fn options(&self) -> Options {
        let mut options = parse(&self.database_text());
        options.create_if_missing(true);
        options.create_missing_column_families(true);
        if self.has_wal_dir {
            options.set_wal_dir(self.wal_dir());
        }
        if self.has_log_dir {
            options.set_db_log_dir(self.program_dir().join("info"));
        }
        if self.has_db_paths {
            let path = |name, bytes| DBPath::new(self.program_dir().join(name), bytes).unwrap();
            options.set_db_paths(&[path("hot", 4096), path("cold", 1 << 40)]);
        }
        options
    }

    pub(crate) fn descriptors(&self) -> Vec<ColumnFamilyDescriptor> {
        let describe = |family: &Family| {
            ColumnFamilyDescriptor::new(family.name, parse(&self.family_text(family)))
        };
        self.families.iter().map(describe).collect()
    }

    pub(super) fn database_text(&self) -> String {
        let settings = self.settings.iter();
        settings
            .map(|(name, value)| format!("{name}={value};"))
            .collect()
    }

    pub(super) fn family_text(&self, family: &Family) -> String {
        let mut text = String::new();
        let mut of_tables = String::new();
        for (name, value) in &family.settings {
            let mut entries = self.table.iter();
            if entries.any(|entry| entry.name == *name && entry.section == Section::Table) {
                of_tables += &format!("{name}={value};");
            } else if *value == "StringAppendOperator" {
                text += &format!("{name}={{id={value};delimiter={{{}}}}};", family.delimiter);
            } else {
                text += &format!("{name}={value};");
            }
        }
        if !of_tables.is_empty() && !family.has("table_factory") {
            text += &format!("block_based_table_factory={{{of_tables}}};");
        }
        text
    }
}
