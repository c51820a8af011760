//! Whenever the process dies, the sketch comes back equal to a full scan's.
//!
//! `ROCKSYNC_KILLS=1000` makes a soak run of it.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync_integration::crash::{OWN_ROWS, Setup, WRITERS, last_step, own_key};
use rocksync_integration::{Rows, assert_true, copy_dir, scan, versions};
use rocksync_protocol::Version;

type Steps = [u64; WRITERS as usize];

/// Whether a kill waits for the writer to attach, and how many microseconds it waits then.
type Moment = (bool, u64);

fn any_moment(db: &Path, rng: &mut ChaCha8Rng) -> Moment {
    let (waits_for_attach, longest) = match rng.random_range(0..8) {
        0 if db.exists() => (false, 30_000),
        // The updater is recovering just after the attach.
        1 | 2 => (true, 10_000),
        _ => (true, 200_000),
    };
    (waits_for_attach, rng.random_range(0..longest))
}

/// Runs the writer, kills it, and gives the steps that it acknowledged.
fn run_and_kill(
    db: &Path,
    setup: u64,
    (waits_for_attach, micros): Moment,
    rng: &mut ChaCha8Rng,
) -> Steps {
    let mut child = Command::new(env!("CARGO_BIN_EXE_crash-writer"))
        .arg(db)
        .args([setup.to_string(), rng.random::<u64>().to_string()])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap);
    if waits_for_attach {
        assert_eq!(lines.next().as_deref(), Some("attached"));
    }
    let reader = std::thread::spawn(move || {
        let mut steps = Steps::default();
        for line in lines {
            if let Some((writer, step)) = line.split_once(' ') {
                steps[writer.parse::<usize>().unwrap()] = step.parse().unwrap();
            }
        }
        steps
    });
    std::thread::sleep(Duration::from_micros(micros));
    assert!(
        child.try_wait().unwrap().is_none(),
        "the writer ended by itself"
    );
    child.kill().unwrap();
    child.wait().unwrap();
    reader.join().unwrap()
}

/// Recovers a copy, so that the next writer finds the crash as it was. Gives how many rows that scanned.
fn check_recovery(crashed: &Path, setup: Setup, acknowledged: Steps, has_all_stamps: bool) -> u64 {
    let copy = tempfile::tempdir().unwrap();
    copy_dir(crashed, copy.path());
    let db = setup.attach(&copy.path().join("db"), u64::MAX);
    let mut own = Rows::new();
    for (writer, acknowledged) in (0..).zip(acknowledged) {
        let last = last_step(&db, writer);
        assert!(
            last >= acknowledged,
            "writer {writer} was told of step {acknowledged}, and the database has {last}"
        );
        own.extend(
            (last.saturating_sub(OWN_ROWS) + 1..=last)
                .map(|step| (own_key(writer, step), step.to_le_bytes().to_vec())),
        );
    }
    assert!(
        scan(&db, "own") == own,
        "the rows are not those of the steps"
    );
    for family in ["default", "own"] {
        assert_true(&db, family);
        if setup.stamped && has_all_stamps {
            let unstamped = versions(&db, family)
                .into_iter()
                .find(|(_, version)| !matches!(version, Version::At(_)));
            assert_eq!(unstamped, None, "a stamp did not survive");
        }
    }
    let status = db.status().unwrap();
    let scanned = status.rows_scanned;
    if scanned > 0 {
        println!("{:?}", status.warnings);
    }
    assert!(
        db.handle()
            .verify(&[])
            .unwrap()
            .iter()
            .all(|family| family.is_sound())
    );
    scanned
}

