//! The inner loops of binary-field arithmetic, compiled once for each instruction set.
//!
//! Each is written once, over [`Lanes`](lanes::Lanes). An instruction set supplies only those few
//! vector operations.

#![allow(unsafe_code)]

#[cfg(target_arch = "aarch64")]
mod arm;
mod lanes;
mod odd_powers;
mod polynomials;
mod portable;
mod products;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

use super::modulus::Modulus;
use crate::Element;

/// How many values the widest vector holds. Every kernel's width divides it.
pub(super) const BLOCK: usize = 8;

/// As many values as the widest vector holds.
pub(super) type Block = [u64; BLOCK];

/// An instruction set that this processor has.
#[derive(Clone, Copy, Debug)]
pub(super) enum Kernel {
    #[cfg(target_arch = "x86_64")]
    Avx512(x86::Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(x86::Avx2),
    #[cfg(target_arch = "x86_64")]
    Pclmul(x86::Pclmul),
    #[cfg(target_arch = "aarch64")]
    Pmull(arm::Pmull),
    Portable,
}

impl Kernel {
    /// Every kernel that this processor can run, fastest first.
    pub(super) fn available() -> impl Iterator<Item = Self> {
        let kernels = [
            #[cfg(target_arch = "x86_64")]
            x86::Avx512::detect().map(Self::Avx512),
            #[cfg(target_arch = "x86_64")]
            x86::Avx2::detect().map(Self::Avx2),
            #[cfg(target_arch = "x86_64")]
            x86::Pclmul::detect().map(Self::Pclmul),
            #[cfg(target_arch = "aarch64")]
            arm::Pmull::detect().map(Self::Pmull),
            Some(Self::Portable),
        ];
        kernels.into_iter().flatten()
    }

    pub(super) fn fastest() -> Self {
        static FASTEST: LazyLock<Kernel> =
            LazyLock::new(|| Kernel::available().next().unwrap_or(Kernel::Portable));
        *FASTEST
    }
}

/// Makes each function a method of [`Kernel`], which calls the copy compiled for that kernel.
macro_rules! dispatch {
    ($($module:ident::$name:ident($($arg:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        #[inline]
        pub(super) fn $name(self, modulus: Modulus, $($arg: $type),*) $(-> $result)? {
            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "avx512f,avx512vl,avx2,bmi2,vpclmulqdq,pclmulqdq")]
            fn avx512(lanes: x86::Avx512, modulus: Modulus, $($arg: $type),*) $(-> $result)? {
                $module::$name(lanes, modulus, $($arg),*)
            }
            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "avx2,vpclmulqdq,pclmulqdq")]
            fn avx2(lanes: x86::Avx2, modulus: Modulus, $($arg: $type),*) $(-> $result)? {
                $module::$name(lanes, modulus, $($arg),*)
            }
            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "pclmulqdq")]
            fn pclmul(lanes: x86::Pclmul, modulus: Modulus, $($arg: $type),*) $(-> $result)? {
                $module::$name(lanes, modulus, $($arg),*)
            }
            #[cfg(target_arch = "aarch64")]
            #[target_feature(enable = "neon,aes")]
            fn pmull(lanes: arm::Pmull, modulus: Modulus, $($arg: $type),*) $(-> $result)? {
                $module::$name(lanes, modulus, $($arg),*)
            }
            #[inline(never)]
            fn portable(modulus: Modulus, $($arg: $type),*) $(-> $result)? {
                $module::$name(portable::Portable, modulus, $($arg),*)
            }
            match self {
                #[cfg(target_arch = "x86_64")]
                // SAFETY: `lanes` exists only where its features were detected.
                Self::Avx512(lanes) => unsafe { avx512(lanes, modulus, $($arg),*) },
                #[cfg(target_arch = "x86_64")]
                // SAFETY: as above.
                Self::Avx2(lanes) => unsafe { avx2(lanes, modulus, $($arg),*) },
                #[cfg(target_arch = "x86_64")]
                // SAFETY: as above.
                Self::Pclmul(lanes) => unsafe { pclmul(lanes, modulus, $($arg),*) },
                #[cfg(target_arch = "aarch64")]
                // SAFETY: `lanes` exists only where its features were detected.
                Self::Pmull(lanes) => unsafe { pmull(lanes, modulus, $($arg),*) },
                Self::Portable => portable(modulus, $($arg),*),
            }
        }
    )*};
}

impl Kernel {
    dispatch! {
        products::mul(a: u64, b: u64) -> u64;
        products::dot(a: &[u64], b: &[u64]) -> u64;
        products::eliminate(s: u64, a: &mut [u64], t: u64, b: &[u64]);
        products::add_rows_biased(out: &mut [u64], weights: &[u64], rows: &[u64], stride: usize);
        polynomials::spread_squares(remainder: &mut [u64], squares: &mut [u64], kept: usize, bias: &[u64]);
        polynomials::combine(out: &mut [Block], polynomials: &[u64], weights: &[Block]);
        polynomials::divide(rows: &mut [Block], monic: &[u64]);
        polynomials::cancel_two_terms(a: &mut [u64], b: &[u64], top: usize);
        odd_powers::add_singly(sums: &mut [u64], elements: &[Element]);
        odd_powers::add_in_batches(sums: &mut [u64], elements: &[Element]);
    }
}
