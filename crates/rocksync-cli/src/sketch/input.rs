//! Reads decimal elements and hex sketches, and names the line that it cannot read.

use std::num::IntErrorKind;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rocksync_sketch::{Element, Params};

use crate::escape;
use crate::text::Lines;

/// They wait in memory, at eight bytes each, until repeats are known.
const MAX_ELEMENTS: usize = 1 << 26;
const MAX_ELEMENT_LINE_LEN: usize = 4096;
/// How much of a bad line a message quotes.
const QUOTED_CHARS: usize = 40;

/// The elements that occur an odd number of times: as in minisketch, a repeat cancels.
pub(super) fn elements(path: &Path, params: Params) -> Result<Vec<Element>> {
    let (mut lines, mut elements) = (Lines::open(path, MAX_ELEMENT_LINE_LEN)?, Vec::new());
    while let Some(line) = lines.next()? {
        ensure!(
            elements.len() < MAX_ELEMENTS,
            "{}: over {MAX_ELEMENTS} elements are too many for the command; use the library",
            lines.place()
        );
        elements.push(element(&line, params).with_context(|| lines.place())?);
    }
    elements.sort_unstable();
    let odd = elements
        .chunk_by(Element::eq)
        .filter(|same| same.len() % 2 == 1);
    Ok(odd.map(|same| same[0]).collect())
}

fn element(line: &str, params: Params) -> Result<Element> {
    let value = line.parse::<u64>().map_err(|error| match error.kind() {
        IntErrorKind::PosOverflow => anyhow!(
            "element {} is wider than 64 bits; use a smaller one",
            quote(line)
        ),
        _ => anyhow!(
            "{} is not an element; write one whole decimal number from 1 up on each line",
            quote(line)
        ),
    })?;
    let element = Element::new(value)?;
    params.check_elements(&[element])?;
    Ok(element)
}

/// At most `max_len` bytes, from hex digits in either case that may be spaced and span lines.
pub(super) fn hex(path: &Path, max_len: usize) -> Result<(String, Vec<u8>)> {
    // A byte takes two digits, and perhaps a space.
    let (mut lines, mut digits) = (Lines::open(path, 3 * max_len)?, String::new());
    while let Some(line) = lines.next()? {
        if let Some(stray) = line
            .chars()
            .find(|c| !c.is_ascii_hexdigit() && !c.is_whitespace())
        {
            let stray = quote(&stray.to_string());
            bail!(
                "{}: {stray} is not a hex digit; give the output of `rocksync sketch encode`",
                lines.place()
            );
        }
        digits.extend(line.split_whitespace());
        ensure!(
            digits.len() <= 2 * max_len,
            "{}: the sketch is too long; give the flags that it was encoded with",
            lines.place()
        );
    }
    let name = lines.name().to_owned();
    ensure!(
        !digits.is_empty(),
        "{name} is empty; give the output of `rocksync sketch encode`"
    );
    let bytes = hex::decode(digits).map_err(|_| {
        anyhow!("{name} has an odd number of hex digits, so it is cut short; copy it again")
    })?;
    Ok((name, bytes))
}

fn quote(text: &str) -> String {
    let start: String = text.chars().take(QUOTED_CHARS).collect();
    let rest = if start.len() < text.len() { "..." } else { "" };
    format!("\"{}{rest}\"", escape::name(&start))
}
