//! A repair does what its policy says, within its guards and limits, and loses nothing newer.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use rocksync_protocol::{
    Access, Action, Cancel, DiffOptions, Error, ErrorKind, Exchange, MAX_VALUE_LEN, Policy,
    Responder, Side, Skip, Step, Store, SyncOptions, sync,
};

use crate::fixtures::*;

#[test]
fn mirror_makes_the_target_equal_and_leaves_the_source_alone() {
    for differing in [0, 1, 30, 3000] {
        let (from, to) = (store(), store());
        diverge(&from, &to, 3000, differing);
        let before = from.rows(FAMILY);
        let mut source = remote(&from);
        source.access = Access::ReadOnly;
        let (rows, report) = synced(&source, &to, &SyncOptions::default()).unwrap();
        assert!(to.rows(FAMILY) == before && from.rows(FAMILY) == before);
        assert_eq!(rows.len(), differing);
        let deleted = differing as u64 / 3;
        let counts = (report.written, report.deleted, report.skipped);
        assert_eq!(counts, (differing as u64 - deleted, deleted, 0));
    }
}

#[test]
fn add_only_copies_missing_rows_and_changes_no_other() {
    let (from, to) = (store(), store());
    diverge(&from, &to, 100, 30);
    let mut expected = from.rows(FAMILY);
    expected.extend(to.rows(FAMILY));
    let (_, report) = synced(&from, &to, &SyncOptions::new(Policy::AddOnly)).unwrap();
    assert_eq!(to.rows(FAMILY), expected);
    assert_eq!(
        (report.written, report.deleted, report.skipped),
        (10, 0, 20)
    );
}

fn union() -> SyncOptions {
    SyncOptions::new(Policy::merge(|_, _, left, right| {
        BTreeSet::from_iter([left, right].concat())
            .into_iter()
            .collect()
    }))
}

#[test]
fn a_merge_function_gives_both_sides_its_result() {
    let (left, right) = (stamped(), stamped());
    for (key, ours, theirs) in [
        ("both", "ab", "bc"),
        ("deleted", "a", "a"),
        ("subset", "a", "ab"),
    ] {
        left.put(FAMILY, key, ours).unwrap();
        right.put(FAMILY, key, theirs).unwrap();
    }
    right.delete(FAMILY, "deleted").unwrap();
    right.put(FAMILY, "new", "n").unwrap();
    let (_, planned) = synced(&left, &right, &union().dry_run(true)).unwrap();
    let (_, report) = synced(&left, &remote(&right), &union()).unwrap();
    let merged = [("both", "abc"), ("new", "n"), ("subset", "ab")];
    assert_eq!(
        left.rows(FAMILY),
        merged.map(|(k, v)| (k.into(), v.into())).into()
    );
    assert_eq!(scanned(&left, &right), []);
    assert_eq!((report.written, report.deleted), (4, 1));
    assert_eq!((planned.written, planned.deleted), (4, 1));
}

#[test]
fn values_of_uneven_size_stay_with_their_keys() {
    let (left, right) = (store(), store());
    for number in 0..40 {
        let (long, short) = if number % 3 == 0 {
            (&left, &right)
        } else {
            (&right, &left)
        };
        long.put(FAMILY, key(number), vec![number as u8; 700_000])
            .unwrap();
        short
            .put(FAMILY, key(number), [number as u8 + 100])
            .unwrap();
    }
    let firsts =
        Policy::merge(|_, _, left, right| vec![left[0].min(right[0]), left[0].max(right[0])]);
    synced(&left, &right, &SyncOptions::new(firsts)).unwrap();
    let expected = (0..40)
        .map(|n| (key(n), vec![n as u8, n as u8 + 100]))
        .collect();
    assert!(left.rows(FAMILY) == expected && right.rows(FAMILY) == expected);
}

#[test]
fn a_dry_run_reports_the_real_run_and_needs_no_write_access() {
    let (from, to) = (store(), store());
    diverge(&from, &to, 300, 30);
    from.put("new", "k", "v").unwrap();
    let before = scanned(&from, &to);
    let mut read_only = remote(&to);
    read_only.access = Access::ReadOnly;
    let options = SyncOptions::default().create_families(true);
    let (planned, _) = synced(&from, &read_only, &options.clone().dry_run(true)).unwrap();
    assert_eq!(
        synced(&from, &read_only, &options).unwrap_err().kind(),
        ErrorKind::ReadOnly
    );
    assert_eq!(scanned(&from, &to), before);
    assert_eq!(to.status().unwrap().families.len(), 1);
    assert_eq!(synced(&from, &to, &options).unwrap().0, planned);
}

