//! Mends the combinations of options that RocksDB itself rejects, or under which it loses rows.
//!
//! A pattern is `NAME`, for any drawn value, or `NAME=VALUE`.

use super::table::Section;
use super::{Kind, Settings, Setup};

/// The first needs the second to be accepted, or to have any effect.
const NEEDS: &[(&str, &str)] = &[
    ("memtable_factory", "allow_concurrent_memtable_write=false"),
    ("memtable_factory", "prefix_extractor=rocksdb.FixedPrefix.2"),
    (
        "inplace_update_support",
        "allow_concurrent_memtable_write=false",
    ),
    (
        "enable_blob_direct_write",
        "allow_concurrent_memtable_write=false",
    ),
    ("enable_blob_direct_write", "enable_blob_files=true"),
    (
        "index_type=kHashSearch",
        "prefix_extractor=rocksdb.CappedPrefix.4",
    ),
    ("table_factory", "allow_mmap_reads=true"),
    ("open_files_async", "skip_stats_update_on_db_open=true"),
    ("block_align", "compression=kNoCompression"),
    // Once any snapshot has been released, RocksDB would compact the same file without pause.
    (
        "preclude_last_level_data_seconds",
        "bottommost_file_compaction_delay=1",
    ),
    (
        "preserve_internal_time_seconds",
        "bottommost_file_compaction_delay=1",
    ),
    // RocksDB does not mend this in options from a string, and crashes at a flush.
    ("partition_filters", "index_type=kTwoLevelIndexSearch"),
];

/// The first rules out the second, which is dropped.
const RULES_OUT: &[(&str, &str)] = &[
    ("allow_mmap_reads", "use_direct_reads"),
    ("allow_mmap_reads", "use_direct_io_for_compaction_reads"),
    (
        "allow_mmap_writes",
        "use_direct_io_for_flush_and_compaction",
    ),
    ("allow_concurrent_memtable_write", "unordered_write"),
    ("unordered_write", "enable_pipelined_write"),
    ("unordered_write", "max_successive_merges"),
    // Its first write never returns.
    ("unordered_write", "manual_wal_flush"),
    ("atomic_flush", "enable_pipelined_write"),
    ("two_write_queues", "enable_pipelined_write"),
    ("write_dbid_to_manifest", "write_identity_file"),
    ("table_factory", "ttl"),
    ("table_factory", "periodic_compaction_seconds"),
    ("enable_blob_direct_write", "enable_pipelined_write"),
    ("enable_blob_direct_write", "two_write_queues"),
    (
        "enable_blob_direct_write",
        "experimental_mempurge_threshold",
    ),
    ("compaction_style=kCompactionStyleFIFO", "max_open_files"),
    ("compaction_style=kCompactionStyleFIFO", "open_files_async"),
    ("no_block_cache", "cache_index_and_filter_blocks"),
    ("no_block_cache", "pin_l0_filter_and_index_blocks_in_cache"),
    ("compression=kSnappyCompression", "block_align"),
    ("compression=kLZ4Compression", "block_align"),
    ("compression=kLZ4HCCompression", "block_align"),
    ("compression=kZlibCompression", "block_align"),
    ("compression=kBZip2Compression", "block_align"),
    ("compression=kZSTD", "block_align"),
    ("compression_per_level", "block_align"),
    ("bottommost_compression", "block_align"),
    // RocksDB does not mend these in options from a string. It crashes, or cannot read its own tables.
    ("index_type=kHashSearch", "partition_filters"),
    ("index_type=kBinarySearchWithFirstKey", "partition_filters"),
    ("index_type=kHashSearch", "index_block_restart_interval"),
    // Only the skip list has these checks. In other memtables, lookups miss rows and flushes fail.
    ("memtable_factory", "paranoid_memory_checks"),
    (
        "memtable_factory",
        "memtable_verify_per_key_checksum_on_seek",
    ),
    // RocksDB writes past the end of the mapped file, and gets SIGBUS.
    ("allow_mmap_writes", "allow_fallocate"),
    // A compaction loses the blob files that it has written: "Invalid blob file number".
    ("enable_blob_files", "preclude_last_level_data_seconds"),
    // After a stop with no write since a flush, it cannot open: "Column family inconsistency".
    ("allow_2pc", "recycle_log_file_num"),
    // The program's own iterator reads freed memory where the largest value is in a blob file.
    ("enable_blob_files", "merge_operator=MaxOperator"),
];

/// They would take seconds over a huge repair.
const SLOW: [&str; 2] = [
    "compression=kBZip2Compression",
    "compression=kZlibCompression",
];

fn holds(settings: &Settings, pattern: &str) -> bool {
    match pattern.split_once('=') {
        Some((name, value)) => settings.get(name) == Some(&value),
        None => settings.contains_key(pattern),
    }
}

fn remove(settings: &mut Settings, pattern: &str) {
    if holds(settings, pattern) {
        settings.remove(pattern.split('=').next().unwrap());
    }
}

pub(super) fn mend(setup: &mut Setup) {
    if setup.kind == Kind::Transactional {
        remove(&mut setup.settings, "unordered_write");
        // It sets this itself, and its logs cannot be read without.
        setup.settings.insert("allow_2pc", "true");
    }
    let is_of_database = |name| {
        let mut entries = setup.table.iter();
        entries.any(|entry| entry.name == name && entry.section == Section::Database)
    };
    for family in &mut setup.families {
        for (cause, needed) in NEEDS {
            if holds(&family.settings, cause) || holds(&setup.settings, cause) {
                let (name, value) = needed.split_once('=').unwrap();
                let settings = match is_of_database(name) {
                    true => &mut setup.settings,
                    false => &mut family.settings,
                };
                settings.entry(name).or_insert(value);
            }
        }
    }
    for family in &mut setup.families {
        for (cause, dropped) in RULES_OUT {
            if holds(&family.settings, cause) || holds(&setup.settings, cause) {
                remove(&mut family.settings, dropped);
                remove(&mut setup.settings, dropped);
            }
        }
        if setup.has_huge_repair {
            SLOW.iter()
                .for_each(|slow| remove(&mut family.settings, slow));
        }
        // RocksDB writes such blobs into one directory, and looks for them in another.
        let misplaces_blobs = holds(&family.settings, "enable_blob_direct_write");
        if misplaces_blobs || holds(&family.settings, "compaction_style=kCompactionStyleFIFO") {
            setup.has_db_paths = false;
        }
    }
    // That recovery looks for tables in the first path alone, and drops the others' rows.
    setup.has_db_paths &= !holds(&setup.settings, "best_efforts_recovery");
    if setup.kind == Kind::Optimistic {
        // Its check for conflicts fails on such a row: "Encountered unexpected blob index".
        for family in &mut setup.families {
            remove(&mut family.settings, "enable_blob_direct_write");
        }
    }
    if setup.kind == Kind::Ttl || (setup.kind == Kind::Transactional && setup.has_db_paths) {
        // As it closes, it deletes the live tables of the statistics, and then cannot be opened.
        remove(&mut setup.settings, "persist_stats_to_disk");
    }
}
