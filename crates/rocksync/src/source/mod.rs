//! The ways in which rocksync comes by a database, and all that differs between them.

mod attachment;
mod secondary;
mod stopped;
mod stretch;
mod tail;

use std::sync::Arc;

use rocksync_protocol::Error;

pub(crate) use self::attachment::Attachment;
pub(crate) use self::stopped::Repaired;
pub(crate) use self::stretch::Stretch;
pub(crate) use self::tail::Tail;
use crate::OpenError;
use crate::error::Trouble;
use crate::rocks::database::Database;
use crate::rocks::files::Seal;
use crate::rocks::site::Site;

/// Judges the database afresh.
type Visit<'a> = &'a dyn Fn() -> Result<Site, OpenError>;

/// What [`Source::revisit`] has found or opened anew.
#[derive(Default)]
pub(crate) struct Renewed {
    site: Option<Site>,
    database: Option<Arc<dyn Database>>,
}

/// The defaults suit a database that its own service has open in this process.
pub(crate) trait Source: Send + Sync {
    /// Fails if somebody else has had the database, in a way that is not followed.
    fn check_untouched(&self, _site: &Site) -> Result<(), Trouble> {
        Ok(())
    }

    /// Starts over, where the database's program or the whole of it can have changed under us.
    fn revisit(&self, _site: &Site, _visit: Visit<'_>) -> Result<Renewed, Trouble> {
        Ok(Renewed::default())
    }

    /// Makes every write so far readable before a cut, and gives the instance that shows them if
    /// that can be another. `is_first` says that the state has had no cut yet.
    fn advance(
        &self,
        _site: &Site,
        _tail: &mut Tail,
        _is_first: bool,
    ) -> Result<Option<Arc<dyn Database>>, Trouble> {
        Ok(None)
    }

    /// Whether a cut stays readable once there is a later one.
    fn keeps_cuts(&self) -> bool {
        true
    }

    /// The database's files just before rocksync itself opened it.
    fn found(&self) -> Option<Seal> {
        None
    }

    /// Ends the repairs that rocksync itself has the database open for, and gives its files.
    fn settle(&self) -> Result<Option<Seal>, Trouble> {
        Ok(None)
    }

    fn create_family(&self, name: &str) -> Result<(), Error> {
        Err(Error::Store(format!(
            "only the service knows the options for family {name:?}; create it there first"
        )))
    }

    /// Lets go of what it has opened.
    fn close(&self) {}
}

pub(crate) fn closed() -> Error {
    Error::Store("the database has been closed; attach to it again".into())
}

/// A database that its own service has open in this process.
pub(crate) struct Embedded;

impl Source for Embedded {}
