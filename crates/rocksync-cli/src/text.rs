//! Reads the text that people type and save, in bounded memory.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use anyhow::{Result, anyhow, bail};

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
}

const MARKS: [(&[u8], Encoding); 3] = [
    (b"\xef\xbb\xbf", Encoding::Utf8),
    (b"\xff\xfe", Encoding::Utf16(u16::from_le_bytes)),
    (b"\xfe\xff", Encoding::Utf16(u16::from_be_bytes)),
];

/// The lines of a text in UTF-8, or in UTF-16 with a byte-order mark, whichever way they end.
pub(crate) struct Lines {
    name: String,
    input: Box<dyn BufRead>,
    encoding: Encoding,
    max_len: usize,
    number: u64,
    after_return: bool,
}

impl Lines {
    /// Opens a file, or standard input for `-`. A line longer than `max_len` is an error.
    pub(crate) fn open(path: &Path, max_len: usize) -> Result<Self> {
        let (name, mut input): (_, Box<dyn Read>) = if path == Path::new("-") {
            ("standard input".to_owned(), Box::new(io::stdin()))
        } else {
            let name = path.display().to_string();
            let file = File::open(path).map_err(|error| unreadable(&name, error))?;
            (name, Box::new(file))
        };
        let mut start = Vec::new();
        (input.by_ref().take(3).read_to_end(&mut start))
            .map_err(|error| unreadable(&name, error))?;
        let marked = MARKS.into_iter().find(|(mark, _)| start.starts_with(mark));
        let (mark, encoding) = marked.unwrap_or((b"", Encoding::Utf8));
        start.drain(..mark.len());
        Ok(Self {
            name,
            input: Box::new(BufReader::new(Cursor::new(start).chain(input))),
            encoding,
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
        let mut units = Vec::new();
        loop {
            let Some(unit) = self
                .read_unit()
                .map_err(|error| unreadable(&self.name, error))?
            else {
                return Ok((!units.is_empty()).then(|| self.decode(&units)));
            };
            let after_return = std::mem::replace(&mut self.after_return, unit == 0x0d);
            match unit {
                0x0a if after_return => {}
                0x0a | 0x0d => return Ok(Some(self.decode(&units))),
                0 => bail!(
                    "{}: it has a zero byte; save it as UTF-8 text",
                    self.place()
                ),
                _ if units.len() == self.max_len => bail!(
                    "{}: it is over {} characters long; check that this is the right input",
                    self.place(),
                    self.max_len
                ),
                _ => units.push(unit),
            }
        }
    }

    fn read_unit(&mut self) -> io::Result<Option<u16>> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut bytes = [0; 2];
        Ok(Some(match self.encoding {
            Encoding::Utf8 => self
                .input
                .read_exact(&mut bytes[..1])
                .map(|()| bytes[0].into())?,
            Encoding::Utf16(unit) => self.input.read_exact(&mut bytes).map(|()| unit(bytes))?,
        }))
    }

    fn decode(&self, units: &[u16]) -> String {
        match self.encoding {
            Encoding::Utf8 => {
                let bytes: Vec<u8> = units.iter().map(|&unit| unit as u8).collect();
                String::from_utf8_lossy(&bytes).into_owned()
            }
            Encoding::Utf16(_) => String::from_utf16_lossy(units),
        }
    }
}

pub(crate) fn unreadable(name: &str, error: io::Error) -> anyhow::Error {
    anyhow!("cannot read {name}: {error}; check the path and its permissions")
}
