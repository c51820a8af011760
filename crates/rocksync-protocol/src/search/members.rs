//! Puts queries about one family to the sides that have something of their own to say.

use rocksync_sketch::Digest;

use super::Round;
use crate::Error;
use crate::wire::Query;
use crate::wire::link::Answers;

/// One side for each digest of a family. Equal digests mean equal rows, so one speaks for all.
///
/// Two sides that differ are members 0 and 1. Every difference is taken from member 0.
#[derive(Default)]
pub(super) struct Members {
    list: Vec<Member>,
    /// For each side, the member that speaks for it.
    pub(super) of_side: Vec<usize>,
}

pub(super) struct Member {
    pub(super) side: usize,
    /// The family's position in its view. `None` if it lacks the family, and so has no rows.
    pub(super) position: Option<usize>,
    pub(super) digest: Digest,
}

impl Members {
    /// Groups `sides`, which has every side in order.
    pub(super) fn new(sides: impl Iterator<Item = Member>) -> Self {
        let mut members = Self::default();
        for side in sides {
            let same = (members.iter()).position(|member| member.digest == side.digest);
            members.of_side.push(same.unwrap_or(members.len()));
            members.list.extend(same.is_none().then_some(side));
        }
        members
    }

    pub(super) fn len(&self) -> usize {
        self.list.len()
    }

    pub(super) fn iter(&self) -> std::slice::Iter<'_, Member> {
        self.list.iter()
    }

    pub(super) fn get(&self, member: usize) -> &Member {
        &self.list[member]
    }

    pub(super) fn digests(&self) -> Vec<Digest> {
        self.iter().map(|member| member.digest).collect()
    }

    /// Asks each member that has the family. `queries` takes its number and the family's position.
    pub(super) fn ask<Q: IntoIterator<Item = Query>>(
        &self,
        queries: impl Fn(usize, usize) -> Q,
    ) -> Round {
        let mut round = Round::new(self.of_side.len());
        for (number, member) in self.iter().enumerate() {
            if let Some(position) = member.position {
                round.0[member.side].extend(queries(number, position));
            }
        }
        round
    }

    /// What `read` makes of each member's answers, out of those of all the sides.
    pub(super) fn read<T>(
        &self,
        replies: &mut [Answers],
        mut read: impl FnMut(usize, &mut Answers) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        self.each(|member| read(member, &mut replies[self.list[member].side]))
    }

    /// Does `work` for each member, and blames that member's side for its error.
    pub(super) fn each<T>(
        &self,
        mut work: impl FnMut(usize) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        (self.iter().enumerate())
            .map(|(number, member)| work(number).map_err(blame(member.side)))
            .collect()
    }
}

/// Says which side caused an error.
pub(crate) fn blame(position: usize) -> impl Fn(Error) -> Error {
    move |cause| Error::AtReplica {
        position,
        cause: Box::new(cause),
    }
}

pub(super) fn all_equal<T: PartialEq>(items: &[T]) -> bool {
    items.iter().all(|item| Some(item) == items.first())
}
