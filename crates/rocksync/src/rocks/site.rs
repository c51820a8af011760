//! Where a database's files are, and whether its path still leads to them.

use std::path::{Component, Path, PathBuf};

use crate::rocks::files::{self, Identity, InfoLog, OptionsFile, WalDir};
use crate::rocks::options::{Refusal, Way};
use crate::rocks::outside::OrderCheck;
use crate::{Config, OpenError};

pub(crate) struct Site {
    pub(crate) path: PathBuf,
    /// As of the opening. Families can come later, but nothing else that matters changes.
    pub(crate) options: OptionsFile,
    pub(crate) wal: WalDir,
    /// Why the logs may be read, but not added to.
    pub(crate) wal_doubt: Option<Refusal>,
    /// The `db_paths`, or else the database's own directory.
    pub(crate) table_dirs: Vec<PathBuf>,
    /// Whether its program is known to look for a new table file in the database's own directory.
    pub(crate) takes_tables: bool,
    pub(crate) info_log: InfoLog,
    pub(crate) order_check: OrderCheck,
    identities: [Identity; 2],
}

impl Site {
    /// Judges the database at `path`, which is canonical. It opens and creates nothing.
    pub(crate) fn visit(path: &Path, config: &Config, way: Way) -> Result<Self, OpenError> {
        let identity = Identity::open(path).map_err(OpenError::io(path))?;
        let mut options =
            OptionsFile::newest(path).map_err(|error| without_options(path, error))?;
        options.state_orders(&config.stated_orders)?;
        if let Some(refusal) = options.refusal(way) {
            return Err(refusal.at(path));
        }
        let info_log = InfoLog::new(path, options.database.path("db_log_dir"));
        let named = options.database.path("wal_dir");
        let mut table_dirs = info_log.table_dirs();
        let start = match way.is_embedded() {
            true => None,
            false => (table_dirs.first().into_iter().chain(&named))
                .find_map(|given| start_of(path, given)),
        };
        let resolve = |dir: &Path| {
            let dir = start.as_deref().unwrap_or(Path::new("")).join(dir);
            dir.canonicalize().unwrap_or(dir)
        };
        // A copy can end in the same relative path, so that does not tie it to an absolute `wal_dir`.
        let log_tells_copies = table_dirs.first().is_some_and(|dir| dir.is_absolute())
            || named.as_ref().is_some_and(|dir| dir.is_relative());
        let named = named.as_deref().map(resolve);
        table_dirs.iter_mut().for_each(|dir| *dir = resolve(dir));

        let (wal, wal_doubt) = match &named {
            Some(named) if way.is_embedded() => (named.clone(), None),
            Some(named) if named != path => {
                let logged = table_dirs.first().filter(|_| log_tells_copies);
                find_logs(path, named, logged, config).map_err(|refusal| refusal.at(path))?
            }
            _ => (path.to_owned(), None),
        };
        // RocksDB writes no `wal_dir` only if tables go to the database's own directory. The info
        // log of a copy, or of a database that has been moved, names the old one.
        let has_tables = files::numbered(path, "", ".sst").is_ok_and(|tables| !tables.is_empty());
        let is_old_copy = named.as_ref() == table_dirs.first() && wal == path;
        let keeps_tables_here = named.is_none() || is_old_copy || has_tables;
        let takes_tables = keeps_tables_here || table_dirs.first().is_some_and(|dir| dir == path);
        if keeps_tables_here || table_dirs.is_empty() {
            table_dirs.splice(..table_dirs.len().min(1), [path.to_owned()]);
        }
        Ok(Self {
            identities: [identity, Identity::open(&wal).map_err(OpenError::io(&wal))?],
            path: path.to_owned(),
            options,
            wal: WalDir(wal),
            wal_doubt,
            table_dirs,
            takes_tables,
            info_log,
            order_check: OrderCheck::new(config.check(path)?),
        })
    }

    /// The OPTIONS file as it is now, with the orders that the user has stated.
    pub(crate) fn newest_options(&self) -> std::io::Result<OptionsFile> {
        Ok(OptionsFile {
            stated_orders: self.options.stated_orders.clone(),
            ..OptionsFile::newest(&self.path)?
        })
    }

    /// Whether the database's directory and its WAL's are the ones that were visited.
    pub(crate) fn stands(&self) -> bool {
        self.identities.iter().all(Identity::holds)
    }
}

/// Where the program was started, if it gave the database's path as the relative one `given`.
fn start_of(db: &Path, given: &Path) -> Option<PathBuf> {
    let given: PathBuf = (given.components())
        .filter(|part| *part != Component::CurDir)
        .collect();
    let start = db.ancestors().nth(given.components().count())?;
    (given.is_relative() && db.ends_with(&given)).then(|| start.to_owned())
}

/// The WAL directory of a database whose OPTIONS file names another, as a copy's names the
/// original's, and any doubt that rules out a repair. `logged` is where the info log has it.
fn find_logs(
    db: &Path,
    named: &Path,
    logged: Option<&PathBuf>,
    config: &Config,
) -> Result<(PathBuf, Option<Refusal>), Refusal> {
    let is_stated = |dir: &Path| {
        (config.wal_dirs.iter())
            .any(|stated| stated.canonicalize().is_ok_and(|stated| stated == dir))
    };
    let doubt = Refusal {
        setting: "wal_dir",
        reason: format!(
            "it names {}, and if this database is a copy, those are the original's WAL files; say where this \
             database's are with --wal-dir (Config::wal_dir)",
            named.display()
        ),
    };
    let is_original = logged.is_some_and(|logged| logged == db)
        || named.starts_with(db)
        || files::is_locked(db).unwrap_or(false);
    let has_logs = WalDir(db.to_owned())
        .live()
        .is_ok_and(|logs| !logs.is_empty());
    if is_stated(db) {
        Ok((db.to_owned(), None))
    } else if has_logs && !is_original {
        // Old releases name the database's own directory, which is no setting of its program's.
        let was_own =
            logged.is_some_and(|logged| logged == named) || named.join("CURRENT").exists();
        Ok((db.to_owned(), (!was_own).then_some(doubt)))
    } else if is_stated(named) {
        Ok((named.to_owned(), None))
    } else if is_original {
        Ok((named.to_owned(), Some(doubt)))
    } else {
        Err(doubt)
    }
}

fn without_options(db: &Path, error: std::io::Error) -> OpenError {
    let has =
        |prefix, suffix| files::numbered(db, prefix, suffix).is_ok_and(|files| !files.is_empty());
    let is_leveldb = !has("OPTIONS-", "")
        && (has("", ".ldb") || !(db.join("IDENTITY").exists() || has("", ".sst")));
    let reason = if error.kind() == std::io::ErrorKind::PermissionDenied {
        return OpenError::io(db)(error);
    } else if is_leveldb {
        "it has none, and its files are LevelDB's; open it once with RocksDB, after which LevelDB may no longer read it".to_owned()
    } else {
        format!("{error}; open the database once with its own program, which writes a new one")
    };
    Refusal {
        setting: "its OPTIONS file",
        reason,
    }
    .at(db)
}
