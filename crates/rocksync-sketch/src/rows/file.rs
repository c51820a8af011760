//! The sketch file. docs/protocol.md gives its layout.

use std::fmt;
use std::sync::Arc;

use crate::bytes::fixed::{Fields, malformed, put_digest, put_params, put_text};
use crate::rows::sharded::checked_shard_len;
use crate::{Digest, ElementDigest, Error, Params, Registry, Scheme};

const MAGIC: [u8; 8] = *b"rocksync";
const FORMAT_VERSION: u32 = 1;

/// Whose rows a [`SketchFile`] sums up, and what verifies a decode.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileHeader {
    /// The family's name.
    pub family: String,
    /// Names the family's row filter and value function.
    pub rules: String,
    /// Tells hash keys apart.
    pub hash_key_id: u64,
    /// The digest of the rows.
    pub digest: Digest,
    /// The digest of their elements.
    pub element_digest: ElementDigest,
}

/// One family at one moment, as a sketch that a replica can be compared with later or elsewhere.
#[derive(Clone)]
pub struct SketchFile {
    header: FileHeader,
    scheme: Arc<dyn Scheme>,
    params: Params,
    shard_bits: u32,
    shards: Vec<u8>,
}

impl SketchFile {
    /// No file is longer than this, so a reader need not load one that is.
    pub const MAX_LEN: usize = 257 << 20;

    /// The length of the shards of such a file, or why there can be none.
    pub fn shards_len(
        scheme: &dyn Scheme,
        params: Params,
        shard_bits: u32,
    ) -> Result<usize, Error> {
        Ok(checked_shard_len(scheme, params, shard_bits)? << shard_bits)
    }

    /// A file of `2^shard_bits` sketches, whose bytes lie end to end in `shards`.
    pub fn new(
        header: FileHeader,
        scheme: Arc<dyn Scheme>,
        params: Params,
        shard_bits: u32,
        shards: Vec<u8>,
    ) -> Result<Self, Error> {
        if shards.len() != Self::shards_len(&*scheme, params, shard_bits)? {
            return Err(malformed("its shards have the wrong length"));
        }
        Ok(Self {
            header,
            scheme,
            params,
            shard_bits,
            shards,
        })
    }

    /// Whose rows it sums up.
    pub fn header(&self) -> &FileHeader {
        &self.header
    }

    /// The scheme of its shards.
    pub fn scheme(&self) -> &Arc<dyn Scheme> {
        &self.scheme
    }

    /// What each shard is made with.
    pub fn params(&self) -> Params {
        self.params
    }

    /// How many bits of the key hash choose a shard.
    pub fn shard_bits(&self) -> u32 {
        self.shard_bits
    }

    /// The bytes of its shards, end to end.
    pub fn shards(&self) -> &[u8] {
        &self.shards
    }

    /// The file's contents. Equal rows and settings give equal bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.extend(FORMAT_VERSION.to_le_bytes());
        put_text(&mut out, &self.header.family);
        put_text(&mut out, &self.header.rules);
        out.extend(self.header.hash_key_id.to_le_bytes());
        put_digest(&mut out, self.header.digest);
        out.extend(self.header.element_digest.to_bytes());
        put_text(&mut out, self.scheme.name());
        put_params(&mut out, self.params);
        out.extend(self.shard_bits.to_le_bytes());
        out.extend(&self.shards);
        out.extend(blake3::hash(&out).as_bytes());
        out
    }

    /// Reads a file's contents, and refuses any that are cut, damaged or of a newer format.
    pub fn from_bytes(registry: &Registry, bytes: &[u8]) -> Result<Self, Error> {
        let mut fields = Fields::new(bytes);
        if fields.array() != Ok(MAGIC) {
            return Err(malformed("it does not begin as a sketch file does"));
        }
        fields.version(FORMAT_VERSION)?;
        let (body, checksum) = (fields.rest().split_last_chunk::<{ blake3::OUT_LEN }>())
            .ok_or_else(|| malformed("it has no checksum"))?;
        if blake3::hash(&bytes[..bytes.len() - checksum.len()]) != *checksum {
            return Err(malformed("its checksum is wrong"));
        }
        let mut fields = Fields::new(body);
        let header = FileHeader {
            family: fields.text()?.to_owned(),
            rules: fields.text()?.to_owned(),
            hash_key_id: fields.u64()?,
            digest: fields.digest()?,
            element_digest: ElementDigest::from_bytes(fields.array()?),
        };
        let scheme = registry.get(fields.text()?)?;
        Self::new(
            header,
            scheme,
            fields.params()?,
            fields.u32()?,
            fields.rest().to_vec(),
        )
    }
}

impl fmt::Debug for SketchFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SketchFile")
            .field("header", &self.header)
            .field("scheme", &self.scheme.name())
            .field("params", &self.params)
            .field("shard_bits", &self.shard_bits)
            .finish_non_exhaustive()
    }
}
