//! Whoever runs a repair, under whatever umask, the database's own user can go on using it.

#![cfg(unix)]

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::fixture::{Run, Scratch, drifted, join, rows};
use crate::program::assert_same;
use crate::tools::{ldb, ldb_read, ldb_write};

const OWNER: u32 = 54_321;
const GROUP: u32 = 54_322;

fn tree(scratch: &Scratch, dir: &str) -> Vec<PathBuf> {
    let mut paths = vec![scratch.path(dir)];
    paths.extend(scratch.files(dir).into_keys());
    paths
}

fn rights_of(path: &Path) -> u32 {
    path.metadata().unwrap().mode() & 0o777
}

/// Repairs a checkpoint, which has no LOCK file, and creates a family in it.
fn assert_modes_and_owner_are_kept(file_mode: u32, dir_mode: u32, umask: &str) {
    let scratch = Scratch::new();
    let (new, old) = drifted();
    let new = join([new, rows("extra", 0..5, "v")]);
    scratch.write("a", &new);
    ldb_write(&scratch, "original", &["default", "users"], &old);
    let checkpoint = format!(
        "checkpoint --checkpoint_dir={}",
        scratch.path("b").display()
    );
    ldb(&scratch, "original", &checkpoint).ends(0);

    let is_root = scratch.path("").metadata().unwrap().uid() == 0;
    let mode_of = |path: &PathBuf| if path.is_dir() { dir_mode } else { file_mode };
    for path in tree(&scratch, "b") {
        fs::set_permissions(&path, Permissions::from_mode(mode_of(&path))).unwrap();
        if is_root {
            chown(path, Some(OWNER), Some(GROUP)).unwrap();
        }
    }

    let script = format!("umask {umask} && exec \"$0\" sync a b --create-cf");
    let mut sync = Command::new("sh");
    sync.args(["-c", &script, env!("CARGO_BIN_EXE_rocksync")]);
    Run::of(sync.current_dir(scratch.path(""))).ends(0);

    for path in tree(&scratch, "b") {
        assert_eq!(rights_of(&path), mode_of(&path), "{}", path.display());
    }
    // The state holds keys and the hash key, so it is for the owner alone.
    assert_eq!(rights_of(&scratch.path("b.rocksync")), 0o700);
    for path in [tree(&scratch, "b"), tree(&scratch, "b.rocksync")].concat() {
        let found = path.metadata().unwrap();
        assert_eq!(found.mode() & 0o600, 0o600, "{}", path.display());
        if is_root {
            assert_eq!(
                (found.uid(), found.gid()),
                (OWNER, GROUP),
                "{}",
                path.display()
            );
        }
    }
    if is_root {
        fs::set_permissions(scratch.path(""), Permissions::from_mode(0o755)).unwrap();
        let mut program = Command::new("ldb");
        program.args(["--db=b", "compact"]).uid(OWNER).gid(GROUP);
        Run::of(program.current_dir(scratch.path(""))).ends(0);
    }
    assert_same(
        &ldb_read(&scratch, "b", &["default", "users", "extra"]),
        &new,
    );
}

#[test]
fn a_strict_umask_locks_nobody_out() {
    assert_modes_and_owner_are_kept(0o664, 0o775, "027");
}

#[test]
fn a_lax_umask_lets_nobody_in() {
    assert_modes_and_owner_are_kept(0o600, 0o700, "000");
}
