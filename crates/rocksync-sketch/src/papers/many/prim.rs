/// An edge of a spanning tree, pointing away from the root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Edge {
    /// The root, or the `to` of an earlier edge.
    pub from: usize,
    /// The vertex that this edge joins to the tree.
    pub to: usize,
    /// The distance between the two.
    pub weight: u64,
}

/// A minimum spanning tree of the complete graph on `0..vertices`, by Prim's algorithm.
///
/// `distances(v)` gives the distance from `v` to each vertex in order, and is called at most once
/// for each `v`. Ties go to the lower vertex. There are no edges if `root` is not a vertex.
pub fn minimum_spanning_tree(
    vertices: usize,
    root: usize,
    mut distances: impl FnMut(usize) -> Vec<u64>,
) -> Vec<Edge> {
    let mut tree = Vec::new();
    if root >= vertices {
        return tree;
    }
    let unreached = |to| Edge {
        from: root,
        to,
        weight: u64::MAX,
    };
    // The lightest known edge into each vertex that the tree still lacks.
    let mut frontier: Vec<_> = (0..vertices)
        .filter(|&v| v != root)
        .map(unreached)
        .collect();
    let mut newest = root;
    while !frontier.is_empty() {
        let distances = distances(newest);
        for edge in &mut frontier {
            if let Some(&weight) = distances.get(edge.to).filter(|&&w| w < edge.weight) {
                (edge.from, edge.weight) = (newest, weight);
            }
        }
        let lightest = (0..frontier.len()).min_by_key(|&at| frontier[at].weight);
        let edge = frontier.remove(lightest.unwrap_or(0));
        newest = edge.to;
        tree.push(edge);
    }
    tree
}
