use std::fmt;
use std::sync::Arc;

use rocksync_sketch::Side;

/// Decides what becomes of a row that differs. The left replica is the one repaired from.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Policy {
    /// Makes the right replica equal to the left.
    #[default]
    Mirror,
    /// Copies to the right replica the rows that it lacks, and changes no other.
    AddOnly,
    /// Gives both replicas the later write or delete of each row.
    LastWriterWins,
    /// Gives both replicas the merge of their values. See [`Policy::merge`].
    Merge(Merge),
}

impl Policy {
    /// Repairs both ways with `merge(family, key, left_value, right_value)`.
    ///
    /// Replicas converge if it is commutative, associative and idempotent. A row that one side
    /// lacks is copied, unless the family keeps versions and that side deleted it later.
    pub fn merge(
        merge: impl Fn(&str, &[u8], &[u8], &[u8]) -> Vec<u8> + Send + Sync + 'static,
    ) -> Self {
        Self::Merge(Merge(Arc::new(merge)))
    }

    /// Whether it writes to the left replica too.
    pub fn is_two_way(&self) -> bool {
        matches!(self, Self::LastWriterWins | Self::Merge(_))
    }

    pub(crate) fn writes(&self, side: Side) -> bool {
        side == Side::Right || self.is_two_way()
    }
}

type MergeFn = dyn Fn(&str, &[u8], &[u8], &[u8]) -> Vec<u8> + Send + Sync;

/// The function given to [`Policy::merge`].
#[derive(Clone)]
pub struct Merge(pub(crate) Arc<MergeFn>);

impl fmt::Debug for Merge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}
