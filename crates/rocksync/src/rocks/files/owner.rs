//! Who must be able to use the files that rocksync makes for another program's database.

use std::fs::{self, File, Metadata};
use std::io;
use std::path::{Path, PathBuf};

/// The owner of a database's directory.
#[derive(Clone)]
pub(crate) struct Owner {
    dir: Metadata,
    /// A file of the program's, whose mode serves where there is no old file of a kind.
    current: Metadata,
}

impl Owner {
    pub(crate) fn of(db: &Path) -> io::Result<Self> {
        Ok(Self {
            dir: db.metadata()?,
            current: db.join("CURRENT").metadata()?,
        })
    }

    /// Starts the file that is to be `path`, with this owner and the mode of the old files of its kind.
    pub(crate) fn create(&self, path: PathBuf) -> io::Result<NewFile> {
        let dir = path.parent().unwrap_or(&path);
        let model = (fs::read_dir(dir)?.flatten())
            .find(|old| kind(&old.path()) == kind(&path))
            .and_then(|old| old.metadata().ok());
        // RocksDB removes a file of this name, should a crash leave it.
        let temporary = dir.join("000000.dbtmp");
        super::unless_gone(fs::remove_file(&temporary))?;
        let new = NewFile {
            file: File::create_new(&temporary)?,
            temporary,
            path,
        };
        let model = model.as_ref().unwrap_or(&self.current);
        system::give(&new.file, &self.dir, model)?;
        Ok(new)
    }

    /// Makes a directory of the state this owner's, where root made it for somebody else's database.
    pub(crate) fn adopt(&self, dir: &Path) {
        system::hand_over(dir, &self.dir, 0);
    }

    /// Gives what root has made in a state directory to that directory's owner.
    pub(crate) fn hand_over_state(state_dir: &Path) {
        let (Ok(owner), Ok(entries)) = (state_dir.metadata(), fs::read_dir(state_dir)) else {
            return;
        };
        for entry in entries.flatten() {
            if (entry.file_name().as_encoded_bytes()).starts_with(b"rocksync-") {
                system::hand_over(&entry.path(), &owner, 2);
            }
        }
    }
}

/// Makes the state directory, for its owner alone: it holds the database's keys and the hash key.
pub(crate) fn create_private_dir(dir: &Path) -> io::Result<()> {
    dir.parent().map_or(Ok(()), fs::create_dir_all)?;
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(dir)
}

/// A file's name without its number.
fn kind(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.replace(|c: char| c.is_ascii_digit(), "")
}

/// A file that appears whole or not at all.
pub(crate) struct NewFile {
    pub(crate) file: File,
    temporary: PathBuf,
    path: PathBuf,
}

impl NewFile {
    /// Puts it in place, to outlive a power cut. It stays open for appending.
    pub(crate) fn install(self) -> io::Result<File> {
        self.file.sync_all()?;
        fs::rename(&self.temporary, &self.path)?;
        #[cfg(unix)]
        File::open(self.path.parent().unwrap_or(&self.path))?.sync_all()?;
        self.file.try_clone()
    }
}

impl Drop for NewFile {
    fn drop(&mut self) {
        // It is gone already, unless the file was given up.
        let _ = fs::remove_file(&self.temporary);
    }
}

#[cfg(unix)]
mod system {
    use std::os::unix::fs::{MetadataExt, fchown, lchown};

    use super::*;

    pub(super) fn give(file: &File, dir: &Metadata, model: &Metadata) -> io::Result<()> {
        // The program's own files have the group that it needs, unless they are somebody else's.
        let group = if model.uid() == dir.uid() { model } else { dir }.gid();
        let _ = fchown(file, None, Some(group));
        let _ = fchown(file, Some(dir.uid()), None);
        file.set_permissions(model.permissions())?;
        let new = file.metadata()?;
        let is_usable = new.uid() == dir.uid()
            || new.uid() == model.uid()
            || new.mode() & 0o004 != 0
            || (new.gid() == group && new.mode() & 0o040 != 0);
        if is_usable {
            return Ok(());
        }
        Err(io::Error::new(
            io::ErrorKind::PermissionDenied,
            format!(
                "user {}, who owns the database, could not read this user's files; repair as that user",
                dir.uid()
            ),
        ))
    }

    /// Follows no link, and takes no file that has another name too: the owner can plant those.
    pub(super) fn hand_over(path: &Path, owner: &Metadata, depth: usize) {
        let (Ok(found), true) = (path.symlink_metadata(), owner.uid() != 0) else {
            return;
        };
        if found.uid() == 0 && (found.is_dir() || found.nlink() == 1) {
            // Only root may, and nobody else needs to.
            let _ = lchown(path, Some(owner.uid()), Some(owner.gid()));
        }
        if found.is_dir() && depth > 0 {
            for entry in fs::read_dir(path).into_iter().flatten().flatten() {
                hand_over(&entry.path(), owner, depth - 1);
            }
        }
    }
}

/// New files take their directory's rights.
#[cfg(not(unix))]
mod system {
    use super::*;

    pub(super) fn give(_: &File, _: &Metadata, _: &Metadata) -> io::Result<()> {
        Ok(())
    }

    pub(super) fn hand_over(_: &Path, _: &Metadata, _: usize) {}
}
