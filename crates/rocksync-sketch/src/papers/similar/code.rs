use std::collections::BTreeMap;

use super::Promise;
use super::record_field::RecordField;
use super::roots;
use super::tag_field::{Tag, TagField};
use crate::bytes::bits::Bits;
use crate::fields::Field;
use crate::fields::berlekamp_massey::binary_locator;
use crate::fields::binary::BinaryField;
use crate::{Element, Error};

/// The linear part of a message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Sums {
    /// w₁: the odd power sums of the tags, one for each record that may differ.
    pub(super) tags: Vec<Tag>,
    /// w₂: the sums of id^k · weight · record, one for each block.
    pub(super) records: Vec<Bits>,
}

/// The fields and matrices that a promise calls for.
#[derive(Debug)]
pub(super) struct Code {
    pub(super) promise: Promise,
    pub(super) tag_field: TagField,
    pub(super) record_field: RecordField,
    position_field: BinaryField,
    /// The rows of H_ℓ, whose column for the bit at position x is (x, x³, ..., x^(2ℓ−1)).
    checks: Vec<Bits>,
}

/// What the tags tell of a block.
struct Block {
    id: Bits,
    /// The syndrome of the center.
    syndrome: Bits,
    /// Each record less the center.
    offsets: Vec<Bits>,
    /// The sum of the records' weights.
    weight: Bits,
}

impl Code {
    pub(super) fn new(promise: &Promise) -> Result<Self, Error> {
        promise.check()?;
        let tag_field = TagField::at_least(1 + promise.id_bits() + promise.syndrome_bits())?;
        let weight_bits = promise.block_size.div_ceil(2) * tag_field.bits();
        let position_bits = promise.position_bits();
        let position_field = BinaryField::new(position_bits as u32)?;
        let mut checks = vec![vec![0; promise.record_len]; promise.syndrome_bits()];
        for bit in 0..promise.record_bits() {
            let mut column = vec![0; promise.distance];
            position_field.add_odd_powers(&mut column, &[Element::new(bit as u64 + 1)?]);
            for (rows, power) in checks.chunks_mut(position_bits).zip(column) {
                for (shift, row) in rows.iter_mut().enumerate() {
                    row[bit / 8] |= ((power >> shift) as u8 & 1) << (bit % 8);
                }
            }
        }
        Ok(Self {
            promise: promise.clone(),
            tag_field,
            record_field: RecordField::at_least(promise.record_bits().max(weight_bits)),
            position_field,
            checks: checks.iter().map(|row| Bits::from_bytes(row)).collect(),
        })
    }

    pub(super) fn empty(&self) -> Sums {
        Sums {
            tags: vec![Tag::default(); self.promise.records()],
            records: vec![Bits::default(); self.promise.blocks],
        }
    }

    pub(super) fn add(&self, sums: &mut Sums, record: &Bits) {
        let id = record.slice(8 * self.promise.id.start, self.promise.id_bits());
        let tag = self.tag(&id, record);
        for (sum, power) in sums.tags.iter_mut().zip(self.tag_field.odd_powers(tag)) {
            *sum = self.tag_field.add(*sum, power);
        }
        let weighted = self.record_field.mul(record, &self.weight(tag));
        self.add_by_id(&mut sums.records, weighted, &id);
    }

    /// The records, if the promise holds. Otherwise anything, in bounded time.
    pub(super) fn candidates(&self, sums: &Sums) -> Option<Vec<Bits>> {
        let tags = roots::find(
            &self.tag_field,
            &binary_locator(&self.tag_field, &sums.tags)?,
        )?;
        let mut sums = sums.records.clone();
        let blocks = self.blocks(&tags, &mut sums)?;
        let centers = self.centers(&blocks, sums)?;
        let mut records = Vec::new();
        for (block, center) in blocks.into_iter().zip(centers) {
            for mut record in block.offsets {
                record ^= &center;
                records.push(record);
            }
        }
        Some(records)
    }

