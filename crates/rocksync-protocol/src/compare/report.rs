use rocksync_sketch::Fingerprint;
use rocksync_sketch::many::{Edge, minimum_spanning_tree};

/// How many replicas stand to one another. A replica is known by its position in the list given.
///
/// A row counts once for a pair, whether one of the two lacks it or they have different values.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CompareReport {
    /// `differences[a][b]` is the number of rows in which replicas a and b differ.
    pub differences: Vec<Vec<u64>>,
    /// A minimum spanning tree of those numbers: the cheapest order in which to repair, each
    /// `from` onto its `to`. It starts at the replica that is outvoted least.
    pub tree: Vec<Edge>,
    /// For each replica, the rows in which over half of all the replicas agree against it.
    pub outvoted: Vec<u64>,
    /// The rows on which no majority agrees. Lacking a row is a vote too.
    pub undecided: u64,
    /// The rows in which any two replicas differ.
    pub differing_rows: u64,
    /// Families that were not compared, because some replica does not cover them.
    pub left_out: Vec<String>,
    /// Each family that a replica lacks, with that replica's position. It counts as empty there.
    pub absent: Vec<(String, usize)>,
    /// How often sketches were asked for: once for each capacity, in each range of key hashes.
    pub capacities_tried: u64,
    /// How many times a replica sent sketches. It is at most the replicas times the capacities.
    pub sketch_fetches: u64,
    /// Bytes of messages, both ways, with all the replicas.
    pub bytes: u64,
    /// Rounds of messages. The replicas are asked at once in each.
    pub round_trips: u64,
}

impl CompareReport {
    /// Whether all the replicas have the same rows.
    pub fn is_equal(&self) -> bool {
        self.differing_rows == 0
    }

    /// The replicas that disagree with the majority on some row, those outvoted most first.
    pub fn dissenters(&self) -> Vec<usize> {
        let replicas = 0..self.outvoted.len();
        let mut dissenters: Vec<_> = replicas.filter(|&r| self.outvoted[r] > 0).collect();
        dissenters.sort_by_key(|&replica| std::cmp::Reverse(self.outvoted[replica]));
        dissenters
    }

    pub(super) fn new(replicas: usize) -> Self {
        Self {
            differences: vec![vec![0; replicas]; replicas],
            outvoted: vec![0; replicas],
            ..Self::default()
        }
    }

    /// Counts a row, from each member's fingerprint of it and the member of each replica.
    pub(super) fn count(&mut self, row: &[Option<Fingerprint>], member_of: &[usize]) {
        if row.iter().all(|fingerprint| *fingerprint == row[0]) {
            return;
        }
        self.differing_rows += 1;
        let mut majority = None;
        for (counts, &member) in self.differences.iter_mut().zip(member_of) {
            let mut votes = 0;
            for (count, &other) in counts.iter_mut().zip(member_of) {
                let agrees = row[member] == row[other];
                *count += u64::from(!agrees);
                votes += usize::from(agrees);
            }
            if 2 * votes > member_of.len() {
                majority = Some(row[member]);
            }
        }
        self.undecided += u64::from(majority.is_none());
        for (outvoted, &member) in self.outvoted.iter_mut().zip(member_of) {
            *outvoted += u64::from(majority.is_some_and(|majority| majority != row[member]));
        }
    }

    pub(super) fn find_tree(&mut self) {
        let replicas = self.outvoted.len();
        let remoteness = |&r: &usize| (self.outvoted[r], self.differences[r].iter().sum::<u64>());
        let root = (0..replicas).min_by_key(remoteness).unwrap_or(0);
        self.tree = minimum_spanning_tree(replicas, root, |from| self.differences[from].clone());
    }
}
