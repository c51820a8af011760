use std::fmt;

use rocksync_sketch::Digest;

use crate::wire::printable;

/// How a replica is doing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The covered families, by name.
    pub families: Vec<FamilyStatus>,
    /// Writes that the sketches do not hold yet.
    pub lag: u64,
    /// Bytes waiting between the hook and the updater.
    pub queue_bytes: u64,
    /// User rows that this process has read to build or check its state.
    pub rows_scanned: u64,
    /// What an operator should know, each with its remedy.
    pub warnings: Vec<String>,
}

/// How one family is doing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FamilyStatus {
    /// The column family's name.
    pub name: String,
    /// The digest of its rows, with their count.
    pub digest: Digest,
    /// The scheme of its kept sketch.
    pub scheme: String,
    /// How many elements the kept sketch is sized for, over all shards.
    pub capacity: u64,
    /// Whether it can be exported.
    pub readiness: Readiness,
}

/// Whether a family's sketch can be trusted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Readiness {
    /// It can.
    #[default]
    Ready,
    /// It is being built, for this reason.
    Building(String),
    /// Upkeep is failing, for this reason, and is being retried.
    Degraded(String),
}

/// A line for each family, one for the lag, and one for each warning.
impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for family in &self.families {
            writeln!(f, "{family}")?;
        }
        write!(
            f,
            "{} writes behind, {} bytes queued, {} rows scanned",
            self.lag, self.queue_bytes, self.rows_scanned
        )?;
        (self.warnings.iter())
            .try_for_each(|warning| write!(f, "\nwarning: {}", printable(warning)))
    }
}

impl fmt::Display for FamilyStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "family {:?}: {} rows, {}",
            self.name, self.digest.rows, self.readiness
        )
    }
}

impl fmt::Display for Readiness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ready => f.write_str("ready"),
            Self::Building(reason) => write!(f, "building, because {}", printable(reason)),
            Self::Degraded(reason) => write!(f, "degraded: {}", printable(reason)),
        }
    }
}
