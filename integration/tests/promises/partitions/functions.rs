use rocksync::{Error, Policy, SyncOptions};
use rocksync_integration::fill;
use rocksync_protocol::{Access, Connection, ErrorKind, Replica, Responder};

use super::*;

fn token(key: &[u8]) -> u32 {
    (key.iter()).fold(0, |token: u32, byte| {
        token.wrapping_mul(31).wrapping_add((*byte).into())
    })
}

fn ring() -> Config {
    config(Partitions::by_function("ring", 64, token))
}

fn owned(numbers: impl IntoIterator<Item = u32>) -> DiffOptions {
    DiffOptions::default().select(Selection::builder().partitions(numbers).build().unwrap())
}

#[test]
fn named_partitions_are_compared_and_repaired_and_no_other_row_is() {
    let dir = tempfile::tempdir().unwrap();
    let [left, right] = ["left", "right"].map(|name| filled(&dir.path().join(name), ring()));
    let is_owned = |key: &[u8]| (token(key) % 64).is_multiple_of(3);
    let options = owned((0..64).step_by(3));
    assert!(is_summed(
        &left,
        &Selection::builder().partitions([3]).build().unwrap()
    ));
    for changed in [90, 6000] {
        fill(&left, 0..changed, &changed.to_string());
        assert!(assert_diff_where(&left, &right, &options, is_owned).changed > changed / 4);
    }
    assert_eq!(rows_scanned(&left), 0);

    let some = Selection::builder()
        .partitions((0..64).step_by(3))
        .end_key(key(500));
    let within = DiffOptions::default().select(some.build().unwrap());
    assert_diff_where(&left, &right, &within, |own| {
        is_owned(own) && own < &key(500)[..]
    });

    // A copy into an empty family takes another path.
    let empty = attach(&dir.path().join("empty"), &[], ring());
    let most = SyncOptions::new(Policy::Mirror).diff(owned(1..64));
    rocksync::sync(&left, &empty, &most, drop).unwrap();
    let mut expected = scan(&left, "default");
    expected.retain(|key, _| !token(key).is_multiple_of(64));
    assert!(scan(&empty, "default") == expected);

    let mut expected = scan(&right, "default");
    expected.extend(
        scan(&left, "default")
            .into_iter()
            .filter(|(key, _)| is_owned(key)),
    );
    rocksync::sync(
        &left,
        &right,
        &SyncOptions::new(Policy::Mirror).diff(options),
        drop,
    )
    .unwrap();
    assert!(scan(&right, "default") == expected);
    assert_sound(&right);
}

#[test]
fn another_function_or_none_is_an_error_and_never_a_difference() {
    let dir = tempfile::tempdir().unwrap();
    let left = filled(&dir.path().join("left"), ring());
    for (name, config, words) in [
        (
            "name",
            config(Partitions::by_function("other", 64, |key| token(key) / 2)),
            "\"other",
        ),
        (
            "count",
            config(Partitions::by_function("ring", 32, token)),
            "of 32",
        ),
        (
            "fewer",
            config(Partitions::by_function("ring", 2, token)),
            "names partition 5",
        ),
        ("keys", config(tenths()), "no partition function"),
        ("none", Config::default(), "no partition function"),
    ] {
        let right = filled(&dir.path().join(name), config);
        let mirror = SyncOptions::new(Policy::Mirror).diff(owned([1, 5]));
        let error = rocksync::sync(&left, &right, &mirror, |row| panic!("{row:?}")).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
        let error =
            rocksync::diff(&left, &right, &owned([1, 5]), |row| panic!("{row:?}")).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
        assert_eq!(
            assert_diff(&left, &right, &Selection::default()).differences(),
            0
        );
    }
    let error = left
        .handle()
        .split_partitions("default", [b"k"])
        .unwrap_err();
    assert!(
        error
            .to_string()
            .contains("a function gives its partitions"),
        "{error}"
    );
    for numbers in [0..0, 0..u32::MAX] {
        assert!(Selection::builder().partitions(numbers).build().is_err());
    }
}

#[test]
fn a_new_function_is_summed_from_the_ledger() {
    let dir = tempfile::tempdir().unwrap();
    let peer = filled(&dir.path().join("peer"), ring());
    let path = dir.path().join("db");
    drop(filled(
        &path,
        config(Partitions::by_function("old", 64, |key| token(key) / 2)),
    ));
    let db = attach(&path, &[], ring());
    db.handle().split_keys("default").unwrap();
    assert!(is_summed(
        &db,
        &Selection::builder().partitions([7]).build().unwrap()
    ));
    let report = rocksync::diff(&db, &peer, &owned([7]), drop).unwrap();
    assert_eq!(
        (report.differences(), report.round_trips, rows_scanned(&db)),
        (0, 1, 0)
    );
}

struct Bound<'a>(&'a Db<Rocks>, Selection);

impl Replica for Bound<'_> {
    fn connect(&self) -> Result<Box<dyn Connection + '_>, Error> {
        let responder = Responder::new(self.0.handle().clone(), Access::Writable);
        Ok(Box::new(responder.bounds(self.1.clone())))
    }
}

#[test]
fn a_replica_that_is_bound_to_partitions_shows_no_others() {
    let dir = tempfile::tempdir().unwrap();
    let [left, right] = ["left", "right"].map(|name| filled(&dir.path().join(name), ring()));
    fill(&right, 0..640, "changed");
    let bound = Bound(
        &right,
        Selection::builder().partitions([1, 2]).build().unwrap(),
    );
    let mut found = Vec::new();
    rocksync::diff(&left, &bound, &owned([2]), |row| found.extend(row.key)).unwrap();
    found.sort();
    assert!(
        found
            .into_iter()
            .eq((0..640).map(key).filter(|key| token(key) % 64 == 2))
    );
    for (options, kind) in [
        (owned([2, 3]), ErrorKind::Refused),
        (DiffOptions::default(), ErrorKind::Mismatch),
    ] {
        let error = rocksync::diff(&left, &bound, &options, |row| panic!("{row:?}")).unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
    }
    assert_eq!(
        rocksync_protocol::status(&bound).unwrap().families[0]
            .digest
            .rows,
        0
    );
}
