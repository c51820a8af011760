/// Why an export, an exchange or a repair failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The replica's sketch cannot be trusted yet.
    #[error("not ready: {0}")]
    NotReady(String),
    /// The replica takes no repair.
    #[error("the replica is read-only: {0}")]
    ReadOnly(String),
    /// The replica has no such family.
    #[error("unknown family {name:?}; choose one of {known}")]
    UnknownFamily {
        /// The name asked for.
        name: String,
        /// The families that there are.
        known: String,
    },
    /// No view is held under this name.
    #[error("no view is held under the name {0:?}; it was released, or never taken")]
    UnknownView(String),
    /// The replica could not read or write.
    #[error("{0}")]
    Store(String),
    /// A sketch could not be made, read or decoded.
    #[error(transparent)]
    Sketch(#[from] rocksync_sketch::Error),
}
