//! From a seed to a configuration.

use std::path::PathBuf;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::table::{self, Entry, Section};
use super::{Family, Kind, Settings, Setup, combinations};

/// The last has characters that an OPTIONS file escapes.
const FAMILY_NAMES: [&str; 3] = ["default", "second", "third: #3"];
const DELIMITERS: [&str; 7] = [",", ";", " ", "\n", "#", ":", "\\"];
/// These change what the rows are, so they are drawn more often than the rest.
const FAVOURITES: [(&str, f64); 3] = [
    ("merge_operator", 0.5),
    ("recycle_log_file_num", 0.25),
    ("compaction_style", 0.2),
];

impl Setup {
    pub(crate) fn draw(seed: u64, root: PathBuf) -> Self {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let table = table::entries();
        let density = rng.random_range(0.02..0.16);
        let (of_database, of_family): (Vec<_>, Vec<_>) = table
            .iter()
            .partition(|entry| entry.section == Section::Database);
        let families = FAMILY_NAMES[..rng.random_range(2..=3)]
            .iter()
            .map(|name| draw_family(name, &of_family, density, rng))
            .collect();
        let mut setup = Self {
            seed,
            root,
            kind: match rng.random_range(0..20) {
                0 => Kind::Ttl,
                1..4 => Kind::Optimistic,
                4..7 => Kind::Transactional,
                _ => Kind::Plain,
            },
            families,
            has_wal_dir: rng.random_bool(0.15),
            has_log_dir: rng.random_bool(0.15),
            has_db_paths: rng.random_bool(0.1),
            has_huge_repair: seed % 100 == 1,
            has_rocksync: true,
            settings: draw_settings(&of_database, density, rng),
            table,
        };
        // Spaced evenly, so that any run has its share of supported configurations.
        if seed % 8 == 4 {
            setup.add_refused_option(rng);
        }
        combinations::mend(&mut setup);
        let left_out = std::env::var("ROCKSYNC_WITHOUT").unwrap_or_default();
        left_out.split(',').for_each(|name| setup.leave_out(name));
        setup
    }

    fn leave_out(&mut self, name: &str) {
        self.has_rocksync &= name != "rocksync";
        self.has_wal_dir &= name != "wal_dir";
        self.has_log_dir &= name != "db_log_dir";
        self.has_db_paths &= name != "db_paths";
        self.settings.remove(name);
        for family in &mut self.families {
            family.settings.remove(name);
        }
    }

    fn add_refused_option(&mut self, rng: &mut ChaCha8Rng) {
        let refused: Vec<_> = (self.table.iter())
            .flat_map(|entry| entry.values.iter().map(move |value| (entry, *value)))
            .filter(|(entry, value)| entry.ever_refuses(value))
            .collect();
        let (entry, value) = refused.choose(rng).unwrap();
        // RocksDB allows some of them in any family but the default.
        let settings = match entry.section {
            Section::Database => &mut self.settings,
            _ => &mut self.families[1].settings,
        };
        settings.insert(entry.name, value);
    }
}

fn draw_family(name: &'static str, table: &[&Entry], density: f64, rng: &mut ChaCha8Rng) -> Family {
    let mut settings = draw_settings(table, density, rng);
    if settings.contains_key("merge_operator") && rng.random_bool(0.4) {
        settings.insert("merge_operator", "StringAppendOperator");
    }
    if settings.get("compaction_style") == Some(&"kCompactionStyleFIFO") && rng.random() {
        settings.insert("compaction_options_fifo", "{max_table_files_size=6000}");
    }
    Family {
        name,
        settings,
        delimiter: DELIMITERS.choose(rng).unwrap(),
    }
}

/// Draws only values that no way in refuses.
fn draw_settings(table: &[&Entry], density: f64, rng: &mut ChaCha8Rng) -> Settings {
    let mut settings = Settings::new();
    for entry in table {
        let chance = match FAVOURITES.iter().find(|(name, _)| *name == entry.name) {
            Some((_, chance)) => *chance,
            None if entry.is_harmless() => density,
            None => density + 0.03,
        };
        let value = entry.values.choose(rng).unwrap();
        if rng.random_bool(chance) && !entry.ever_refuses(value) {
            settings.insert(entry.name, value);
        }
    }
    settings
}
