//! A kept sketch on disk: a whole copy, and the rows added and removed since.
//!
//! Writing the changed shards with each commit would cost more than the ledger itself once there
//! are many families. The log is folded into a new copy when it is twice the copy's size, so
//! loading never takes longer as the rows grow.

use rocksync_sketch::{Fingerprint, HashedRow, KeyHash, Registry, ShardedSketch};

use super::{Commit, Store, keys};
use crate::cursor::{Cursor, push_slice};
use crate::error::Trouble;

const ROW_LEN: usize = 4 + 16;
const MIN_LOG_LEN: usize = 64 << 10;
const PIECE_LEN: usize = 2048;

#[derive(Default)]
pub(crate) struct SketchLog {
    /// How many pieces the copy and the log take. With none, no sketch is stored.
    pieces: u32,
    copy_pieces: u32,
}

impl SketchLog {
    /// The sketch is `None` if it is missing, unreadable, or of a scheme that `registry` lacks.
    pub(crate) fn load(
        store: &Store,
        family: u32,
        registry: &Registry,
    ) -> Result<(Self, Option<ShardedSketch>), Trouble> {
        let pieces = store.rocks.with_prefix(&keys::sketch(family))?;
        let bytes = pieces
            .iter()
            .map(|(_, piece)| &piece[..])
            .collect::<Vec<_>>()
            .concat();
        let mut rest = Cursor(&bytes);
        let copy = rest.slice().unwrap_or_default();
        let mut sketch = ShardedSketch::from_bytes(registry, copy).ok();
        while sketch.is_some() && !rest.is_empty() {
            sketch = sketch
                .zip(rest.slice())
                .and_then(|(sketch, rows)| replay(sketch, rows));
        }
        Ok((
            Self {
                pieces: pieces.len() as u32,
                copy_pieces: copy.len().div_ceil(PIECE_LEN) as u32,
            },
            sketch,
        ))
    }

    /// Stores `sketch` in place of all that is there.
    pub(crate) fn replace(
        &mut self,
        commit: &mut Commit,
        family: u32,
        sketch: Option<&ShardedSketch>,
    ) {
        let old_pieces = std::mem::take(self).pieces;
        if let Some(sketch) = sketch {
            self.push(commit, family, &sketch.to_bytes());
        }
        self.copy_pieces = self.pieces;
        let gone = (self.pieces..old_pieces).map(|piece| (keys::sketch_piece(family, piece), None));
        commit.changes.extend(gone);
    }

    /// Whether the log can take this many rows more. If not, the sketch is stored whole.
    pub(crate) fn has_room(&self, rows: usize) -> bool {
        let [log_len, copy_len] = [
            self.pieces.saturating_sub(self.copy_pieces),
            self.copy_pieces,
        ]
        .map(|pieces| pieces as usize * PIECE_LEN);
        log_len + ROW_LEN * rows <= MIN_LOG_LEN.max(2 * copy_len)
    }

    /// Records that these rows were added to and removed from the stored sketch.
    pub(crate) fn append(
        &mut self,
        commit: &mut Commit,
        family: u32,
        added: &[HashedRow],
        removed: &[HashedRow],
    ) {
        let mut rows = Vec::with_capacity(4 + ROW_LEN * (added.len() + removed.len()));
        rows.extend((added.len() as u32).to_le_bytes());
        for row in added.iter().chain(removed) {
            rows.extend(row.hash.0.to_le_bytes());
            rows.extend(row.fingerprint.0.to_le_bytes());
        }
        self.push(commit, family, &rows);
    }

    fn push(&mut self, commit: &mut Commit, family: u32, record: &[u8]) {
        let mut framed = Vec::new();
        push_slice(&mut framed, record);
        for piece in framed.chunks(PIECE_LEN) {
            commit.changes.insert(
                keys::sketch_piece(family, self.pieces),
                Some(piece.to_vec()),
            );
            self.pieces += 1;
        }
    }
}

fn replay(mut sketch: ShardedSketch, record: &[u8]) -> Option<ShardedSketch> {
    let mut rest = Cursor(record);
    let added = rest.u32()?;
    let mut rows = Vec::with_capacity(record.len() / ROW_LEN);
    while !rest.is_empty() {
        let hash = KeyHash(rest.u32()?);
        rows.push(HashedRow {
            hash,
            fingerprint: Fingerprint(rest.u128()?),
        });
    }
    let (added, removed) = rows.split_at_checked(added as usize)?;
    sketch.apply(added, removed).ok()?;
    Some(sketch)
}
