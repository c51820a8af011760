use std::io;

use serde::{Deserialize, Serialize};

use super::{Manifest, TableSet, WalDir};

/// The files that held the database's rows when rocksync left it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Seal {
    pub(crate) tables: TableSet,
    /// A hash of the WAL, where the tables did not hold every row.
    pub(crate) logs: Option<[u8; 32]>,
}

impl Seal {
    /// The seal of a database that nobody has open.
    pub(crate) fn of_closed(manifest: &Manifest, wal: &WalDir) -> io::Result<Self> {
        Ok(Self {
            tables: manifest.tables,
            logs: wal.content()?,
        })
    }
}
