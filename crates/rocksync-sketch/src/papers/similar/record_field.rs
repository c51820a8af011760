use crate::bytes::bits::Bits;

/// A binary field as wide as a record: the polynomials modulo 1 + z + ... + z^(p−1).
///
/// That is irreducible where p is a prime and 2 generates its units, which holds for about three
/// primes in eight. So such a field lies just above any width, and is found without a search among
/// polynomials.
#[derive(Clone, Debug)]
pub(super) struct RecordField {
    modulus: Bits,
    bits: usize,
}

impl RecordField {
    pub(super) fn at_least(bits: usize) -> Self {
        let mut p = bits + 1;
        while !two_generates(p) {
            p += 1;
        }
        Self {
            modulus: Bits::from_bytes(&vec![u8::MAX; p.div_ceil(8)]).slice(0, p),
            bits: p - 1,
        }
    }

    pub(super) fn bits(&self) -> usize {
        self.bits
    }

    /// The product, fastest where `short` is the shorter.
    pub(super) fn mul(&self, long: &Bits, short: &Bits) -> Bits {
        self.reduce(long.times(short))
    }

    /// The quotient, by Euclid's algorithm. `None` if the divisor is zero.
    pub(super) fn div(&self, dividend: Bits, divisor: Bits) -> Option<Bits> {
        // In each pair, the first times the dividend equals the second times the divisor.
        let (mut low, mut high) = ((divisor, dividend), (self.modulus.clone(), Bits::default()));
        while low.0.len() > 1 {
            while let Some(shift) = high.0.len().checked_sub(low.0.len()) {
                high.0.add_shifted(&low.0, shift);
                high.1.add_shifted(&low.1, shift);
            }
            std::mem::swap(&mut low, &mut high);
        }
        (!low.0.is_zero()).then(|| self.reduce(low.1))
    }

    fn reduce(&self, value: Bits) -> Bits {
        // The modulus divides z^p − 1, so z^p is 1.
        let p = self.bits + 1;
        let mut folded = value.slice(0, p);
        for at in (p..value.len()).step_by(p) {
            folded ^= &value.slice(at, p.min(value.len() - at));
        }
        if folded.len() == p {
            folded ^= &self.modulus;
        }
        folded
    }
}

/// Whether 2 has order p − 1 modulo p, which also proves p prime.
fn two_generates(p: usize) -> bool {
    let double = |&power: &usize| {
        Some(if 2 * power < p {
            2 * power
        } else {
            2 * power - p
        })
    };
    let powers = std::iter::successors(Some(2), double);
    powers.take(p - 1).position(|power| power == 1) == Some(p - 2)
}
