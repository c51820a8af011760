use std::io;
use std::path::{Path, PathBuf};

use crate::rocks::database::FamilyRef;

/// Why a database could not be opened or attached to. Nothing was changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// The path is missing, or holds no database.
    #[error("{} is not a RocksDB database ({reason}); give the directory that holds the file CURRENT", path.display())]
    NotADatabase {
        /// The path given.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// Another handle or process has the database open for writing.
    #[error(
        "{} is in use by a running program; stop it, or run `rocksync serve --follow` on the directory and use its URL",
        path.display()
    )]
    InUse {
        /// The database's directory.
        path: PathBuf,
    },
    /// One of the database's options cannot be made safe.
    #[error("{} is refused because of {setting}: {reason}", path.display())]
    Refused {
        /// The database's directory.
        path: PathBuf,
        /// The option's name.
        setting: &'static str,
        /// Why, and what to do.
        reason: String,
    },
    /// A setting of the [`Config`](crate::Config) is wrong.
    #[error("the setting {setting} is wrong: {reason}")]
    Config {
        /// The setting's name.
        setting: &'static str,
        /// Why, and what to do.
        reason: String,
    },
    /// RocksDB could not open the database.
    #[error("RocksDB cannot open {}: {cause}; check that its own program can", path.display())]
    Rocks {
        /// The database's directory.
        path: PathBuf,
        /// What RocksDB said.
        #[source]
        cause: rocksdb::Error,
    },
    /// A log or the MANIFEST is damaged, so some rows cannot be read.
    #[error("{} cannot be read whole: {cause}; restore it from a backup or a checkpoint of another replica", path.display())]
    Damaged {
        /// The database's directory.
        path: PathBuf,
        /// Which file, and what is wrong with it.
        #[source]
        cause: io::Error,
    },
    /// A file could not be read or written.
    #[error("cannot use {}: {cause}; check the path, its permissions and the free space", path.display())]
    Io {
        /// The file or directory.
        path: PathBuf,
        /// What the system said.
        #[source]
        cause: io::Error,
    },
}

impl OpenError {
    pub(crate) fn io(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::Io {
            path: path.into(),
            cause,
        }
    }
}

/// What interrupts upkeep. It never reaches a writer.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Trouble {
    /// The state cannot be believed, and must be built again.
    #[error("the state is damaged ({0})")]
    Damaged(String),
    /// It may pass, so it is retried.
    #[error("{0}")]
    Passing(String),
    /// The user's database cannot be read.
    #[error("cannot read the database ({0}); check its disk and its own log")]
    Unreadable(String),
    /// One family cannot be read whole. It gives no answer until a scan has passed.
    #[error("{cause}")]
    Family { id: u32, cause: String },
    /// The path leads to another database than it did.
    #[error("another database has taken its place; restart rocksync")]
    Replaced,
    /// The followed database's program has restarted, so its history must be proven again.
    #[error("the database was reopened by its program")]
    Reopened,
}

impl Trouble {
    pub(crate) fn of_state_file(path: &Path, error: &io::Error) -> Self {
        Self::Passing(format!(
            "cannot use the state in {} ({error}); check its disk and permissions, or name another state directory",
            path.display()
        ))
    }

    pub(crate) fn state_in_use(cause: impl std::fmt::Display) -> Self {
        Self::Passing(format!(
            "the state is in use ({cause}); wait for the other rocksync, or name another state directory"
        ))
    }

    pub(crate) fn of_spill(error: io::Error) -> Self {
        Self::Passing(format!(
            "cannot spill queued writes to the state's disk ({error}); check that disk and its free space"
        ))
    }

    pub(crate) fn of_thread(error: io::Error) -> Self {
        Self::Passing(format!(
            "cannot start a thread ({error}); raise the process's limits"
        ))
    }

    pub(crate) fn of_database(error: impl std::fmt::Display) -> Self {
        Self::Unreadable(error.to_string())
    }

    pub(crate) fn of_family(family: &FamilyRef) -> impl FnOnce(rocksdb::Error) -> Self {
        let id = family.id;
        move |error| Self::Family {
            id,
            cause: match error.as_ref().contains("Merge operator failed") {
                true => format!(
                    "its merge_operator failed ({error}), or its OPTIONS file does not give the delimiter; embed rocksync in its program"
                ),
                false => Self::of_database(error).to_string(),
            },
        }
    }

    pub(crate) fn of_wide_columns(family: &FamilyRef) -> Self {
        Self::Family {
            id: family.id,
            cause: "it has rows with wide columns, which rocksync can neither compare nor copy; leave the family out".into(),
        }
    }
}

impl From<OpenError> for Trouble {
    fn from(error: OpenError) -> Self {
        Self::Passing(error.to_string())
    }
}

impl From<rocksync_sketch::Error> for Trouble {
    fn from(error: rocksync_sketch::Error) -> Self {
        Self::Passing(format!("the scheme failed: {error}"))
    }
}

impl From<Trouble> for rocksync_protocol::Error {
    fn from(trouble: Trouble) -> Self {
        Self::Store(trouble.to_string())
    }
}
