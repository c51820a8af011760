//! What a directory holds, to show that nothing in it has changed.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

pub(crate) struct Files {
    dir: PathBuf,
    hashes: BTreeMap<PathBuf, blake3::Hash>,
}

impl Files {
    pub(crate) fn under(dir: &Path) -> Self {
        let mut hashes = BTreeMap::new();
        for entry in std::fs::read_dir(dir).unwrap() {
            let path = entry.unwrap().path();
            if path.is_dir() {
                hashes.extend(Self::under(&path).hashes);
                hashes.insert(path, blake3::hash(b"a directory"));
            } else {
                let hash = blake3::hash(&std::fs::read(&path).unwrap());
                hashes.insert(path, hash);
            }
        }
        Self {
            dir: dir.to_owned(),
            hashes,
        }
    }

    #[track_caller]
    pub(crate) fn assert_unchanged(&self) {
        let now = Self::under(&self.dir).hashes;
        let paths = self.hashes.keys().chain(now.keys());
        let changed: Vec<_> = paths
            .filter(|path| self.hashes.get(*path) != now.get(*path))
            .collect();
        assert!(changed.is_empty(), "files have changed: {changed:?}");
    }
}
