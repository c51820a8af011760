//! What `store-data` writes under a release, and what the test `stored` then expects of it.
//!
//! Every release's `stored.tar.gz` was made from this, so a change must leave those rows as they are.

use std::path::Path;
use std::time::Duration;

use rocksync::protocol::Store;
use rocksync::{Config, Db, FamilyConfig, Layout};
use rocksync_integration::{Rocks, Rows, key, open_with, plain_options, versions};

/// The family that keeps stamps and tombstones.
pub const STAMPED: &str = "default";
/// A family with no stamps, and another scheme.
pub const PLAIN: &str = "plain";

/// Opens the database in `dir` with no hook.
pub fn open(dir: &Path) -> Rocks {
    open_with(&dir.join("db"), &plain_options(), &[PLAIN])
}

/// Opens the database in `dir` as the service that stored it does.
pub fn attach(dir: &Path) -> anyhow::Result<Db<Rocks>> {
    let stamped = FamilyConfig::default()
        .stamp_writes()
        .tombstone_grace(Duration::MAX);
    let plain = FamilyConfig::default().layout(Layout::new("iblt").shards(2).shard_capacity(8));
    let config = Config::default()
        .hash_key([7; 32])
        .family(STAMPED, stamped)
        .family(PLAIN, plain)
        // Writes stay in the journal until a view is asked for.
        .linger(Duration::MAX);
    Ok(Db::attach(open(dir), config)?)
}

/// The rows of [`STAMPED`] after the last write.
pub fn stamped_rows() -> Rows {
    let runs = [
        (0..10, "older than rocksync"),
        (10..150, "folded"),
        (150..152, "journalled"),
        (152..190, "folded"),
        (300..301, "past the hook"),
    ];
    let mut rows: Rows = runs.into_iter().flat_map(rows_of).collect();
    rows.remove(&key(20));
    rows.extend(rows_of((400..401, "journalled")));
    rows
}

/// The rows of [`PLAIN`].
pub fn plain_rows() -> Rows {
    rows_of((0..50, "plain")).collect()
}

fn rows_of(
    (numbers, value): (std::ops::Range<u64>, &str),
) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    numbers.map(move |number| (key(number), value.into()))
}

/// A line for each row and tombstone of [`STAMPED`], with its stamp.
pub fn stamps(store: &dyn Store) -> String {
    let line = |(key, version): (Vec<u8>, _)| format!("{} {version:?}\n", key.escape_ascii());
    versions(store, STAMPED).into_iter().map(line).collect()
}
