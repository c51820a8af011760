use crate::fields::binary::modulus::Modulus;

/// Vectors of 64-bit lanes, taken in pairs, with a carry-less multiply.
///
/// Everything that uses these is `inline(always)` and keeps them out of closures, so that it is compiled
/// with the instruction set of the kernel that calls it.
pub(super) trait Lanes: Copy {
    type Vector: Copy;
    /// The same instructions at their narrowest, for one value at a time.
    type Narrow: Lanes;
    /// How many lanes a vector has: 2, 4 or 8.
    const WIDTH: usize;

    fn narrow(self) -> Self::Narrow;

    fn splat(self, value: u64) -> Self::Vector;

    /// The first values. Lanes past the end of the slice are zero.
    fn load(self, values: &[u64]) -> Self::Vector;

    /// The first values, in the even lanes. The odd lanes are zero.
    fn spread(self, values: &[u64]) -> Self::Vector;

    /// Writes as many lanes as fit.
    fn store(self, out: &mut [u64], vector: Self::Vector);

    fn first(self, vector: Self::Vector) -> u64;

    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;

    fn and(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;

    /// Shifts each lane left by less than 64 bits.
    fn shl(self, vector: Self::Vector, bits: u32) -> Self::Vector;

    /// Shifts each lane right by less than 64 bits.
    fn shr(self, vector: Self::Vector, bits: u32) -> Self::Vector;

    /// In each pair, the 128-bit carry-less product of the even lanes.
    fn mul_even(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;

    /// In each pair, the 128-bit carry-less product of the odd lanes.
    fn mul_odd(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;

    /// In each pair, the 128-bit carry-less product of its two lanes.
    fn mul_across(self, vector: Self::Vector) -> Self::Vector;

    /// In each pair, the even lane of `a` and then that of `b`.
    fn evens(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;

    /// In each pair, the odd lane of `a` and then that of `b`.
    fn odds(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;

    /// Pair i is the sum of all the pairs of `vectors[2 * i]`.
    fn totals(self, vectors: &[Self::Vector]) -> Self::Vector;

    /// The sum of all the pairs.
    fn total(self, vector: Self::Vector) -> <Self::Narrow as Lanes>::Vector;

    /// The field values of the 128-bit products of the even and the odd lanes.
    #[inline(always)]
    fn reduce(self, modulus: Modulus, even: Self::Vector, odd: Self::Vector) -> Self::Vector {
        let (low, high) = (self.evens(even, odd), self.odds(even, odd));
        if modulus.bits == 64 {
            // x^64 is x^4 + x^3 + x + 1. What that pushes past 64 bits is folded in beforehand.
            let high = self.xor(high, self.xor(self.shr(high, 60), self.shr(high, 61)));
            let near = self.xor(self.xor(low, high), self.shl(high, 1));
            return self.xor(near, self.xor(self.shl(high, 3), self.shl(high, 4)));
        }
        let tail = self.splat(modulus.tail.into());
        let (mut sum, mut low, mut high) = (low, low, high);
        for _ in 0..2 {
            let excess = self.xor(
                self.shr(low, modulus.bits),
                self.shl(high, 64 - modulus.bits),
            );
            let (even, odd) = (self.mul_even(excess, tail), self.mul_odd(excess, tail));
            (low, high) = (self.evens(even, odd), self.odds(even, odd));
            sum = self.xor(sum, low);
        }
        self.and(sum, self.splat(modulus.mask()))
    }

    /// The field product in each lane.
    #[inline(always)]
    fn product(self, modulus: Modulus, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.reduce(modulus, self.mul_even(a, b), self.mul_odd(a, b))
    }

    /// [`product`](Self::product), where the two lanes of each pair are equal.
    #[inline(always)]
    fn even_product(self, modulus: Modulus, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        let product = self.mul_even(a, b);
        self.reduce(modulus, product, product)
    }

    /// The square of one value.
    #[inline(always)]
    fn square(self, modulus: Modulus, value: u64) -> u64 {
        super::products::mul(self, modulus, value, value)
    }

    /// Adds as many lanes as fit to `out`.
    #[inline(always)]
    fn add_to(self, out: &mut [u64], vector: Self::Vector) {
        let sum = self.xor(self.load(out), vector);
        self.store(out, sum);
    }
}

/// Defines methods of [`Lanes`] whose intrinsics touch no memory.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
macro_rules! in_registers {
    ($(fn $name:ident($($arg:ident: $type:ty),*) -> $result:ty $body:block)*) => {$(
        #[inline(always)]
        fn $name(self, $($arg: $type),*) -> $result {
            // SAFETY: `self` proves that the processor has these instructions.
            unsafe { $body }
        }
    )*};
}
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) use in_registers;
