//! Another program's database, opened from outside: stopped, to be repaired, or followed.

mod closed;
mod mirror;
mod secondary;
mod stated_orders;
mod whole;
mod writable;

use std::path::Path;

use rocksdb::{ColumnFamilyDescriptor, DBPath, DBWithThreadMode, MultiThreaded, Options};

pub(crate) use self::closed::Closed;
pub(crate) use self::secondary::Secondary;
pub(crate) use self::stated_orders::OrderCheck;
pub(crate) use self::writable::Writable;
use crate::OpenError;
use crate::rocks::files::{self, Manifest};
use crate::rocks::options::{self, Refusal, Way};
use crate::rocks::site::Site;

type Rocks = DBWithThreadMode<MultiThreaded>;

pub(crate) fn check_not_in_use(db: &Path) -> Result<(), OpenError> {
    match files::is_locked(db).map_err(OpenError::io(db.join("LOCK")))? {
        true => Err(OpenError::InUse {
            path: db.to_owned(),
        }),
        false => Ok(()),
    }
}

/// The options with which to read the families that `manifest` lists.
fn load_options(
    site: &Site,
    manifest: &Manifest,
    way: Way,
) -> Result<(Options, Vec<ColumnFamilyDescriptor>), OpenError> {
    let path = &site.path;
    let file = site.newest_options().map_err(unreadable(path))?;
    if let Some(name) = manifest
        .family_names()
        .find(|name| file.traits(name, way).is_none())
    {
        let refusal = Refusal {
            setting: "its OPTIONS file",
            reason: format!(
                "it says nothing of family {name:?}; open the database once with its own program"
            ),
        };
        return Err(refusal.at(path));
    }
    let (mut options, families) =
        options::for_reading(&file, manifest, way).map_err(cannot_open(path))?;
    let dirs: Result<Vec<_>, _> = (site.table_dirs.iter())
        .map(|dir| DBPath::new(dir, u64::MAX))
        .collect();
    options.set_db_paths(&dirs.map_err(cannot_open(path))?);
    options.set_wal_dir(&site.wal.0);
    whole::check_tables(site, manifest, &families)?;
    Ok((options, families))
}

fn cannot_open(path: &Path) -> impl FnOnce(rocksdb::Error) -> OpenError {
    move |cause| match cause.as_ref().contains("Too many open files") {
        true => Refusal {
            setting: "the limit on open files",
            reason: format!(
                "every table file is kept open ({cause}); raise the limit, as with `ulimit -n`"
            ),
        }
        .at(path),
        false => OpenError::Rocks {
            path: path.to_owned(),
            cause,
        },
    }
}

fn unreadable(path: &Path) -> impl FnOnce(std::io::Error) -> OpenError {
    move |cause| match cause.kind() {
        std::io::ErrorKind::InvalidData => OpenError::Damaged {
            path: path.to_owned(),
            cause,
        },
        std::io::ErrorKind::PermissionDenied => OpenError::io(path)(cause),
        _ => OpenError::NotADatabase {
            path: path.to_owned(),
            reason: cause.to_string(),
        },
    }
}
