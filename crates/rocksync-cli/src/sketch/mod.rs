//! `rocksync sketch`: sketches of plain sets of numbers, with no database.

mod input;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rocksync_sketch::{Checked, Decoded, Element, Params, Registry, Scheme};
use serde::Serialize;

use crate::console::Console;
use crate::exchange::side_name;
use crate::{Verdict, quantity, schemes};

const MAX_SKETCH_LEN: usize = 64 << 20;
/// A sketch that is this much longer than expected is still read, to name the setting that differs.
const SLACK_LEN: usize = 4 << 20;

const AFTER_HELP: &str = "\
Examples:
  seq 1 1000 | rocksync sketch encode --scheme bch --capacity 8 > ours.hex
  seq 3 1001 | rocksync sketch encode --scheme bch --capacity 8 > theirs.hex
  rocksync sketch decode --scheme bch --capacity 8 ours.hex --minus theirs.hex
  printf '1\\n6\\n10\\n' | rocksync sketch encode --scheme bch --capacity 3 --bits 4 --raw";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Read decimal elements, one a line, and print their sketch in hex. A repeated element cancels out
    #[command(after_help = AFTER_HELP)]
    Encode(Flags),
    /// Read a sketch in hex, and print its elements in ascending order, one a line
    #[command(after_help = AFTER_HELP)]
    Decode {
        #[command(flatten)]
        flags: Flags,
        /// Subtract the sketch in this file first, which leaves the elements that differ
        #[arg(long, value_name = "FILE")]
        minus: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
struct Flags {
    /// The file to read, or - for standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    /// A scheme from `rocksync schemes`
    #[arg(long, value_name = "NAME", default_value = schemes::DEFAULT)]
    scheme: String,
    /// How many elements the sketch can list
    #[arg(long, value_name = "N")]
    capacity: usize,
    /// The width of an element, in bits
    #[arg(long, value_name = "B", default_value_t = 64)]
    bits: u32,
    /// Fail within the capacity at most once in 2^F decodes; bch never fails
    #[arg(long, value_name = "F", default_value_t = Params::new(1).failure_bits)]
    failure_bits: u32,
    /// The seed of the hash functions, in the schemes that have any
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// No header and no digest: under bch, the bytes of minisketch. An overfull raw sketch can
    /// decode to a wrong list
    #[arg(long)]
    raw: bool,
}

/// The sketches that the flags describe.
struct Format {
    scheme: Arc<dyn Scheme>,
    params: Params,
    len: usize,
    raw: bool,
}

impl Format {
    fn new(flags: &Flags) -> Result<Self> {
        let scheme = Registry::default().get(&flags.scheme)?;
        let params = Params::new(flags.capacity)
            .with_bits(flags.bits)
            .with_failure_bits(flags.failure_bits)
            .with_seed(flags.seed);
        let len = scheme.encoded_len(params)?;
        ensure!(
            len <= MAX_SKETCH_LEN,
            "such a sketch takes {}, over the limit of {}; give a smaller --capacity",
            quantity::bytes(len as u64),
            quantity::bytes(MAX_SKETCH_LEN as u64)
        );
        Ok(Self {
            scheme,
            params,
            len,
            raw: flags.raw,
        })
    }

    fn encode(&self, elements: &[Element]) -> Result<Vec<u8>> {
        if self.raw {
            let mut sketch = self.scheme.empty(self.params)?;
            sketch.add(elements)?;
            Ok(sketch.to_bytes())
        } else {
            let mut sketch = Checked::new(&*self.scheme, self.params)?;
            sketch.add(elements)?;
            Ok(sketch.to_bytes())
        }
    }

    fn decode(&self, path: &Path, minus: Option<&Path>) -> Result<Vec<Decoded>> {
        if self.raw {
            let read = |path| self.read(path, |bytes| self.scheme.read(self.params, bytes));
            let mut sketch = read(path)?;
            if let Some(minus) = minus {
                sketch.subtract(&*read(minus)?)?;
            }
            Ok(sketch.decode()?)
        } else {
            let read = |path| {
                self.read(path, |bytes| {
                    Checked::read_as(&*self.scheme, self.params, bytes)
                })
            };
            let mut sketch = read(path)?;
            if let Some(minus) = minus {
                sketch.subtract(&read(minus)?)?;
            }
            Ok(sketch.decode()?)
        }
    }

    fn read<S>(
        &self,
        path: &Path,
        parse: impl Fn(&[u8]) -> Result<S, rocksync_sketch::Error>,
    ) -> Result<S> {
        let (name, bytes) = input::hex(path, self.len + SLACK_LEN)?;
        let has_header = Checked::read(&Registry::default(), &bytes).is_ok();
        let parsed = parse(&bytes);
        if parsed.is_err() {
            ensure!(
                !(self.raw && has_header),
                "{name} is not a raw sketch; leave --raw out"
            );
            ensure!(
                self.raw || has_header || bytes.len() != self.len,
                "{name} looks like a raw sketch; pass --raw"
            );
        }
        parsed.context(name)
    }
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "element")]
struct Listed {
    /// A string, since many readers of JSON round a number past 53 bits.
    element: String,
    side: Option<&'static str>,
}

impl fmt::Display for Listed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.element)
    }
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "summary")]
struct Summary {
    elements: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    sketch_hex: Option<String>,
}

pub(crate) fn run(args: Args, console: &mut Console) -> Result<Verdict> {
    let summary = match args.command {
        Command::Encode(flags) => {
            let format = Format::new(&flags)?;
            let elements = input::elements(&flags.file, format.params)?;
            let sketch = hex::encode(format.encode(&elements)?);
            console.text(&sketch);
            Summary {
                elements: elements.len(),
                sketch_hex: Some(sketch),
            }
        }
        Command::Decode { flags, minus } => {
            let list = Format::new(&flags)?.decode(&flags.file, minus.as_deref())?;
            for decoded in &list {
                console.print(&Listed {
                    element: decoded.element.to_string(),
                    side: decoded.side.map(side_name),
                });
            }
            Summary {
                elements: list.len(),
                sketch_hex: None,
            }
        }
    };
    console.json(&summary);
    Ok(Verdict::Done)
}
