use serde_json::Value;

use crate::fixture::{Rows, Scratch, differences, join, rows};

/// The lightest tree that spans the replicas, found by trying every set of pairs.
fn brute_force_weight(counts: &[Vec<u64>]) -> u64 {
    let replicas = counts.len();
    let pairs: Vec<_> = (0..replicas)
        .flat_map(|a| (0..a).map(move |b| (a, b)))
        .collect();
    let weight = |set: u32| {
        let edges: Vec<_> = (0..pairs.len())
            .filter(|i| set >> i & 1 == 1)
            .map(|i| pairs[i])
            .collect();
        let mut reached = 1;
        for &(a, b) in edges.iter().cycle().take(edges.len() * replicas) {
            let ends = 1 << a | 1 << b;
            reached |= if reached & ends == 0 { 0 } else { ends };
        }
        (reached == (1 << replicas) - 1).then(|| edges.iter().map(|&(a, b)| counts[a][b]).sum())
    };
    let sets = (0..1u32 << pairs.len()).filter(|set| set.count_ones() as usize == replicas - 1);
    sets.filter_map(weight).min().unwrap()
}

#[test]
fn six_databases_give_the_counts_and_the_tree_weight_of_brute_force() {
    let base = || join([rows("default", 0..200, "v"), rows("users", 0..2000, "v")]);
    let replicas: [Rows; 6] = [
        base(),
        base(),
        join([base(), rows("users", 0..3, "x")]),
        join([
            base(),
            rows("users", 0..9, "x"),
            rows("default", 200..204, "v"),
        ]),
        join([
            rows("default", 7..200, "v"),
            rows("users", 0..2000, "v"),
            rows("extra", 0..2, "v"),
        ]),
        join([base(), rows("users", 1900..2050, "y")]),
    ];
    let scratch = Scratch::new();
    for (position, rows) in replicas.iter().enumerate() {
        scratch.write(&format!("r{position}"), rows);
    }
    let against_all = |left| {
        replicas
            .iter()
            .map(|right| differences(left, right).len() as u64)
            .collect()
    };
    let counts: Vec<Vec<u64>> = replicas.iter().map(against_all).collect();

    let report = scratch.json("compare r0 r1 r2 r3 r4 r5", 1);
    let absent =
        [0, 1, 2, 3, 5].map(|replica| serde_json::json!({"cf": "extra", "replica": replica}));
    assert_eq!(report.summary["absent"], Value::from(absent));
    let number = |line: &Value, field: &str| line[field].as_u64().unwrap();
    let of_kind = |lines: &[Value], kind: &str, ends: [&str; 2]| -> Vec<[usize; 2]> {
        let check = |line: &Value| {
            let [a, b] = ends.map(|end| number(line, end) as usize);
            assert!(
                line["type"] == kind && number(line, "differences") == counts[a][b],
                "{line}"
            );
            [a, b]
        };
        lines.iter().map(check).collect()
    };
    let (pairs, edges) = report.lines.split_at(15);
    let every_pair: Vec<_> = (0..6)
        .flat_map(|a| (a + 1..6).map(move |b| [a, b]))
        .collect();
    assert_eq!(of_kind(pairs, "pair", ["left", "right"]), every_pair);

    let edges = of_kind(edges, "edge", ["from", "to"]);
    let mut repaired = vec![edges[0][0]];
    for [from, to] in &edges {
        assert!(repaired.contains(from) && !repaired.contains(to));
        repaired.push(*to);
    }
    let weight: u64 = edges.iter().map(|&[a, b]| counts[a][b]).sum();
    assert_eq!((repaired.len(), weight), (6, brute_force_weight(&counts)));
    assert_eq!(report.count("tree_weight"), weight);
    assert!((1..=6 * report.count("capacities_tried")).contains(&report.count("sketch_fetches")));

    let text = scratch.run("compare r0 r5 r1").ends(1);
    assert!(
        text.contains("[1] r5 disagrees with the majority on 150 rows"),
        "{text}"
    );
    assert!(text.contains("[1] r5          150    -  150"), "{text}");
    scratch.run("compare r0 r1").ends(0);
}
