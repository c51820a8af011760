//! Keys, family names and peers' messages are data, and must not reach a terminal as control codes.

use std::fmt::Write;

/// Printable text as it is, and every other byte as `\xNN`. Different bytes never look the same.
pub(crate) fn bytes(bytes: &[u8]) -> String {
    let mut shown = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if matches!(c, '\\' | '"') {
                shown.push('\\');
            }
            push_char(&mut shown, c);
        }
        push_bytes(&mut shown, chunk.invalid());
    }
    shown
}

/// The bytes that [`bytes`] shows as `text`.
pub(crate) fn parse(text: &str) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::with_capacity(text.len());
    let mut rest = text;
    while let Some((plain, escape)) = rest.split_once('\\') {
        let escaped = match escape.as_bytes() {
            [quoted @ (b'\\' | b'"'), ..] => Some((*quoted, 1)),
            [b'x', high, low, ..] => hex::decode([*high, *low]).ok().map(|byte| (byte[0], 3)),
            _ => None,
        };
        let (byte, len) = escaped.ok_or_else(|| {
            let shown = message(&String::from_iter(escape.chars().take(3)));
            format!(
                "\\{shown} is a bad escape; write a byte as \\xNN with two hex digits, and a backslash as \\\\"
            )
        })?;
        bytes.extend_from_slice(plain.as_bytes());
        bytes.push(byte);
        rest = &escape[len..];
    }
    bytes.extend_from_slice(rest.as_bytes());
    Ok(bytes)
}

pub(crate) fn name(name: &str) -> String {
    bytes(name.as_bytes())
}

/// The value of a metric's label, whose quotes the format escapes.
pub(crate) fn label(text: &str) -> String {
    message(&text.replace('\\', "\\\\"))
}

/// One line of prose, whose quotes and backslashes are its own.
pub(crate) fn message(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    text.chars().for_each(|c| push_char(&mut shown, c));
    shown
}

/// The same JSON value, with the unprintable characters that JSON allows bare escaped too.
pub(crate) fn json(line: String) -> String {
    if line.chars().all(is_printable) {
        return line;
    }
    let mut shown = String::with_capacity(line.len());
    for c in line.chars() {
        if is_printable(c) {
            shown.push(c);
        } else {
            for unit in c.encode_utf16(&mut [0; 2]) {
                let _ = write!(shown, "\\u{unit:04x}");
            }
        }
    }
    shown
}

fn push_char(shown: &mut String, c: char) {
    if is_printable(c) {
        shown.push(c);
    } else {
        push_bytes(shown, c.encode_utf8(&mut [0; 4]).as_bytes());
    }
}

fn push_bytes(shown: &mut String, bytes: &[u8]) {
    for byte in bytes {
        let _ = write!(shown, "\\x{byte:02x}");
    }
}

fn is_printable(c: char) -> bool {
    if c.is_ascii() {
        return !c.is_ascii_control();
    }
    // The standard library's table. It lets a combining mark pass only after another character.
    String::from_iter([' ', c]).escape_debug().count() == 2
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_printed_key_reads_back_and_a_bad_escape_is_refused() {
        for (first, second) in (0..=255).flat_map(|a| (0..=255).map(move |b| (a, b))) {
            let key = [first, second, b'x', b'4', b'1'];
            assert_eq!(parse(&bytes(&key)).as_deref(), Ok(&key[..]));
        }
        for text in [r"a\", r"\x", r"\x4", r"\xg0", r"\x+1", r"\n", r"\é", r"\xé"] {
            assert!(parse(text).unwrap_err().contains("bad escape"), "{text}");
        }
    }
}
