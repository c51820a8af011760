use std::fmt;

use rocksync_sketch::{Fingerprint, KeyHash};
use siphasher::sip::SipHasher13;

/// Rows up to this size are hashed in one call, which is faster than three updates.
const SHORT_ROW: usize = 256;

/// Hashes keys and rows under the hash key that replicas share.
#[derive(Clone)]
pub struct RowHasher {
    row_key: [u8; 32],
    key_hasher: SipHasher13,
    id: u64,
}

impl RowHasher {
    /// The hasher for a hash key. All zeros is the public default.
    pub fn new(hash_key: &[u8; 32]) -> Self {
        let for_keys = blake3::derive_key("rocksync 1 key hash", hash_key);
        let id = blake3::derive_key("rocksync 1 hash key id", hash_key);
        Self {
            row_key: blake3::derive_key("rocksync 1 fingerprint", hash_key),
            key_hasher: SipHasher13::new_with_key(&prefix(&for_keys)),
            id: u64::from_le_bytes(prefix(&id)),
        }
    }

    /// Tells hash keys apart without revealing them.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Where a key stands in the ledger and among the shards.
    pub fn key_hash(&self, key: &[u8]) -> KeyHash {
        KeyHash((self.key_hasher.hash(key) >> 32) as u32)
    }

    /// Keyed BLAKE3 of the key's length, the key and the value.
    pub fn fingerprint(&self, key: &[u8], value: &[u8]) -> Fingerprint {
        let key_len = (key.len() as u32).to_le_bytes();
        let value_at = key_len.len() + key.len();
        let end = value_at + value.len();
        let hash = if end <= SHORT_ROW {
            let mut row = [0; SHORT_ROW];
            row[..key_len.len()].copy_from_slice(&key_len);
            row[key_len.len()..value_at].copy_from_slice(key);
            row[value_at..end].copy_from_slice(value);
            blake3::keyed_hash(&self.row_key, &row[..end])
        } else {
            let mut hasher = blake3::Hasher::new_keyed(&self.row_key);
            hasher.update(&key_len).update(key).update(value).finalize()
        };
        Fingerprint(u128::from_le_bytes(prefix(hash.as_bytes())))
    }
}

impl Default for RowHasher {
    fn default() -> Self {
        Self::new(&[0; 32])
    }
}

impl fmt::Debug for RowHasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RowHasher")
            .field("id", &self.id)
            .finish_non_exhaustive()
    }
}

fn prefix<const N: usize>(bytes: &[u8; 32]) -> [u8; N] {
    std::array::from_fn(|i| bytes[i])
}
