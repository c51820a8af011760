//! The promises that every [`Scheme`] keeps, as a check that any scheme can run.
//!
//! ```
//! use rocksync_sketch::{Iblt, Params, conformance};
//!
//! conformance::check(&Iblt, Params::new(20))?;
//! conformance::check(&Iblt, Params::new(3).with_bits(8))?;
//! # Ok::<(), conformance::Failure>(())
//! ```

mod algebra;
mod decoding;
mod refusals;
mod trial;

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::{Params, Scheme};
use trial::{Outcome, Trial};

/// A promise of [`Scheme`] and [`Sketch`](crate::Sketch).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Promise {
    /// A sketch names its scheme and parameters, starts empty, and is independent of its copies.
    Identity,
    /// Neither the order of updates nor their grouping into batches matters.
    Order,
    /// Removing an element undoes adding it, and the other way round.
    Inverse,
    /// Merging and subtracting sketches is the same as adding and removing their elements.
    Linearity,
    /// Bytes have the stated length and read back as the same sketch.
    RoundTrip,
    /// A scheme that says it nests does.
    Nesting,
    /// A difference within the capacity is listed in order, with no wrong side, as often as the
    /// failure probability says.
    Capacity,
    /// Beyond the capacity a decode says so, or lists a set that has this very sketch.
    Refusal,
    /// Elements that are too wide and sketches with other settings are refused by name, and
    /// nothing changes.
    Mismatch,
    /// Cut bytes, random bytes and absurd settings cause no panic and no ill-formed list.
    BadInput,
}

/// A promise that a scheme broke.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure {
    /// The scheme's name.
    pub scheme: String,
    /// The parameters that it was checked with.
    pub params: Params,
    /// The first promise that it broke.
    pub promise: Promise,
    /// What was seen.
    pub detail: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "scheme {:?} breaks the promise {:?} at {:?}: {}",
            self.scheme, self.promise, self.params, self.detail
        )
    }
}

impl std::error::Error for Failure {}

type Check = fn(&mut Trial<'_>) -> Outcome;

const CHECKS: [(Promise, Check); 10] = [
    (Promise::Identity, algebra::identity),
    (Promise::Order, algebra::order),
    (Promise::Inverse, algebra::inverse),
    (Promise::Linearity, algebra::linearity),
    (Promise::RoundTrip, algebra::round_trip),
    (Promise::Nesting, algebra::nesting),
    (Promise::Capacity, decoding::capacity),
    (Promise::Refusal, decoding::refusal),
    (Promise::Mismatch, refusals::mismatch),
    (Promise::BadInput, refusals::bad_input),
];

/// Checks every [`Promise`] of `scheme` at `params`, which the scheme must accept.
///
/// Elements are drawn from all those of `params.bits` bits, and no other parameters need to work,
/// so small universes and fixed capacities are fine. The check is the same on every run, and costs
/// about 100 decodes. A panic in the scheme is reported as a failure.
pub fn check(scheme: &dyn Scheme, params: Params) -> Result<(), Failure> {
    let mut trial = Trial::new(scheme, params);
    for (promise, check) in CHECKS {
        let detail = match catch_unwind(AssertUnwindSafe(|| check(&mut trial))) {
            Ok(Ok(())) => continue,
            Ok(Err(broken)) => broken.to_string(),
            Err(_) => "it panicked".to_owned(),
        };
        return Err(Failure {
            scheme: scheme.name().to_owned(),
            params,
            promise,
            detail,
        });
    }
    Ok(())
}