#[test]
fn sigkill_at_any_moment_loses_no_write_no_stamp_and_no_truth() {
    let kills: u64 = std::env::var("ROCKSYNC_KILLS").map_or(36, |kills| kills.parse().unwrap());
    let in_a_row = if kills > 100 { 20 } else { 6 };
    let mut without_a_scan = 0;
    for life in 0..kills.div_ceil(in_a_row) {
        let (dir, mut rng) = (
            tempfile::tempdir().unwrap(),
            ChaCha8Rng::seed_from_u64(life),
        );
        let (db, setup, mut has_all_stamps) = (dir.path().join("db"), Setup::number(life), true);
        setup.attach(&db, u64::MAX).handle().drain().unwrap();
        for _ in 0..in_a_row {
            // The next writer is then killed in a rebuild.
            if rng.random_ratio(1, 12) {
                let _ = std::fs::remove_dir_all(dir.path().join("db.rocksync"));
                has_all_stamps = false;
            }
            let acknowledged = run_and_kill(&db, life, any_moment(&db, &mut rng), &mut rng);
            without_a_scan +=
                u64::from(check_recovery(dir.path(), setup, acknowledged, has_all_stamps) == 0);
        }
    }
    println!("{kills} kills, {without_a_scan} recovered with no scan");
}

#[test]
fn early_kills_under_small_memtables_seldom_cost_a_rescan() {
    let kills: u64 = std::env::var("ROCKSYNC_KILLS").map_or(20, |kills| kills.parse().unwrap());
    let setup = Setup::number(Setup::ORDINARY);
    let mut rescans = 0;
    for life in 0..kills.div_ceil(20) {
        let dir = tempfile::tempdir().unwrap();
        let db = dir.path().join("db");
        let mut rng = ChaCha8Rng::seed_from_u64(life);
        setup.attach(&db, u64::MAX).drain().unwrap();
        for _ in 0..20 {
            let moment = (true, rng.random_range(20_000..400_000));
            let acknowledged = run_and_kill(&db, Setup::ORDINARY, moment, &mut rng);
            rescans += u64::from(check_recovery(dir.path(), setup, acknowledged, true) > 0);
        }
    }
    println!("{kills} early kills, {rescans} cost a rescan");
    assert!(20 * rescans <= kills, "{rescans} of {kills}");
}

fn newest_log(dir: &Path) -> Option<PathBuf> {
    let files = std::fs::read_dir(dir)
        .ok()?
        .map(|entry| entry.unwrap().path());
    files
        .filter(|path| path.extension().is_some_and(|extension| extension == "log"))
        .max()
}

#[test]
fn a_power_cut_in_either_log_or_both_leaves_a_true_sketch() {
    let cuts: [&[&str]; 3] = [
        &["db"],
        &["db.rocksync/rocksync-ledger"],
        &["db", "db.rocksync/rocksync-ledger"],
    ];
    for seed in
        0..std::env::var("ROCKSYNC_KILLS").map_or(15, |kills| kills.parse::<u64>().unwrap() / 5)
    {
        let (dir, mut rng) = (
            tempfile::tempdir().unwrap(),
            ChaCha8Rng::seed_from_u64(seed),
        );
        let (db, setup) = (dir.path().join("db"), Setup::number(seed));
        setup.attach(&db, u64::MAX).handle().drain().unwrap();
        let mut moment = any_moment(&db, &mut rng);
        while run_and_kill(&db, seed, moment, &mut rng).contains(&0) {
            assert!(moment.1 < 60_000_000, "a writer never took a step");
            moment = (true, 2 * moment.1 + 10_000);
        }
        // The writer never syncs, so all of the newest log is its unsynced tail.
        for log in cuts[seed as usize % 3]
            .iter()
            .filter_map(|name| newest_log(&dir.path().join(name)))
        {
            let file = std::fs::File::options().write(true).open(log).unwrap();
            file.set_len(rng.random_range(0..=file.metadata().unwrap().len()))
                .unwrap();
        }
        check_recovery(dir.path(), setup, Steps::default(), false);
    }
}

#[test]
#[cfg(feature = "current-rocksdb")]
fn a_database_with_recycled_logs_opens_after_the_flush_at_its_close() {
    let dir = tempfile::tempdir().unwrap();
    let mut options = rocksync_integration::options();
    let options = options
        .get_options_from_string("recycle_log_file_num=2;allow_2pc=true")
        .unwrap();
    let open = || rocksync_integration::open_with(&dir.path().join("db"), &options, &[]);
    let db = rocksync::Db::attach(open(), rocksync::Config::default()).unwrap();
    db.drain().unwrap();
    for _ in 0..4 {
        db.flush().unwrap();
        db.put("key", "value").unwrap();
    }
    drop(db);
    for _ in 0..2 {
        assert_eq!(open().get("key").unwrap().unwrap(), b"value");
    }
}
