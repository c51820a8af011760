//! When rows were written, for last-writer-wins.

mod clock;
mod journal;
mod stamping;

use rocksync_protocol::Version;

pub(crate) use self::clock::Clock;
pub(crate) use self::journal::{Journal, Note, explains};
pub(crate) use self::stamping::{Stamping, time};

/// Who made a write, and when.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    /// `Unstamped` where the hook keeps no versions.
    pub(crate) version: Version,
    /// A repair's version is kept as it is, while a local write's must pass the row's old one.
    pub(crate) by_repair: bool,
}
