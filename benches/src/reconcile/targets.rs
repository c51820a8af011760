//! The worst case of a run against each target.

use super::Case;

pub(super) fn print(cases: &[Case], kept_capacity: u64) {
    let check = |target: &str, limit: f64, figure: &dyn Fn(&Case) -> Option<f64>| {
        let Some(worst) = cases.iter().filter_map(figure).max_by(f64::total_cmp) else {
            return;
        };
        let verdict = if worst <= limit { "met" } else { "MISSED" };
        println!("{target:<58} {worst:>7.2}, at most {limit:<4} {verdict}");
    };
    let rows = |case: &Case| case.report.differences();
    let (bytes, trips) = (
        |case: &Case| case.report.bytes as f64,
        |case: &Case| case.report.round_trips as f64,
    );
    println!();
    check("round trips when equal", 1.0, &|case| {
        (rows(case) == 0).then(|| trips(case))
    });
    check("bytes when equal", 127.0, &|case| {
        (rows(case) == 0).then(|| bytes(case))
    });
    for (most, limit) in [(10, 2.0), (100, 3.0), (30_000, 4.0)] {
        check(&format!("round trips up to {most} rows"), limit, &|case| {
            (rows(case) <= most).then(|| trips(case))
        });
    }
    check("bytes a row up to 30000, beyond 1.5 KiB", 40.0, &|case| {
        let within = (1..=30_000).contains(&rows(case));
        within.then(|| (bytes(case) - 1536.0) / rows(case) as f64)
    });
    check(
        "sketch bytes an element, from 1,000 to the kept capacity",
        12.0,
        &|case| {
            let within = (1000..=kept_capacity).contains(&case.elements());
            within.then(|| case.per_element(case.report.sketch_bytes as f64))
        },
    );
    check("bytes a row, beyond 1 KiB", 48.0, &|case| {
        (rows(case) > 0).then(|| (bytes(case) - 1024.0) / rows(case) as f64)
    });
    check("µs to decode an element, at 50,000", 5.0, &|case| {
        (case.elements() == 50_000).then(|| case.decode_micros())
    });
    check("time over that of a full scan", 2.0, &|case| {
        Some(case.seconds / case.scan_seconds)
    });
}
