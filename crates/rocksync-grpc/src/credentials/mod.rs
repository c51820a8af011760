//! Tokens, certificates and keys. None of them prints its secret.

mod certificates;
mod expiry;
mod token;

use std::fs::File;
use std::io::Read;
use std::path::Path;

pub use certificates::{Authority, Identity};
pub(crate) use expiry::{Expiry, date};
pub use token::Token;

use crate::SetupError;

const MAX_FILE_LEN: u64 = 4 << 20;

/// A file's text, which is UTF-8 unless its byte-order mark says UTF-16.
fn read(path: &Path) -> Result<String, SetupError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes))
        .map_err(|error| SetupError::file(path, error))?;
    if bytes.len() as u64 > MAX_FILE_LEN {
        let problem = "it is over 4 MiB, too large for a credential";
        return Err(SetupError::file(path, problem));
    }
    Ok(encoding_rs::UTF_8.decode(&bytes).0.into_owned())
}
