//! The head of RocksDB's info log, which says who opened the database last and where its table files go.
//!
//! Each open for writing draws a random session id, and starts a new info log with it.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

const HEAD_LEN: u64 = 64 << 10;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sessions {
    pub(crate) current: Option<String>,
    pub(crate) previous: Option<String>,
}

pub(crate) struct InfoLog {
    dir: PathBuf,
    name: String,
}

impl InfoLog {
    /// In a `db_log_dir`, the log is named after the database's path.
    pub(crate) fn new(db: &Path, log_dir: Option<PathBuf>) -> Self {
        let Some(dir) = log_dir else {
            return Self {
                dir: db.to_owned(),
                name: "LOG".into(),
            };
        };
        let flatten = |byte: &u8| match byte {
            b'-' | b'.' => char::from(*byte),
            _ if byte.is_ascii_alphanumeric() => char::from(*byte),
            _ => '_',
        };
        let path = db.as_os_str().as_encoded_bytes();
        let flat: String = path.iter().skip(1).map(flatten).collect();
        Self {
            dir,
            name: flat + "_LOG",
        }
    }

    pub(crate) fn session(&self) -> Option<String> {
        session_in(&self.dir.join(&self.name))
    }

    /// Both are `None` where the program keeps no info log.
    pub(crate) fn sessions(&self) -> Sessions {
        let Some(current) = self.session() else {
            return Sessions::default();
        };
        // A long session can fill several logs.
        let older = super::numbered(&self.dir, &format!("{}.old.", self.name), "");
        let previous = (older.unwrap_or_default().iter().rev())
            .map(|(_, path)| session_in(path))
            .find(|id| id.as_ref() != Some(&current));
        Sessions {
            current: Some(current),
            previous: previous.flatten(),
        }
    }

    /// The `db_paths` as the program gave them, or else the database's own path as it gave that.
    pub(crate) fn table_dirs(&self) -> Vec<PathBuf> {
        let dir_in = |line: &str| match line.split_once("SST files in ") {
            Some((_, rest)) => Some(rest.rsplit_once(" dir, Total Num")?.0.into()),
            None => Some(line.split_once("cf_paths does not yet exist: ")?.1.into()),
        };
        // A kill can cut the newest log short or leave none, as it is started or rolled.
        let older = super::numbered(&self.dir, &format!("{}.old.", self.name), "");
        let older = older.unwrap_or_default().into_iter().rev();
        let logs = std::iter::once(self.dir.join(&self.name)).chain(older.map(|(_, path)| path));
        let mut heads = logs.filter_map(|log| head(&log));
        let head = (heads.find(|head| head.contains("Options."))).unwrap_or_default();
        let summary = head.lines().take_while(|line| !line.contains("Options."));
        summary.filter_map(dir_in).collect()
    }
}

fn head(log: &Path) -> Option<String> {
    let mut head = Vec::new();
    let mut file = File::open(log).ok()?.take(HEAD_LEN);
    file.read_to_end(&mut head).ok()?;
    Some(String::from_utf8_lossy(&head).into_owned())
}

fn session_in(log: &Path) -> Option<String> {
    let head = head(log)?;
    let (_, rest) = head.split_once("DB Session ID:")?;
    rest.split_whitespace().next().map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_whole_head_names_the_table_directories() {
        let dir = tempfile::tempdir().unwrap();
        let whole = "SST files in /hot dir, Total Num: 0\nOptions.error_if_exists: 0\n";
        std::fs::write(dir.path().join("LOG.old.7"), whole).unwrap();
        let log = InfoLog::new(dir.path(), None);
        assert_eq!(log.table_dirs(), [Path::new("/hot")]);
        std::fs::write(dir.path().join("LOG"), "RocksDB version").unwrap();
        assert_eq!(log.table_dirs(), [Path::new("/hot")]);
    }
}
