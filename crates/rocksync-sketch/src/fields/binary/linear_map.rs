/// A map of 64-bit words that is linear over GF(2), as one small table for each four bits.
pub(super) struct LinearMap([[u64; 16]; 16]);

impl LinearMap {
    /// The map that agrees with the linear function `map`.
    pub(super) fn new(map: impl Fn(u64) -> u64) -> Self {
        let mut tables = [[0; 16]; 16];
        for (place, table) in tables.iter_mut().enumerate() {
            for bit in 0..4 {
                let image = map(1 << (4 * place + bit));
                for lower in 0..1 << bit {
                    table[1 << bit | lower] = table[lower] ^ image;
                }
            }
        }
        Self(tables)
    }

    /// A map that takes each image of `map`, a linear function of `bits` bits, to a preimage.
    pub(super) fn inverse(bits: u32, map: impl Fn(u64) -> u64) -> Self {
        // Gaussian elimination: `pivots[i]` is an image whose top bit is i, and its preimage.
        let mut pivots = [(0u64, 0u64); 64];
        let reduce = |pivots: &[(u64, u64); 64], mut image: u64, mut preimage: u64| {
            for (bit, pivot) in pivots.iter().enumerate().rev() {
                if image >> bit & 1 == 1 {
                    image ^= pivot.0;
                    preimage ^= pivot.1;
                }
            }
            (image, preimage)
        };
        for bit in 0..bits {
            let row = reduce(&pivots, map(1 << bit), 1 << bit);
            if let Some(top) = row.0.checked_ilog2() {
                pivots[top as usize] = row;
            }
        }
        Self::new(|image| reduce(&pivots, image, 0).1)
    }

    pub(super) fn apply(&self, word: u64) -> u64 {
        let lookups = self.0.iter().enumerate();
        lookups.fold(0, |sum, (place, table)| {
            sum ^ table[(word >> (4 * place) & 15) as usize]
        })
    }
}
