//! Who opened the database last. Each open for writing draws a random session id, and starts a new info log with it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

const MARK: &str = "DB Session ID:";
/// The id stands in the log's first lines.
const HEAD_LEN: u64 = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sessions {
    pub(crate) current: Option<String>,
    pub(crate) previous: Option<String>,
}

impl Sessions {
    /// Both are `None` where the info log is kept elsewhere, or not at all.
    pub(crate) fn read(db: &Path) -> Self {
        let Some(current) = session_in(&db.join("LOG")) else {
            return Self::default();
        };
        // A long session can fill several logs.
        let older = super::numbered(db, "LOG.old.", "").unwrap_or_default();
        let previous = older
            .iter()
            .rev()
            .map(|(_, path)| session_in(path))
            .find(|id| id.as_ref() != Some(&current));
        Self {
            current: Some(current),
            previous: previous.flatten(),
        }
    }
}

fn session_in(log: &Path) -> Option<String> {
    let mut head = Vec::new();
    File::open(log)
        .ok()?
        .take(HEAD_LEN)
        .read_to_end(&mut head)
        .ok()?;
    let head = String::from_utf8_lossy(&head);
    Some(
        head.split_once(MARK)?
            .1
            .split_whitespace()
            .next()?
            .to_owned(),
    )
}
