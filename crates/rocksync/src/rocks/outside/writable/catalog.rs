//! Adds families and table files to a stopped database's MANIFEST, and numbers its new files.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;

use crate::rocks::files::{self, Edit, LogWriter, Manifest, Owner, Table};
use crate::rocks::site::Site;

pub(super) struct Catalog {
    pub(super) site: Arc<Site>,
    pub(super) owner: Owner,
    pub(super) manifest: Manifest,
    /// The MANIFEST, once it is one that we made.
    own: Option<LogWriter>,
    next_file: u64,
}

impl Catalog {
    pub(super) fn new(site: Arc<Site>, owner: Owner, manifest: Manifest) -> io::Result<Self> {
        // RocksDB itself passes over the MANIFEST's next number.
        let mut newest = manifest.next_file;
        for dir in [&site.path, &site.wal.0] {
            for entry in fs::read_dir(dir)? {
                newest = newest.max(number_in(&entry?.file_name().to_string_lossy()).unwrap_or(0));
            }
        }
        Ok(Self {
            site,
            owner,
            manifest,
            own: None,
            next_file: newest.saturating_add(1),
        })
    }

    pub(super) fn new_number(&mut self) -> u64 {
        self.next_file += 1;
        self.next_file - 1
    }

    /// Puts a file with these contents in the database's directory, or in place of the one there.
    pub(super) fn install(&self, name: &str, mut contents: impl Read) -> io::Result<File> {
        let mut new = self.owner.create(self.site.path.join(name))?;
        io::copy(&mut contents, &mut new.file)?;
        new.file.flush()?;
        new.install()
    }

    /// Copies in the file that `table` describes, which counts only once an edit adds it.
    pub(super) fn take_table(&mut self, table: &mut Table, file: &Path) -> io::Result<()> {
        table.number = self.new_number();
        self.install(&format!("{:06}.sst", table.number), File::open(file)?)
            .map(drop)
    }

    pub(super) fn commit(&mut self, mut edit: Edit) -> io::Result<()> {
        let mut own = match self.own.take() {
            Some(own) => own,
            None => self.copy_manifest()?,
        };
        let epochs = self
            .manifest
            .live
            .values()
            .filter(|table| table.family == edit.family);
        let mut epoch = epochs.filter_map(|table| table.epoch).max();
        for table in &mut edit.added {
            epoch = epoch.map(|epoch| epoch + 1);
            table.epoch = epoch;
        }
        edit.next_file = Some(self.next_file);
        own.push(&edit.to_record())?;
        own.sync()?;
        self.own = Some(own);
        self.manifest.poll().map(drop)
    }

    /// The program's own file may end in a torn edit, and a backup may share it by a hard link.
    fn copy_manifest(&mut self) -> io::Result<LogWriter> {
        self.manifest.poll()?;
        let name = Manifest::name(self.new_number());
        let old = self.manifest.path().to_owned();
        let len = self.manifest.len;
        let mut own = LogWriter::new(self.install(&name, File::open(&old)?.take(len))?, len);
        let numbered = Edit {
            next_file: Some(self.next_file),
            ..Edit::default()
        };
        own.push(&numbered.to_record())?;
        own.sync()?;
        self.install("CURRENT", format!("{name}\n").as_bytes())?;
        files::unless_gone(fs::remove_file(old)).map(|_| own)
    }
}

/// The number of one of RocksDB's numbered files.
fn number_in(name: &str) -> Option<u64> {
    let name = (name
        .strip_prefix("MANIFEST-")
        .or(name.strip_prefix("OPTIONS-")))
    .unwrap_or(name);
    let (number, kind) = name.split_once('.').unwrap_or((name, ""));
    ["", "log", "sst", "ldb", "blob", "dbtmp"]
        .contains(&kind)
        .then(|| number.parse().ok())?
}
