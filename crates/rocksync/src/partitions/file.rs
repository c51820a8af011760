//! The sums on disk, between a clean close and the next attach. This is a stored format.
//!
//! Nothing says whether the file is current but its digest: if that is the family's, both are of
//! the same rows. So it needs no place in a commit, and costs the writes nothing.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::Path;
use std::sync::Arc;

use rocksync_sketch::{Digest, PackedSketch};

use super::Sums;

const MAGIC: &[u8] = b"rocksync partitions 1\n";

impl Sums {
    fn header(&self, digest: Digest) -> Vec<u8> {
        let id = self.map.id(self.shards);
        [
            MAGIC,
            &id,
            &digest.rows.to_le_bytes(),
            &digest.sum.to_le_bytes(),
        ]
        .concat()
    }

    /// The file, past its header, if it is of these partitions and of rows with `digest`.
    fn open(&self, path: &Path, digest: Digest) -> Option<BufReader<File>> {
        let header = self.header(digest);
        let mut file = BufReader::new(File::open(path).ok()?);
        let mut found = vec![0; header.len()];
        file.read_exact(&mut found).ok()?;
        (found == header).then_some(file)
    }

    /// Writes them, unless the file has them or they are not whole.
    pub(crate) fn save(&self, path: &Path) -> io::Result<()> {
        let digest = self.digest();
        if self.summing.is_some() || self.open(path, digest).is_some() {
            return Ok(());
        }
        let draft = path.with_extension("tmp");
        let written = self
            .write(&draft, digest)
            .and_then(|()| fs::rename(&draft, path));
        written.inspect_err(|_| drop(fs::remove_file(&draft)))
    }

    fn write(&self, path: &Path, digest: Digest) -> io::Result<()> {
        let mut file = BufWriter::with_capacity(1 << 20, File::create(path)?);
        file.write_all(&self.header(digest))?;
        for (partition, sum) in (0u32..).zip(self.sums.iter()) {
            if sum.sketch.digest().rows > 0 {
                let record = [&partition.to_le_bytes()[..], &sum.sketch.to_bytes()].concat();
                file.write_all(&record)?;
                file.write_all(&crc32c::crc32c(&record).to_le_bytes())?;
            }
        }
        file.flush()
    }

    /// These partitions with the sums that the file has, if those are whole and of rows with `digest`.
    pub(crate) fn loaded(&self, path: &Path, digest: Digest) -> Option<Self> {
        let mut file = self.open(path, digest)?;
        let mut loaded = self.emptied().ok()?;
        let sums = Arc::make_mut(&mut loaded.sums);
        let mut bytes = vec![0; 4 + self.empty.to_bytes().len() + 4];
        while file.read_exact(&mut bytes).is_ok() {
            let (record, checksum) = bytes.split_last_chunk()?;
            let (partition, sketch) = record.split_first_chunk()?;
            if crc32c::crc32c(record) != u32::from_le_bytes(*checksum) {
                return None;
            }
            let sum = sums.get_mut(u32::from_le_bytes(*partition) as usize)?;
            sum.sketch = Arc::new(PackedSketch::from_bytes(sketch).ok()?);
        }
        (loaded.digest() == digest).then_some(loaded)
    }
}
