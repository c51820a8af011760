//! A database is not its path: a server answers for what the path leads to now.

use std::fs;

use crate::background::Served;
use crate::fixture::{Rows, Scratch, differences, rows};
use crate::program::{Program, copy_files, put_each, tuned};

const WAYS_TO_SERVE: [&str; 3] = ["--follow", "", "--writable"];

fn old_rows() -> Rows {
    rows("users", 0..50, "old")
}

/// As many and as long as the old ones, so that no number or size of a file tells them apart.
fn new_rows() -> Rows {
    rows("users", 5..55, "new")
}

fn create(scratch: &Scratch, name: &str, rows: &Rows) {
    Program::new(scratch, name, tuned("")).write(rows);
}

/// A server of `served`, which has been found equal to `copy`. The database `new` is ready beside it.
#[track_caller]
fn serve<'a>(scratch: &'a Scratch, flags: &str) -> Served<'a> {
    println!("serve {flags}");
    create(scratch, "copy", &old_rows());
    create(scratch, "new", &new_rows());
    let served = Served::start(scratch, &format!("served {flags}"));
    assert!(served.diff("copy").is_empty());
    served
}

fn swap_in(scratch: &Scratch, name: &str) {
    fs::rename(scratch.path("served"), scratch.path("aside")).unwrap();
    fs::rename(scratch.path(name), scratch.path("served")).unwrap();
}

#[test]
fn a_directory_that_is_moved_aside_gives_way_to_the_new_one() {
    for flags in ["--follow", ""] {
        let scratch = Scratch::new();
        create(&scratch, "served", &old_rows());
        let served = serve(&scratch, flags);
        swap_in(&scratch, "new");
        assert_eq!(served.diff("copy"), differences(&new_rows(), &old_rows()));
        served.stop();
    }
}

#[test]
fn a_database_that_is_restored_into_the_same_directory_is_noticed() {
    for flags in WAYS_TO_SERVE {
        let scratch = Scratch::new();
        create(&scratch, "served", &old_rows());
        let served = serve(&scratch, flags);
        for file in scratch.files("served").into_keys() {
            fs::remove_file(file).unwrap();
        }
        copy_files(&scratch.path("new"), &scratch.path("served"));
        match flags {
            "--follow" => assert_eq!(served.diff("copy"), differences(&new_rows(), &old_rows())),
            _ => served.run("diff URL copy").is_trouble("restart rocksync"),
        }
    }
}

#[cfg(unix)]
#[test]
fn a_link_that_is_pointed_elsewhere_is_an_error() {
    use std::os::unix::fs::symlink;
    for flags in WAYS_TO_SERVE {
        let scratch = Scratch::new();
        create(&scratch, "old", &old_rows());
        symlink("old", scratch.path("served")).unwrap();
        let served = serve(&scratch, flags);
        fs::remove_file(scratch.path("served")).unwrap();
        symlink("new", scratch.path("served")).unwrap();
        served.run("diff URL copy").is_trouble("no longer leads to");
    }
}

/// The copy has the same identity and the same MANIFEST.
#[test]
fn an_earlier_copy_of_the_same_database_is_noticed() {
    for flags in ["--follow", ""] {
        let scratch = Scratch::new();
        let db = Program::new(&scratch, "served", tuned("")).write(&rows("users", 0..40, "old"));
        copy_files(&scratch.path("served"), &scratch.path("earlier"));
        put_each(&db, &old_rows());
        drop(db);
        let served = serve(&scratch, flags);
        swap_in(&scratch, "earlier");
        assert_eq!(served.diff("copy").len(), 10);
    }
}

#[test]
fn a_directory_that_is_gone_is_an_error_until_it_is_back() {
    for flags in WAYS_TO_SERVE {
        let scratch = Scratch::new();
        create(&scratch, "served", &old_rows());
        create(&scratch, "copy", &old_rows());
        let served = Served::start(&scratch, &format!("served {flags}"));
        assert!(served.diff("copy").is_empty());
        fs::rename(scratch.path("served"), scratch.path("aside")).unwrap();
        served.run("diff URL copy").is_trouble("");
        assert!(!scratch.path("served").exists());
        fs::rename(scratch.path("aside"), scratch.path("served")).unwrap();
        assert!(served.diff("copy").is_empty());
    }
}

/// The server holds the old one's lock, and the new one's program may be about to start.
#[test]
fn a_writable_server_repairs_neither_the_new_directory_nor_the_one_moved_aside() {
    let scratch = Scratch::new();
    create(&scratch, "served", &old_rows());
    let served = serve(&scratch, "--writable");
    create(&scratch, "source", &rows("users", 0..60, "old"));
    swap_in(&scratch, "new");
    let before = (scratch.files("aside"), scratch.files("served"));
    for command in ["diff URL copy", "sync source URL"] {
        served
            .run(command)
            .is_trouble("another database has taken its place");
    }
    served.stop();
    assert_eq!((scratch.files("aside"), scratch.files("served")), before);
}
