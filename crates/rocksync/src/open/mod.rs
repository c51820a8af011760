//! The ways in: the hook, the follower and another program's directory.

mod db;
mod directory;
mod follower;
mod handle;
mod plugin;

pub use self::db::{Db, Transaction, Writer};
pub use self::directory::Directory;
pub use self::follower::Follower;
pub use self::handle::Handle;
