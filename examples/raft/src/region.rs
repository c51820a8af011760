//! The range of keys that one Raft group owns. All of them are in one family.

use std::fmt;

use rocksync::{Error, Selection};

/// Keys are UTF-8, which never holds this byte.
const PAST_EVERY_KEY: &[u8] = &[0xff];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Region {
    pub(crate) id: u8,
    pub(crate) start: &'static [u8],
    pub(crate) end: &'static [u8],
}

pub(crate) const REGIONS: [Region; 3] = [
    Region::new(1, b"a", b"h"),
    Region::new(2, b"h", b"p"),
    Region::new(3, b"p", PAST_EVERY_KEY),
];

impl Region {
    const fn new(id: u8, start: &'static [u8], end: &'static [u8]) -> Self {
        Self { id, start, end }
    }

    /// A key that it owns.
    pub(crate) fn key(self, name: &str) -> String {
        format!("{}/{name}", self.start.escape_ascii())
    }

    pub(crate) fn selection(self) -> Result<Selection, Error> {
        Selection::builder()
            .range(self.start, Some(self.end))
            .build()
    }
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "group {}", self.id)
    }
}
