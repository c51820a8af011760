//! The kernels for x86-64: VPCLMULQDQ on AVX-512 and on AVX2, and PCLMULQDQ.
//!
//! A value of one of these types comes only from detecting its instructions, or from a wider one,
//! so holding it proves that the processor has them.

use std::arch::x86_64::*;

use super::lanes::{Lanes, in_registers};
use crate::fields::binary::modulus::Modulus;

#[derive(Clone, Copy, Debug)]
pub(in crate::fields::binary) struct Pclmul(());

#[derive(Clone, Copy, Debug)]
pub(in crate::fields::binary) struct Avx2(Pclmul);

#[derive(Clone, Copy, Debug)]
pub(in crate::fields::binary) struct Avx512(Avx2);

impl Pclmul {
    pub(super) fn detect() -> Option<Self> {
        is_x86_feature_detected!("pclmulqdq").then_some(Self(()))
    }
}

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        let usable = is_x86_feature_detected!("avx2") && is_x86_feature_detected!("vpclmulqdq");
        Pclmul::detect().filter(|_| usable).map(Self)
    }
}

impl Avx512 {
    pub(super) fn detect() -> Option<Self> {
        let usable = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("bmi2");
        Avx2::detect().filter(|_| usable).map(Self)
    }

    /// The sums of neighbouring pairs: two from `a`, then two from `b`.
    #[inline(always)]
    fn halve(self, a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` proves that the processor has these instructions.
        unsafe {
            self.xor(
                _mm512_shuffle_i64x2::<0x88>(a, b),
                _mm512_shuffle_i64x2::<0xdd>(a, b),
            )
        }
    }
}

impl Lanes for Pclmul {
    type Vector = __m128i;
    type Narrow = Self;
    const WIDTH: usize = 2;

    #[inline(always)]
    fn narrow(self) -> Self {
        self
    }

    #[inline(always)]
    fn load(self, values: &[u64]) -> __m128i {
        // SAFETY: each arm reads only as many values as the slice has.
        unsafe {
            match values.len() {
                0 => _mm_setzero_si128(),
                1 => _mm_loadl_epi64(values.as_ptr().cast()),
                _ => _mm_loadu_si128(values.as_ptr().cast()),
            }
        }
    }

    #[inline(always)]
    fn spread(self, values: &[u64]) -> __m128i {
        self.load(&values[..1])
    }

    #[inline(always)]
    fn store(self, out: &mut [u64], vector: __m128i) {
        match out {
            [] => {}
            [only] => *only = self.first(vector),
            // SAFETY: the slice has at least two values.
            _ => unsafe { _mm_storeu_si128(out.as_mut_ptr().cast(), vector) },
        }
    }

    #[inline(always)]
    fn totals(self, vectors: &[__m128i]) -> __m128i {
        vectors[0]
    }

    #[inline(always)]
    fn total(self, vector: __m128i) -> __m128i {
        vector
    }

    in_registers! {
        fn splat(value: u64) -> __m128i { _mm_set1_epi64x(value as i64) }
        fn first(v: __m128i) -> u64 { _mm_cvtsi128_si64(v) as u64 }
        fn xor(a: __m128i, b: __m128i) -> __m128i { _mm_xor_si128(a, b) }
        fn and(a: __m128i, b: __m128i) -> __m128i { _mm_and_si128(a, b) }
        fn shl(v: __m128i, bits: u32) -> __m128i { _mm_sll_epi64(v, _mm_cvtsi32_si128(bits as i32)) }
        fn shr(v: __m128i, bits: u32) -> __m128i { _mm_srl_epi64(v, _mm_cvtsi32_si128(bits as i32)) }
        fn mul_even(a: __m128i, b: __m128i) -> __m128i { _mm_clmulepi64_si128::<0x00>(a, b) }
        fn mul_odd(a: __m128i, b: __m128i) -> __m128i { _mm_clmulepi64_si128::<0x11>(a, b) }
        fn mul_across(v: __m128i) -> __m128i { _mm_clmulepi64_si128::<0x01>(v, v) }
        fn evens(a: __m128i, b: __m128i) -> __m128i { _mm_unpacklo_epi64(a, b) }
        fn odds(a: __m128i, b: __m128i) -> __m128i { _mm_unpackhi_epi64(a, b) }
    }
}

impl Lanes for Avx2 {
    type Vector = __m256i;
    type Narrow = Pclmul;
    const WIDTH: usize = 4;

    #[inline(always)]
    fn narrow(self) -> Pclmul {
        self.0
    }

    #[inline(always)]
    fn load(self, values: &[u64]) -> __m256i {
        // SAFETY: `self` proves AVX2, and the whole vector is read only if the slice has it.
        unsafe {
            if values.len() >= Self::WIDTH {
                return _mm256_loadu_si256(values.as_ptr().cast());
            }
            let (low, high) = values.split_at(values.len().min(2));
            _mm256_set_m128i(self.0.load(high), self.0.load(low))
        }
    }

    #[inline(always)]
    fn spread(self, values: &[u64]) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_set_m128i(self.0.spread(&values[1..]), self.0.spread(values)) }
    }

    #[inline(always)]
    fn store(self, out: &mut [u64], vector: __m256i) {
        // SAFETY: `self` proves AVX2, and the whole vector is written only if the slice has room.
        unsafe {
            if out.len() >= Self::WIDTH {
                return _mm256_storeu_si256(out.as_mut_ptr().cast(), vector);
            }
            let (low, high) = out.split_at_mut(out.len().min(2));
            self.0.store(low, _mm256_castsi256_si128(vector));
            self.0.store(high, _mm256_extracti128_si256::<1>(vector));
        }
    }

    in_registers! {
        fn splat(value: u64) -> __m256i { _mm256_set1_epi64x(value as i64) }
        fn first(v: __m256i) -> u64 { _mm_cvtsi128_si64(_mm256_castsi256_si128(v)) as u64 }
        fn xor(a: __m256i, b: __m256i) -> __m256i { _mm256_xor_si256(a, b) }
        fn and(a: __m256i, b: __m256i) -> __m256i { _mm256_and_si256(a, b) }
        fn shl(v: __m256i, bits: u32) -> __m256i { _mm256_sll_epi64(v, _mm_cvtsi32_si128(bits as i32)) }
        fn shr(v: __m256i, bits: u32) -> __m256i { _mm256_srl_epi64(v, _mm_cvtsi32_si128(bits as i32)) }
        fn mul_even(a: __m256i, b: __m256i) -> __m256i { _mm256_clmulepi64_epi128::<0x00>(a, b) }
        fn mul_odd(a: __m256i, b: __m256i) -> __m256i { _mm256_clmulepi64_epi128::<0x11>(a, b) }
        fn mul_across(v: __m256i) -> __m256i { _mm256_clmulepi64_epi128::<0x01>(v, v) }
        fn evens(a: __m256i, b: __m256i) -> __m256i { _mm256_unpacklo_epi64(a, b) }
        fn odds(a: __m256i, b: __m256i) -> __m256i { _mm256_unpackhi_epi64(a, b) }
        fn totals(vectors: &[__m256i]) -> __m256i {
            let (a, b) = (vectors[0], vectors[2]);
            _mm256_xor_si256(_mm256_permute2x128_si256::<0x21>(a, b), _mm256_blend_epi32::<0xf0>(a, b))
        }
        fn total(v: __m256i) -> __m128i {
            _mm_xor_si128(_mm256_castsi256_si128(v), _mm256_extracti128_si256::<1>(v))
        }
    }
}

impl Lanes for Avx512 {
    type Vector = __m512i;
    type Narrow = Pclmul;
    const WIDTH: usize = 8;

    #[inline(always)]
    fn narrow(self) -> Pclmul {
        self.0.0
    }

    #[inline(always)]
    fn load(self, values: &[u64]) -> __m512i {
        // SAFETY: `self` proves AVX-512, and the mask keeps the read inside a short slice.
        unsafe {
            match values.len() {
                Self::WIDTH.. => _mm512_loadu_si512(values.as_ptr().cast()),
                len => _mm512_maskz_loadu_epi64((1 << len) - 1, values.as_ptr().cast()),
            }
        }
    }

    #[inline(always)]
    fn spread(self, values: &[u64]) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe {
            _mm512_maskz_expand_epi64(0x55, _mm512_zextsi256_si512(self.0.load(&values[..4])))
        }
    }

    #[inline(always)]
    fn store(self, out: &mut [u64], vector: __m512i) {
        // SAFETY: `self` proves AVX-512, and the mask keeps the write inside a short slice.
        unsafe {
            match out.len() {
                Self::WIDTH.. => _mm512_storeu_si512(out.as_mut_ptr().cast(), vector),
                len => _mm512_mask_storeu_epi64(out.as_mut_ptr().cast(), (1 << len) - 1, vector),
            }
        }
    }

    /// A square spreads the bits apart, which the integer units can do while the vector units
    /// multiply. Some processors with only AVX2 are too slow at it.
    #[inline(always)]
    fn square(self, modulus: Modulus, value: u64) -> u64 {
        if modulus.bits != 64 {
            return self.0.square(modulus, value);
        }
        const EVEN_BITS: u64 = u64::MAX / 3;
        // SAFETY: `self` proves BMI2.
        let (low, high) = unsafe {
            (
                _pdep_u64(value, EVEN_BITS),
                _pdep_u64(value >> 32, EVEN_BITS),
            )
        };
        let high = high ^ (high >> 60) ^ (high >> 61);
        low ^ high ^ (high << 1) ^ (high << 3) ^ (high << 4)
    }

    #[inline(always)]
    fn totals(self, vectors: &[__m512i]) -> __m512i {
        self.halve(
            self.halve(vectors[0], vectors[2]),
            self.halve(vectors[4], vectors[6]),
        )
    }

    in_registers! {
        fn splat(value: u64) -> __m512i { _mm512_set1_epi64(value as i64) }
        fn first(v: __m512i) -> u64 { _mm_cvtsi128_si64(_mm512_castsi512_si128(v)) as u64 }
        fn xor(a: __m512i, b: __m512i) -> __m512i { _mm512_xor_si512(a, b) }
        fn and(a: __m512i, b: __m512i) -> __m512i { _mm512_and_si512(a, b) }
        fn shl(v: __m512i, bits: u32) -> __m512i { _mm512_sll_epi64(v, _mm_cvtsi32_si128(bits as i32)) }
        fn shr(v: __m512i, bits: u32) -> __m512i { _mm512_srl_epi64(v, _mm_cvtsi32_si128(bits as i32)) }
        fn mul_even(a: __m512i, b: __m512i) -> __m512i { _mm512_clmulepi64_epi128::<0x00>(a, b) }
        fn mul_odd(a: __m512i, b: __m512i) -> __m512i { _mm512_clmulepi64_epi128::<0x11>(a, b) }
        fn mul_across(v: __m512i) -> __m512i { _mm512_clmulepi64_epi128::<0x01>(v, v) }
        fn evens(a: __m512i, b: __m512i) -> __m512i { _mm512_unpacklo_epi64(a, b) }
        fn odds(a: __m512i, b: __m512i) -> __m512i { _mm512_unpackhi_epi64(a, b) }
        fn total(v: __m512i) -> __m128i {
            let v = _mm256_xor_si256(_mm512_castsi512_si256(v), _mm512_extracti64x4_epi64::<1>(v));
            _mm_xor_si128(_mm256_castsi256_si128(v), _mm256_extracti128_si256::<1>(v))
        }
    }
}
