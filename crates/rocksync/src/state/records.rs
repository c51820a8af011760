//! What the state holds beside ledger entries and sketches. These types are a stored format: see docs/formats.md.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{LedgerReader, keys};
use crate::error::Trouble;
use crate::history::Position;

const MAGIC: &[u8] = b"rocksync state ";
const VERSION: u8 = 1;

pub(super) fn header() -> Vec<u8> {
    [MAGIC, &[VERSION]].concat()
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    /// How many commits the state has had.
    pub(crate) commits: u64,
    pub(crate) position: Position,
    pub(crate) hash_key: [u8; 32],
    /// A rebuild starts a new ledger, so that views of the old one stay whole.
    pub(crate) next_ledger: u32,
    /// Ledgers whose entries are still to be deleted.
    pub(crate) retired: Vec<u32>,
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FamilyRecord {
    pub(crate) name: String,
    pub(crate) ledger: u32,
    pub(crate) left_out: bool,
    pub(crate) rules: String,
    /// Whether the ledger has ever held versions. It is then mended in place and never replaced.
    pub(crate) stamped: bool,
    pub(crate) stamps_writes: bool,
    pub(crate) stamps_from_values: bool,
    pub(crate) tombstone_grace_micros: u64,
    /// When it was found that the stamps from before this ledger are gone.
    pub(crate) stamps_lost_at: Option<u64>,
    /// The newest tombstone that may be gone.
    pub(crate) horizon: Option<u64>,
    /// Whether table files went away after the last scrub began.
    pub(crate) drifted: bool,
    pub(crate) scrubbed_at: u64,
    pub(crate) pass: Option<Pass>,
}

/// A rebuild or a scrub, and how far it has got.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Pass {
    /// Why the family is not ready until this is done. A scrub has no reason.
    pub(crate) rebuild: Option<String>,
    pub(crate) step: Step,
    /// Whether the ledger may hold rows that are gone, so that the scan must be followed by a sweep.
    pub(crate) sweeps: bool,
    /// Whether the rows that it finds are older than rocksync, and not rows whose stamps are lost.
    pub(crate) first: bool,
    /// Whether it began after the last drift.
    pub(crate) clears_drift: bool,
}

/// Each step holds the next key to read.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Step {
    /// Moves versions over from a ledger that was made under another hash key.
    Carry {
        ledger: u32,
        hash_key: [u8; 32],
        from: (u32, Vec<u8>),
    },
    /// Checks each row of the database against the ledger.
    Scan { from: Option<Vec<u8>> },
    /// Checks each entry of the ledger against the database.
    Sweep { from: (u32, Vec<u8>) },
}

/// All of the above, as found on disk.
#[derive(Default)]
pub(crate) struct Stored {
    pub(crate) checkpoint: Checkpoint,
    pub(crate) families: BTreeMap<u32, FamilyRecord>,
}

impl Stored {
    pub(crate) fn load(state: &LedgerReader<'_>) -> Result<Self, Trouble> {
        let header = state
            .with_prefix(&keys::HEADER)?
            .pop()
            .map(|(_, header)| header);
        match header
            .as_ref()
            .and_then(|header| header.strip_prefix(MAGIC))
        {
            None if state.is_empty()? => return Ok(Self::default()),
            Some([VERSION]) => {}
            // Stamps cannot be rebuilt, so state that a newer release could read is left alone.
            Some([newer, ..]) if *newer > VERSION => {
                return Err(Trouble::Passing(format!(
                    "the state has format version {newer}, which is newer than {VERSION}; upgrade rocksync, or remove the state directory"
                )));
            }
            _ => return Err(Trouble::Damaged("its header is missing".into())),
        }

        // Each commit deletes the checkpoint before its own, so a lost commit leaves two.
        let [(_, checkpoint)] = &state.with_prefix(&keys::CHECKPOINTS)?[..] else {
            return Err(Trouble::Damaged("some of its commits are missing".into()));
        };
        let mut families = BTreeMap::new();
        for (id, record) in state.with_prefix(&keys::FAMILIES)? {
            let id = id
                .try_into()
                .map_err(|_| Trouble::Damaged("a family has no id".into()))?;
            families.insert(u32::from_be_bytes(id), decode(&record)?);
        }
        Ok(Self {
            checkpoint: decode(checkpoint)?,
            families,
        })
    }
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Trouble> {
    postcard::from_bytes(bytes)
        .map_err(|error| Trouble::Damaged(format!("a record cannot be read: {error}")))
}

pub(super) fn encode(record: &impl Serialize) -> Result<Vec<u8>, Trouble> {
    postcard::to_stdvec(record)
        .map_err(|error| Trouble::Passing(format!("a record cannot be written: {error}")))
}
