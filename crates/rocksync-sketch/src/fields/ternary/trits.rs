use std::ops::{Add, Neg, Shl, Shr, Sub};

/// Up to 64 digits of GF(3), bit-sliced: bit i of `ones` or of `twos` is set where digit i is 1 or 2.
///
/// The paper's appendix gives each digit four bits. Two planes add in seven operations, and negate
/// by changing places.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Trits {
    pub(super) ones: u64,
    pub(super) twos: u64,
}

/// How many digits a byte holds.
pub(super) const PER_BYTE: u32 = 5;

/// The planes of each number below 3^5.
const DIGITS: [[u8; 2]; 243] = {
    let mut table = [[0; 2]; 243];
    let mut number = 1;
    while number < table.len() {
        let [ones, twos] = table[number / 3];
        table[number] = [
            ones << 1 | (number % 3 == 1) as u8,
            twos << 1 | (number % 3 == 2) as u8,
        ];
        number += 1;
    }
    table
};

/// Each byte's bits, read as digits in base 3.
const VALUES: [u16; 256] = {
    let mut table = [0; 256];
    let mut plane = 1;
    while plane < table.len() {
        table[plane] = 3 * table[plane / 2] + plane as u16 % 2;
        plane += 1;
    }
    table
};

impl Trits {
    pub(crate) const ZERO: Self = Self { ones: 0, twos: 0 };
    pub(crate) const ONE: Self = Self { ones: 1, twos: 0 };

    /// The digits that every number of `bits` bits fits in, for 1 to 64 bits.
    pub(crate) fn needed_for(bits: u32) -> u32 {
        // 1.585 is above log2(3), by too little to matter within 64 bits.
        bits * 1000 / 1585 + 1
    }

    /// The digits of `number` in base 3.
    #[inline]
    pub(crate) fn from_integer(number: u64) -> Self {
        // Three short chains of divisions, which run side by side.
        const THIRD: u64 = 3u64.pow(15);
        let thirds = [
            number % THIRD,
            number / THIRD % THIRD,
            number / (THIRD * THIRD),
        ];
        let mut trits = Self::ZERO;
        for (third, number) in (0..).zip(thirds.map(|third| third as u32)) {
            for (byte, number) in
                (0..).zip([number % 243, number / 243 % 243, number / (243 * 243)])
            {
                let digits = Self::from_byte(number as u8).unwrap_or_default();
                trits = trits.overlay(digits << (15 * third + PER_BYTE * byte));
            }
        }
        trits
    }

    /// The number with these digits, of which there are at most 48, if it fits in 64 bits.
    #[inline]
    pub(crate) fn to_integer(self) -> Option<u64> {
        let byte = |at: u32| (self >> (8 * at)).low_byte_value();
        let low: u64 = (0..5).map(|at| byte(at) * 3u64.pow(8 * at)).sum();
        byte(5).checked_mul(3u64.pow(40))?.checked_add(low)
    }

    /// Five digits, if the byte is below 3^5.
    #[inline]
    pub(super) fn from_byte(byte: u8) -> Option<Self> {
        let &[ones, twos] = DIGITS.get(usize::from(byte))?;
        Some(Self {
            ones: ones.into(),
            twos: twos.into(),
        })
    }

    /// The number that the lowest eight digits spell.
    #[inline]
    pub(super) fn low_byte_value(self) -> u64 {
        let value = |plane: u64| u64::from(VALUES[usize::from(plane as u8)]);
        value(self.ones) + 2 * value(self.twos)
    }

    #[inline]
    pub(crate) fn digit(self, at: u32) -> u64 {
        (self.ones >> at & 1) + 2 * (self.twos >> at & 1)
    }

    /// The lowest `count` digits, for fewer than 64.
    #[inline]
    pub(super) fn low(self, count: u32) -> Self {
        let mask = (1 << count) - 1;
        Self {
            ones: self.ones & mask,
            twos: self.twos & mask,
        }
    }

    /// The sum, where no digit is set in both.
    #[inline]
    pub(super) fn overlay(self, other: Self) -> Self {
        Self {
            ones: self.ones | other.ones,
            twos: self.twos | other.twos,
        }
    }
}

impl Add for Trits {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        let differ = (self.ones | other.twos) ^ (self.twos | other.ones);
        Self {
            ones: (self.twos | other.twos) ^ differ,
            twos: (self.ones | other.ones) ^ differ,
        }
    }
}

impl Neg for Trits {
    type Output = Self;

    #[inline]
    fn neg(self) -> Self {
        Self {
            ones: self.twos,
            twos: self.ones,
        }
    }
}

impl Sub for Trits {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        self.add(-other)
    }
}

impl Shl<u32> for Trits {
    type Output = Self;

    #[inline]
    fn shl(self, digits: u32) -> Self {
        Self {
            ones: self.ones << digits,
            twos: self.twos << digits,
        }
    }
}

impl Shr<u32> for Trits {
    type Output = Self;

    #[inline]
    fn shr(self, digits: u32) -> Self {
        Self {
            ones: self.ones >> digits,
            twos: self.twos >> digits,
        }
    }
}
