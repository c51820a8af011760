//! Finds the losses that RocksDB would pass over, or would report under a wrong name.

use std::io;

use rocksdb::ColumnFamilyDescriptor;

use super::writable::RepairLog;
use crate::OpenError;
use crate::rocks::files::{self, LiveTable, Manifest, Survey};
use crate::rocks::options::Refusal;
use crate::rocks::site::Site;

/// A program always leaves its logs. A checkpoint or a restored backup need not have the empty ones,
/// but it has no lock file or info log either, and RocksDB's own repair moves the logs to `lost`.
pub(super) fn check_logs(site: &Site, manifest: &Manifest, survey: &Survey) -> io::Result<()> {
    let was_opened = site.path.join("LOCK").exists()
        && site.info_log.session().is_some()
        && !site.path.join("lost").exists();
    if was_opened && (site.wal.live()?.is_empty() || lacks_a_log(site, manifest, survey)?) {
        return Err(io::Error::other(format!(
            "{} has lost WAL files; put them back (for a copy, copy them in), or to go on without \
             their rows, open the database once with its own program",
            site.wal.0.display()
        )));
    }
    Ok(())
}

/// A log that is newer than the MANIFEST and the OPTIONS file was started by a flush. So the
/// MANIFEST names it only if it was made, and another log came before it.
fn lacks_a_log(site: &Site, manifest: &Manifest, survey: &Survey) -> io::Result<bool> {
    let settings = &site.options.database;
    let names_unmade_logs = settings.is_on("reuse_manifest_on_open")
        || settings.is_on("optimize_manifest_for_recovery")
        || major_release(site) < Some(8);
    let (Some(first), Some(last)) = (survey.logs.first(), survey.logs.last()) else {
        return Ok(false);
    };
    // A repair leaves a lock file in a copy too.
    if names_unmade_logs || RepairLog::is_one(&last.path, last.number)? {
        return Ok(false);
    }
    let options = files::numbered(&site.path, "OPTIONS-", "")?.pop();
    let opened_at = (manifest.number).max(options.map_or(0, |(number, _)| number));
    let oldest = manifest.oldest_live_log(settings.is_on("allow_2pc"));
    let is_there = |number| survey.logs.iter().any(|log| log.number == number);
    let mut named = manifest.families.values().map(|family| family.log_number);
    Ok(first.number > opened_at.max(oldest)
        || named.any(|number| number > opened_at && number >= oldest && !is_there(number)))
}

fn major_release(site: &Site) -> Option<u32> {
    site.options.release()?.split('.').next()?.parse().ok()
}

/// A MANIFEST that has lost the record of a flush reads as a sound one. What gives it away is a
/// table that it has never heard of, with no log left from its own time.
pub(super) fn check_manifest(
    site: &Site,
    manifest: &mut Manifest,
    survey: &Survey,
) -> io::Result<()> {
    let is_newer = |number: u64| number >= manifest.next_file;
    let tables = files::numbered(&site.path, "", ".sst")?;
    let first_logged = survey.logs.iter().find_map(|log| log.start);
    let is_suspect = tables.last().is_some_and(|(number, _)| is_newer(*number))
        && survey.logs.first().is_some_and(|log| is_newer(log.number))
        && first_logged != Some(manifest.last_sequence.saturating_add(1));
    // Older releases start their first log after their last edit at an open.
    if is_suspect && (manifest.is_torn()? || major_release(site) >= Some(8)) {
        return Err(files::damaged(
            manifest.path(),
            "is cut short, and lacks the newest table files",
        ));
    }
    Ok(())
}

/// Makes sure that the families to be opened have their files.
pub(super) fn check_tables(
    site: &Site,
    manifest: &Manifest,
    opened: &[ColumnFamilyDescriptor],
) -> Result<(), OpenError> {
    for (number, table) in &manifest.live {
        if let Some(family) = manifest.families.get(&table.family)
            && let Some(finding) = loss(site, *number, table)
            && opened.iter().any(|own| own.name() == family.name)
        {
            let refusal = Refusal {
                setting: "a table file",
                reason: format!(
                    "RocksDB cannot open family {:?}, since {finding}",
                    family.name
                ),
            };
            return Err(refusal.at(&site.path));
        }
    }
    Ok(())
}

fn loss(site: &Site, number: u64, table: &LiveTable) -> Option<String> {
    let dir = site
        .table_dirs
        .get(table.path as usize)
        .unwrap_or(&site.path);
    let file = files::table_path(dir, number);
    // RocksDB also takes a table under the name that LevelDB gave it.
    let Ok(found) = file
        .metadata()
        .or_else(|_| file.with_extension("ldb").metadata())
    else {
        return Some(format!(
            "{} is missing; restore it from a backup, or if its program keeps it elsewhere, under \
             cf_paths or under db_paths with no info log, embed rocksync in that program",
            file.display()
        ));
    };
    if found.len() != table.size {
        return Some(format!(
            "{} has {} bytes and not {}; restore it from a backup",
            file.display(),
            found.len(),
            table.size
        ));
    }
    let blobs = site
        .table_dirs
        .first()?
        .join(format!("{:06}.blob", table.blob_file?));
    (!blobs.exists()).then(|| format!("{} is missing; restore it from a backup", blobs.display()))
}
