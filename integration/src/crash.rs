//! The set-ups under which a writer is killed, and the writes that it makes.

use std::path::Path;
use std::time::Duration;

use rocksync::{Config, Db, FamilyConfig, Layout, Partitions};

use crate::{Rocks, key, open_with, options};

/// How many threads write.
pub const WRITERS: u64 = 3;
/// How many rows each has to itself in the family `own`.
pub const OWN_ROWS: u64 = 300;

/// One way to run the database.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// Whether flushed logs are kept, so that recovery can read them. The families then have split keys too.
    pub keeps_logs: bool,
    /// Whether writes are stamped.
    pub stamped: bool,
    /// Whether some writes skip the WAL or the hook, or delete ranges.
    pub unruly: bool,
}

impl Setup {
    /// The number of the one in which every write is hooked and logged, and RocksDB keeps no log.
    pub const ORDINARY: u64 = 5;

    /// The set-ups by turns.
    pub fn number(number: u64) -> Self {
        let (keeps_logs, stamped, unruly) = match number % 6 {
            0 => (true, false, false),
            1 => (true, true, false),
            2 => (true, false, true),
            3 => (false, true, false),
            4 => (false, false, true),
            _ => (false, false, false),
        };
        Self {
            keeps_logs,
            stamped,
            unruly,
        }
    }

    /// Opens the database and hooks it. A slow scan rate leaves time to be killed in a rebuild.
    pub fn attach(self, path: &Path, scan_rate: u64) -> Db<Rocks> {
        let mut options = options();
        options.set_write_buffer_size(256 << 10);
        options.set_manifest_preallocation_size(4096);
        options.set_keep_log_file_num(3);
        options.set_wal_size_limit_mb(if self.keeps_logs { 4 } else { 0 });
        let family = FamilyConfig::default().layout(Layout::default().shards(64));
        let family = if self.stamped {
            family.stamp_writes()
        } else {
            family
        };
        let family = if self.keeps_logs {
            family.partitions(Partitions::split_at((1..10).map(|tenth| key(100 * tenth))))
        } else {
            family
        };
        let config = Config::default()
            .other_families(family)
            .linger(Duration::from_millis(7))
            .scan_rate(scan_rate);
        Db::attach(open_with(path, &options, &["own"]), config).unwrap()
    }
}

/// The row that a writer's step puts in the family `own`. Its value is the step.
pub fn own_key(writer: u64, step: u64) -> Vec<u8> {
    key(writer * OWN_ROWS + step % OWN_ROWS)
}

/// The row in the default family that the same batch sets to the step.
pub fn counter_key(writer: u64) -> [u8; 2] {
    [b'#', writer as u8]
}

/// The last step of a writer that the database holds.
pub fn last_step(db: &Rocks, writer: u64) -> u64 {
    db.get(counter_key(writer))
        .unwrap()
        .map_or(0, |step| u64::from_le_bytes(step.try_into().unwrap()))
}
