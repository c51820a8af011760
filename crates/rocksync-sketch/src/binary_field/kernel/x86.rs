//! The kernels for x86-64: VPCLMULQDQ on AVX-512 and on AVX2, and PCLMULQDQ.
//!
//! Only [`detect`] makes a value of these types from nothing, so holding one proves that the
//! processor has its instructions.

use std::arch::x86_64::*;

use super::lanes::Lanes;
use super::{Kernel, impl_kernel};
use crate::binary_field::modulus::Modulus;

#[derive(Clone, Copy, Debug)]
struct Avx512;

#[derive(Clone, Copy, Debug)]
struct Avx2;

#[derive(Clone, Copy, Debug)]
struct Pclmul;

impl_kernel!(Avx512, "avx512f,avx512vl,avx2,bmi2,vpclmulqdq,pclmulqdq");
impl_kernel!(Avx2, "avx2,vpclmulqdq,pclmulqdq");
impl_kernel!(Pclmul, "pclmulqdq");

/// The kernels that this processor can run, fastest first.
pub(super) fn detect() -> impl Iterator<Item = &'static dyn Kernel> {
    let pclmul = is_x86_feature_detected!("pclmulqdq");
    let avx2 = pclmul && is_x86_feature_detected!("avx2") && is_x86_feature_detected!("vpclmulqdq");
    let avx512 = avx2
        && is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("avx512vl")
        && is_x86_feature_detected!("bmi2");
    let kernels: [(bool, &dyn Kernel); 3] = [(avx512, &Avx512), (avx2, &Avx2), (pclmul, &Pclmul)];
    kernels
        .into_iter()
        .filter_map(|(usable, kernel)| usable.then_some(kernel))
}

/// Defines methods of [`Lanes`] whose intrinsics touch no memory.
macro_rules! in_registers {
    ($(fn $name:ident($($arg:ident: $type:ty),*) -> $result:ty $body:block)*) => {$(
        #[inline(always)]
        fn $name(self, $($arg: $type),*) -> $result {
            // SAFETY: `self` proves that the processor has these instructions.
            unsafe { $body }
        }
    )*};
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
        Pclmul
    }

    #[inline(always)]
    fn load(self, values: &[u64]) -> __m256i {
        // SAFETY: `self` proves AVX2, and the whole vector is read only if the slice has it.
        unsafe {
            if values.len() >= Self::WIDTH {
                return _mm256_loadu_si256(values.as_ptr().cast());
            }
            let (low, high) = values.split_at(values.len().min(2));
            _mm256_set_m128i(Pclmul.load(high), Pclmul.load(low))
        }
    }

    #[inline(always)]
    fn store(self, out: &mut [u64], vector: __m256i) {
        // SAFETY: `self` proves AVX2, and the whole vector is written only if the slice has room.
        unsafe {
            if out.len() >= Self::WIDTH {
                return _mm256_storeu_si256(out.as_mut_ptr().cast(), vector);
            }
            let (low, high) = out.split_at_mut(out.len().min(2));
            Pclmul.store(low, _mm256_castsi256_si128(vector));
            Pclmul.store(high, _mm256_extracti128_si256::<1>(vector));
        }
    }

    in_registers! {
        fn splat(value: u64) -> __m256i { _mm256_set1_epi64x(value as i64) }
        fn first(v: __m256i) -> u64 { Pclmul.first(_mm256_castsi256_si128(v)) }
        fn xor(a: __m256i, b: __m256i) -> __m256i { _mm256_xor_si256(a, b) }
        fn and(a: __m256i, b: __m256i) -> __m256i { _mm256_and_si256(a, b) }
        fn shl(v: __m256i, bits: u32) -> __m256i { _mm256_sll_epi64(v, _mm_cvtsi32_si128(bits as i32)) }
        fn shr(v: __m256i, bits: u32) -> __m256i { _mm256_srl_epi64(v, _mm_cvtsi32_si128(bits as i32)) }
        fn mul_even(a: __m256i, b: __m256i) -> __m256i { _mm256_clmulepi64_epi128::<0x00>(a, b) }
        fn mul_odd(a: __m256i, b: __m256i) -> __m256i { _mm256_clmulepi64_epi128::<0x11>(a, b) }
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

impl Avx512 {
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

impl Lanes for Avx512 {
    type Vector = __m512i;
    type Narrow = Pclmul;
    const WIDTH: usize = 8;

    #[inline(always)]
    fn narrow(self) -> Pclmul {
        Pclmul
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
    fn store(self, out: &mut [u64], vector: __m512i) {
        // SAFETY: `self` proves AVX-512, and the mask keeps the write inside a short slice.
        unsafe {
            match out.len() {
                Self::WIDTH.. => _mm512_storeu_si512(out.as_mut_ptr().cast(), vector),
                len => _mm512_mask_storeu_epi64(out.as_mut_ptr().cast(), (1 << len) - 1, vector),
            }
        }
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
        fn first(v: __m512i) -> u64 { Pclmul.first(_mm512_castsi512_si128(v)) }
        fn xor(a: __m512i, b: __m512i) -> __m512i { _mm512_xor_si512(a, b) }
        fn and(a: __m512i, b: __m512i) -> __m512i { _mm512_and_si512(a, b) }
        fn shl(v: __m512i, bits: u32) -> __m512i { _mm512_sll_epi64(v, _mm_cvtsi32_si128(bits as i32)) }
        fn shr(v: __m512i, bits: u32) -> __m512i { _mm512_srl_epi64(v, _mm_cvtsi32_si128(bits as i32)) }
        fn mul_even(a: __m512i, b: __m512i) -> __m512i { _mm512_clmulepi64_epi128::<0x00>(a, b) }
        fn mul_odd(a: __m512i, b: __m512i) -> __m512i { _mm512_clmulepi64_epi128::<0x11>(a, b) }
        fn evens(a: __m512i, b: __m512i) -> __m512i { _mm512_unpacklo_epi64(a, b) }
        fn odds(a: __m512i, b: __m512i) -> __m512i { _mm512_unpackhi_epi64(a, b) }
        fn total(v: __m512i) -> __m128i {
            Avx2.total(Avx2.xor(_mm512_castsi512_si256(v), _mm512_extracti64x4_epi64::<1>(v)))
        }
    }
}
