use std::ops::Range;

use super::tag_field::TagField;
use crate::Error;
use crate::error::check_range;

const MAX_RECORD_LEN: usize = 8192;
const MAX_ID_LEN: usize = 32;
/// A decode is quadratic in the records that may differ.
const MAX_RECORDS: usize = 256;

/// How two sets of records may differ: the paper's (t, h, ℓ).
///
/// A record has 1 to 8,192 bytes, and an id up to 32. At most 256 records may differ in all. The
/// id's bits and ℓ·(lg n + 1) must add up to at most 503, which allows ℓ = 38 at 4,096 bits.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Promise {
    /// The bytes in every record.
    pub record_len: usize,
    /// The bytes of a record that are the same within a block, and differ between blocks.
    pub id: Range<usize>,
    /// t: the most blocks.
    pub blocks: usize,
    /// h: the most records in a block. The old and new versions of a row are two.
    pub block_size: usize,
    /// ℓ: the most bits in which two records of a block differ.
    pub distance: usize,
}

impl Promise {
    pub(super) const LEN: usize = 12;

    /// (1, h, ℓ): up to `block_size` records differ, all within `distance` bits of one another.
    pub const fn one_block(record_len: usize, block_size: usize, distance: usize) -> Self {
        Self {
            record_len,
            id: 0..0,
            blocks: 1,
            block_size,
            distance,
        }
    }

    /// (t, h, ℓ): the same holds for each of up to `blocks` values of the bytes `id`, such as a
    /// row's key.
    #[must_use]
    pub const fn with_blocks(self, blocks: usize, id: Range<usize>) -> Self {
        Self { id, blocks, ..self }
    }

    pub(super) fn record_bits(&self) -> usize {
        8 * self.record_len
    }

    pub(super) fn id_bits(&self) -> usize {
        8 * self.id.len()
    }

    /// The width of a bit's position, counted from 1.
    pub(super) fn position_bits(&self) -> usize {
        self.record_bits().ilog2() as usize + 1
    }

    pub(super) fn syndrome_bits(&self) -> usize {
        self.distance * self.position_bits()
    }

    pub(super) fn records(&self) -> usize {
        self.blocks * self.block_size
    }

    /// Refuses what no sketch serves.
    pub(super) fn check(&self) -> Result<(), Error> {
        check_range("record length", self.record_len, 1..=MAX_RECORD_LEN)?;
        check_range("end of the id", self.id.end, 0..=self.record_len)?;
        check_range("start of the id", self.id.start, 0..=self.id.end)?;
        let shortest_id = usize::from(self.blocks > 1);
        check_range("id length", self.id.len(), shortest_id..=MAX_ID_LEN)?;
        check_range("block size", self.block_size, 1..=MAX_RECORDS)?;
        check_range("blocks", self.blocks, 1..=MAX_RECORDS / self.block_size)?;
        let farthest = (TagField::MAX_BITS - 1 - self.id_bits()) / self.position_bits();
        check_range("distance", self.distance, 1..=farthest)
    }

    /// Names the first setting in which `other` differs.
    pub(super) fn check_same(&self, other: &Self) -> Result<(), Error> {
        let mut settings = self.settings().into_iter().zip(other.settings());
        match settings.find(|(left, right)| left != right) {
            Some(((setting, left), (_, right))) => Err(Error::Mismatch {
                setting,
                left: left.to_string(),
                right: right.to_string(),
            }),
            None => Ok(()),
        }
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let bytes = self
            .settings()
            .map(|(_, value)| (value as u16).to_le_bytes());
        bytes.concat()
    }

    pub(super) fn from_bytes(bytes: &[u8; Self::LEN]) -> Self {
        let [record_len, start, end, blocks, block_size, distance] =
            std::array::from_fn(|i| u16::from_le_bytes([bytes[2 * i], bytes[2 * i + 1]]).into());
        Self::one_block(record_len, block_size, distance).with_blocks(blocks, start..end)
    }

    fn settings(&self) -> [(&'static str, usize); 6] {
        [
            ("record length", self.record_len),
            ("start of the id", self.id.start),
            ("end of the id", self.id.end),
            ("number of blocks", self.blocks),
            ("block size", self.block_size),
            ("distance", self.distance),
        ]
    }
}
