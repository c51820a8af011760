//! Reads rows in order of key, for a copy into an empty family.

use std::ops::ControlFlow::{Break, Continue};

use rocksync_sketch::Fingerprint;

use super::ledger::Ledger;
use super::lookups::check_key_len;
use crate::wire::{FULL_LEN, Fetched, Place, RowRef, Scanned, ScannedRow};
use crate::{Error, MAX_VALUE_LEN, Selection};

/// The most rows in a page, with those that the family's rules leave out.
const PAGE_ROWS: usize = 1 << 15;

/// Rows as the store has them, not yet checked against the ledger.
#[derive(Default)]
struct Read {
    places: Vec<RowRef>,
    /// In step with `places`. A value is `None` if it is too large to send.
    values: Vec<(Fingerprint, Option<Vec<u8>>)>,
    /// The first key that was not read, if there is one.
    next: Option<Vec<u8>>,
}

impl Ledger<'_> {
    /// The next rows, and at least one if there is any. `None` if the store cannot read them.
    pub(super) fn scan_in_key_order(
        &self,
        from: &[u8],
        limit: usize,
    ) -> Result<Option<Scanned>, Error> {
        let mut next = Some(from.to_vec());
        let mut rows = Vec::new();
        while rows.is_empty()
            && let Some(from) = next.take()
        {
            self.cancel.check()?;
            let read = match self.read(&from, limit.clamp(1, FULL_LEN)) {
                Ok(Some(read)) => read,
                Ok(None) | Err(Error::NotReady(_)) => return Ok(None),
                Err(error) => return Err(error),
            };
            let standings = self.standings(&read.places)?;
            let found = read.places.into_iter().zip(read.values).zip(standings);
            for ((RowRef { hash, key, .. }, (fingerprint, value)), standing) in found {
                // A row that the ledger lacks is in no digest, so no other route finds it either.
                let Some(standing) = standing.filter(|entry| entry.fingerprint.is_some()) else {
                    continue;
                };
                check_key_len(key.len())?;
                let fetched = match value {
                    _ if standing.fingerprint != Some(fingerprint) => Fetched::Changed,
                    None => Fetched::TooLarge,
                    value => Fetched::Row {
                        value,
                        version: Some(standing.version),
                    },
                };
                let place = Place { hash, key };
                rows.push(ScannedRow { place, fetched });
            }
            next = read.next;
        }
        Ok(Some(Scanned {
            rows,
            more: next.is_some(),
        }))
    }

    fn read(&self, from: &[u8], limit: usize) -> Result<Option<Read>, Error> {
        let whole_values = Selection::default();
        let mut read = Read::default();
        let mut visited = 0;
        let mut len = 0;
        for (start, end) in self.selection.ranges() {
            if end.is_some_and(|end| end <= from) {
                continue;
            }
            let mut failure = None;
            let range = Some((start.max(from), end));
            let served = self.view.scan_rows(self.at, range, &mut |key, value| {
                if len >= limit || visited == PAGE_ROWS {
                    read.next = Some(key.to_vec());
                    return Break(());
                }
                visited += 1;
                match self.view.hash_row(self.at, key, value, &whole_values) {
                    Ok(Some(row)) if self.covers(key) => {
                        len += key.len() + value.len();
                        read.places.push(RowRef {
                            family: self.at,
                            hash: row.hash,
                            key: key.to_vec(),
                        });
                        let value = (value.len() <= MAX_VALUE_LEN).then(|| value.to_vec());
                        read.values.push((row.fingerprint, value));
                    }
                    Ok(_) => {}
                    Err(error) => {
                        failure = Some(error);
                        return Break(());
                    }
                }
                Continue(())
            })?;
            failure.map_or(Ok(()), Err)?;
            if !served {
                return Ok(None);
            }
            if read.next.is_some() {
                break;
            }
        }
        Ok(Some(read))
    }
}