    /// A one, so that no tag is zero; then the id; then the syndrome.
    fn tag(&self, id: &Bits, record: &Bits) -> Tag {
        let mut bits = Bits::default();
        bits.flip(0, 1);
        bits.add_shifted(id, 1);
        let at = 1 + self.promise.id_bits();
        for (index, rows) in self.checks.chunks(64).enumerate() {
            let word = (rows.iter().rev()).fold(0, |word, row| word << 1 | row.dot(record));
            bits.flip(at + 64 * index, word);
        }
        self.tag_field.read(&bits, 0)
    }

    /// The paper's B_h sequence: a column of a BCH code whose distance is above h.
    fn weight(&self, tag: Tag) -> Bits {
        let powers = self.promise.block_size.div_ceil(2);
        (self.tag_field).pack(self.tag_field.odd_powers(tag).take(powers))
    }

    /// Adds id^k times `term` to each sum k.
    fn add_by_id(&self, sums: &mut [Bits], mut term: Bits, id: &Bits) {
        for (k, sum) in sums.iter_mut().enumerate() {
            if k > 0 {
                term = self.record_field.mul(&term, id);
            }
            *sum ^= &term;
        }
    }

    /// Groups the tags by id, and takes the offsets out of `sums`, as if each record were its center.
    fn blocks(&self, tags: &[Tag], sums: &mut [Bits]) -> Option<Vec<Block>> {
        let id_bits = self.promise.id_bits();
        let mut blocks = BTreeMap::new();
        for &tag in tags {
            let bits = self.tag_field.pack([tag]);
            let id = bits.slice(1, id_bits);
            let mut syndrome = bits.slice(1 + id_bits, self.promise.syndrome_bits());
            let block = blocks.entry(id.to_bytes(id_bits)).or_insert_with(|| Block {
                id,
                syndrome: syndrome.clone(),
                offsets: Vec::new(),
                weight: Bits::default(),
            });
            syndrome ^= &block.syndrome;
            let (offset, weight) = (self.offset(&syndrome)?, self.weight(tag));
            self.add_by_id(sums, self.record_field.mul(&weight, &offset), &block.id);
            block.weight ^= &weight;
            block.offsets.push(offset);
        }
        (blocks.len() <= self.promise.blocks).then(|| blocks.into_values().collect())
    }

    /// The bits, at most ℓ, that have this syndrome.
    fn offset(&self, syndrome: &Bits) -> Option<Bits> {
        let width = self.promise.position_bits();
        let sums = (0..self.promise.distance).map(|index| syndrome.get(index * width, width));
        let locator = binary_locator(&self.position_field, &sums.collect::<Vec<_>>())?;
        let mut offset = Bits::default();
        for position in self.position_field.roots(&locator)? {
            offset.flip((position as usize).checked_sub(1)?, 1);
        }
        (offset.len() <= self.promise.record_bits()).then_some(offset)
    }

    /// Solves `sums[k]` = Σ id^k · weight · center, over the blocks.
    fn centers(&self, blocks: &[Block], mut sums: Vec<Bits>) -> Option<Vec<Bits>> {
        let field = &self.record_field;
        // After this, block i stands in sum k with the factor Π (its id + an earlier id), over the
        // first k blocks. That is zero for i < k, so the system is triangular.
        for (done, block) in blocks.iter().enumerate() {
            for k in (done + 1..blocks.len()).rev() {
                let term = field.mul(&sums[k - 1], &block.id);
                sums[k] ^= &term;
            }
        }
        let mut centers = Vec::new();
        for (last, block) in blocks.iter().enumerate().rev() {
            let mut gaps = vec![block.id.clone(); last];
            (gaps.iter_mut().zip(blocks)).for_each(|(gap, earlier)| *gap ^= &earlier.id);
            let factor = (gaps.iter()).fold(block.weight.clone(), |all, gap| field.mul(&all, gap));
            let center = field.div(std::mem::take(&mut sums[last]), factor)?;
            let mut term = field.mul(&center, &block.weight);
            for (sum, gap) in sums.iter_mut().zip(&gaps) {
                *sum ^= &term;
                term = field.mul(&term, gap);
            }
            centers.push(center);
        }
        centers.reverse();
        Some(centers)
    }
}
