use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Child, Command};

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::background::eventually;
use crate::fixture::{Rows, Run, Scratch, join, rows};
use crate::large_repairs::large_rows;

fn read_a_line(child: &mut Child) {
    let mut output = BufReader::with_capacity(1, child.stdout.as_mut().unwrap());
    assert!(output.read_line(&mut String::new()).unwrap() > 0);
}

/// The length of each file of a database and of its state. They may change while it looks.
fn lengths(scratch: &Scratch, db: &str) -> BTreeMap<PathBuf, u64> {
    let mut lengths = BTreeMap::new();
    let mut dirs = vec![scratch.path(db), scratch.path(&format!("{db}.rocksync"))];
    while let Some(dir) = dirs.pop() {
        for entry in dir.read_dir().into_iter().flatten().flatten() {
            match entry.metadata() {
                Ok(found) if found.is_dir() => dirs.push(entry.path()),
                Ok(found) => drop(lengths.insert(entry.path(), found.len())),
                Err(_) => {}
            }
        }
    }
    lengths
}

/// Kills a command once it has been seen to change the files of `db` so many times, unless it ends
/// first. Gives the number of changes seen.
fn kill_after(changes: u32, mut child: Child, scratch: &Scratch, db: &str) -> u32 {
    let mut seen = 0;
    let mut last = lengths(scratch, db);
    eventually("it writes or ends", || {
        let now = lengths(scratch, db);
        seen += u32::from(now != last);
        last = now;
        seen >= changes || child.try_wait().unwrap().is_some()
    });
    child.kill().unwrap();
    child.wait().unwrap();
    seen
}

#[cfg(unix)]
fn signal(name: &str, child: Child) -> Run {
    let kill = format!("kill -s {name} {}", child.id());
    assert!(
        Command::new("sh")
            .args(["-c", &kill])
            .status()
            .unwrap()
            .success()
    );
    child.wait_with_output().unwrap().into()
}

#[test]
fn a_sync_killed_at_any_moment_leaves_each_row_old_or_new_and_a_rerun_finishes() {
    let new = join([
        rows("default", 0..600, "new"),
        rows("users", 0..300, "new"),
        rows("extra", 0..100, "new"),
    ]);
    let old = join([
        rows("default", 200..700, "old"),
        rows("users", 100..350, "old"),
    ]);
    let scratch = Scratch::with_pair(&new, &old);
    let mut rng = ChaCha8Rng::seed_from_u64(5);
    let start = |target: &str, flags: &str| {
        let sync = format!("sync a {target} --create-cf {flags}");
        scratch.command(&sync).spawn().unwrap()
    };
    let whole_run = kill_after(u32::MAX, start("b", "--quiet"), &scratch, "b");
    assert!(scratch.read("b") == new);

    let mut were_halfway = 0;
    for round in 0..10 {
        let target = format!("b{round}");
        scratch.write(&target, &old);
        // Two kills in a row, so that the second can strike the recovery from the first.
        for waits_for_a_write in [round == 0, round % 2 == 0] {
            if waits_for_a_write {
                // So slow that it is far from done when it is killed.
                let mut child = start(&target, "--rows-per-second 10");
                read_a_line(&mut child);
                kill_after(rng.random_range(0..4), child, &scratch, &target);
            } else {
                let changes = f64::from(whole_run) * rng.random::<f64>();
                kill_after(changes as u32, start(&target, "--quiet"), &scratch, &target);
            }

            let now = scratch.read(&target);
            for row in old.keys().chain(new.keys()).chain(now.keys()) {
                assert!(
                    [old.get(row), new.get(row)].contains(&now.get(row)),
                    "round {round}: {row:?}"
                );
            }
            were_halfway += u32::from(now != old && now != new);
        }
        scratch
            .run(&format!("sync a {target} --create-cf --quiet"))
            .ends(0);
        assert!(scratch.read(&target) == new, "round {round}");
    }
    assert!(were_halfway > 0);
}

#[test]
fn a_sync_killed_while_it_makes_table_files_leaves_each_row_old_or_new() {
    let new = large_rows("default", 0..1100);
    let old = rows("default", (0..1200).step_by(15), "old");
    let scratch = Scratch::with_pair(&new, &old);
    let mut rng = ChaCha8Rng::seed_from_u64(6);
    let tables = scratch.path("b.rocksync/rocksync-tables");
    for round in 0..2 {
        // What the last kill left would be taken for the next spill's.
        let _ = std::fs::remove_dir_all(&tables);
        let mut child = scratch.command("sync a b --quiet").spawn().unwrap();
        eventually("it spills or ends", || {
            tables.exists() || child.try_wait().unwrap().is_some()
        });
        kill_after(round * rng.random_range(1..20), child, &scratch, "b");
        let now = scratch.read("b");
        for row in old.keys().chain(new.keys()).chain(now.keys()) {
            let is_whole = [old.get(row), new.get(row)].contains(&now.get(row));
            assert!(is_whole, "round {round}: {row:?}");
        }
    }
    scratch.run("sync a b --quiet").ends(0);
    assert!(scratch.read("b") == new);
}

#[cfg(unix)]
#[test]
fn ctrl_c_stops_a_repair_and_seals_the_state() {
    let new = rows("default", 0..2000, "new");
    let scratch = Scratch::with_pair(&new, &Rows::new());
    let mut child = scratch
        .command("sync a b --rows-per-second 10")
        .spawn()
        .unwrap();
    read_a_line(&mut child);
    let run = signal("INT", child);
    assert!(
        run.code == Some(2) && run.stderr.starts_with("rocksync: cancelled"),
        "{run:?}"
    );

    let copied = scratch.read("b").len() as u64;
    let rerun = scratch.json("sync a b --quiet", 0);
    assert!(copied > 0);
    assert_eq!(
        (rerun.count("written"), rerun.count("rows_scanned")),
        (2000 - copied, 0)
    );
}

#[cfg(unix)]
#[test]
fn a_signal_stops_the_indexing_and_no_file_is_exported() {
    let scratch = Scratch::with_pair(&rows("default", 0..3000, &"x".repeat(2000)), &Rows::new());
    let child = scratch
        .command("export a --output file --scan-rate 1kB")
        .spawn()
        .unwrap();
    eventually("it indexes", || scratch.path("a.rocksync").exists());
    signal("TERM", child).is_trouble("cancelled");
    assert_eq!(scratch.path("").read_dir().unwrap().count(), 3);
    assert_eq!(scratch.json("diff a b --quiet", 1).count("only_left"), 3000);
}

#[test]
fn a_closed_pipe_is_no_trouble_and_does_not_stop_a_repair() {
    let new = rows("default", 0..5000, "v");
    let scratch = Scratch::with_pair(&new, &Rows::new());
    for (arguments, code) in [
        ("diff a b --json", 1),
        ("sync a b --dry-run", 1),
        ("sync a b --json", 0),
        ("man", 0),
    ] {
        let mut child = scratch.command(arguments).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
        Run::from(child.wait_with_output().unwrap()).ends(code);
    }
    assert!(scratch.read("b") == new);
}

#[cfg(target_os = "linux")]
#[test]
fn output_that_is_lost_is_trouble() {
    let full = std::fs::File::options()
        .write(true)
        .open("/dev/full")
        .unwrap();
    Run::of(Scratch::new().command("schemes").stdout(full))
        .is_trouble("cannot write to standard output");
}
