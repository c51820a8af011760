use std::ops::Deref;
use std::sync::Arc;

use rocksync_protocol::Store;

use crate::open::handle::store_through_handle;
use crate::open::plugin::Plugin;
use crate::rocks::database::Opened;
use crate::rocks::options::Way;
use crate::rocks::plan::Plan;
use crate::source::Embedded;
use crate::{Config, Engine, Handle, OpenError};

/// Keeps the sketches of a database whose write calls cannot be changed, from its WAL alone.
///
/// It can be compared, and be the source of a repair, but takes none: with no hook, nothing keeps a
/// repair from overwriting a newer write. Drop it before the database, so that its state is sealed.
pub struct Follower(Plugin);

impl Follower {
    /// Follows `rocks`. It returns at once: rows that are there already are indexed in the background.
    pub fn attach<E: Engine>(rocks: Arc<E>, config: Config) -> Result<Self, OpenError> {
        if config.keeps_versions() {
            let reason =
                "only the hook can stamp writes and deletes; use Db::attach, or keep no stamps"
                    .into();
            return Err(OpenError::Config {
                setting: "stamp_writes",
                reason,
            });
        }
        if !E::HAS_READABLE_LOG {
            let reason =
                "its WAL cannot be read, so every write would cost a rescan; use Db::attach".into();
            return Err(OpenError::Refused {
                path: rocks.directory().to_owned(),
                setting: "TransactionDB",
                reason,
            });
        }
        let plan = Plan::new(rocks.directory(), config, Way::Follower)?;
        let database = Opened::live(&rocks, &plan.site);
        plan.start(database, Embedded).map(Self)
    }

    /// What to give to a server or a job.
    pub fn handle(&self) -> &Handle {
        &self.0.handle
    }
}

impl Deref for Follower {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        self.handle()
    }
}

store_through_handle!(impl Store for Follower);
