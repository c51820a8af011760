use rocksync_sketch::Digest;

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
