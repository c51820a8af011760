//! Trouble in the state never fails a write or an open, never gives a stale export, and heals.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use rocksync::{Config, Db, Error, FamilyConfig, Readiness};
use rocksync_integration::{
    Rocks, assert_true, attach, copy_dir, copy_live, eventually, files_below, fill, key, open_with,
    options,
};
use rocksync_protocol::{Store, ViewRequest};

fn stamped() -> Config {
    Config::default().other_families(
        FamilyConfig::default()
            .layout(rocksync::Layout::default().shards(4))
            .stamp_writes(),
    )
}

/// A database whose state has table files, a log and a journal, as a crash left it and as a clean close did.
fn crashed_and_closed() -> [tempfile::TempDir; 2] {
    let (closed, crashed) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    for life in 0..3 {
        let mut options = options();
        options.set_wal_ttl_seconds(3600);
        let db = Db::attach(
            open_with(&closed.path().join("db"), &options, &[]),
            stamped(),
        )
        .unwrap();
        for round in 0..3 {
            db.handle().drain().unwrap();
            fill(
                &db,
                life * 100 + round * 30..life * 100 + 150,
                &format!("{life} {round}"),
            );
        }
        copy_live(closed.path(), crashed.path());
    }
    [crashed, closed]
}

#[test]
fn each_state_file_cut_emptied_flipped_or_removed_is_survived() {
    type Harm = fn(Vec<u8>) -> Option<Vec<u8>>;
    let flip = |mut bytes: Vec<u8>| {
        let third = bytes.len() / 3;
        bytes
            .iter_mut()
            .skip(third)
            .take(8)
            .for_each(|byte| *byte ^= 0x55);
        Some(bytes)
    };
    let harms: [Harm; 4] = [
        |bytes| Some(bytes[..bytes.len() / 2].to_vec()),
        |_| Some(Vec::new()),
        flip,
        |_| None,
    ];
    let mut warned = 0;
    for original in crashed_and_closed() {
        let files = files_below(&original.path().join("db.rocksync"));
        assert!(["sst", "log"].iter().all(|kind| {
            files
                .iter()
                .any(|file| file.extension().is_some_and(|own| own == *kind))
        }));
        for (file, harm) in files.iter().flat_map(|file| harms.map(|harm| (file, harm))) {
            let dir = tempfile::tempdir().unwrap();
            copy_dir(original.path(), dir.path());
            let harmed = dir.path().join(file.strip_prefix(original.path()).unwrap());
            match harm(std::fs::read(&harmed).unwrap()) {
                Some(bytes) => std::fs::write(&harmed, bytes).unwrap(),
                None => std::fs::remove_file(&harmed).unwrap(),
            }

            let db = attach(&dir.path().join("db"), &[], stamped());
            fill(&db, 0..5, "writes go on");
            assert_true(&db, "default");
            // Damage in the ledger's entries is found when they are read.
            eventually("the ledger was whole", || {
                db.handle()
                    .verify(&[])
                    .is_ok_and(|families| families[0].is_sound())
            });
            warned += usize::from(
                db.status()
                    .unwrap()
                    .warnings
                    .iter()
                    .any(|warning| warning.contains("damaged")),
            );
        }
    }
    assert!(warned > 0, "no warning said why the state was rebuilt");
}

#[test]
fn a_run_that_is_damaged_cut_or_missing_is_rebuilt_online_and_the_status_says_why() {
    type Harm = fn(&Path);
    let harms: [(Harm, &str); 3] = [
        (
            |run| {
                let mut bytes = std::fs::read(run).unwrap();
                bytes[5000] ^= 1;
                std::fs::write(run, bytes).unwrap();
            },
            "damaged page",
        ),
        (
            |run| std::fs::write(run, [0; 9000]).unwrap(),
            "wrong length",
        ),
        (|run| std::fs::remove_file(run).unwrap(), "is missing"),
    ];
    for (harm, finding) in harms {
        let dir = tempfile::tempdir().unwrap();
        let rocks = open_with(&dir.path().join("db"), &options(), &[]);
        (0..10_000).for_each(|row| rocks.put(key(row), "old").unwrap());
        Db::attach(rocks, Config::default())
            .unwrap()
            .drain()
            .unwrap();
        let mut runs = files_below(&dir.path().join("db.rocksync"));
        runs.retain(|file| file.extension().is_some_and(|own| own == "run"));
        harm(&runs[0]);

        let db = attach(&dir.path().join("db"), &[], Config::default());
        fill(&db, 0..10_000, "new");
        assert_true(&db, "default");
        let warnings = db.status().unwrap().warnings.concat();
        assert!(warnings.contains(finding), "{warnings}");
        assert!(db.verify(&[]).unwrap()[0].is_sound());
    }
}

