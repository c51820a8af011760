//! Sums the partitions whose sketches are not known, a slice at a time, from the rows or the ledger.

use std::ops::ControlFlow::{Break, Continue};

use rocksync_protocol::RowHasher;
use rocksync_sketch::{Fingerprint, HashedRow, KeyHash};

use super::slice::ROW_OVERHEAD;
use super::{Family, Keeper};
use crate::error::Trouble;
use crate::ledger::{Ledger, SLICE_ENTRIES};
use crate::partitions::{Placed, Summing, Sums};
use crate::rocks::database::Reader;

impl Keeper {
    /// Sums about `budget` bytes more of a family's partial partitions, and gives how many it read.
    pub(super) fn sum_partitions(&mut self, id: u32, budget: u64) -> Result<u64, Trouble> {
        let (Some(at), Some(family)) = (&self.at, self.families.get_mut(&id)) else {
            return Ok(0);
        };
        let Some((sums, summing)) =
            (family.partitions.as_ref()).and_then(|own| Some((own, own.summing.as_ref()?)))
        else {
            return Ok(0);
        };
        let mut read = Summed {
            budget: budget.max(1),
            ..Summed::default()
        };
        let mut agrees = true;
        match summing {
            Summing::Ledger(from) => {
                read.read_entries(&self.store.ledger(family.record.ledger), sums, *from)?
            }
            Summing::Rows(from) => {
                agrees =
                    (read.read_rows(at.snapshot.rows(), family, &self.hasher, sums, from)).is_ok();
                self.shared.report.count_upkeep_scan(read.count as u64);
            }
        }
        let Some(sums) = &mut family.partitions else {
            return Ok(0);
        };
        read.placed.sort();
        sums.add(&read.rows, &read.placed);
        // Rows can change with no write. Only the digest shows that those read were the ledger's.
        if read.next.is_none() && matches!(sums.summing, Some(Summing::Rows(_))) {
            agrees &=
                (family.sketch.as_ref()).is_some_and(|sketch| sketch.digest() == sums.digest());
        }
        match read.next {
            _ if !agrees => {
                sums.sum_again([], Summing::Ledger(KeyHash(0)));
                self.families.widen_rescan(&mut self.checkpoint, id)?;
            }
            Some(next) => sums.summing = Some(next),
            None => sums.end_summing(),
        }
        Ok(read.bytes)
    }
}

/// What a slice has read.
#[derive(Default)]
struct Summed {
    budget: u64,
    rows: Vec<HashedRow>,
    placed: Placed,
    count: usize,
    bytes: u64,
    /// Where to go on, unless it has reached the end.
    next: Option<Summing>,
}

impl Summed {
    fn is_full(&self) -> bool {
        self.bytes >= self.budget || self.count >= SLICE_ENTRIES
    }

    #[inline]
    fn note(
        &mut self,
        len: usize,
        partition: usize,
        hash: KeyHash,
        fingerprint: Option<Fingerprint>,
    ) {
        self.count += 1;
        self.bytes += ROW_OVERHEAD + len as u64;
        if let Some(fingerprint) = fingerprint {
            self.placed.push(partition, self.rows.len());
            self.rows.push(HashedRow { hash, fingerprint });
        }
    }

    fn read_entries(&mut self, ledger: &Ledger, sums: &Sums, from: KeyHash) -> Result<(), Trouble> {
        let next = ledger.scan_slice(from, |entry| {
            let partition = sums.map.partition_of(entry.key);
            let fingerprint = entry.fingerprint.filter(|_| sums.is_partial(partition));
            self.note(entry.key.len(), partition, entry.hash, fingerprint);
            if self.is_full() {
                Break(())
            } else {
                Continue(())
            }
        })?;
        self.next = next.map(Summing::Ledger);
        Ok(())
    }

    fn read_rows(
        &mut self,
        rows: &dyn Reader,
        family: &Family,
        hasher: &RowHasher,
        sums: &Sums,
        from: &[u8],
    ) -> Result<(), Trouble> {
        let keys = &family.splits.keys;
        for partition in keys.spanned(from, None).filter(|own| sums.is_partial(*own)) {
            let start = keys.start_of(partition).max(from);
            let end = keys.end_of(partition);
            rows.scan(&family.reference, Some(start), &mut |key, value| {
                if end.is_some_and(|end| key >= end) {
                    return Break(());
                }
                if self.is_full() {
                    self.next = Some(Summing::Rows(key.to_vec()));
                    return Break(());
                }
                let fingerprint = family.config.fingerprint(hasher, key, value);
                self.note(
                    key.len() + value.len(),
                    partition,
                    hasher.key_hash(key),
                    fingerprint,
                );
                Continue(())
            })?;
            if self.next.is_some() {
                break;
            }
        }
        Ok(())
    }
}
