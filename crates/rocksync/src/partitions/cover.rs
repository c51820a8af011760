//! The partitions that a selection covers.

use rocksync_protocol::Selection;
use rocksync_sketch::{Digest, Error, PackedSketch};

use super::{Map, Sums};

/// The rows of a selection, as far as the kept sums give them.
pub(crate) struct Cover<'a> {
    /// The sum of the partitions that it covers whole.
    pub(crate) whole: PackedSketch,
    pub(crate) edges: Vec<Edge<'a>>,
}

/// A partition that has rows, of which a selection may cover only some.
pub(crate) struct Edge<'a> {
    pub(crate) start: &'a [u8],
    pub(crate) end: Option<&'a [u8]>,
    pub(crate) digest: Digest,
}

impl Sums {
    /// `None` if these partitions are of no use to it, or some of them are being summed.
    pub(crate) fn cover(&self, selection: &Selection) -> Result<Option<Cover<'_>>, Error> {
        let mut cover = Cover {
            whole: (*self.empty).clone(),
            edges: Vec::new(),
        };
        match (&self.map, selection.partitions()) {
            (Map::Keys(keys), None) => {
                for (from, until) in selection.ranges() {
                    for partition in keys.spanned(from, until) {
                        let Some(sketch) = self.whole_sum(partition) else {
                            return Ok(None);
                        };
                        let start = keys.start_of(partition);
                        let end = keys.end_of(partition);
                        let ends_inside =
                            until.is_none_or(|until| end.is_some_and(|end| end <= until));
                        let digest = sketch.digest();
                        if from <= start && ends_inside {
                            cover.whole.merge(sketch)?;
                        } else if digest.rows > 0
                            && cover.edges.last().is_none_or(|last| last.start != start)
                        {
                            cover.edges.push(Edge { start, end, digest });
                        }
                    }
                }
            }
            (Map::Function(_), Some(numbers)) if selection.ranges().eq([(&[][..], None)]) => {
                for &number in numbers {
                    let Some(sketch) = self.whole_sum(number as usize) else {
                        return Ok(None);
                    };
                    cover.whole.merge(sketch)?;
                }
            }
            _ => return Ok(None),
        }
        Ok(Some(cover))
    }

    fn whole_sum(&self, partition: usize) -> Option<&PackedSketch> {
        let sum = self.sums.get(partition)?;
        (!sum.is_partial).then_some(&sum.sketch)
    }
}
