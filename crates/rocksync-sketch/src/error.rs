use std::fmt::Display;
use std::ops::RangeInclusive;

/// Why a sketch could not be made, changed, read or decoded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The sketch holds more than it can list, or is not the sketch of any set.
    #[error("too many differences for a sketch of capacity {capacity}; use a larger capacity")]
    TooManyDifferences {
        /// The capacity that was not enough.
        capacity: usize,
    },
    /// Two sets of records do not differ as their [`Promise`](crate::similar::Promise) says.
    #[error(
        "more records or more bits differ than was promised; widen the promise or use an ordinary exchange"
    )]
    OutsidePromise,
    /// Zero was given as an element.
    #[error("zero is not an element; use values from 1 up")]
    ZeroElement,
    /// An element has more bits than the sketch takes.
    #[error("element {element} is wider than {bits} bits; use a sketch with more bits")]
    ElementTooWide {
        /// The element that was refused.
        element: u64,
        /// The sketch's width.
        bits: u32,
    },
    /// A scheme cannot serve a setting.
    #[error("{setting} is out of range: {reason}")]
    Unsupported {
        /// The setting's name.
        setting: &'static str,
        /// What was given, and what is allowed.
        reason: String,
    },
    /// Two sketches differ in a setting that must match.
    #[error(
        "the sketches differ in {setting} ({left} and {right}); make both with the same {setting}"
    )]
    Mismatch {
        /// The setting's name.
        setting: &'static str,
        /// Its value on one side.
        left: String,
        /// Its value on the other.
        right: String,
    },
    /// Bytes are not a sketch.
    #[error("the sketch is cut short or damaged ({0}); make or fetch it again")]
    Malformed(String),
    /// Bytes are in a format that this release does not know.
    #[error(
        "the sketch has format version {found}, and this release reads version {known}; upgrade rocksync"
    )]
    UnknownVersion {
        /// The version in the bytes.
        found: u32,
        /// The version that this release reads.
        known: u32,
    },
    /// Stored bytes are in a format that this build does not know.
    #[error(
        "the sketch has format version {found}, and this build reads {supported}; upgrade rocksync"
    )]
    UnknownFormat {
        /// The version of the bytes.
        found: u32,
        /// The version that this build reads.
        supported: u32,
    },
    /// No scheme has this name.
    #[error("unknown scheme {name:?}; choose one of {known}")]
    UnknownScheme {
        /// The name asked for.
        name: String,
        /// The registered names.
        known: String,
    },
    /// A scheme with this name is registered already.
    #[error("a scheme named {0:?} is registered already; give yours another name")]
    DuplicateScheme(String),
}

impl Error {
    /// Names a setting in which two sketches differ.
    pub(crate) fn check_equal<T: PartialEq + ToString>(
        setting: &'static str,
        left: T,
        right: T,
    ) -> Result<(), Self> {
        if left == right {
            return Ok(());
        }
        Err(Self::Mismatch {
            setting,
            left: left.to_string(),
            right: right.to_string(),
        })
    }

    /// Refuses bytes that are not as long as their settings say.
    pub(crate) fn check_len(bytes: &[u8], expected: usize) -> Result<(), Self> {
        if bytes.len() == expected {
            return Ok(());
        }
        Err(Self::Malformed(format!(
            "it has {} bytes where its settings need {expected}",
            bytes.len()
        )))
    }
}

/// Refuses a setting that is outside its range.
pub(crate) fn check_range<T: PartialOrd + Display>(
    setting: &'static str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), Error> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(Error::Unsupported {
        setting,
        reason: format!("it is {value}; use {} to {}", range.start(), range.end()),
    })
}
