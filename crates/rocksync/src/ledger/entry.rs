use rocksync_protocol::{Stamp, Version};
use rocksync_sketch::Fingerprint;

use crate::cursor::Cursor;

/// What the ledger holds for a key. The default stands for no entry at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Known {
    /// `None` where there is no row, which with a version is a tombstone.
    pub(crate) fingerprint: Option<Fingerprint>,
    pub(crate) version: Version,
}

impl Known {
    /// The fingerprint if there is one, then the version if there is one.
    #[inline]
    pub(super) fn push_to(self, out: &mut Vec<u8>) {
        if let Some(fingerprint) = self.fingerprint {
            out.extend_from_slice(&fingerprint.0.to_le_bytes());
        }
        if self.version != Version::Unstamped {
            push_version(out, self.version);
        }
    }

    #[inline]
    pub(super) fn read(bytes: &[u8]) -> Option<Self> {
        let mut rest = Cursor(bytes);
        // A version alone is shorter than a fingerprint.
        let fingerprint = rest.array().map(u128::from_le_bytes).map(Fingerprint);
        let version = if rest.is_empty() {
            Version::Unstamped
        } else {
            read_version(&mut rest)?
        };
        rest.is_empty().then_some(Self {
            fingerprint,
            version,
        })
    }
}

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
    let (tag, stamp) = (rest.byte()?, Stamp(u64::from_le_bytes(rest.array()?)));
    [Version::Unstamped, Version::At(stamp), Version::Lost(stamp)]
        .get(usize::from(tag))
        .copied()
}
