//! The rows of parts just re-sketched. Their elements are named next, which would scan them again.

use std::collections::VecDeque;

use parking_lot::Mutex;
use rocksync_sketch::{KeyHash, Part};

use crate::wire::Page;

/// The most bytes kept of one part, and of all.
pub(super) const MAX_PAGE_LEN: usize = 512 << 10;
const MAX_LEN: usize = 12 << 20;

#[derive(Default)]
pub(super) struct Recent(Mutex<VecDeque<(usize, Part, Page)>>);

impl Recent {
    /// Keeps all the rows of a part. The oldest parts make room.
    pub(super) fn keep(&self, family: usize, part: Part, rows: Page) {
        let mut pages = self.0.lock();
        pages.push_back((family, part, rows));
        // Every page counts for something, so that there cannot be many.
        let cost = |(_, _, page): &(usize, Part, Page)| page.len().max(MAX_PAGE_LEN / 8);
        while pages.iter().map(cost).sum::<usize>() > MAX_LEN {
            pages.pop_front();
        }
    }

    /// The rows of a part that spans `first` to `last`, if one is kept.
    pub(super) fn take(&self, family: usize, first: KeyHash, last: KeyHash) -> Option<Page> {
        let mut pages = self.0.lock();
        let at = (pages.iter()).position(|(of, part, _)| {
            *of == family && part.contains(first) && part.contains(last)
        })?;
        pages.remove(at).map(|(_, _, page)| page)
    }
}
