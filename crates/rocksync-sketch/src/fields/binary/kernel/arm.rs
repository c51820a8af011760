//! The kernel for aarch64: PMULL on NEON.

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;

use super::lanes::{Lanes, in_registers};

/// It comes only from detecting its instructions, so holding it proves that the processor has them.
#[derive(Clone, Copy, Debug)]
pub(in crate::fields::binary) struct Pmull(());

impl Pmull {
    /// Rust's feature `aes` is the AES instructions together with the 64-bit PMULL.
    pub(super) fn detect() -> Option<Self> {
        is_aarch64_feature_detected!("aes").then_some(Self(()))
    }
}

/// The carry-less product of lane `A` of `a` and lane `B` of `b`.
///
/// These intrinsics want a caller that has their feature, and the methods of [`Lanes`] cannot.
#[inline]
#[target_feature(enable = "neon,aes")]
fn pmull<const A: i32, const B: i32>(a: uint64x2_t, b: uint64x2_t) -> uint64x2_t {
    vreinterpretq_u64_p128(vmull_p64(vgetq_lane_u64::<A>(a), vgetq_lane_u64::<B>(b)))
}

impl Lanes for Pmull {
    type Vector = uint64x2_t;
    type Narrow = Self;
    const WIDTH: usize = 2;

    #[inline(always)]
    fn narrow(self) -> Self {
        self
    }

    #[inline(always)]
    fn load(self, values: &[u64]) -> uint64x2_t {
        match values {
            [] => self.splat(0),
            [_] => self.spread(values),
            // SAFETY: the slice has at least two values.
            _ => unsafe { vld1q_u64(values.as_ptr()) },
        }
    }

    #[inline(always)]
    fn store(self, out: &mut [u64], vector: uint64x2_t) {
        match out {
            [] => {}
            [only] => *only = self.first(vector),
            // SAFETY: the slice has at least two values.
            _ => unsafe { vst1q_u64(out.as_mut_ptr(), vector) },
        }
    }

    #[inline(always)]
    fn totals(self, vectors: &[uint64x2_t]) -> uint64x2_t {
        vectors[0]
    }

    #[inline(always)]
    fn total(self, vector: uint64x2_t) -> uint64x2_t {
        vector
    }

    in_registers! {
        fn splat(value: u64) -> uint64x2_t { vdupq_n_u64(value) }
        fn spread(values: &[u64]) -> uint64x2_t { vcombine_u64(vcreate_u64(values[0]), vcreate_u64(0)) }
        fn first(v: uint64x2_t) -> u64 { vgetq_lane_u64::<0>(v) }
        fn xor(a: uint64x2_t, b: uint64x2_t) -> uint64x2_t { veorq_u64(a, b) }
        fn and(a: uint64x2_t, b: uint64x2_t) -> uint64x2_t { vandq_u64(a, b) }
        fn shl(v: uint64x2_t, bits: u32) -> uint64x2_t { vshlq_u64(v, vdupq_n_s64(bits.into())) }
        fn shr(v: uint64x2_t, bits: u32) -> uint64x2_t { vshlq_u64(v, vdupq_n_s64(-i64::from(bits))) }
        fn mul_even(a: uint64x2_t, b: uint64x2_t) -> uint64x2_t { pmull::<0, 0>(a, b) }
        fn mul_odd(a: uint64x2_t, b: uint64x2_t) -> uint64x2_t { pmull::<1, 1>(a, b) }
        fn mul_across(v: uint64x2_t) -> uint64x2_t { pmull::<0, 1>(v, v) }
        fn evens(a: uint64x2_t, b: uint64x2_t) -> uint64x2_t { vzip1q_u64(a, b) }
        fn odds(a: uint64x2_t, b: uint64x2_t) -> uint64x2_t { vzip2q_u64(a, b) }
    }
}
