//! The records with which a repair writes one row.
//!
//! A single delete cancels exactly one put. Above an ordinary delete it stops the database with
//! Corruption, and above two puts it brings the older back. So a repair leaves neither behind.

use crate::rocks::batch::{Effect, Record};

/// How a row's old versions are got rid of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Erase {
    /// By the put or delete itself.
    Plainly,
    /// The row is gone already, and a delete is not written.
    Needless,
    /// It has one version, which a single delete cancels.
    Single,
    /// By a range delete of its key alone, in a family whose order is bytewise.
    Range,
}

#[derive(Clone, Copy)]
pub struct RowWrite<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) value: Option<&'a [u8]>,
    pub(crate) erase: Erase,
}

impl RowWrite<'_> {
    pub(crate) fn sequences(&self) -> u32 {
        let puts = u32::from(self.value.is_some());
        match self.erase {
            Erase::Plainly => 1,
            Erase::Needless => puts,
            Erase::Single | Erase::Range => 1 + puts,
        }
    }

    /// The same row, written plainly unless `can` allows its way of erasing.
    pub(crate) fn limited(self, can: impl Fn(Erase) -> bool) -> Self {
        match self.erase == Erase::Needless || can(self.erase) {
            true => self,
            false => Self {
                erase: Erase::Plainly,
                ..self
            },
        }
    }

    pub(crate) fn push_to(&self, family: u32, out: &mut Vec<u8>) {
        let key = self.key;
        let mut push = |effect: Effect<'_>| {
            Record {
                family,
                key,
                effect,
            }
            .push_to(out)
        };
        match (self.erase, self.value) {
            (Erase::Single, _) => push(Effect::SingleDelete),
            (Erase::Range, _) => push(Effect::DeleteUntil(&[key, &[0]].concat())),
            (Erase::Plainly, None) => push(Effect::Delete),
            _ => {}
        }
        if let Some(value) = self.value {
            push(Effect::Put(value));
        }
    }

    /// A write batch of `rows`.
    pub(crate) fn batch(sequence: u64, family: u32, rows: &[Self]) -> Vec<u8> {
        let mut batch =
            crate::rocks::batch::header(sequence, rows.iter().map(Self::sequences).sum());
        rows.iter().for_each(|row| row.push_to(family, &mut batch));
        batch
    }
}
