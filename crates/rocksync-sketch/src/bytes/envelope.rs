use crate::Error;

const CHECKSUM_LEN: usize = 4;

/// Frames a format's bytes: four that name it and one for its version, then the body, then the
/// start of the BLAKE3 hash of all that.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Envelope {
    magic: [u8; 4],
    version: u8,
}

impl Envelope {
    /// The bytes that it adds to a body.
    pub(crate) const LEN: usize = 5 + CHECKSUM_LEN;

    pub(crate) const fn new(magic: [u8; 4], version: u8) -> Self {
        Self { magic, version }
    }

    pub(crate) fn seal(self, body: &[u8]) -> Vec<u8> {
        let mut bytes = [&self.magic[..], &[self.version], body].concat();
        let hash = blake3::hash(&bytes);
        bytes.extend_from_slice(&hash.as_bytes()[..CHECKSUM_LEN]);
        bytes
    }

    /// The body, if the bytes are of this format and version, and intact.
    pub(crate) fn open(self, bytes: &[u8]) -> Result<&[u8], Error> {
        let (framed, checksum) = bytes.split_at(bytes.len().saturating_sub(CHECKSUM_LEN));
        let Some([version, body @ ..]) = framed.strip_prefix(&self.magic) else {
            let magic = self.magic.escape_ascii();
            return Err(Error::Malformed(format!("it has no {magic} header")));
        };
        if *version != self.version {
            return Err(Error::UnknownVersion {
                found: (*version).into(),
                known: self.version.into(),
            });
        }
        if !blake3::hash(framed).as_bytes().starts_with(checksum) {
            return Err(Error::Malformed("its checksum is wrong".to_owned()));
        }
        Ok(body)
    }
}
