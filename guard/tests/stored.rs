//! What each release stored opens whole in today's code.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::process::Command;

use rocksync::DifferenceKind::{Changed, OnlyLeft, OnlyRight};
use rocksync::sketch::Registry;
use rocksync::{Config, DiffOptions, Directory, SketchFile};
use rocksync_guard::{PLAIN, STAMPED, attach, plain_rows, stamped_rows, stamps};
use rocksync_integration::{SCHEMES, key, scan};
use tempfile::TempDir;

/// A fresh copy of each release's data.
fn releases() -> Vec<TempDir> {
    let mut copies = Vec::new();
    for release in fs::read_dir("releases").unwrap() {
        let copy = tempfile::tempdir().unwrap();
        let mut tar = Command::new("tar");
        tar.arg("-xzf")
            .arg(release.unwrap().path().join("stored.tar.gz"));
        assert!(tar.arg("-C").arg(copy.path()).status().unwrap().success());
        copies.push(copy);
    }
    assert!(!copies.is_empty());
    copies
}

fn assert_keeps_everything(state: &str) {
    for release in releases() {
        let expected = fs::read_to_string(release.path().join("stamps.txt")).unwrap();
        // The second open reads whatever the first one migrated.
        for _ in 0..2 {
            let db = attach(&release.path().join(state)).unwrap();
            assert_eq!(stamps(&db), expected);
            assert_eq!(scan(&db, STAMPED), stamped_rows());
            assert_eq!(scan(&db, PLAIN), plain_rows());
            let verified = db.handle().verify(&[STAMPED, PLAIN]).unwrap();
            assert_eq!(
                verified.iter().filter(|family| family.is_sound()).count(),
                2
            );
        }
    }
}

#[test]
fn the_state_of_a_stopped_service_keeps_every_stamp_and_tombstone() {
    assert_keeps_everything("closed");
}

#[test]
fn the_state_of_a_crashed_service_keeps_the_stamps_in_its_journal() {
    assert_keeps_everything("crashed");
}

/// No hash key is given, so this also shows that the stored one is found.
#[test]
fn a_sketch_file_of_each_scheme_gives_the_rows_written_since() {
    for release in releases() {
        let db = Directory::open(release.path().join("closed/db"), Config::default()).unwrap();
        for scheme in SCHEMES {
            let bytes = fs::read(release.path().join(format!("{scheme}.sketch"))).unwrap();
            let file = SketchFile::from_bytes(&Registry::default(), &bytes).unwrap();
            assert_eq!(file.scheme().name(), scheme);
            let mut rows = Vec::new();
            rocksync::diff_file(&db, &file, &DiffOptions::default(), |row| {
                rows.push((row.kind, row.key));
            })
            .unwrap();
            rows.sort();
            let expected = [
                (OnlyLeft, Some(key(400))),
                (OnlyRight, None),
                (Changed, Some(key(150))),
                (Changed, Some(key(151))),
            ];
            assert_eq!(rows, expected, "{scheme}");
        }
    }
}
