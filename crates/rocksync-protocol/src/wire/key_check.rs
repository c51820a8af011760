/// A hash of a sequence of keys. It shows that both sides mean the same keys without sending them.
#[derive(Default)]
pub(crate) struct KeyCheck(blake3::Hasher);

impl KeyCheck {
    pub(crate) fn add(&mut self, key: &[u8]) {
        self.0.update(&(key.len() as u32).to_le_bytes()).update(key);
    }

    pub(crate) fn finish(&self) -> [u8; 16] {
        let hash = self.0.finalize();
        std::array::from_fn(|i| hash.as_bytes()[i])
    }
}

impl<'a> FromIterator<&'a Vec<u8>> for KeyCheck {
    fn from_iter<I: IntoIterator<Item = &'a Vec<u8>>>(keys: I) -> Self {
        let mut check = Self::default();
        keys.into_iter().for_each(|key| check.add(key));
        check
    }
}
