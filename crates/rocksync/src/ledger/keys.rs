//! The keys of the state's RocksDB. Numbers are big-endian, so keys sort as their numbers do.

use rocksync_sketch::KeyHash;

const LEDGERS: u8 = 1;
const META: u8 = 2;

pub(super) const HEADER: [u8; 2] = [META, 0];
pub(super) const CHECKPOINTS: [u8; 2] = [META, 1];
pub(super) const FAMILIES: [u8; 2] = [META, 2];
const SKETCHES: [u8; 2] = [META, 3];

/// The keys of one kind in one ledger. Each goes on with a key hash and a row's key.
#[derive(Clone, Copy)]
pub(crate) struct Space([u8; 6]);

impl Space {
    /// The length of a key up to the end of its key hash.
    pub(super) const HASHED_LEN: usize = size_of::<Self>() + size_of::<KeyHash>();

    /// A ledger's entries.
    pub(crate) fn entries(ledger: u32) -> Self {
        Self::new(ledger, 0)
    }

    /// The rows written while a repair's view was open, each with the sequence number of its fold.
    pub(crate) fn recent(ledger: u32) -> Self {
        Self::new(ledger, 1)
    }

    fn new(ledger: u32, kind: u8) -> Self {
        let [a, b, c, d] = ledger.to_be_bytes();
        Self([LEDGERS, a, b, c, d, kind])
    }

    #[inline]
    pub(crate) fn push_key(self, out: &mut Vec<u8>, hash: KeyHash, key: &[u8]) {
        out.extend_from_slice(&self.0);
        out.extend_from_slice(&hash.0.to_be_bytes());
        out.extend_from_slice(key);
    }

    pub(crate) fn key(self, hash: KeyHash, key: &[u8]) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.0.len() + 4 + key.len());
        self.push_key(&mut out, hash, key);
        out
    }

    /// The key hash and the row's key.
    #[inline]
    pub(super) fn split(stored: &[u8]) -> Option<(KeyHash, &[u8])> {
        let (hash, key) = stored.get(size_of::<Self>()..)?.split_first_chunk()?;
        Some((KeyHash(u32::from_be_bytes(*hash)), key))
    }

    pub(super) fn start(self) -> Vec<u8> {
        self.0.to_vec()
    }

    pub(super) fn end(self) -> Vec<u8> {
        let mut end = self.start();
        end[5] += 1;
        end
    }

    /// The first key after all those with `hash`.
    pub(super) fn after(self, hash: KeyHash) -> Vec<u8> {
        hash.0
            .checked_add(1)
            .map_or_else(|| self.end(), |next| self.key(KeyHash(next), &[]))
    }
}

pub(super) fn checkpoint(number: u64) -> Vec<u8> {
    [&CHECKPOINTS[..], &number.to_be_bytes()].concat()
}

pub(super) fn family(id: u32) -> Vec<u8> {
    [&FAMILIES[..], &id.to_be_bytes()].concat()
}

/// The start of the keys of a family's sketch.
pub(super) fn sketch(family: u32) -> Vec<u8> {
    [&SKETCHES[..], &family.to_be_bytes()].concat()
}

pub(super) fn sketch_piece(family: u32, piece: u32) -> Vec<u8> {
    [&sketch(family)[..], &piece.to_be_bytes()].concat()
}
