//! Outside programs, which scripts/test-tools.sh installs.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::process::ended;

pub(crate) fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../..")
        .join(path)
}

/// A program and its first arguments, run in `dir`.
pub(crate) fn tool(dir: &Path, words: &str) -> Command {
    static PYTHON: LazyLock<PathBuf> = LazyLock::new(|| {
        let printed = ended(&mut Command::new(in_project("scripts/test-tools.sh")), 0).stdout;
        String::from_utf8(printed).unwrap().trim().into()
    });
    let mut words = words.split_whitespace();
    let name = words.next().unwrap();
    let installed = Some(PYTHON.with_file_name(name)).filter(|path| path.exists());
    let mut command = Command::new(installed.unwrap_or(name.into()));
    command.current_dir(dir).args(words);
    command
}

/// Makes ca.pem, cert.pem, key.pem and token in `dir`, as the manual says to.
pub(crate) fn follow_the_recipe(dir: &Path) {
    let manual = include_str!("../../../../docs/deployment.md");
    let recipe = manual
        .split("```sh\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    std::fs::create_dir_all(dir).unwrap();
    ended(tool(dir, "sh -ec").arg(recipe), 0);
}
