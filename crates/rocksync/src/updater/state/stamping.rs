//! Which version a row gets when the ledger is made to agree with the database.

use rocksync_protocol::{Stamp, Version};
use rocksync_sketch::Fingerprint;

use crate::cursor::Cursor;
use crate::ledger::Known;
use crate::stamps::{Origin, push_version, read_version, time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stamping {
    /// The row was written through the hook.
    Written(Origin),
    /// It may not have been written at all. It gets this version only if it has changed.
    IfChanged(Version),
    /// Another ledger held it with this version.
    Carried(Version),
    /// Its value says what its version is.
    FromValue(Version),
}

impl Stamping {
    /// For a row that may have changed at some unknown time before `now`.
    pub(crate) fn unknown(now: Stamp) -> Self {
        Self::IfChanged(Version::Lost(now))
    }

    /// For a write that the queue or the journal holds.
    pub(crate) fn of(origin: Option<Origin>, now: Stamp) -> Self {
        origin
            .filter(|origin| origin.by_repair || origin.version != Version::Unstamped)
            .map_or(Self::unknown(now), Self::Written)
    }

    pub(crate) fn push_to(self, out: &mut Vec<u8>) {
        let (kind, version) = match self {
            Self::Written(origin) => (origin.by_repair.into(), origin.version),
            Self::IfChanged(version) => (2, version),
            Self::Carried(version) => (3, version),
            Self::FromValue(version) => (4, version),
        };
        out.push(kind);
        push_version(out, version);
    }

    pub(crate) fn read(rest: &mut Cursor<'_>) -> Option<Self> {
        let (kind, version) = (rest.byte()?, read_version(rest)?);
        Some(match kind {
            0 | 1 => Self::Written(Origin {
                version,
                by_repair: kind == 1,
            }),
            2 => Self::IfChanged(version),
            3 => Self::Carried(version),
            _ => Self::FromValue(version),
        })
    }

    /// The stamping of a row that was touched with this one and then with `later`.
    pub(crate) fn then(self, later: Self) -> Self {
        match (self, later) {
            (Self::Written(_), Self::IfChanged(_)) => self,
            (Self::FromValue(replaced), Self::Written(origin)) if !origin.by_repair => {
                Self::Written(Origin {
                    version: past(origin.version, replaced),
                    ..origin
                })
            }
            // Racing writers need not be stamped in the order in which they entered.
            (Self::Written(a), Self::Written(b))
                if !a.by_repair && !b.by_repair && time(a.version) > time(b.version) =>
            {
                self
            }
            _ => later,
        }
    }

    /// The version of a row that the ledger held as `old` and that now has `fingerprint`.
    /// Doing it twice changes nothing, so the journal can be replayed at any time.
    pub(crate) fn version(
        self,
        old: Known,
        fingerprint: Option<Fingerprint>,
        now: Stamp,
    ) -> Version {
        let changed = old.fingerprint != fingerprint;
        match self {
            Self::FromValue(version) => version,
            Self::Carried(version) if changed || old == Known::default() => version,
            // Only a row that the ledger has never held can be older than rocksync.
            Self::IfChanged(Version::Unstamped) if changed && old != Known::default() => {
                past(Version::Lost(now), old.version)
            }
            Self::IfChanged(version) if changed => past(version, old.version),
            Self::Written(Origin { version, by_repair })
                if changed || time(version) > time(old.version) =>
            {
                if by_repair {
                    version
                } else {
                    past(version, old.version)
                }
            }
            _ => old.version,
        }
    }
}

/// A write must beat the version that it replaces, even if the clock has been set back.
fn past(version: Version, old: Version) -> Version {
    let least = Stamp(time(old).0.saturating_add(1));
    match version {
        Version::Unstamped => version,
        Version::At(stamp) => Version::At(stamp.max(least)),
        Version::Lost(bound) => Version::Lost(bound.max(least)),
    }
}
