use std::time::{SystemTime, UNIX_EPOCH};

/// A reading of a hybrid logical clock, in microseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp(pub u64);

impl Stamp {
    /// The wall clock.
    pub fn now() -> Self {
        Self(
            SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .map_or(0, |t| t.as_micros() as u64),
        )
    }
}

/// When a row was last written or deleted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Version {
    /// Before stamps were kept: older than every stamp.
    #[default]
    Unstamped,
    /// At this stamp.
    At(Stamp),
    /// Its stamp is lost. It was no later than this, when the loss was noticed.
    Lost(Stamp),
}

impl Version {
    /// Its stamp, or the bound on a lost one.
    pub(crate) fn stamp(self) -> Option<Stamp> {
        match self {
            Self::Unstamped => None,
            Self::At(stamp) | Self::Lost(stamp) => Some(stamp),
        }
    }
}

/// Where a family's versions come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Versioning {
    /// It keeps no stamps and no tombstones.
    #[default]
    None,
    /// The hook stamps each write.
    Clock,
    /// A function of the value gives a row's stamp, and the hook stamps deletes.
    Value,
}
