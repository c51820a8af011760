use super::kernel::BLOCK;
use super::{BinaryField, add_each};

/// The largest matrix that is faster multiplied as it is.
const MAX_PLAIN: usize = 64;

/// A square matrix whose entry (i, j) depends only on i + j, prepared for Karatsuba's method.
/// Multiplying by one is multiplying by a fixed polynomial, and keeping some of the terms.
pub(super) enum Hankel {
    Plain(Vec<u64>),
    /// For the blocks `[A B; B C]`: `A + B`, `B` and `B + C`.
    Halved(Box<[Hankel; 3]>),
}

impl Hankel {
    /// The least size from `len` up that halves down to whole blocks.
    pub(super) fn size_for(len: usize) -> usize {
        len.next_multiple_of(BLOCK * len.div_ceil(MAX_PLAIN).next_power_of_two())
    }

    /// The matrix of `entries[i + j]`. There are twice as many entries as its size.
    pub(super) fn new(entries: Vec<u64>) -> Self {
        let size = entries.len() / 2;
        if size <= MAX_PLAIN {
            return Self::Plain(entries);
        }
        let [mut a, b, mut c] = [0, size / 2, size].map(|start| entries[start..][..size].to_vec());
        add_each(&mut a, &b);
        add_each(&mut c, &b);
        Self::Halved(Box::new([a, b, c].map(Self::new)))
    }

    /// Adds its product with `vector` to `out`, and a bias that does not depend on `vector`.
    /// `scratch` is as long as they are.
    pub(super) fn add_product_biased(
        &self,
        field: BinaryField,
        out: &mut [u64],
        vector: &[u64],
        scratch: &mut [u64],
    ) {
        let [first, shared, last] = match self {
            Self::Plain(entries) => return field.add_rows_biased(out, vector, entries, 1),
            Self::Halved(blocks) => &**blocks,
        };
        let half = out.len() / 2;
        let (out_low, out_high) = out.split_at_mut(half);
        let (low, high) = vector.split_at(half);
        let (both, scratch) = scratch.split_at_mut(half);
        both.copy_from_slice(low);
        add_each(both, high);
        // Whatever the low half gains between these two additions, the high half gains too.
        add_each(out_high, out_low);
        shared.add_product_biased(field, out_low, both, scratch);
        add_each(out_high, out_low);
        first.add_product_biased(field, out_low, low, scratch);
        last.add_product_biased(field, out_high, high, scratch);
    }
}
