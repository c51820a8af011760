//! A version as it is stored: a tag and a time.

use rocksync_protocol::{Stamp, Version};

use crate::cursor::Cursor;

pub(crate) fn push_version(out: &mut Vec<u8>, version: Version) {
    let (tag, stamp) = match version {
        Version::Unstamped => (0, Stamp(0)),
        Version::At(stamp) => (1, stamp),
        Version::Lost(bound) => (2, bound),
    };
    out.push(tag);
    out.extend_from_slice(&stamp.0.to_le_bytes());
}

pub(crate) fn read_version(rest: &mut Cursor<'_>) -> Option<Version> {
    let (tag, stamp) = (rest.byte()?, Stamp(rest.u64()?));
    [Version::Unstamped, Version::At(stamp), Version::Lost(stamp)]
        .get(usize::from(tag))
        .copied()
}

pub(crate) fn time(version: Version) -> Stamp {
    match version {
        Version::Unstamped => Stamp(0),
        Version::At(stamp) | Version::Lost(stamp) => stamp,
    }
}