#[track_caller]
fn assert_degraded(db: &Db<Rocks>, cause: &str) {
    let refusal = db.export("default").unwrap_err();
    assert!(
        matches!(refusal, Error::NotReady(_)) && refusal.to_string().contains(cause),
        "{refusal}"
    );
    eventually(
        "the status said why",
        || matches!(&db.status().unwrap().families[0].readiness, Readiness::Degraded(reason) if reason.contains(cause)),
    );
}

#[track_caller]
fn assert_heals(db: &Db<Rocks>) {
    eventually("it healed by itself", || {
        db.status().unwrap().families[0].readiness == Readiness::Ready
    });
    assert_true(db, "default");
    assert!(db.handle().verify(&[]).unwrap()[0].is_sound());
}

#[test]
fn a_state_directory_that_cannot_be_made_stops_no_write() {
    let dir = tempfile::tempdir().unwrap();
    let in_the_way = dir.path().join("db.rocksync");
    std::fs::write(&in_the_way, "a file").unwrap();
    let db = attach(&dir.path().join("db"), &[], stamped().queue_bytes(64 << 10));
    fill(&db, 0..5000, "more than the queue holds");
    assert_degraded(&db, "db.rocksync");
    std::fs::remove_file(in_the_way).unwrap();
    assert_heals(&db);
}

#[test]
fn a_panic_in_the_updater_stops_no_write() {
    let (dir, is_broken) = (
        tempfile::tempdir().unwrap(),
        Arc::new(AtomicBool::new(false)),
    );
    let breaks = Arc::clone(&is_broken);
    // It unwinds without the hook's message, which would look like a failure in the test's output.
    let filter = move |_: &[u8], _: &[u8]| {
        !breaks.load(SeqCst) || std::panic::resume_unwind(Box::new("the filter is broken"))
    };
    let db = attach(
        &dir.path().join("db"),
        &[],
        Config::default().other_families(FamilyConfig::default().filter("all", filter)),
    );
    fill(&db, 0..100, "before");
    assert_true(&db, "default");
    is_broken.store(true, SeqCst);
    fill(&db, 50..150, "during");
    assert_degraded(&db, "the filter is broken");
    db.delete(key(0)).unwrap();
    is_broken.store(false, SeqCst);
    assert_heals(&db);
}

#[test]
fn state_that_another_database_is_using_is_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    let config = Config::default().state_dir(dir.path().join("state"));
    let first = attach(&dir.path().join("first"), &[], config.clone());
    fill(&first, 0..10, "row");
    first.handle().drain().unwrap();
    let second = attach(&dir.path().join("second"), &[], config);
    assert_degraded(&second, "in use");
    assert_true(&first, "default");
}

