//! Finds the rows of a family that the right side has none of, by a scan of the left in key order.
//!
//! Each comes with its value, so a repair reads no row by its key.

use std::sync::Arc;

use rocksync_sketch::Side;

use super::{Found, Pairing, Queries, Replies};
use crate::wire::link::next_answer;
use crate::wire::{Place, Query, ScannedRow, broken};
use crate::{DifferenceKind, Error, MAX_KEY_LEN};

pub(super) struct Copying {
    family: Arc<Pairing>,
    /// Every row before this key has been found.
    pub(super) from: Vec<u8>,
    rows_found: u64,
}

pub(super) enum Copied {
    More(Vec<Found>),
    Last(Vec<Found>),
    /// The rest must be found in another way.
    Refused,
}

impl Copying {
    pub(super) fn new(family: Arc<Pairing>) -> Self {
        Self {
            family,
            from: Vec::new(),
            rows_found: 0,
        }
    }

    pub(super) fn share_done(&self) -> f64 {
        self.rows_found as f64 / self.family.digests().left.rows.max(1) as f64
    }

    pub(super) fn ask(&self, limit: usize) -> Queries {
        let scan = |family| Query::Scan {
            family,
            limit,
            from: self.from.clone(),
        };
        Queries {
            left: Vec::from_iter(self.family.position(Side::Left).map(scan)),
            right: Vec::new(),
        }
    }

    /// Rows must ascend, and be no more than the digest has, so a scan ends.
    pub(super) fn advance(&mut self, replies: &mut Replies) -> Result<Copied, Error> {
        let Some(page) = next_answer!(replies.left, Scan)? else {
            return Ok(Copied::Refused);
        };
        self.rows_found += page.rows.len() as u64;
        let keys = || page.rows.iter().map(|row| &row.place.key);
        let fits = keys()
            .next()
            .map_or(!page.more, |first| *first >= self.from)
            && keys().is_sorted_by(|a, b| a < b)
            && keys().all(|key| key.len() <= MAX_KEY_LEN)
            && self.rows_found <= self.family.digests().left.rows;
        if !fits {
            return Err(broken("scanned rows are out of order, or too many"));
        }
        if let Some(last) = keys().next_back() {
            self.from = [last, &[0][..]].concat();
        }
        let found = |ScannedRow { place, fetched }| {
            let Place { hash, key } = place;
            Found {
                family: Arc::clone(&self.family),
                hash,
                key,
                kind: DifferenceKind::OnlyLeft,
                left: Some(Box::new(fetched)),
            }
        };
        let rows = page.rows.into_iter().map(found).collect();
        Ok(match page.more {
            true => Copied::More(rows),
            false => Copied::Last(rows),
        })
    }
}
