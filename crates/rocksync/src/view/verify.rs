//! Checks the ledger and the sketch against the rows themselves.

use std::ops::ControlFlow::{Break, Continue};

use rocksync_protocol::Error;
use rocksync_sketch::{Digest, HashedRow, KeyHash, ShardedSketch};

use crate::partitions::{Placed, Sums};
use crate::view::View;

/// The database is let go of between batches, so that closing it never waits for a whole scan.
const BATCH: usize = 1 << 16;

/// What a full scan of one family found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verification {
    /// The column family's name.
    pub family: String,
    /// The digest of its rows, with their count.
    pub digest: Digest,
    /// Whether the ledger holds exactly those rows.
    pub ledger_agrees: bool,
    /// Whether the kept sketch is exactly their sketch, and so is that of each partition.
    pub sketch_agrees: bool,
}

impl Verification {
    /// Whether both agree with the rows.
    pub fn is_sound(&self) -> bool {
        self.ledger_agrees && self.sketch_agrees
    }
}

impl View {
    pub(crate) fn verify(&self, family: usize) -> Result<Verification, Error> {
        let kept = &self.families[family].sketch;
        let empty = crate::Layout::of(kept).empty_sketch(&self.config.registry)?;
        let kept_sums = self.viewed[family].partitions.as_ref();
        let mut sums = kept_sums.map(Sums::emptied).transpose()?;
        let of_rows = sum(empty.clone(), |from: Option<Vec<u8>>, rows| {
            self.hash_rows(family, from, rows, sums.as_mut())
        })?;
        let of_ledger = sum(empty, |from, rows| {
            self.list_ledger(family, from.unwrap_or_default(), rows)
        })?;
        Ok(Verification {
            family: self.families[family].name.clone(),
            digest: of_rows.digest(),
            ledger_agrees: of_ledger == of_rows,
            sketch_agrees: *kept == of_rows
                && kept_sums
                    .zip(sums)
                    .is_none_or(|(kept, sums)| kept.agrees_with(&sums)),
        })
    }

    fn hash_rows(
        &self,
        family: usize,
        from: Option<Vec<u8>>,
        rows: &mut Vec<HashedRow>,
        sums: Option<&mut Sums>,
    ) -> Result<Option<Vec<u8>>, Error> {
        let mut placed = Placed::default();
        let (mut next, mut scanned) = (None, 0);
        self.read(family, |pins, family| {
            pins.snapshot
                .rows()
                .scan(&family.reference, from.as_deref(), &mut |key, value| {
                    if scanned == BATCH {
                        next = Some(key.to_vec());
                        return Break(());
                    }
                    scanned += 1;
                    let fingerprint = family.config.fingerprint(&self.hasher, key, value);
                    if let Some(sums) = sums.as_ref().filter(|_| fingerprint.is_some()) {
                        placed.push(sums.map.partition_of(key), rows.len());
                    }
                    rows.extend(fingerprint.map(|fingerprint| HashedRow {
                        hash: self.hasher.key_hash(key),
                        fingerprint,
                    }));
                    Continue(())
                })
        })?;
        self.report.count_scanned(scanned as u64);
        placed.sort();
        sums.into_iter().for_each(|sums| sums.add(rows, &placed));
        Ok(next)
    }

    fn list_ledger(
        &self,
        family: usize,
        from: (KeyHash, Vec<u8>),
        rows: &mut Vec<HashedRow>,
    ) -> Result<Option<(KeyHash, Vec<u8>)>, Error> {
        let mut next = None;
        rocksync_protocol::View::scan(
            self,
            family,
            (from.0, &from.1),
            KeyHash(u32::MAX),
            &mut |entry| {
                if rows.len() == BATCH {
                    next = Some((entry.hash, entry.key.to_vec()));
                    return Break(());
                }
                rows.extend(entry.fingerprint.map(|fingerprint| HashedRow {
                    hash: entry.hash,
                    fingerprint,
                }));
                Continue(())
            },
        )?;
        Ok(next)
    }
}

/// Adds up the rows of `batch`, which reads from a position and gives the next.
fn sum<P>(
    mut sketch: ShardedSketch,
    mut batch: impl FnMut(Option<P>, &mut Vec<HashedRow>) -> Result<Option<P>, Error>,
) -> Result<ShardedSketch, Error> {
    let (mut rows, mut from) = (Vec::new(), None);
    loop {
        from = batch(from, &mut rows)?;
        rows.sort_unstable_by_key(|row| row.hash);
        sketch.apply(&rows, &[])?;
        rows.clear();
        if from.is_none() {
            return Ok(sketch);
        }
    }
}
