//! Where each directory's state is kept.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

/// The state directory of each database, given the `--state-dir` flags. Creates nothing.
pub(crate) fn assign(given: &[PathBuf], databases: &[&Path]) -> Result<Vec<PathBuf>> {
    let databases: Vec<PathBuf> = databases.iter().map(|path| resolve(path)).collect();
    let states: Vec<PathBuf> = match (given, &databases[..]) {
        ([], _) => databases.iter().map(|database| beside(database)).collect(),
        (_, []) => {
            bail!("--state-dir is for directories, and every replica is a URL; leave it out")
        }
        ([dir], [database]) if !within(dir, database).is_dir() => vec![dir.clone()],
        ([dir], _) => databases
            .iter()
            .map(|database| within(dir, database))
            .collect(),
        _ if given.len() == databases.len() => given.to_vec(),
        _ => bail!(
            "--state-dir is given {} times; give it once, or once for each directory",
            given.len()
        ),
    };
    let states: Vec<PathBuf> = states.iter().map(|state| resolve(state)).collect();
    for (position, state) in states.iter().enumerate() {
        let shown = state.display();
        if states[..position].contains(state) {
            bail!(
                "two directories cannot share the state in {shown}; give each its own --state-dir"
            );
        }
        if databases.iter().any(|database| state.starts_with(database)) {
            bail!(
                "the state in {shown} would be inside a database; name another place with --state-dir"
            );
        }
        let Some(dir) = state
            .ancestors()
            .find(|path| path.exists())
            .filter(|path| path.is_dir())
        else {
            bail!(
                "a file is in the way of the state in {shown}; name another place with --state-dir"
            );
        };
        #[cfg(unix)]
        if let Err(error) = nix::unistd::access(dir, nix::unistd::AccessFlags::W_OK) {
            bail!(
                "the state cannot be kept in {shown}, since {} is not writable ({}); name another place with --state-dir",
                dir.display(),
                error.desc()
            );
        }
    }
    Ok(states)
}

fn beside(database: &Path) -> PathBuf {
    let mut path = database.as_os_str().to_owned();
    path.push(".rocksync");
    path.into()
}

/// Replicas often have the same last name, so a hash of the whole path follows it.
fn within(dir: &Path, database: &Path) -> PathBuf {
    let hash = blake3::hash(database.as_os_str().as_encoded_bytes()).to_hex();
    let mut name = database.file_name().unwrap_or_default().to_owned();
    name.push(format!("-{}", &hash[..16]));
    dir.join(name)
}

/// The absolute path, with the links followed in as much of it as exists.
pub(crate) fn resolve(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let resolved = absolute.ancestors().find_map(|existing| {
        let mut resolved = existing.canonicalize().ok()?;
        for part in absolute.strip_prefix(existing).ok()? {
            if part == ".." {
                resolved.pop();
            } else {
                resolved.push(part);
            }
        }
        Some(resolved)
    });
    resolved.unwrap_or(absolute)
}
