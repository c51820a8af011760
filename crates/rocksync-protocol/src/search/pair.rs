use std::ops::{Index, IndexMut};

use rocksync_sketch::Side;

pub(crate) const SIDES: [Side; 2] = [Side::Left, Side::Right];

pub(crate) fn other(side: Side) -> Side {
    match side {
        Side::Left => Side::Right,
        Side::Right => Side::Left,
    }
}

/// Its place among the sides of a search.
pub(super) fn number(side: Side) -> usize {
    usize::from(side == Side::Right)
}

/// One of something for each side.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Pair<T> {
    pub(crate) left: T,
    pub(crate) right: T,
}

impl<T> Pair<T> {
    pub(crate) fn from_fn(mut make: impl FnMut(Side) -> T) -> Self {
        Self {
            left: make(Side::Left),
            right: make(Side::Right),
        }
    }

    pub(crate) fn try_from_fn<E>(mut make: impl FnMut(Side) -> Result<T, E>) -> Result<Self, E> {
        Ok(Self {
            left: make(Side::Left)?,
            right: make(Side::Right)?,
        })
    }

    pub(crate) fn into_array(self) -> [T; 2] {
        [self.left, self.right]
    }
}

impl<T: Default> Pair<T> {
    /// Takes the items of a search of two sides.
    pub(super) fn take(sides: &mut [T]) -> Self {
        Self::from_fn(|side| std::mem::take(&mut sides[number(side)]))
    }
}

impl<T> Index<Side> for Pair<T> {
    type Output = T;

    fn index(&self, side: Side) -> &T {
        match side {
            Side::Left => &self.left,
            Side::Right => &self.right,
        }
    }
}

impl<T> IndexMut<Side> for Pair<T> {
    fn index_mut(&mut self, side: Side) -> &mut T {
        match side {
            Side::Left => &mut self.left,
            Side::Right => &mut self.right,
        }
    }
}
