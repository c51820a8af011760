//! When rows were written, for last-writer-wins.

mod clock;
mod journal;
mod version;

use rocksync_protocol::Version;

pub(crate) use self::clock::Clock;
pub(crate) use self::journal::{Journal, Note, explains};
pub(crate) use self::version::{push_version, read_version, time};
use crate::cursor::Cursor;

/// Who made a write, and when.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    /// `Unstamped` where the hook keeps no versions.
    pub(crate) version: Version,
    /// A repair's version is kept as it is, while a local write's must pass the row's old one.
    pub(crate) by_repair: bool,
}
impl Origin {
    /// One byte for a write with no stamp, which most are.
    #[inline]
    pub(crate) fn push_to(self, out: &mut Vec<u8>) {
        let is_stamped = self.version != Version::Unstamped;
        out.push(u8::from(self.by_repair) | u8::from(is_stamped) << 1);
        if is_stamped {
            push_version(out, self.version);
        }
    }

    #[inline]
    pub(crate) fn read(rest: &mut Cursor<'_>) -> Option<Self> {
        let flags = rest.byte()?;
        Some(Self {
            by_repair: flags & 1 != 0,
            version: match flags & 2 {
                0 => Version::Unstamped,
                _ => read_version(rest)?,
            },
        })
    }
}
