//! Counts the rows in which each pair of sides differs, and who is outvoted.

use rocksync_sketch::Fingerprint;

use super::members::Members;

/// How the sides stand to one another on the rows that differ. Its lists are by side.
pub(crate) struct Votes {
    pub(crate) differences: Vec<Vec<u64>>,
    pub(crate) outvoted: Vec<u64>,
    pub(crate) undecided: u64,
    pub(crate) differing_rows: u64,
}

impl Votes {
    pub(super) fn new(sides: usize) -> Self {
        Self {
            differences: vec![vec![0; sides]; sides],
            outvoted: vec![0; sides],
            undecided: 0,
            differing_rows: 0,
        }
    }

    /// Counts a row that differs, from each member's fingerprint of it.
    pub(super) fn count(&mut self, row: &[Option<Fingerprint>], members: &Members) {
        let of_side = &members.of_side;
        self.differing_rows += 1;
        let mut majority = None;
        for (counts, &member) in self.differences.iter_mut().zip(of_side) {
            let mut votes = 0;
            for (count, &other) in counts.iter_mut().zip(of_side) {
                let agrees = row[member] == row[other];
                *count += u64::from(!agrees);
                votes += usize::from(agrees);
            }
            if 2 * votes > of_side.len() {
                majority = Some(row[member]);
            }
        }
        self.undecided += u64::from(majority.is_none());
        for (outvoted, &member) in self.outvoted.iter_mut().zip(of_side) {
            *outvoted += u64::from(majority.is_some_and(|majority| majority != row[member]));
        }
    }

    pub(super) fn add(&mut self, other: Self) {
        let ours = self.differences.iter_mut().chain([&mut self.outvoted]);
        let theirs = other.differences.into_iter().chain([other.outvoted]);
        for (sum, count) in ours.flatten().zip(theirs.flatten()) {
            *sum += count;
        }
        self.undecided += other.undecided;
        self.differing_rows += other.differing_rows;
    }
}
