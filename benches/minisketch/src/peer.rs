use anyhow::{Context, Result};
use minisketch_rs::Minisketch;
use rocksync_sketch::{Element, Params};

/// minisketch's implementations, by number.
#[derive(Clone, Copy)]
pub enum Path {
    #[cfg(test)]
    Generic = 0,
    Clmul = 1,
}

/// A minisketch sketch, with the calls of ours.
pub struct Peer(Minisketch);

impl Peer {
    pub fn new(params: Params, path: Path) -> Result<Self> {
        let sketch = Minisketch::try_new(params.bits, path as u32, params.capacity);
        sketch.map(Self).context(
            "minisketch has no CLMUL path; run cargo from benches/minisketch, on a processor with PCLMULQDQ",
        )
    }

    pub fn add(&mut self, elements: &[Element]) {
        for element in elements {
            self.0.add(element.get());
        }
    }

    /// The elements in ascending order, or `None` if there are too many.
    pub fn decode(&self) -> Option<Vec<Element>> {
        let mut values = vec![0; self.0.capacity()];
        let len = self.0.decode(&mut values).ok()?;
        values[..len].sort_unstable();
        values[..len]
            .iter()
            .map(|&value| Element::new(value).ok())
            .collect()
    }

    #[cfg(test)]
    pub fn read(&mut self, bytes: &[u8]) {
        self.0.deserialize(bytes);
    }

    #[cfg(test)]
    pub fn to_bytes(&self, bits: u32) -> Result<Vec<u8>> {
        // This version's CLMUL path takes 64 bits for 63 when it reports a size, insists on a slice
        // of that size, and then writes the whole sketch. So the slice has room behind it.
        let len = (self.0.capacity() * bits as usize).div_ceil(8);
        let mut bytes = vec![0; len];
        self.0.serialize(&mut bytes[..self.0.serialized_size()])?;
        Ok(bytes)
    }
}
