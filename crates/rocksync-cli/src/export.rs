//! `rocksync export`

use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{fmt, slice};

use anyhow::{Result, anyhow, ensure};
use rocksync_protocol::{ExportOptions, MemoryConfig, MemoryStore};
use serde::Serialize;
use tempfile::NamedTempFile;

use crate::console::Console;
use crate::quantity::{self, count};
use crate::replica::{Plan, ReplicaFlags, state_dir};
use crate::selection::SelectionFlags;
use crate::{Verdict, escape};

const AFTER_HELP: &str = "\
The file holds no keys or values, and is written atomically. `rocksync diff` compares a replica \
with it.

Examples:
  rocksync export /data/primary --cf users --capacity 1000 --output users.sketch
  rocksync export db --capacity 50 --unsharded --output - | ssh standby rocksync diff db /dev/stdin";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct Args {
    /// A RocksDB directory or a URL
    db: PathBuf,
    /// The column family
    #[arg(long = "cf", value_name = "NAME", default_value = "default")]
    family: String,
    /// Size the file to list up to this many differing rows [default: the family's whole sketch]
    #[arg(long, value_name = "N")]
    capacity: Option<u64>,
    /// The file to write, or - for standard output
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    /// Use this scheme, from `rocksync schemes` [default: the family's own]
    #[arg(long, value_name = "NAME")]
    scheme: Option<String>,
    /// Do not split the sketch into shards. With bch, every difference within the capacity then
    /// decodes, in time that is quadratic in the capacity
    #[arg(long, requires = "capacity")]
    unsharded: bool,
    #[command(flatten)]
    selection: SelectionFlags,
    #[command(flatten)]
    replicas: ReplicaFlags,
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "summary")]
struct Summary<'a> {
    cf: &'a str,
    rows: u64,
    scheme: &'a str,
    shards: u64,
    file_bytes: u64,
    rows_scanned: u64,
    seconds: f64,
}

impl fmt::Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "wrote {} for the {} of family \"{}\": {} in {}\n{} scanned, {}",
            quantity::bytes(self.file_bytes),
            count(self.rows, "row"),
            escape::name(self.cf),
            self.scheme,
            count(self.shards, "shard"),
            count(self.rows_scanned, "row"),
            quantity::time(self.seconds)
        )
    }
}

pub(crate) fn run(args: Args, console: &mut Console) -> Result<Verdict> {
    let started = Instant::now();
    let selection = args.selection.selection(slice::from_ref(&args.family))?;
    let mut options = ExportOptions::default().unsharded(args.unsharded);
    if let Some(rows) = args.capacity {
        options = options.capacity(rows);
    }
    if let Some(name) = &args.scheme {
        rocksync_sketch::Registry::default().get(name)?;
        options = options.scheme(name);
    }
    let destination = Destination::check(&args.output, &args.db)?;
    let plan = Plan::new(&[&args.db], slice::from_ref(&args.family), &args.replicas)?;
    if plan.has_new_directory() {
        rehearse(&options)?;
    }
    let options = options.select(selection);
    let replicas = plan.open(&console.progress)?;

    let export = || rocksync_protocol::export(replicas.at(0), &args.family, &options);
    let file = replicas.watch("exporting", export)?;
    let bytes = file.to_bytes();
    match destination {
        Destination::StandardOutput => {
            console.write(&bytes);
            return Ok(Verdict::Done);
        }
        Destination::Device => fs::write(&args.output, &bytes),
        Destination::File(path) => replace(&path, &bytes),
    }
    .map_err(|error| unwritable(&args.output, error))?;
    console.print(&Summary {
        cf: &args.family,
        rows: file.header().digest.rows,
        scheme: file.scheme().name(),
        shards: 1 << file.shard_bits(),
        file_bytes: bytes.len() as u64,
        rows_scanned: replicas.rows_scanned(),
        seconds: quantity::seconds_since(started),
    });
    Ok(Verdict::Done)
}

/// Exports an empty family, so that a size which no file can have is refused before the indexing.
fn rehearse(options: &ExportOptions) -> Result<()> {
    let empty = MemoryStore::new(MemoryConfig::default())?;
    rocksync_protocol::Store::create_family(&empty, "default")?;
    Ok(rocksync_protocol::export(&empty, "default", options).map(drop)?)
}

enum Destination {
    StandardOutput,
    /// Or a pipe: what must be written into, and not replaced.
    Device,
    File(PathBuf),
}

impl Destination {
    fn check(output: &Path, db: &Path) -> Result<Self> {
        if output == Path::new("-") || output == Path::new("/dev/stdout") {
            ensure!(
                !io::stdout().is_terminal(),
                "a sketch file is binary; redirect the output, or name a file"
            );
            return Ok(Self::StandardOutput);
        }
        let (path, shown) = (state_dir::resolve(output), output.display());
        let names_a_directory =
            path.is_dir() || output.to_string_lossy().ends_with(std::path::is_separator);
        ensure!(
            !names_a_directory,
            "{shown} is a directory; give --output the name of a file"
        );
        ensure!(
            !path.starts_with(state_dir::resolve(db)),
            "{shown} is inside the database's directory; name a file outside it"
        );
        if output.metadata().is_ok_and(|found| !found.is_file()) {
            return Ok(Self::Device);
        }
        tempfile::tempfile_in(parent(&path)).map_err(|error| unwritable(output, error))?;
        Ok(Self::File(path))
    }
}

/// Writes beside `path` and renames, so that a reader finds the old file or the whole new one.
fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file: NamedTempFile = (tempfile::Builder::new().prefix(".rocksync-"))
        .make_in(parent(path), |path| File::create_new(path))?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(path)
        .map(drop)
        .map_err(|failure| failure.error)
}

fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

fn unwritable(output: &Path, error: io::Error) -> anyhow::Error {
    let message = format!(
        "cannot write {}: {error}; check its directory, the permissions and the free space",
        output.display()
    );
    anyhow!(error).context(message)
}
