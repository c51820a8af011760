//! What the state holds beside ledger entries and sketches. These types are a stored format: see docs/formats.md.

use std::collections::BTreeMap;

use rocksync_protocol::Versioning;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Store, keys};
use crate::error::Trouble;
use crate::history::Position;
use crate::rocks::own::OwnRocks;

const MAGIC: &[u8] = b"rocksync state ";
const VERSION: u8 = 2;

pub(super) fn header() -> Vec<u8> {
    [MAGIC, &[VERSION]].concat()
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Empty,
    First,
    Current,
}

impl Format {
    pub(super) fn of(rocks: &OwnRocks) -> Result<Self, Trouble> {
        let header = rocks.get(&keys::HEADER)?;
        match header
            .as_ref()
            .and_then(|header| header.strip_prefix(MAGIC))
        {
            None if !rocks.has_prefix(&[])? => Ok(Self::Empty),
            Some([1]) => Ok(Self::First),
            Some([VERSION]) => Ok(Self::Current),
            // Stamps cannot be rebuilt, so state that a newer release could read is left alone.
            Some([newer, ..]) if *newer > VERSION => Err(Trouble::Passing(format!(
                "the state has format version {newer}, which is newer than {VERSION}; upgrade rocksync, or remove the state directory"
            ))),
            _ => Err(Trouble::Damaged("its header is missing".into())),
        }
    }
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
    /// Whether the ledger comes of a scan that looked for wide columns, and no compaction filter
    /// can have run since. It is a last byte, which a record of format 1 may lack.
    #[serde(skip)]
    pub(crate) vetted: bool,
}

impl FamilyRecord {
    pub(crate) fn versioning(&self) -> Versioning {
        match (self.stamps_writes, self.stamps_from_values) {
            (_, true) => Versioning::Value,
            (true, _) => Versioning::Clock,
            _ => Versioning::None,
        }
    }

    /// Has it scrubbed from the start, since rows may have changed with no write.
    pub(crate) fn note_drift(&mut self) {
        self.drifted = true;
        if let Some(pass) = &mut self.pass {
            pass.clears_drift = false;
        }
    }

    pub(super) fn to_bytes(&self) -> Result<Vec<u8>, Trouble> {
        let mut bytes = encode(self)?;
        bytes.extend(self.vetted.then_some(1));
        Ok(bytes)
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self, Trouble> {
        let (record, rest) = postcard::take_from_bytes(bytes).map_err(unreadable)?;
        Ok(Self {
            vetted: rest == [1],
            ..record
        })
    }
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
    pub(crate) fn load(store: &Store) -> Result<Self, Trouble> {
        Self::read(&store.rocks)
    }

    pub(super) fn read(state: &OwnRocks) -> Result<Self, Trouble> {
        if Format::of(state)? == Format::Empty {
            return Ok(Self::default());
        }
        // Each commit deletes the checkpoint before its own, so a lost commit leaves two.
        let [(_, checkpoint)] = &state.with_prefix(&keys::CHECKPOINTS)?[..] else {
            return Err(Trouble::Damaged("some of its commits are missing".into()));
        };
        let mut families = BTreeMap::new();
        for (number, record) in state.with_prefix(&keys::FAMILIES)? {
            families.insert(id(&number)?, FamilyRecord::from_bytes(&record)?);
        }
        Ok(Self {
            checkpoint: decode(checkpoint)?,
            families,
        })
    }
}

pub(super) fn id(bytes: &[u8]) -> Result<u32, Trouble> {
    let bytes = bytes.try_into();
    (bytes.map(u32::from_be_bytes)).map_err(|_| Trouble::Damaged("a record has no id".into()))
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Trouble> {
    postcard::from_bytes(bytes).map_err(unreadable)
}

fn unreadable(error: postcard::Error) -> Trouble {
    Trouble::Damaged(format!("a record cannot be read: {error}"))
}

pub(super) fn encode(record: &impl Serialize) -> Result<Vec<u8>, Trouble> {
    postcard::to_stdvec(record)
        .map_err(|error| Trouble::Passing(format!("a record cannot be written: {error}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn round_trip<T: Serialize + DeserializeOwned>(golden: &str) -> T {
        let record = decode(&hex::decode(golden).unwrap()).unwrap();
        assert_eq!(hex::encode(encode(&record).unwrap()), golden);
        record
    }

    #[test]
    fn records_of_version_1_keep_their_meaning() {
        let key = "07".repeat(32);
        let checkpoint: Checkpoint = round_trip(
            &format!("05 ac02ad0263 01025349 0d0201 01 09 01{key} 00 {key} 04 020103")
                .replace(' ', ""),
        );
        let Position {
            cursor: 300,
            high_water: 301,
            floor: 99,
            manifest: 13,
            silent_changes: 2,
            changing_files: true,
            from_outside: false,
            ..
        } = checkpoint.position
        else {
            panic!("{:?}", checkpoint.position)
        };
        assert_eq!(
            (
                checkpoint.position.session.as_deref(),
                checkpoint.position.seal.unwrap().logs
            ),
            (Some("SI"), Some([7; 32]))
        );
        assert_eq!(
            (
                checkpoint.commits,
                checkpoint.hash_key,
                checkpoint.next_ledger,
                checkpoint.retired
            ),
            (5, [7; 32], 4, vec![1, 3])
        );

        let family = |step: &str| {
            round_trip::<FamilyRecord>(
                &format!("026366 03 00 0172 010100 0a 010b 010c 01 0d 01 010177 {step} 010001")
                    .replace(' ', ""),
            )
        };
        let record = family("01 01016b");
        assert_eq!(
            (
                &*record.name,
                record.ledger,
                &*record.rules,
                record.tombstone_grace_micros
            ),
            ("cf", 3, "r", 10)
        );
        assert_eq!(
            (
                record.left_out,
                record.stamped,
                record.stamps_writes,
                record.stamps_from_values
            ),
            (false, true, true, false)
        );
        assert_eq!(
            (
                record.stamps_lost_at,
                record.horizon,
                record.drifted,
                record.scrubbed_at
            ),
            (Some(11), Some(12), true, 13)
        );
        let step = Step::Scan {
            from: Some(b"k".to_vec()),
        };
        assert!(
            record.pass
                == Some(Pass {
                    rebuild: Some("w".into()),
                    step,
                    sweeps: true,
                    first: false,
                    clears_drift: true
                })
        );
        assert!(
            family("02 09016b").pass.unwrap().step
                == Step::Sweep {
                    from: (9, b"k".to_vec())
                }
        );
        let carry = Step::Carry {
            ledger: 2,
            hash_key: [7; 32],
            from: (9, Vec::new()),
        };
        assert!(family(&format!("00 02{key}0900")).pass.unwrap().step == carry);
    }
}
