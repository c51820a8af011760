use rocksync_sketch::{Digest, Fingerprint, KeyHash, Part};

use crate::Error;
use crate::wire::{Page, PageRow, Query, broken};

/// A page takes no further row once it is this long.
pub(super) const PAGE_LEN: usize = 1 << 20;

/// The next row's offset in a page, and the hash of the row before it.
type Cursor = (usize, KeyHash);

/// One replica's rows in a part, a page at a time.
pub(super) struct Stream {
    part: Part,
    page: Page,
    cursor: Cursor,
    /// Where the next page starts, if there is one.
    from: Option<(KeyHash, Vec<u8>)>,
    /// The digest of the rows received.
    seen: Digest,
}

impl Stream {
    /// A replica that lacks the family has no rows.
    pub(super) fn new(part: Part, has_family: bool) -> Self {
        Self {
            part,
            page: Page::default(),
            cursor: (0, KeyHash(0)),
            from: has_family.then(|| (part.first(), Vec::new())),
            seen: Digest::default(),
        }
    }

    /// Whether this page is used up, and another follows.
    pub(super) fn wants_page(&self) -> bool {
        self.from.is_some() && self.cursor.0 >= self.page.len()
    }

    /// Asks for that page.
    pub(super) fn query(&self, family: usize) -> Option<Query> {
        let (hash, key) = self.from.as_ref().filter(|_| self.wants_page())?;
        Some(Query::Rows {
            family,
            limit: PAGE_LEN,
            from_hash: *hash,
            from_key: key.clone(),
            last: self.part.last(),
        })
    }

    /// Reads on in this page.
    pub(super) fn read(&mut self) -> Result<Reading<'_>, Error> {
        Ok(Reading {
            head: self.page.row_at(self.cursor.0, self.cursor.1)?,
            page: &self.page,
            cursor: &mut self.cursor,
            more: self.from.is_some(),
        })
    }

    /// Rows must ascend, pages must be full, and all must add up to the digest, so a listing ends.
    pub(super) fn receive(&mut self, page: Page, digest: Digest) -> Result<(), Error> {
        let (from_hash, from_key) = self.from.take().unwrap_or_default();
        let (mut cursor, mut last) = ((0, KeyHash(0)), None::<PageRow<'_>>);
        while let Some((row, next)) = page.row_at(cursor.0, cursor.1)? {
            let ascends = match last {
                Some(last) => last.place() < row.place(),
                None => (from_hash, &from_key[..]) <= row.place(),
            };
            if !ascends || !self.part.contains(row.hash) || cursor.0 >= PAGE_LEN {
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

/// The rest of a stream's page.
pub(super) struct Reading<'a> {
    page: &'a Page,
    cursor: &'a mut Cursor,
    /// The next row, and the offset past it.
    head: Option<(PageRow<'a>, usize)>,
    more: bool,
}

impl<'a> Reading<'a> {
    pub(super) fn head(&self) -> Option<PageRow<'a>> {
        self.head.map(|(row, _)| row)
    }

    /// Whether its next row is on a later page.
    pub(super) fn has_run_out(&self) -> bool {
        self.more && self.head.is_none()
    }

    /// Passes the next row if it has the key of `like`, and gives its fingerprint.
    pub(super) fn take(&mut self, like: PageRow<'_>) -> Result<Option<Fingerprint>, Error> {
        let Some((row, next)) = self.head.filter(|(row, _)| row.place() == like.place()) else {
            return Ok(None);
        };
        *self.cursor = (next, row.hash);
        self.head = self.page.row_at(next, row.hash)?;
        Ok(Some(row.fingerprint))
    }
}
