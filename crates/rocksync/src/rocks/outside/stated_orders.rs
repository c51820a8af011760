//! Holds the order that a user has stated for a comparator against the table files.
//!
//! Under a wrong order RocksDB gives no error. Going forwards it skips each key that is not above
//! the last, and going back each that is not below. So both ways meet the same keys only if every
//! file is in that order.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read, Write};
use std::path::PathBuf;

use parking_lot::Mutex;
use rocksdb::{AsColumnFamilyRef, ReadOptions};

use super::{Rocks, cannot_open};
use crate::rocks::compat;
use crate::rocks::files::{Manifest, Owner};
use crate::rocks::options::{Refusal, Way};
use crate::rocks::site::Site;
use crate::{KeyOrder, OpenError};

const TRAILER_LEN: usize = 8;

/// What is known of one database's stated orders.
pub(crate) struct OrderCheck {
    /// Says which tables passed in an earlier run, so that they are not read again.
    record: PathBuf,
    verdict: Mutex<Option<Result<Passed, Refusal>>>,
}

struct Passed {
    table_bytes: u64,
    /// For the record, if the tables stood still.
    subject: Option<String>,
}

/// A family that is read in a stated order.
#[derive(Debug)]
struct Stated<'a> {
    id: u32,
    name: &'a str,
    comparator: String,
    order: KeyOrder,
    has_merges: bool,
}

impl OrderCheck {
    pub(crate) fn new(state_dir: PathBuf) -> Self {
        Self {
            record: state_dir.join("rocksync-checked-orders"),
            verdict: Mutex::default(),
        }
    }

    /// To be called once there is a state directory.
    pub(crate) fn save(&self, owner: &Owner) -> io::Result<()> {
        if let Some(Ok(passed)) = &*self.verdict.lock()
            && let Some(subject) = &passed.subject
            && !self.has_recorded(subject)
        {
            let mut new = owner.create(self.record.clone())?;
            new.file.write_all(subject.as_bytes())?;
            new.install()?;
        }
        Ok(())
    }

    fn has_recorded(&self, subject: &str) -> bool {
        let mut text = String::new();
        let read = std::fs::File::open(&self.record)
            .and_then(|file| (file.take(subject.len() as u64 + 1)).read_to_string(&mut text));
        read.is_ok() && text == subject
    }
}

/// Gives the instance that was `opened`, unless its files contradict a stated order. A running
/// program's are read again each time that they have doubled.
pub(super) fn checked(
    site: &Site,
    manifest: &Manifest,
    way: Way,
    opened: Result<Rocks, rocksdb::Error>,
) -> Result<Rocks, OpenError> {
    let families = stated_families(site, manifest, way);
    let rocks = opened.map_err(|error| {
        // RocksDB itself finds the files of one level that are out of order.
        let is_disorder = ["overlapping ranges", "not sorted properly"]
            .iter()
            .any(|words| error.as_ref().contains(words));
        match is_disorder && !families.is_empty() {
            true => contradiction(&families).at(&site.path),
            false => cannot_open(&site.path)(error),
        }
    })?;
    if families.is_empty() {
        return Ok(rocks);
    }

    let tables = manifest.live.values();
    let table_bytes = tables
        .filter(|table| families.iter().any(|family| family.id == table.family))
        .fold(0u64, |sum, table| sum.saturating_add(table.size));
    let subject = (way != Way::Follow).then(|| format!("{:?} {families:?}", manifest.tables));
    let check = &site.order_check;
    let mut verdict = check.verdict.lock();
    match &*verdict {
        Some(Err(refusal)) => return Err(refusal.clone().at(&site.path)),
        Some(Ok(passed)) if table_bytes / 2 <= passed.table_bytes => return Ok(rocks),
        _ => {}
    }
    if !(subject.as_deref()).is_some_and(|subject| check.has_recorded(subject)) {
        for family in &families {
            if let Some(handle) = rocks.cf_handle(family.name)
                && !is_in_order(&rocks, &handle, family.has_merges)
                    .map_err(cannot_open(&site.path))?
            {
                let refusal = contradiction(std::slice::from_ref(family));
                *verdict = Some(Err(refusal.clone()));
                return Err(refusal.at(&site.path));
            }
        }
    }
    *verdict = Some(Ok(Passed {
        table_bytes,
        subject,
    }));
    Ok(rocks)
}

fn stated_families<'a>(site: &Site, manifest: &'a Manifest, way: Way) -> Vec<Stated<'a>> {
    if site.options.stated_orders.is_empty() {
        return Vec::new();
    }
    // The site's own file lacks the families that have been made since.
    let newest = site.newest_options();
    let file = newest.as_ref().unwrap_or(&site.options);
    let stated = manifest.families.iter().filter_map(|(id, listed)| {
        let section = &file.families.get(&listed.name)?.family;
        let family = Stated {
            id: *id,
            name: &listed.name,
            comparator: section.object("comparator")?,
            order: file.stated_order(section)?,
            has_merges: section.object("merge_operator").is_some(),
        };
        (file.family_refusal(&listed.name, way).is_none()).then_some(family)
    });
    stated.collect()
}

fn contradiction(families: &[Stated<'_>]) -> Refusal {
    let named = |family: &Stated<'_>| {
        let order = match family.order {
            KeyOrder::Bytewise => "bytewise",
            KeyOrder::ReverseBytewise => "reverse bytewise",
        };
        let Stated {
            name, comparator, ..
        } = family;
        format!("family {name:?} are not in the {order} order that was stated for {comparator:?}")
    };
    let findings: Vec<String> = families.iter().map(named).collect();
    Refusal {
        setting: "comparator",
        reason: format!(
            "the table files of {}; state its true order, or embed rocksync in its program",
            findings.join(", or those of ")
        ),
    }
}

fn is_in_order(
    rocks: &Rocks,
    family: &impl AsColumnFamilyRef,
    has_merges: bool,
) -> Result<bool, rocksdb::Error> {
    let hasher = RandomState::new();
    let sum_of_keys = |forwards: bool| {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        // A range delete would hide keys, and have RocksDB seek among those that are in doubt.
        #[allow(deprecated)]
        options.set_ignore_range_deletions(true);
        // With trailers the deletes count too. But a merged row has none.
        let (options, trailer_len) = match has_merges {
            true => (options, 0),
            false => (compat::show_trailers(options), TRAILER_LEN),
        };
        let mut rows = rocks.raw_iterator_cf_opt(family, options);
        match forwards {
            true => rows.seek_to_first(),
            false => rows.seek_to_last(),
        }
        let mut sum = 0u64;
        while let Some(stored) = rows.key() {
            let key = stored.get(..stored.len().saturating_sub(trailer_len));
            sum = sum.wrapping_add(hasher.hash_one(key));
            match forwards {
                true => rows.next(),
                false => rows.prev(),
            }
        }
        rows.status().map(|()| sum)
    };
    Ok(sum_of_keys(true)? == sum_of_keys(false)?)
}
