//! Decides what becomes of each row that differs.

use std::cmp::Ordering;

use rocksync_sketch::Side;

use crate::search::{Found, Pair, Queries, Replies, SIDES, ask_about, other};
use crate::wire::link::{next_answer, of_len};
use crate::wire::{Query, Standing, broken};
use crate::{DifferenceKind, Error, Policy, Skip, Stamp, Version};

pub(super) struct Planned {
    pub(super) row: Found,
    pub(super) decision: Decision,
    pub(super) tie: bool,
}

pub(super) enum Decision {
    /// Give the other side what this side has: the row, or its absence.
    CopyFrom(Side),
    Merge,
    Skip(Skip),
}

impl Planned {
    /// The side that loses the row, if one does.
    pub(super) fn deletes_on(&self) -> Option<Side> {
        match self.decision {
            Decision::CopyFrom(source) if !self.row.is_on(source) => Some(other(source)),
            _ => None,
        }
    }
}

pub(super) struct Planner {
    pub(super) policy: Policy,
    /// The latest stamp that each side takes.
    pub(super) latest: Pair<Stamp>,
}

impl Planner {
    fn needs_versions(&self, row: &Found) -> bool {
        match self.policy {
            Policy::Mirror | Policy::AddOnly => false,
            Policy::LastWriterWins => true,
            Policy::Merge(_) => {
                row.kind != DifferenceKind::Changed
                    && SIDES.iter().all(|&side| row.family.keeps_versions(side))
            }
        }
    }

    /// The queries that [`Planner::plan`] needs answered. There may be none.
    pub(super) fn ask(&self, rows: &[Found]) -> Queries {
        let versioned = rows.iter().filter(|row| self.needs_versions(row));
        ask_about(versioned, Query::Versions)
    }

    pub(super) fn plan(
        &self,
        rows: Vec<Found>,
        replies: &mut Replies,
    ) -> Result<Vec<Planned>, Error> {
        let asked =
            |row: &Found, side| self.needs_versions(row) && row.family.position(side).is_some();
        let mut standings = Pair::try_from_fn(|side| {
            let list = match rows.iter().filter(|row| asked(row, side)).count() {
                0 => Vec::new(),
                len => of_len(next_answer!(replies[side], Versions)?, len)?,
            };
            Ok::<_, Error>(list.into_iter())
        })?;
        let plan = |row: Found| {
            let (decision, tie) = if self.needs_versions(&row) {
                let next = |side| asked(&row, side).then(|| standings[side].next())??;
                self.last_writer(&row, Pair::from_fn(next))?
            } else {
                (self.without_versions(row.kind), false)
            };
            Ok(Planned { row, decision, tie })
        };
        rows.into_iter().map(plan).collect()
    }

    fn without_versions(&self, kind: DifferenceKind) -> Decision {
        match (&self.policy, kind) {
            (Policy::Mirror, _) | (_, DifferenceKind::OnlyLeft) => Decision::CopyFrom(Side::Left),
            (Policy::AddOnly, _) => Decision::Skip(Skip::Policy),
            (_, DifferenceKind::OnlyRight) => Decision::CopyFrom(Side::Right),
            (_, DifferenceKind::Changed) => Decision::Merge,
        }
    }

    /// The decision, and whether it is a tie.
    fn last_writer(
        &self,
        row: &Found,
        entries: Pair<Option<Standing>>,
    ) -> Result<(Decision, bool), Error> {
        let has_row = |side: Side| entries[side].is_some_and(|entry| entry.fingerprint.is_some());
        let winner = match (entries.left, entries.right) {
            _ if SIDES.iter().any(|&side| has_row(side) != row.is_on(side)) => {
                return Err(broken("the versions contradict the difference"));
            }
            (Some(left), Some(right)) => later(left, right),
            (Some(only), None) => unopposed(row, Side::Left, only.version)?,
            (None, Some(only)) => unopposed(row, Side::Right, only.version)?,
            (None, None) => None,
        };
        let Some((winner, tie)) = winner else {
            return Ok((Decision::Skip(Skip::LostVersion), false));
        };
        let stamp = entries[winner].and_then(|entry| entry.version.stamp());
        if stamp > Some(self.latest[other(winner)]) {
            return Ok((Decision::Skip(Skip::FutureStamp), false));
        }
        Ok((Decision::CopyFrom(winner), tie))
    }
}

/// The side with the later entry and whether it is a tie, or `None` if that cannot be known.
fn later(left: Standing, right: Standing) -> Option<(Side, bool)> {
    let order = match (left.version, right.version) {
        (Version::Lost(bound), Version::At(stamp)) if stamp > bound => Ordering::Less,
        (Version::At(stamp), Version::Lost(bound)) if stamp > bound => Ordering::Greater,
        (Version::Lost(_), _) | (_, Version::Lost(_)) => return None,
        (left, right) => left.stamp().cmp(&right.stamp()),
    };
    // A delete wins a tie, and then the greater fingerprint: every replica ranks them alike.
    let rank = |entry: Standing| (entry.fingerprint.is_none(), entry.fingerprint);
    let side = match order.then(rank(left).cmp(&rank(right))) {
        Ordering::Less => Side::Right,
        _ => Side::Left,
    };
    Some((side, order.is_eq()))
}

/// A row that the other side knows nothing of wins, unless that side may have forgotten deleting it.
fn unopposed(row: &Found, side: Side, version: Version) -> Result<Option<(Side, bool)>, Error> {
    let horizon = row.family.summary(other(side)).and_then(|s| s.horizon);
    match horizon {
        Some(_) if version.stamp() <= horizon => Err(Error::TombstonesExpired {
            family: row.family.name.to_string(),
            stale: match side {
                Side::Left => "left",
                Side::Right => "right",
            },
        }),
        Some(_) if matches!(version, Version::Lost(_)) => Ok(None),
        _ => Ok(Some((side, false))),
    }
}
