//! Proof that stored state describes this database. An equal sequence number is no proof: a
//! database put back from a backup can be written up to the same one.

mod kept_logs;
mod watch;

use std::collections::VecDeque;
use std::io;

use serde::{Deserialize, Serialize};

pub(crate) use self::kept_logs::{Keeping, KeptLogs};
use crate::report::Cause;
use crate::rocks::database::Database;
use crate::rocks::files::{Change, Manifest, Seal, Sessions, TableSet, WalDir};
use crate::rocks::site::Site;

/// Where the state stands in the database's history. It is committed with every change of the ledger.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Position {
    /// The ledger holds every write up to this sequence number.
    pub(crate) cursor: u64,
    /// It holds none above this one.
    pub(crate) high_water: u64,
    /// No write up to this one can be lost in a crash while later ones survive.
    pub(crate) floor: u64,
    pub(crate) session: Option<String>,
    pub(crate) manifest: u64,
    /// How many of that MANIFEST's silent changes the state has allowed for.
    pub(crate) silent_changes: u64,
    /// Whether table files are being added or removed by hand right now.
    pub(crate) changing_files: bool,
    pub(crate) seal: Option<Seal>,
    /// Whether another process had the database, which may have gone on long after the state stopped.
    pub(crate) from_outside: bool,
}

/// What the database shows of its history.
pub(crate) struct Evidence<'a> {
    pub(crate) sequence: u64,
    pub(crate) sessions: &'a Sessions,
    pub(crate) site: &'a Site,
    pub(crate) database: &'a dyn Database,
    pub(crate) kept: &'a KeptLogs,
    /// Its files just before rocksync itself opened it.
    pub(crate) found_closed: Option<Seal>,
}

pub(crate) enum Verdict {
    /// The state is right as of its cursor.
    Proven,
    /// It is, if the WAL has no gap from this sequence number on.
    ProvenIfLoggedAfter(u64),
    Unproven(Cause),
}

fn unproven(reason: &'static str) -> Verdict {
    Verdict::Unproven(Cause::history(reason))
}

/// Judges `stored`, reading the whole of an unread `manifest` on the way.
pub(crate) fn judge(
    stored: &Position,
    manifest: &mut Manifest,
    now: &Evidence<'_>,
) -> io::Result<Verdict> {
    let sealed = stored.seal.map(|seal| seal.tables);
    // Whether the database had exactly the sealed tables, and whether it only flushed and compacted since.
    let mut was_as_sealed = false;
    let mut descends = sealed == Some(TableSet::default()) && stored.cursor == 0;
    manifest.read_edits(|edited, changes| {
        let adds_history = |change: &Change| match change {
            Change::Listed { oldest, .. } => *oldest <= stored.cursor,
            other => other.is_silent(),
        };
        let is_as_sealed = Some(edited.tables) == sealed;
        was_as_sealed |= is_as_sealed;
        // If the last writes left no table file, their sequence numbers are used again.
        descends = (is_as_sealed && edited.last_sequence >= stored.cursor)
            || (descends && !changes.iter().any(adds_history));
    })?;
    descends &= stored.seal.is_some_and(|seal| seal.logs.is_none());

    if now.sequence < stored.high_water {
        return Ok(unproven(
            "the database was rolled back, restored or replaced",
        ));
    }
    if stored.changing_files {
        return Ok(unproven(
            "table files were being changed when the program stopped",
        ));
    }
    if let (Some(seal), Some(found)) = (stored.seal, now.found_closed) {
        let same_logs = seal.logs == found.logs || descends;
        return Ok(
            match seal.tables == found.tables && same_logs && now.sequence == stored.cursor {
                true => Verdict::Proven,
                false => {
                    unproven("the database was changed or replaced while rocksync was not running")
                }
            },
        );
    }
    if descends {
        return Ok(Verdict::Proven);
    }
    judge_unsealed(stored, manifest, was_as_sealed, now)
}

/// After a crash the files have moved on, so the proof is that nobody has had the database unwatched.
fn judge_unsealed(
    stored: &Position,
    manifest: &Manifest,
    was_as_sealed: bool,
    now: &Evidence<'_>,
) -> io::Result<Verdict> {
    if stored.session.is_none() {
        return Ok(unproven(
            "the database's history since the last run cannot be proven",
        ));
    }
    let is_same_session = stored.session == now.sessions.current;
    let between = match is_same_session {
        true => Some(Vec::new()),
        false => now.kept.openings_since(&stored.session, now.sessions),
    };
    let Some(mut openings) = between else {
        return Ok(unproven(
            "the database was opened or replaced while rocksync was not running",
        ));
    };
    openings.insert(0, manifest.number);
    // A program that has stopped keeping an info log leaves the old session there.
    let options = &now.site.options;
    if !is_same_session || manifest.number != stored.manifest {
        let logs = now.database.logs();
        if !(now.kept).opened_in_turn(logs, &openings, now.sessions, stored.high_water)
            || !options.opens_start_a_manifest()
            || options.database.is_on("best_efforts_recovery")
        {
            return Ok(unproven(
                "the database may have lost writes that the state holds",
            ));
        }
    }
    // The end of the old MANIFEST is gone. A crash leaves little in it, but a database that outlived rocksync may.
    let was_outlived = stored.from_outside
        || stored
            .seal
            .is_some_and(|seal| seal.logs.is_none() || !was_as_sealed);
    if was_outlived && manifest.number != stored.manifest {
        return Ok(unproven(
            "the database was changed while rocksync was not running",
        ));
    }
    let allowed_for = if manifest.number == stored.manifest {
        stored.silent_changes
    } else {
        0
    };
    if manifest.silent_changes != allowed_for {
        return Ok(unproven(
            "table files were added or removed while rocksync was not running",
        ));
    }
    Ok(Verdict::ProvenIfLoggedAfter(stored.floor))
}

/// Raises [`Position::floor`] as logs are retired.
///
/// A write made without the WAL is lost in a crash, though later ones survive, and nothing tells
/// the hook that a write is of that kind. But RocksDB keeps a log until all that was written
/// during it has been flushed, so only the writes since the oldest live log began are in doubt.
#[derive(Default)]
pub(crate) struct FloorTracker {
    /// A log's number, and a sequence number that had been reached before the next log began.
    seen: VecDeque<(u64, u64)>,
}

impl FloorTracker {
    /// Notes that `sequence` has been reached, and gives a new floor if there is one.
    pub(crate) fn observe(&mut self, wal: &WalDir, sequence: u64) -> Option<u64> {
        let (oldest, newest) = wal.span()?;
        self.seen.retain(|(log, _)| *log != newest);
        self.seen.push_back((newest, sequence));
        let retired = self.seen.partition_point(|(log, _)| *log < oldest);
        self.seen
            .drain(..retired)
            .next_back()
            .map(|(_, sequence)| sequence)
    }
}
