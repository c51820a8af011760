//! Reads the text that people type and save, in bounded memory.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};

type AsUtf8 = DecodeReaderBytes<Box<dyn Read>, Vec<u8>>;

/// The lines of a text in UTF-8, or in UTF-16 with a byte-order mark, whichever way they end.
pub(crate) struct Lines {
    name: String,
    input: io::Bytes<BufReader<AsUtf8>>,
    max_len: usize,
    number: u64,
    after_return: bool,
}

impl Lines {
    /// Opens a file, or standard input for `-`. A line longer than `max_len` is an error.
    pub(crate) fn open(path: &Path, max_len: usize) -> Result<Self> {
        let (name, input): (_, Box<dyn Read>) = if path == Path::new("-") {
            ("standard input".to_owned(), Box::new(io::stdin()))
        } else {
            let name = path.display().to_string();
            let file = File::open(path).map_err(|error| unreadable(&name, error))?;
            (name, Box::new(file))
        };
        let decoded = DecodeReaderBytesBuilder::new().strip_bom(true).build(input);
        Ok(Self {
            name,
            input: BufReader::new(decoded).bytes(),
            max_len,
            number: 0,
            after_return: false,
        })
    }

    /// The next line that is not blank, trimmed.
    pub(crate) fn next(&mut self) -> Result<Option<String>> {
        while let Some(line) = self.read_line()? {
            // Files that were joined have a mark at the start of each.
            let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
            if !line.is_empty() {
                return Ok(Some(line.to_owned()));
            }
        }
        Ok(None)
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// Where the last line stands, to begin a message with.
    pub(crate) fn place(&self) -> String {
        format!("{}, line {}", self.name, self.number)
    }

    fn read_line(&mut self) -> Result<Option<String>> {
        self.number += 1;
        let mut line = Vec::new();
        let text = |line: &[u8]| String::from_utf8_lossy(line).into_owned();
        while let Some(byte) = self.input.next() {
            let byte = byte.map_err(|error| unreadable(&self.name, error))?;
            let after_return = std::mem::replace(&mut self.after_return, byte == b'\r');
            match byte {
                b'\n' if after_return => {}
                b'\n' | b'\r' => return Ok(Some(text(&line))),
                0 => bail!(
                    "{}: it has a zero byte; save it as UTF-8 text",
                    self.place()
                ),
                _ if line.len() == self.max_len => bail!(
                    "{}: it is over {} characters long; check that this is the right input",
                    self.place(),
                    self.max_len
                ),
                _ => line.push(byte),
            }
        }
        Ok((!line.is_empty()).then(|| text(&line)))
    }
}

pub(crate) fn unreadable(name: &str, error: io::Error) -> anyhow::Error {
    let message = format!("cannot read {name}: {error}; check the path and its permissions");
    anyhow!(error).context(message)
}
