//! The worst case of a run, by each measure.

use super::Case;

pub(super) fn print(cases: &[Case], kept_capacity: u64) {
    let show = |measure: &str, figure: &dyn Fn(&Case) -> Option<f64>| {
        let Some(worst) = cases.iter().filter_map(figure).max_by(f64::total_cmp) else {
            return;
        };
        println!("{measure:<58} {worst:>7.2}");
    };
    let rows = |case: &Case| case.report.differences();
    let (bytes, trips) = (
        |case: &Case| case.report.bytes as f64,
        |case: &Case| case.report.round_trips as f64,
    );
    println!();
    show("round trips when equal", &|case| {
        (rows(case) == 0).then(|| trips(case))
    });
    show("bytes when equal", &|case| {
        (rows(case) == 0).then(|| bytes(case))
    });
    for most in [10, 100, 30_000] {
        show(&format!("round trips up to {most} rows"), &|case| {
            (rows(case) <= most).then(|| trips(case))
        });
    }
    show("bytes a row up to 30000, beyond 1.5 KiB", &|case| {
        let within = (1..=30_000).contains(&rows(case));
        within.then(|| (bytes(case) - 1536.0) / rows(case) as f64)
    });
    show(
        "sketch bytes an element, from 1,000 to the kept capacity",
        &|case| {
            let within = (1000..=kept_capacity).contains(&case.elements());
            within.then(|| case.per_element(case.report.sketch_bytes as f64))
        },
    );
    show("bytes a row, beyond 1 KiB", &|case| {
        (rows(case) > 0).then(|| (bytes(case) - 1024.0) / rows(case) as f64)
    });
    show("µs to decode an element, at 50,000", &|case| {
        (case.elements() == 50_000).then(|| case.decode_micros())
    });
    show("time over that of a full scan", &|case| {
        Some(case.seconds / case.scan_seconds)
    });
}
