//! Lists in ascending order, which send each hash as its gap from the one before.

use std::ops::ControlFlow;

use rocksync_sketch::cursor::push_slice;
use rocksync_sketch::{Element, Fingerprint, HashedRow, KeyHash, Part};

use super::codec::{Reader, Wire, out_of_range, record};
use super::{Place, broken};
use crate::{Error, MAX_KEY_LEN};

fn after(previous: u32, gap: u64) -> Result<u32, Error> {
    let gap = u32::try_from(gap).map_err(|_| out_of_range())?;
    previous.checked_add(gap).ok_or_else(out_of_range)
}

/// Distinct parts of one depth, in order.
#[derive(Clone, Debug)]
pub(crate) struct Parts(pub(crate) Vec<Part>);

impl Parts {
    pub(crate) fn contains(&self, hash: KeyHash) -> bool {
        let at = self.0.partition_point(|part| part.last() < hash);
        self.0.get(at).is_some_and(|part| part.contains(hash))
    }
}

impl Wire for Parts {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.first().map_or(0, |part| part.depth()).put(out);
        self.0.len().put(out);
        let mut previous = 0;
        for part in &self.0 {
            (part.index() - previous).put(out);
            previous = part.index();
        }
    }

    fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let depth = reader.get()?;
        let mut index = 0;
        let parts = reader.list(|reader| {
            index = after(index, reader.get()?)?;
            Part::new(depth, index).ok_or_else(out_of_range)
        })?;
        if parts.is_empty() || !parts.is_sorted_by(|a, b| a.index() < b.index()) {
            return Err(broken("parts are missing or repeated"));
        }
        Ok(Self(parts))
    }
}

/// An element whose row is looked for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sought {
    pub(crate) element: Element,
    pub(crate) wants_key: bool,
}

impl Sought {
    pub(crate) fn with_key(element: Element) -> Self {
        Self {
            element,
            wants_key: true,
        }
    }

    pub(crate) fn hash(self) -> KeyHash {
        KeyHash::of(self.element)
    }
}

/// Distinct elements, in order.
#[derive(Clone, Debug, Default)]
pub(crate) struct SoughtList(pub(crate) Vec<Sought>);

impl SoughtList {
    /// Parts the elements of a difference by whether one side has a key for each: into that side's
    /// rows, and what to seek on the other.
    pub(crate) fn sort_out(self, keys: Vec<Option<Vec<u8>>>) -> (Vec<Place>, Self) {
        let mut rows = Vec::new();
        let mut lacked = Vec::new();
        let mut found = Vec::from_iter(self.0.into_iter().zip(keys));
        for same_hash in found.chunk_by_mut(|(a, _), (b, _)| a.hash() == b.hash()) {
            // One element from each side is nearly always one changed row, whose key is known.
            let changed = matches!(same_hash, [(_, a), (_, b)] if a.is_some() != b.is_some());
            for (sought, key) in same_hash {
                match key.take() {
                    Some(key) => rows.push(Place {
                        hash: sought.hash(),
                        key,
                    }),
                    None => lacked.push(Sought {
                        wants_key: !changed,
                        ..*sought
                    }),
                }
            }
        }
        (rows, Self(lacked))
    }

    /// Whether the row with this hash is taken for a changed one, whose key both sides know.
    pub(crate) fn spares_key(&self, hash: KeyHash) -> bool {
        let at = self.0.partition_point(|sought| sought.hash() < hash);
        (self.0.get(at)).is_some_and(|sought| sought.hash() == hash && !sought.wants_key)
    }

    pub(crate) fn with_every_key(&self) -> Self {
        Self::from_iter(self.0.iter().map(|sought| sought.element))
    }
}

/// Each wants its key.
impl FromIterator<Element> for SoughtList {
    fn from_iter<I: IntoIterator<Item = Element>>(elements: I) -> Self {
        Self(elements.into_iter().map(Sought::with_key).collect())
    }
}

impl Wire for SoughtList {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.len().put(out);
        let mut previous = 0;
        for sought in &self.0 {
            let hash = sought.hash().0;
            (u64::from(hash - previous) << 1 | u64::from(sought.wants_key)).put(out);
            (sought.element.get() as u32).to_le_bytes().put(out);
            previous = hash;
        }
    }

    fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let mut hash = 0;
        let list = reader.list(|reader| {
            let head: u64 = reader.get()?;
            hash = after(hash, head >> 1)?;
            let low = u32::from_le_bytes(reader.get()?);
            Ok(Sought {
                element: Element::new(u64::from(hash) << 32 | u64::from(low))
                    .map_err(|_| out_of_range())?,
                wants_key: head & 1 == 1,
            })
        })?;
        if !list.is_sorted_by(|a, b| a.element < b.element) {
            return Err(broken("elements are out of order"));
        }
        Ok(Self(list))
    }
}

/// Rows in the ledger's order. They stay encoded, so rows that match cost no allocation.
#[derive(Debug, Default)]
pub(crate) struct Page {
    rows: Vec<u8>,
    /// Whether rows follow the last.
    pub(crate) more: bool,
}

record! { Page { rows, more } }

#[derive(Clone, Copy)]
pub(crate) struct PageRow<'a> {
    pub(crate) hash: KeyHash,
    pub(crate) key: &'a [u8],
    pub(crate) fingerprint: Fingerprint,
}

impl<'a> PageRow<'a> {
    pub(crate) fn element(self) -> Element {
        let Self {
            hash, fingerprint, ..
        } = self;
        HashedRow { hash, fingerprint }.element()
    }

    /// Where it stands in the ledger.
    pub(crate) fn place(self) -> (KeyHash, &'a [u8]) {
        (self.hash, self.key)
    }
}

impl Page {
    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    /// Appends a row. `previous` is the hash of the one before, or zero for the first.
    pub(crate) fn push(&mut self, previous: KeyHash, row: PageRow<'_>) {
        row.hash.0.wrapping_sub(previous.0).put(&mut self.rows);
        row.fingerprint.put(&mut self.rows);
        push_slice(&mut self.rows, row.key);
    }

    pub(crate) fn visit(
        &self,
        mut visit: impl FnMut(PageRow<'_>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let (mut offset, mut previous) = (0, KeyHash(0));
        while let Some((row, next)) = self.row_at(offset, previous)?
            && visit(row).is_continue()
        {
            (offset, previous) = (next, row.hash);
        }
        Ok(())
    }

    /// The row at byte `offset`, which follows one with hash `previous`, and the next one's offset.
    pub(crate) fn row_at(
        &self,
        offset: usize,
        previous: KeyHash,
    ) -> Result<Option<(PageRow<'_>, usize)>, Error> {
        let mut reader = Reader::new(self.rows.get(offset..).unwrap_or_default());
        if reader.is_empty() {
            return Ok(None);
        }
        let row = PageRow {
            hash: KeyHash(after(previous.0, reader.get()?)?),
            fingerprint: reader.get()?,
            key: reader.bytes()?,
        };
        if row.key.len() > MAX_KEY_LEN {
            return Err(broken("a key is too long"));
        }
        Ok(Some((row, self.rows.len() - reader.remaining())))
    }
}
