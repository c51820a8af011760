//! Sets of keys that are unions of bytewise ranges.

use std::fmt;

/// A first key, and the key past the last if there is one.
pub(crate) type Range<K> = (K, Option<K>);

/// The keys at which the set begins and ends, by turns and strictly ascending, so that equal sets
/// have equal edges. With an odd number, the last range has no end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeySet(Vec<Vec<u8>>);

impl Default for KeySet {
    /// Every key.
    fn default() -> Self {
        Self(vec![Vec::new()])
    }
}

impl KeySet {
    /// `None` unless the edges ascend.
    pub(crate) fn from_edges(edges: Vec<Vec<u8>>) -> Option<Self> {
        edges.is_sorted_by(|a, b| a < b).then_some(Self(edges))
    }

    pub(crate) fn union_of(mut ranges: Vec<Range<Vec<u8>>>) -> Self {
        ranges.retain(|(start, end)| end.as_ref().is_none_or(|end| start < end));
        ranges.sort();
        let mut merged: Vec<Range<Vec<u8>>> = Vec::new();
        for (start, end) in ranges {
            match merged.last_mut() {
                Some((_, last)) if last.as_ref().is_none_or(|last| start <= *last) => {
                    *last = last.take().zip(end).map(|(last, end)| last.max(end));
                }
                _ => merged.push((start, end)),
            }
        }
        let edges = |(start, end)| std::iter::once(start).chain(end);
        Self(merged.into_iter().flat_map(edges).collect())
    }

    /// The keys for which `keeps` is true, given whether each of the two sets has them.
    pub(crate) fn combine(&self, other: &Self, keeps: fn(bool, bool) -> bool) -> Self {
        let mut candidates: Vec<&Vec<u8>> = self.0.iter().chain(&other.0).collect();
        candidates.sort();
        let mut edges = Vec::new();
        for key in candidates {
            let is_inside = edges.len() % 2 == 1;
            if keeps(self.contains(key), other.contains(key)) != is_inside {
                edges.push(key.clone());
            }
        }
        Self(edges)
    }

    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        self.0.partition_point(|edge| edge.as_slice() <= key) % 2 == 1
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn is_all(&self) -> bool {
        matches!(&self.0[..], [only] if only.is_empty())
    }

    pub(crate) fn edges(&self) -> &Vec<Vec<u8>> {
        &self.0
    }

    pub(crate) fn ranges(&self) -> impl ExactSizeIterator<Item = Range<&[u8]>> {
        (self.0.chunks(2)).map(|edges| (&edges[0][..], edges.get(1).map(Vec::as_slice)))
    }
}

/// The keys that start with `prefix`.
pub(crate) fn with_prefix(prefix: &[u8]) -> Range<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX);
    let end = last.map(|last| [&prefix[..last], &[prefix[last] + 1]].concat());
    (prefix.to_vec(), end)
}

/// A key in quotes, with `\xNN` for each byte that is not plain ASCII.
pub(crate) struct Quoted<'a>(pub(crate) &'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("'")?;
        self.0.iter().try_for_each(|&byte| match byte {
            b' '..=b'~' if !b"\\'\"".contains(&byte) => write!(f, "{}", char::from(byte)),
            _ => write!(f, "\\x{byte:02x}"),
        })?;
        f.write_str("'")
    }
}

/// Different sets read differently. Sketch files hold this text, so it cannot change.
impl fmt::Display for KeySet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MAX_SHOWN_EDGES: usize = 6;
        const MAX_SHOWN_BYTES: usize = 96;
        let bytes: usize = self.0.iter().map(Vec::len).sum();
        if self.0.len() > MAX_SHOWN_EDGES || bytes > MAX_SHOWN_BYTES {
            let check = crate::wire::KeyCheck::from_iter(&self.0);
            let hash = u128::from_be_bytes(check.finish());
            return write!(f, "keys in the ranges with hash {hash:032x}");
        }
        f.write_str("keys")?;
        for (at, (start, end)) in self.ranges().enumerate() {
            let and = if at == 0 { "" } else { " and" };
            write!(f, "{and} from {}", Quoted(start))?;
            end.map_or(Ok(()), |end| write!(f, " before {}", Quoted(end)))?;
        }
        Ok(())
    }
}
