//! The options that rocksync gives RocksDB for another program's files.
//!
//! They are built up from the few that reading needs, so that none of the rest, such as those that
//! expire rows or delete archived logs, can have any effect.

use rocksdb::{
    ColumnFamilyDescriptor, DBWithThreadMode, Env, MergeOperands, Options, SingleThreaded,
};

use super::order::with_comparator;
use super::{STATISTICS_FAMILY, TTL_SUFFIX_LEN, Way};
#[allow(unused_imports)]
use crate::rocks::compat::OptionsBefore25 as _;
use crate::rocks::files::{Manifest, OptionsFile, Section};

/// `name=value;` for each of `names` that is set, as RocksDB reads options from a string.
fn copy(section: &Section, names: &[&str]) -> String {
    let setting = |name: &&str| Some(format!("{name}={};", section.text(name)?));
    names.iter().filter_map(setting).collect()
}

fn from_string(settings: &str) -> Result<Options, rocksdb::Error> {
    Options::default().get_options_from_string(settings)
}

/// The database's options, and those of each family that can be read without its program.
/// RocksDB skips the others' records in the WAL.
pub(crate) fn for_reading(
    file: &OptionsFile,
    manifest: &Manifest,
    way: Way,
) -> Result<(Options, Vec<ColumnFamilyDescriptor>), rocksdb::Error> {
    let mut settings = copy(&file.database, &["allow_2pc", "wal_recovery_mode"]);
    if way != Way::Follow {
        settings += &copy(
            &file.database,
            &["track_and_verify_wals", "track_and_verify_wals_in_manifest"],
        );
    }
    let mut options = from_string(&settings)?;
    // RocksDB starts this many threads for each family, however few tables it has.
    options.set_max_file_opening_threads((manifest.live.len() / 8).clamp(1, 16) as i32);
    let cache = rocksdb::Cache::new_lru_cache(32 << 20);
    let mut table = rocksdb::BlockBasedOptions::default();
    table.set_block_cache(&cache);
    // Any built-in policy reads the filters of all.
    table.set_bloom_filter(10.0, false);

    let mut families = Vec::new();
    for listed in manifest.families.values() {
        let name = &*listed.name;
        let (Some(sections), Some(traits)) = (file.families.get(name), file.traits(name, way))
        else {
            continue;
        };
        let is_wanted = listed.is_text && traits.refusal.is_none() && name != STATISTICS_FAMILY;
        if !is_wanted && name != "default" {
            continue;
        }
        let section = &sections.family;
        let mut own = from_string(&copy(section, &["num_levels"]))?;
        match section.object("table_factory").as_deref() {
            Some("PlainTable") => {
                own = own.get_options_from_string("plain_table_factory={full_scan_mode=true}")?
            }
            Some("CuckooTable") => {
                own.set_cuckoo_table_factory(&rocksdb::CuckooTableOptions::default());
                options.set_allow_mmap_reads(true);
            }
            _ => {}
        }
        own = with_merge_operator(own, section, traits.has_ttl, is_wanted)?;
        // Last of those that make new options, which would not keep a comparator of ours alive.
        own = with_comparator(own, section, file.stated_order(section))?;
        if section
            .object("table_factory")
            .is_some_and(|id| id == "BlockBasedTable")
        {
            own.set_block_based_table_factory(&table);
        }
        families.push(ColumnFamilyDescriptor::new(name, own));
    }
    Ok((options, families))
}

/// Without an operator, RocksDB would take the first merge in the WAL for its end.
fn with_merge_operator(
    mut options: Options,
    section: &Section,
    has_ttl: bool,
    is_wanted: bool,
) -> Result<Options, rocksdb::Error> {
    let id = section.object("merge_operator").filter(|_| is_wanted);
    match id.as_deref() {
        Some(id) if !id.starts_with("StringAppend") && id != "MaxOperator" => {
            if has_ttl {
                register_ttl_classes()?;
            }
            return options.get_options_from_string(copy(section, &["merge_operator"]));
        }
        _ => {}
    }
    // RocksDB cannot read back every delimiter that it writes, so the joining is done here.
    // So is taking the greatest, where RocksDB's own operator can give a blob's freed memory.
    let takes_greatest = id.as_deref() == Some("MaxOperator");
    let delimiter = id.and_then(|_| delimiter(section, has_ttl));
    let suffix_len = if has_ttl { TTL_SUFFIX_LEN } else { 0 };
    let append = move |_: &[u8], old: Option<&[u8]>, operands: &MergeOperands| {
        let mut parts = Vec::new();
        let mut suffix: &[u8] = &[];
        for stored in old.into_iter().chain(operands) {
            let part;
            (part, suffix) = stored.split_at(stored.len().checked_sub(suffix_len)?);
            parts.push(part);
        }
        let merged = match takes_greatest {
            true => parts.into_iter().max()?.to_vec(),
            false => parts.join(&delimiter.as_ref()?[..]),
        };
        Some([&merged, suffix].concat())
    };
    options.set_merge_operator("rocksync", append, |_, _, _| None);
    Ok(options)
}

/// `None` where the file does not say, as before RocksDB 6.25.
fn delimiter(section: &Section, has_ttl: bool) -> Option<Vec<u8>> {
    const NAME: &[u8] = b";delimiter=";
    let value = section.bytes("merge_operator")?;
    let start = value.windows(NAME.len()).position(|name| name == NAME)? + NAME.len();
    let end: &[u8] = if has_ttl { b";};}" } else { b";}" };
    value[start..].strip_suffix(end).map(<[u8]>::to_vec)
}

/// RocksDB can make a TTL database's merge operator only once the process has opened such a
/// database, so this opens one in memory.
fn register_ttl_classes() -> Result<(), rocksdb::Error> {
    let mut options = Options::default();
    options.set_env(&Env::mem_env()?);
    options.create_if_missing(true);
    // The crate makes the directory on disk too, so it is given one that is there. Under a plain
    // "/", the file system in memory does not find its own files again.
    DBWithThreadMode::<SingleThreaded>::open_with_ttl(&options, "/.", Default::default()).map(drop)
}

/// Options under which a flush writes one table file that the family's program can read.
pub(crate) fn for_new_tables(file: &OptionsFile, family: &str) -> Result<Options, rocksdb::Error> {
    let sections = file.families.get(family).cloned().unwrap_or_default();
    // What the file does not say is taken to be the oldest that can be written.
    let mut table = "format_version=2;checksum=kCRC32c;".to_owned();
    table += &copy(
        &sections.table,
        &["format_version", "checksum", "block_size"],
    );
    if sections.table.object("filter_policy").is_some() {
        table += "filter_policy=bloomfilter:10;";
    }
    let options = from_string(&format!(
        "{}block_based_table_factory={{{table}}};write_buffer_size=2G;arena_block_size=1M;\
        disable_auto_compactions=true;create_if_missing=true;info_log_level=FATAL_LEVEL",
        copy(&sections.family, &["compression"])
    ))?;
    with_comparator(options, &sections.family, None)
}