/// Runs one test of this program alone, in a process of its own.
fn run_alone(launcher: &[&str], test: &str, variable: &str, value: &Path) {
    let mut command = Command::new(launcher[0]);
    command
        .args(&launcher[1..])
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", test])
        .env(variable, value);
    let output = command.output().unwrap();
    let printed = format!(
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
    assert!(
        output.status.success() && printed.contains("1 passed"),
        "{printed}"
    );
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_under_the_state_stops_no_write() {
    const DISK: &str = "ROCKSYNC_SMALL_DISK";
    let dir = tempfile::tempdir().unwrap();
    let Some(disk) = std::env::var_os(DISK).map(PathBuf::from) else {
        // A mount namespace gives the test a real, small file system, with no need to be root.
        let mount = format!("mount -t tmpfs -o size=24m none \"${DISK}\" && exec \"$@\"");
        let launcher = [
            "unshare",
            "--map-root-user",
            "--mount",
            "sh",
            "-c",
            &mount,
            "sh",
        ];
        return run_alone(
            &launcher,
            "degrading::a_full_disk_under_the_state_stops_no_write",
            DISK,
            dir.path(),
        );
    };

    let db = attach(
        &dir.path().join("db"),
        &[],
        stamped()
            .state_dir(disk.join("state"))
            .queue_bytes(64 << 10),
    );
    fill(&db, 0..100, "before");
    assert_true(&db, "default");
    let ballast = disk.join("ballast");
    assert_eq!(
        std::fs::write(&ballast, vec![0; 25 << 20])
            .unwrap_err()
            .kind(),
        std::io::ErrorKind::StorageFull
    );
    // RocksDB has set some space aside for its log.
    let mut rounds = 0..2000u64;
    while db.export("default").is_ok() {
        let round = rounds.next().expect("the disk never filled up");
        (0..20).for_each(|row| {
            db.put(
                [key(round * 20 + row), vec![0; 1000]].concat(),
                "long keys fill the ledger",
            )
            .unwrap()
        });
    }
    fill(&db, 0..3000, "during");
    assert_degraded(&db, "No space left");
    std::fs::remove_file(ballast).unwrap();
    assert_heals(&db);
}

#[cfg(target_os = "linux")]
#[test]
fn dropping_the_handle_stops_its_thread_and_closes_everything_though_views_are_open() {
    const PLACE: &str = "ROCKSYNC_ALONE_IN";
    let Some(dir) = std::env::var_os(PLACE).map(PathBuf::from) else {
        let test = "degrading::dropping_the_handle_stops_its_thread_and_closes_everything_though_views_are_open";
        return run_alone(&["env"], test, PLACE, tempfile::tempdir().unwrap().path());
    };
    let updaters = || {
        let names = std::fs::read_dir("/proc/self/task")
            .unwrap()
            .filter_map(|task| std::fs::read_to_string(task.ok()?.path().join("comm")).ok());
        names.filter(|name| name.trim() == "rocksync").count()
    };
    let db = attach(&dir.join("db"), &[], Config::default());
    fill(&db, 0..10, "row");
    let (handle, view) = (
        db.handle().clone(),
        db.view(&ViewRequest::default()).unwrap(),
    );
    handle.hold_view("held").unwrap();
    assert!(updaters() > 0);
    drop(db);
    eventually("the thread ended", || updaters() == 0);

    assert!(
        handle.status().is_err()
            && handle.export("default").is_err()
            && view.value(0, &key(0)).is_err()
    );
    assert_true(&attach(&dir.join("db"), &[], Config::default()), "default");
}

#[test]
fn a_bad_block_in_one_family_leaves_the_others_working() {
    let dir = tempfile::tempdir().unwrap();
    let rocks = open_with(&dir.path().join("db"), &options(), &["harmed"]);
    let harmed = rocks.cf_handle("harmed").unwrap();
    (0..2000).for_each(|row| rocks.put_cf(&harmed, key(row), key(row * 7919)).unwrap());
    rocks.flush_cf(&harmed).unwrap();
    drop(harmed);
    let table = dir
        .path()
        .join(format!("db{}", rocks.live_files().unwrap()[0].name));
    let mut bytes = std::fs::read(&table).unwrap();
    bytes[100] ^= 1;
    std::fs::write(table, bytes).unwrap();

    let db = Db::attach(rocks, Config::default()).unwrap();
    fill(&db, 0..10, "row");
    assert!(
        db.export("harmed")
            .unwrap_err()
            .to_string()
            .contains("Corruption")
    );
    assert!(db.handle().scrub(&["harmed"]).is_err());
    assert!(db.handle().verify(&["default"]).unwrap()[0].is_sound());
    let readiness: Vec<_> = db
        .status()
        .unwrap()
        .families
        .into_iter()
        .map(|family| family.readiness)
        .collect();
    assert!(
        matches!(readiness[..], [Readiness::Ready, Readiness::Degraded(_)]),
        "{readiness:?}"
    );
}