#[test]
fn an_empty_source_does_not_wipe_a_target_of_10_000_rows() {
    let (from, to) = (store(), store());
    fill(&to, 0..10_000, "v");
    from.put("another", "k", "v").unwrap();
    let options = SyncOptions::default().create_families(true);
    let message = synced(&from, &to, &options).unwrap_err().to_string();
    assert!(message.contains("10000 of the 10000 rows"), "{message}");
    assert!(message.contains("--allow-mass-delete"), "{message}");
    assert_eq!(to.rows(FAMILY).len(), 10_000);
    assert_eq!(
        to.status().unwrap().families.len(),
        1,
        "no family may be created either"
    );

    let (_, report) = synced(&from, &to, &options.allow_mass_delete(true)).unwrap();
    assert_eq!((report.deleted, report.written), (10_000, 1));
    assert_eq!(scanned(&from, &to), []);
}

#[test]
fn a_mass_delete_is_over_half_of_a_family_and_over_100_rows() {
    for (rows, deletes, refused) in [
        (100, 100, false),
        (101, 101, true),
        (400, 200, false),
        (400, 201, true),
    ] {
        let (from, to) = (store(), store());
        fill(&from, deletes..rows + 500, "v");
        fill(&to, 0..rows, "v");
        let result = synced(&from, &to, &SyncOptions::default());
        assert_eq!(matches!(result, Err(Error::MassDelete { .. })), refused);
        assert_eq!(scanned(&from, &to).is_empty(), !refused);
    }
}

#[test]
fn a_difference_too_large_to_hold_is_guarded_and_repaired() {
    // 44 MiB of keys: more than a repair keeps while it waits for its guards.
    let long_key = |number: usize| [key(number), vec![0; 64 << 10]].concat();
    let (from, to, empty) = (store(), store(), store());
    for number in 0..700 {
        from.put(FAMILY, long_key(number), "v").unwrap();
    }
    fill(&to, 0..150, "v");
    let error = synced(&from, &to, &SyncOptions::default()).unwrap_err();
    assert!(
        matches!(error, Error::MassDelete { deletes: 150, .. }),
        "{error}"
    );
    assert_eq!(to.rows(FAMILY).len(), 150);

    fill(&from, 0..100, "v");
    for (target, written, deleted) in [(&to, 700, 50), (&empty, 800, 0)] {
        let report = sync(&from, target, &SyncOptions::default(), |_| {}).unwrap();
        assert_eq!((report.written, report.deleted), (written, deleted));
        assert_eq!(report.diff.differences(), written + deleted);
        assert!(target.rows(FAMILY) == from.rows(FAMILY));
    }
}

#[test]
fn a_family_is_created_only_on_request() {
    let (from, to) = (store(), store());
    from.put(FAMILY, "k", "v").unwrap();
    from.put("audit", "k", "a").unwrap();
    from.put("zones", "k", "z").unwrap();
    let error = synced(&from, &to, &SyncOptions::default()).unwrap_err();
    assert!(error.to_string().contains("--create-cf"), "{error}");
    assert_eq!(to.get(FAMILY, "k"), None);

    let options = SyncOptions::default().create_families(true);
    assert_eq!(
        synced(&from, &remote(&to), &options).unwrap().1.created,
        ["audit", "zones"]
    );
    assert_eq!(scanned(&from, &to), []);
}

#[test]
fn a_family_that_appears_during_the_repair_is_not_overwritten() {
    let (from, to) = (store(), store());
    from.put("audit", "k", "old").unwrap();
    let racing = relayed(&to, |_, request, peer| {
        let response = peer(&request);
        to.put("audit", "k", "new")?;
        Ok(response)
    });
    let error = synced(
        &from,
        &racing,
        &SyncOptions::default().create_families(true),
    )
    .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Busy);
    assert_eq!(to.get("audit", "k").unwrap(), b"new");
}

#[test]
fn a_row_written_after_the_view_is_not_overwritten_or_deleted() {
    let (from, to) = (store(), store());
    diverge(&from, &to, 100, 6);
    let racing = relayed(&to, |_, request, peer| {
        if tag::of(&request) == tag::REPAIR {
            fill(&to, 0..3, "newer");
        }
        Ok(peer(&request))
    });
    let (rows, _) = synced(&from, &racing, &SyncOptions::default()).unwrap();
    let actions: Vec<Action> = rows.into_iter().map(|row| row.action).collect();
    assert_eq!(actions[..3], [const { Action::Skipped(Skip::Newer) }; 3]);
    let (written, deleted) = (Action::Written(Side::Right), Action::Deleted(Side::Right));
    assert_eq!(actions[3..], [written.clone(), written, deleted]);
    assert!((0..3).all(|number| to.get(FAMILY, key(number)).unwrap() == b"newer"));
}

#[test]
fn the_largest_value_is_carried_and_a_larger_one_is_reported() {
    let (from, to) = (store(), store());
    from.put(FAMILY, "fits", vec![1; MAX_VALUE_LEN]).unwrap();
    from.put(FAMILY, "over", vec![2; MAX_VALUE_LEN + 1])
        .unwrap();
    from.put(FAMILY, "small", "").unwrap();
    let (rows, report) = synced(&from, &to, &SyncOptions::default()).unwrap();
    assert_eq!(rows[1].action, Action::Skipped(Skip::TooLarge));
    assert_eq!((report.written, report.skipped), (2, 1));
    assert_eq!(to.get(FAMILY, "fits").map(|v| v.len()), Some(MAX_VALUE_LEN));
    assert_eq!(to.get(FAMILY, "small"), Some(vec![]));
}

