//! The sketch of a selection, from the sketches of a family's partitions.

use std::ops::ControlFlow::{Break, Continue};

use rocksync_protocol::{Error, View as _, ViewRequest};
use rocksync_sketch::{Digest, PackedSketch};

use super::View;
use crate::partitions::Sums;

/// A row costs several times as much to read as a ledger entry, so past this share of the rows the ledger is quicker.
const ROWS_AN_EDGE_ROW: u64 = 4;
const ROWS_PER_CHECK: u64 = 256;

impl View {
    /// Sums what the request selects, and lets go of the partitions, which later writes would have to copy.
    pub(crate) fn select(mut self, request: &ViewRequest) -> Result<Self, Error> {
        let selection = &request.selection;
        let is_summed = !selection.takes_all_keys() && !selection.trims_values();
        for family in 0..self.viewed.len() {
            if let Some(sums) = self.viewed[family].partitions.take()
                && is_summed
                && request.wants(&self.families[family].name)
            {
                self.families[family].selected = self.sum_selected(family, &sums, request)?;
            }
        }
        Ok(self)
    }

    fn sum_selected(
        &self,
        family: usize,
        sums: &Sums,
        request: &ViewRequest,
    ) -> Result<Option<PackedSketch>, Error> {
        let selection = &request.selection;
        let Some(mut cover) = sums.cover(selection)? else {
            return Ok(None);
        };
        let edge_rows: u64 = cover.edges.iter().map(|edge| edge.digest.rows).sum();
        let all_rows = self.families[family].sketch.digest().rows;
        if edge_rows > cover.whole.digest().rows.min(all_rows / ROWS_AN_EDGE_ROW) {
            return Ok(None);
        }
        // An edge is read whole, since only its digest shows that its rows are still the ledger's.
        for edge in &cover.edges {
            let mut digest = Digest::default();
            let range = Some((edge.start, edge.end));
            let read = self.scan_rows(family, range, &mut |key, value| {
                if let Ok(Some(row)) = self.hash_row(family, key, value, selection) {
                    digest += row.fingerprint.into();
                    if selection.contains(key) {
                        cover.whole.apply(&[row], &[]);
                    }
                }
                match digest.rows.is_multiple_of(ROWS_PER_CHECK) && request.cancel.is_cancelled() {
                    true => Break(()),
                    false => Continue(()),
                }
            });
            match read {
                Ok(true) if digest == edge.digest => {}
                Ok(_) | Err(Error::NotReady(_)) => return Ok(None),
                Err(error) => return Err(error),
            }
        }
        Ok(Some(cover.whole))
    }
}
