//! Format 1 kept each entry as a key of the store. Its entries are written out as runs, and one
//! write then lists those and changes the header, so a kill leaves one format or the other, whole.

use std::ops::ControlFlow::Continue;
use std::path::{Path, PathBuf};

use rocksync_protocol::Version;
use rocksync_sketch::{Fingerprint, KeyHash};

use super::records::Format;
use super::store::{self, Store};
use super::{Entries, Held, Known, Step, Stored, keys};
use crate::Config;
use crate::cursor::Cursor;
use crate::error::Trouble;
use crate::rocks::files;
use crate::rocks::own::{Changes, OwnRocks};
use crate::stamps::read_version;

/// What is done with a state of format 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OldState {
    Migrate,
    /// Its service may still run the release that wrote it, so a migrated copy is used.
    Copy,
}

pub(super) fn copy_dir(dir: &Path) -> PathBuf {
    dir.with_file_name(format!("{}-copy", store::DIR_NAME))
}

/// The state in `dir`, if it is of format 1 and must be left as it is.
pub(super) fn to_copy(dir: &Path, old: OldState) -> Result<Option<OwnRocks>, Trouble> {
    if old == OldState::Migrate || !dir.join("CURRENT").exists() {
        return Ok(None);
    }
    if files::is_locked(dir).unwrap_or(false) {
        return Err(Trouble::state_in_use(dir.display()));
    }
    let original = OwnRocks::open_to_read(dir)?;
    Ok((Format::of(&original)? == Format::First).then_some(original))
}

/// Opens the copy of `original`, which is made anew if that has been used since.
pub(super) fn open_copy(
    original: &OwnRocks,
    dir: &Path,
    config: &Config,
) -> Result<Store, Trouble> {
    let dir = copy_dir(dir);
    let copy = Store::open_at(&dir, config)?;
    if is_copy_of(&copy.rocks, original)? {
        return Ok(copy);
    }
    drop(copy);
    store::remove(&dir)?;
    let mut copy = Store::open_at(&dir, config)?;
    let mut changes = Changes::new();
    for (rest, value) in original.with_prefix(&[keys::META])? {
        changes.insert([&[keys::META], &rest[..]].concat(), Some(value));
    }
    changes.insert(keys::COPIED_FROM.into(), Some(identity(original)?));
    write_runs(Some(original), &mut copy)?;
    copy.write(changes, true).map(|()| copy)
}

fn identity(original: &OwnRocks) -> Result<Vec<u8>, Trouble> {
    let checkpoints = original.with_prefix(&keys::CHECKPOINTS)?;
    Ok(checkpoints
        .into_iter()
        .flat_map(|(_, bytes)| bytes)
        .collect())
}

fn is_copy_of(copy: &OwnRocks, original: &OwnRocks) -> Result<bool, Trouble> {
    Ok(copy.get(&keys::COPIED_FROM)? == Some(identity(original)?))
}

/// Migrates `store`, which is in `dir`, if it is of format 1, or finishes doing so.
///
/// A copy is not taken over. The stamps that only it holds are still in the journal.
pub(super) fn in_place(store: &mut Store, dir: &Path) -> Result<(), Trouble> {
    store::remove(&copy_dir(dir))?;
    if Format::of(&store.rocks)? == Format::First {
        tracing::info!("migrating the state from format 1");
        write_runs(None, store)?;
        store.write(Changes::new(), true)?;
    }
    match store.rocks.has_prefix(&[keys::OLD_ENTRIES])? {
        true => store.rocks.purge(keys::OLD_ENTRIES..keys::META),
        false => Ok(()),
    }
}

/// Adds a run to `store` for each ledger of `original`, or else of its own RocksDB.
fn write_runs(original: Option<&OwnRocks>, store: &mut Store) -> Result<(), Trouble> {
    let mut ledgers = Vec::new();
    for record in Stored::read(original.unwrap_or(&store.rocks))?
        .families
        .into_values()
    {
        ledgers.push(record.ledger);
        if let Some(Step::Carry { ledger, .. }) = record.pass.map(|pass| pass.step) {
            ledgers.push(ledger);
        }
    }
    for ledger in ledgers {
        let mut run = store.start_run(ledger, 0);
        let mut entry = Entries::default();
        let prefix = [&[keys::OLD_ENTRIES][..], &ledger.to_be_bytes(), &[0]].concat();
        (original.unwrap_or(&store.rocks)).scan(&prefix, &mut |rest, value| {
            let ((hash, key), known) = (rest.split_first_chunk().zip(read_entry(value)))
                .ok_or_else(|| Trouble::Damaged("a ledger entry cannot be read".into()))?;
            let held = Held {
                known,
                written_in: 0,
            };
            entry.clear();
            entry.push(KeyHash(u32::from_be_bytes(*hash)), key, &held);
            run.extend(&entry)?;
            Ok(Continue(()))
        })?;
        store.add_run(ledger, run, true)?;
    }
    Ok(())
}

/// The fingerprint if there is one, then the version if there is one.
fn read_entry(bytes: &[u8]) -> Option<Known> {
    let mut rest = Cursor(bytes);
    // A version alone is shorter than a fingerprint.
    let fingerprint = rest.u128().map(Fingerprint);
    let version = match rest.is_empty() {
        true => Version::Unstamped,
        false => read_version(&mut rest)?,
    };
    rest.is_empty().then_some(Known {
        fingerprint,
        version,
    })
}