#[test]
fn a_repair_cut_off_at_any_message_leaves_rows_old_or_new_and_a_rerun_finishes() {
    // A rate limit too high to slow the test still makes the batches small.
    let options = SyncOptions::default().bytes_per_second(30_000);
    for cut in 0.. {
        let (from, to) = (store(), store());
        diverge(&from, &to, 400, 200);
        let (old, new) = (to.rows(FAMILY), from.rows(FAMILY));
        let dropping = relayed(&to, |call, request, peer| {
            let response = peer(&request);
            (call < cut)
                .then_some(response)
                .ok_or(Error::Unreachable("cut".into()))
        });
        let finished = synced(&from, &dropping, &options).is_ok();
        let now = to.rows(FAMILY);
        assert!(
            (0..400)
                .map(key)
                .all(|k| [old.get(&k), new.get(&k)].contains(&now.get(&k)))
        );
        synced(&from, &to, &SyncOptions::default()).unwrap();
        assert_eq!(to.rows(FAMILY), new);
        if finished {
            return assert!(cut > 4);
        }
    }
}

#[test]
fn cancelling_stops_a_repair_after_the_rows_that_it_reported() {
    let (from, to) = (store(), store());
    fill(&from, 0..1000, "v");
    let (cancel, mut reported) = (Cancel::default(), 0);
    let options = (SyncOptions::default().rows_per_second(1000))
        .diff(DiffOptions::default().cancel(cancel.clone()));
    let result = sync(&from, &to, &options, |_| {
        reported += 1;
        cancel.cancel();
    });
    assert!(matches!(result, Err(Error::Cancelled)));
    assert_eq!((reported, to.rows(FAMILY).len()), (100, 100));
}

#[test]
fn a_time_limit_ends_a_wait() {
    let (from, to) = (store(), store());
    from.put(FAMILY, "k", "v").unwrap();
    let diff = DiffOptions::default().confirm_after(Duration::MAX);
    let options = SyncOptions::default().diff(diff.time_limit(Duration::from_millis(30)));
    assert!(matches!(
        synced(&from, &to, &options),
        Err(Error::TimedOut(_))
    ));
}

/// Runs both ends on a simulated clock, and gives the time that it took.
fn simulated(options: SyncOptions, round_trip: Duration) -> Result<Duration, Error> {
    let (from, to) = (store(), store());
    fill(&from, 0..1000, "four");
    let mut sides = [&from, &to].map(|store| Responder::new(store, Access::Writable));
    let mut exchange = Exchange::sync(options);
    let start = Instant::now();
    let mut elapsed = Duration::ZERO;
    loop {
        match exchange.step_at(start + elapsed)? {
            Step::Send { left, right } => {
                for (at, side, request) in [(0, Side::Left, left), (1, Side::Right, right)] {
                    if let Some(request) = request {
                        exchange.receive(side, &sides[at].respond(&request)?)?;
                    }
                }
                elapsed += round_trip;
            }
            Step::Wait(delay) => elapsed += delay,
            Step::Done(_) => break,
            _ => {}
        }
    }
    assert_eq!(to.rows(FAMILY), from.rows(FAMILY));
    Ok(elapsed)
}

#[test]
fn rate_limits_and_the_time_limit_go_by_the_clock_that_is_given() {
    let seconds = Duration::from_secs;
    let millisecond = Duration::from_millis(1);
    // Either limit makes this repair of 1,000 rows of 20 bytes take 1,000 seconds.
    let options = SyncOptions::default;
    for paced in [options().rows_per_second(1), options().bytes_per_second(20)] {
        let taken = simulated(paced.clone(), Duration::ZERO).unwrap();
        assert_eq!(taken, seconds(1000));
        // The time on the wire counts towards the waits, all but that of the last write.
        let taken = simulated(paced, millisecond).unwrap();
        assert_eq!(taken, seconds(1000) + millisecond);
    }
    let limited = options().diff(DiffOptions::default().time_limit(seconds(60)));
    simulated(limited.clone(), seconds(10)).unwrap();
    let error = simulated(limited, seconds(40)).unwrap_err();
    assert!(matches!(error, Error::TimedOut(_)), "{error}");
}

/// Threads share the rows by the size of those before, and large ones then fill an answer part of the way through.
#[test]
fn each_row_gets_its_own_value_where_the_values_grow() {
    let from = store();
    let to = store();
    fill(&to, 0..20_000, "old");
    for row in 0..20_000 {
        let repeats = if row % 9000 < 7000 { 1 } else { 1000 };
        (from.put(FAMILY, key(row), row.to_string().repeat(repeats))).unwrap();
    }
    let (_, report) = synced(&from, &to, &SyncOptions::default()).unwrap();
    assert_eq!(report.written, 20_000);
    assert!(to.rows(FAMILY) == from.rows(FAMILY));
}
