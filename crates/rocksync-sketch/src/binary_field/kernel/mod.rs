//! The inner loops of binary-field arithmetic, compiled once for each instruction set.
//!
//! Each is written once, over [`Lanes`](lanes::Lanes). An instruction set supplies only those few
//! vector operations.

mod lanes;
mod odd_powers;
mod portable;
mod products;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod x86;

use std::fmt::Debug;
use std::sync::LazyLock;

use super::modulus::Modulus;
use crate::Element;

/// How many values the widest vector holds. Every kernel's width divides it.
pub(super) const BLOCK: usize = 8;

/// The operations that [`BinaryField`](super::BinaryField) documents under the same names.
pub(super) trait Kernel: Debug + Sync {
    fn mul(&self, modulus: Modulus, a: u64, b: u64) -> u64;

    fn dot(&self, modulus: Modulus, a: &[u64], b: &[u64]) -> u64;

    fn eliminate(&self, modulus: Modulus, s: u64, a: &mut [u64], t: u64, b: &[u64]);

    fn square_each(&self, modulus: Modulus, squares: &mut [u64], values: &[u64]);

    fn add_rows(
        &self,
        modulus: Modulus,
        out: &mut [u64],
        weights: &[u64],
        rows: &[u64],
        stride: usize,
    );

    fn add_odd_powers(&self, modulus: Modulus, sums: &mut [u64], elements: &[Element]);
}

/// Implements [`Kernel`] for some [`Lanes`](lanes::Lanes), with `$features` enabled if it has any.
macro_rules! impl_kernel {
    ($lanes:ty $(, $features:literal)?) => {
        impl $crate::binary_field::kernel::Kernel for $lanes {
            impl_kernel!(@ $lanes, [$($features)?], products::mul(a: u64, b: u64) -> u64);
            impl_kernel!(@ $lanes, [$($features)?], products::dot(a: &[u64], b: &[u64]) -> u64);
            impl_kernel!(@ $lanes, [$($features)?],
                products::eliminate(s: u64, a: &mut [u64], t: u64, b: &[u64]) -> ());
            impl_kernel!(@ $lanes, [$($features)?],
                products::square_each(squares: &mut [u64], values: &[u64]) -> ());
            impl_kernel!(@ $lanes, [$($features)?],
                products::add_rows(out: &mut [u64], weights: &[u64], rows: &[u64], stride: usize) -> ());
            impl_kernel!(@ $lanes, [$($features)?],
                odd_powers::add_odd_powers(sums: &mut [u64], elements: &[$crate::Element]) -> ());
        }
    };
    (@ $lanes:ty, [], $module:ident::$name:ident($($arg:ident: $type:ty),*) -> $result:ty) => {
        fn $name(&self, modulus: Modulus, $($arg: $type),*) -> $result {
            super::$module::$name(*self, modulus, $($arg),*)
        }
    };
    (@ $lanes:ty, [$features:literal], $module:ident::$name:ident($($arg:ident: $type:ty),*) -> $result:ty) => {
        fn $name(&self, modulus: Modulus, $($arg: $type),*) -> $result {
            #[target_feature(enable = $features)]
            fn enabled(lanes: &$lanes, modulus: Modulus, $($arg: $type),*) -> $result {
                super::$module::$name(*lanes, modulus, $($arg),*)
            }
            // SAFETY: `self` exists only where these features were detected.
            unsafe { enabled(self, modulus, $($arg),*) }
        }
    };
}
use impl_kernel;

/// Every kernel that this processor can run, fastest first.
pub(super) fn available() -> Vec<&'static dyn Kernel> {
    let portable: &dyn Kernel = &portable::Portable;
    #[cfg(target_arch = "x86_64")]
    return x86::detect().chain([portable]).collect();
    #[cfg(not(target_arch = "x86_64"))]
    vec![portable]
}

pub(super) fn fastest() -> &'static dyn Kernel {
    static FASTEST: LazyLock<&dyn Kernel> = LazyLock::new(|| available()[0]);
    *FASTEST
}
