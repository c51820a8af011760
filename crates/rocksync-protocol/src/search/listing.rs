//! Compares a window row by row, by keys and full fingerprints. Nothing can collide here.

use rocksync_sketch::{Digest, Fingerprint, Part};

use super::Round;
use super::members::{Members, all_equal};
use super::stream::{Reading, Stream};
use crate::Error;
use crate::wire::PageRow;
use crate::wire::link::{Answers, next_answer};

/// It holds one page of each member.
pub(super) struct Listing(Vec<Stream>);

impl Listing {
    pub(super) fn new(members: &Members, part: Part) -> Self {
        let streams = (members.iter()).map(|member| Stream::new(part, member.position.is_some()));
        Self(streams.collect())
    }

    pub(super) fn is_done(&self) -> bool {
        !self.0.iter().any(Stream::wants_page)
    }

    pub(super) fn ask(&self, members: &Members) -> Round {
        members.ask(|member, family| self.0[member].query(family))
    }

    /// Gives each row that differs, with each member's fingerprint, as far as all have been heard.
    pub(super) fn advance(
        &mut self,
        members: &Members,
        replies: &mut [Answers],
        digests: &[Digest],
        mut on_row: impl FnMut(PageRow<'_>, &[Option<Fingerprint>]),
    ) -> Result<(), Error> {
        members.read(replies, |member, answers| match &mut self.0[member] {
            stream if !stream.wants_page() => Ok(()),
            stream => stream.receive(next_answer!(answers, Rows)?, digests[member]),
        })?;
        let pages: Result<Vec<_>, _> = self.0.iter_mut().map(Stream::read).collect();
        let mut pages = pages?;
        let mut fingerprints = vec![None; pages.len()];
        while !pages.iter().any(Reading::has_run_out)
            && let Some(lowest) = (pages.iter().filter_map(Reading::head)).min_by_key(|r| r.place())
        {
            for (page, fingerprint) in pages.iter_mut().zip(&mut fingerprints) {
                *fingerprint = page.take(lowest)?;
            }
            if !all_equal(&fingerprints) {
                on_row(lowest, &fingerprints);
            }
        }
        Ok(())
    }
}
