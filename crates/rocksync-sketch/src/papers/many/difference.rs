use crate::{Checked, Element, Error, Side};

/// A signed symmetric difference.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Difference {
    /// What only the left set has, in ascending order.
    pub only_left: Vec<Element>,
    /// What only the right set has, in ascending order.
    pub only_right: Vec<Element>,
}

impl Difference {
    /// How many elements differ.
    pub fn len(&self) -> usize {
        self.only_left.len() + self.only_right.len()
    }

    /// Whether the sets are equal.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The difference of two sketched sets, or `None` if the sketches are too small for it.
    pub(super) fn between(left: &Checked, right: &Checked) -> Result<Option<Self>, Error> {
        let mut sketch = left.clone();
        sketch.subtract(right)?;
        let list = match sketch.decode() {
            Err(Error::TooManyDifferences { .. }) => return Ok(None),
            list => list?,
        };
        let mut difference = Self::default();
        for decoded in list {
            let side = decoded.side.ok_or_else(|| Error::Unsupported {
                setting: "scheme",
                reason: format!(
                    "{} does not tell which set has an element; use iblt or signed",
                    left.sketch().scheme()
                ),
            })?;
            difference.push(decoded.element, side);
        }
        Ok(Some(difference))
    }

    pub(super) fn push(&mut self, element: Element, side: Side) {
        match side {
            Side::Left => self.only_left.push(element),
            Side::Right => self.only_right.push(element),
        }
    }
}
