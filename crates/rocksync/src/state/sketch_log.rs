//! A kept sketch on disk: a whole copy, and the rows added and removed since.
//!
//! Writing the changed shards with each commit would cost more than the ledger itself once there
//! are many families. The log is folded into a new copy when it is twice the copy's size, so
//! loading never takes longer as the rows grow.

use rocksync_sketch::{Fingerprint, HashedRow, KeyHash, Registry, ShardedSketch};

use super::{Commit, LedgerReader, keys};
use crate::cursor::Cursor;
use crate::error::Trouble;

const ROW_LEN: usize = 4 + 16;
const MAX_PARTS: u32 = 1024;
const MIN_LOG_LEN: usize = 64 << 10;

#[derive(Default)]
pub(crate) struct SketchLog {
    /// Part 0 is the copy. With no parts, no sketch is stored.
    parts: u32,
    copy_len: usize,
    log_len: usize,
}

impl SketchLog {
    /// The sketch is `None` if it is missing, unreadable, or of a scheme that `registry` lacks.
    pub(crate) fn load(
        state: &LedgerReader<'_>,
        family: u32,
        registry: &Registry,
    ) -> Result<(Self, Option<ShardedSketch>), Trouble> {
        let parts = state.with_prefix(&keys::sketch(family))?;
        let Some(((_, copy), log)) = parts.split_first() else {
            return Ok((Self::default(), None));
        };
        let sketch = ShardedSketch::from_bytes(registry, copy)
            .ok()
            .and_then(|sketch| {
                log.iter()
                    .try_fold(sketch, |sketch, (_, part)| replay(sketch, part))
            });
        let log_len = log.iter().map(|(_, part)| part.len()).sum();
        Ok((
            Self {
                parts: parts.len() as u32,
                copy_len: copy.len(),
                log_len,
            },
            sketch,
        ))
    }

    /// Stores `sketch` in place of all that is there.
    pub(crate) fn replace(
        &mut self,
        commit: &mut Commit<'_>,
        family: u32,
        sketch: Option<&ShardedSketch>,
    ) {
        (1..self.parts).for_each(|part| commit.set_meta(keys::sketch_part(family, part), None));
        let copy = sketch.map(ShardedSketch::to_bytes);
        *self = Self {
            parts: copy.is_some().into(),
            copy_len: copy.as_ref().map_or(0, Vec::len),
            log_len: 0,
        };
        commit.set_meta(keys::sketch_part(family, 0), copy);
    }

    /// Whether the log can take this many rows more. If not, the sketch is stored whole.
    pub(crate) fn has_room(&self, rows: usize) -> bool {
        self.parts < MAX_PARTS
            && self.log_len + ROW_LEN * rows <= MIN_LOG_LEN.max(2 * self.copy_len)
    }

    /// Records that these rows were added to and removed from the stored sketch.
    pub(crate) fn append(
        &mut self,
        commit: &mut Commit<'_>,
        family: u32,
        added: &[HashedRow],
        removed: &[HashedRow],
    ) {
        let len = 4 + ROW_LEN * (added.len() + removed.len());
        let mut part = Vec::with_capacity(len);
        part.extend((added.len() as u32).to_le_bytes());
        for row in added.iter().chain(removed) {
            part.extend(row.hash.0.to_le_bytes());
            part.extend(row.fingerprint.0.to_le_bytes());
        }
        commit.set_meta(keys::sketch_part(family, self.parts), Some(part));
        self.parts += 1;
        self.log_len += len;
    }
}

fn replay(mut sketch: ShardedSketch, part: &[u8]) -> Option<ShardedSketch> {
    let mut rest = Cursor(part);
    let added = u32::from_le_bytes(rest.array()?);
    let mut rows = Vec::with_capacity(part.len() / ROW_LEN);
    while !rest.is_empty() {
        let hash = KeyHash(u32::from_le_bytes(rest.array()?));
        rows.push(HashedRow {
            hash,
            fingerprint: Fingerprint(u128::from_le_bytes(rest.array()?)),
        });
    }
    let (added, removed) = rows.split_at_checked(added as usize)?;
    sketch.apply(added, removed).ok()?;
    Some(sketch)
}
