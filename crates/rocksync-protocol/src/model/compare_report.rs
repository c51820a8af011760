use rocksync_sketch::many::Edge;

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
}
