//! Finds many keys in a run. Each page is read at most once, and neighbours together, so a batch
//! costs no more than a read for each key, nor more than one pass over the run.

use std::ops::Range;
use std::time::{Duration, Instant};

use rocksync_protocol::RowHasher;
use rocksync_sketch::KeyHash;

use super::Held;
use super::run::{Body, LONGEST_READ, Run, RunReader};
use crate::error::Trouble;
use crate::system;

/// A read that takes this long has gone to the disk.
const SLOW_READ: Duration = Duration::from_micros(40);
/// After this many slow reads in a row, the rest go out together.
const SLOW_READS: usize = 4;
const MOST_READERS: usize = 32;

/// A key to look up.
#[derive(Clone, Copy)]
pub(crate) struct Wanted<'a> {
    pub(crate) hash: KeyHash,
    pub(crate) key: &'a [u8],
}

impl<'a> Wanted<'a> {
    pub(crate) fn of(hasher: &RowHasher, key: &'a [u8]) -> Self {
        let hash = hasher.key_hash(key);
        Self { hash, key }
    }
}

/// A key that the run may hold.
struct Probe<'a, 'k> {
    wanted: &'a Wanted<'k>,
    found: &'a mut Option<Held>,
    first_block: u64,
}

/// Blocks to read at once, and how many of the probes they answer.
struct Stretch {
    blocks: Range<u64>,
    probes: usize,
}

impl Run {
    /// Fills those of `found` that are empty and whose keys it holds. `wanted` ascend.
    pub(super) fn find(
        &self,
        wanted: &[Wanted<'_>],
        found: &mut [Option<Held>],
    ) -> Result<(), Trouble> {
        let mut probes: Vec<Probe<'_, '_>> = Vec::new();
        let mut stretches: Vec<Stretch> = Vec::new();
        let mut passed = 0;
        // Copying a few blocks more costs less than another call, and far less than another trip to the disk.
        let gap = if self.shelf.direct_reads { 8 } else { 1 };
        for (wanted, found) in wanted.iter().zip(found) {
            let hash = wanted.hash.0;
            if found.is_some() || self.filter.as_ref().is_some_and(|own| !own.may_hold(hash)) {
                continue;
            }
            let blocks = self.blocks_of(hash, &mut passed);
            probes.push(Probe {
                wanted,
                found,
                first_block: blocks.start,
            });
            match stretches.last_mut() {
                Some(last)
                    if blocks.start < last.blocks.end
                        || (blocks.start <= last.blocks.end + gap
                            && blocks.end <= last.blocks.start + LONGEST_READ) =>
                {
                    last.blocks.end = blocks.end;
                    last.probes += 1;
                }
                _ => stretches.push(Stretch { blocks, probes: 1 }),
            }
        }

        let mut probes = &mut probes[..];
        let mut reader = RunReader::new(self);
        let mut slow_reads = 0;
        for (done, stretch) in stretches.iter().enumerate() {
            if slow_reads == SLOW_READS && stretches.len() - done > SLOW_READS {
                return self.answer_together(&stretches[done..], probes);
            }
            let own = probes.split_off_mut(..stretch.probes).unwrap_or_default();
            let started = Instant::now();
            stretch.begin(&mut reader, own)?;
            let is_slow = started.elapsed() >= SLOW_READ && matches!(self.body, Body::File(_));
            slow_reads = if is_slow { slow_reads + 1 } else { 0 };
            answer(&mut reader, own)?;
        }
        Ok(())
    }

    /// A disk answers many reads nearly as fast as one.
    fn answer_together(
        &self,
        stretches: &[Stretch],
        mut probes: &mut [Probe<'_, '_>],
    ) -> Result<(), Trouble> {
        let share = stretches.len().div_ceil(MOST_READERS).max(SLOW_READS);
        let shares = stretches.chunks(share).map(|stretches| {
            let len = stretches.iter().map(|stretch| stretch.probes).sum();
            (stretches, probes.split_off_mut(..len).unwrap_or_default())
        });
        let outcomes = system::in_parallel(shares, |(stretches, mut probes)| {
            let mut reader = RunReader::new(self);
            stretches.iter().try_for_each(|stretch| {
                let own = probes.split_off_mut(..stretch.probes).unwrap_or_default();
                stretch.begin(&mut reader, own)?;
                answer(&mut reader, own)
            })
        });
        outcomes.into_iter().collect()
    }
}

impl Stretch {
    /// Makes its first read.
    fn begin(&self, reader: &mut RunReader<'_>, probes: &[Probe<'_, '_>]) -> Result<(), Trouble> {
        let Range { start, end } = self.blocks;
        reader.aim(end, LONGEST_READ.min(end - start));
        (probes.first()).map_or(Ok(()), |first| reader.seek(start, first.wanted.hash.0))
    }
}

fn answer(reader: &mut RunReader<'_>, probes: &mut [Probe<'_, '_>]) -> Result<(), Trouble> {
    for probe in probes {
        let Wanted { hash, key } = *probe.wanted;
        reader.seek(probe.first_block, hash.0)?;
        while reader.hash == hash.0.into() {
            let (held, own) = reader.entry()?;
            if own >= key {
                *probe.found = (own == key).then_some(held);
                break;
            }
            reader.advance()?;
        }
    }
    Ok(())
}
