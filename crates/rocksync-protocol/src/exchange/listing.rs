//! Compares a window row by row, by keys and full fingerprints. Nothing can collide here.

use std::cmp::Ordering;
use std::sync::Arc;

use rocksync_sketch::{Digest, KeyHash, Part};

use super::{Found, Pair, Pairing, Queries, Replies, SIDES};
use crate::link::next_answer;
use crate::wire::{Page, PageRow, Query, broken};
use crate::{DifferenceKind, Error};

/// A page takes no further row once it is this long.
pub(super) const PAGE_LEN: usize = 1 << 20;

pub(super) struct Listing {
    family: Arc<Pairing>,
    part: Part,
    streams: Pair<Stream>,
}

/// One side's rows.
struct Stream {
    page: Page,
    /// The next row's offset in the page, and the hash of the row before it.
    cursor: (usize, KeyHash),
    /// Where the next page starts, if there is one.
    from: Option<(KeyHash, Vec<u8>)>,
    /// The digest of the rows received.
    seen: Digest,
}

impl Listing {
    pub(super) fn new(family: Arc<Pairing>, part: Part) -> Self {
        let streams = Pair::from_fn(|side| Stream {
            page: Page::default(),
            cursor: (0, KeyHash(0)),
            from: family.position(side).map(|_| (part.first(), Vec::new())),
            seen: Digest::default(),
        });
        Self {
            family,
            part,
            streams,
        }
    }

    pub(super) fn is_done(&self) -> bool {
        SIDES
            .iter()
            .all(|&side| self.streams[side].wanted().is_none())
    }

    pub(super) fn ask(&self) -> Queries {
        Pair::from_fn(|side| {
            let wanted = self.family.position(side).zip(self.streams[side].wanted());
            Vec::from_iter(wanted.map(|(family, (hash, key))| Query::Rows {
                family,
                limit: PAGE_LEN,
                from_hash: *hash,
                from_key: key.clone(),
                last: self.part.last(),
            }))
        })
    }

    /// The rows that differ, as far as both sides have been heard.
    pub(super) fn advance(
        &mut self,
        replies: &mut Replies,
        digests: Pair<Digest>,
    ) -> Result<Vec<Found>, Error> {
        for side in SIDES {
            if self.streams[side].wanted().is_some() {
                let page = next_answer!(replies[side], Rows)?;
                self.streams[side].receive(page, self.part, digests[side])?;
            }
        }
        let mut found = Vec::new();
        let Pair { left, right } = &mut self.streams;
        while left.wanted().is_none() && right.wanted().is_none() {
            let (l, r) = (
                head(&left.page, left.cursor)?,
                head(&right.page, right.cursor)?,
            );
            let (order, row) = match (l, r) {
                (None, None) => break,
                (Some((l, _)), None) => (Ordering::Less, l),
                (None, Some((r, _))) => (Ordering::Greater, r),
                (Some((l, _)), Some((r, _))) => match l.place().cmp(&r.place()) {
                    Ordering::Greater => (Ordering::Greater, r),
                    order => (order, l),
                },
            };
            let kind = match order {
                Ordering::Less => Some(DifferenceKind::OnlyLeft),
                Ordering::Greater => Some(DifferenceKind::OnlyRight),
                Ordering::Equal => (r.is_some_and(|(r, _)| r.fingerprint != row.fingerprint))
                    .then_some(DifferenceKind::Changed),
            };
            found.extend(kind.map(|kind| Found {
                family: Arc::clone(&self.family),
                hash: row.hash,
                key: row.key.to_vec(),
                kind,
            }));
            if let Some((row, next)) = l.filter(|_| order.is_le()) {
                left.cursor = (next, row.hash);
            }
            if let Some((row, next)) = r.filter(|_| order.is_ge()) {
                right.cursor = (next, row.hash);
            }
        }
        Ok(found)
    }
}

fn head(page: &Page, cursor: (usize, KeyHash)) -> Result<Option<(PageRow<'_>, usize)>, Error> {
    page.row_at(cursor.0, cursor.1)
}

impl Stream {
    /// Where the next page starts, if this one is used up.
    fn wanted(&self) -> Option<&(KeyHash, Vec<u8>)> {
        self.from
            .as_ref()
            .filter(|_| self.cursor.0 >= self.page.len())
    }

    /// Rows must ascend, pages must be full, and all must add up to the digest, so a listing ends.
    fn receive(&mut self, page: Page, part: Part, digest: Digest) -> Result<(), Error> {
        let (from_hash, from_key) = self.from.take().unwrap_or_default();
        let (mut cursor, mut last) = ((0, KeyHash(0)), None::<PageRow<'_>>);
        while let Some((row, next)) = head(&page, cursor)? {
            let ascends = match last {
                Some(last) => last.place() < row.place(),
                None => (from_hash, &from_key[..]) <= row.place(),
            };
            if !ascends || !part.contains(row.hash) || cursor.0 >= PAGE_LEN {
                return Err(broken("a listed row is out of place"));
            }
            self.seen += row.fingerprint.into();
            (cursor, last) = ((next, row.hash), Some(row));
        }
        let adds_up = match page.more {
            true => self.seen.rows < digest.rows && page.len() >= PAGE_LEN,
            false => self.seen == digest,
        };
        if !adds_up {
            return Err(broken("the listed rows do not add up to their digest"));
        }
        self.from = (last.filter(|_| page.more)).map(|row| (row.hash, [row.key, &[0]].concat()));
        (self.page, self.cursor) = (page, (0, KeyHash(0)));
        Ok(())
    }
}
