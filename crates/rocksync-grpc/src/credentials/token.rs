use std::fmt;
use std::path::Path;

use tonic::metadata::AsciiMetadataValue;

use super::read;
use crate::SetupError;

const MAX_TOKEN_LEN: usize = 4096;
const BEARER: &str = "Bearer ";
const NOT_A_WORD: &str = "must be one word of visible ASCII characters, saved as UTF-8";

/// A secret that a client sends with each call, as `authorization: Bearer TOKEN`.
///
/// It is up to 4,096 visible ASCII characters. White space around it is dropped.
#[derive(Clone)]
pub struct Token {
    header: AsciiMetadataValue,
    accepted: Vec<blake3::Hash>,
}

impl Token {
    /// Reads a token from a file in UTF-8 or UTF-16.
    ///
    /// While tokens are being changed, the file may have a second one on its next line. A server
    /// accepts both, and a client sends the first.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, SetupError> {
        let path = path.as_ref();
        let text = read(path)?;
        // Files that were joined have a byte-order mark at the start of each.
        let is_blank = |c: char| c.is_ascii_whitespace() || c == '\u{feff}';
        let lines: Vec<&str> = (text.split(['\r', '\n']))
            .map(|line| line.trim_matches(is_blank))
            .filter(|line| !line.is_empty())
            .take(3)
            .collect();
        let token = match lines[..] {
            [] => Self::parse(b""),
            [only] => Self::parse(only.as_bytes()),
            // A comment must not become a password.
            [sent, other] if !lines.iter().any(|line| line.starts_with('#')) => {
                Self::parse(sent.as_bytes()).and_then(|mut token| {
                    token
                        .accepted
                        .extend(Self::parse(other.as_bytes())?.accepted);
                    Ok(token)
                })
            }
            _ => Err("must be one line, or two while it is being changed, with no comment"),
        };
        token.map_err(in_place(format!("in {}", path.display())))
    }

    /// Reads a token from an environment variable.
    pub fn from_env(name: &str) -> Result<Self, SetupError> {
        (std::env::var_os(name).ok_or("is missing; set the variable"))
            .and_then(|secret| Self::parse(secret.as_encoded_bytes()))
            .map_err(in_place(format!("in the environment variable {name}")))
    }

    /// Takes a token from the program's own store of secrets.
    pub fn new(secret: impl AsRef<[u8]>) -> Result<Self, SetupError> {
        Self::parse(secret.as_ref()).map_err(in_place("given".into()))
    }

    fn parse(secret: &[u8]) -> Result<Self, &'static str> {
        let secret = secret.trim_ascii();
        if secret.is_empty() {
            return Err("is empty; make one with `openssl rand -hex 32`");
        } else if secret.len() > MAX_TOKEN_LEN {
            return Err("is over 4,096 bytes long; use a shorter one");
        } else if !secret.iter().all(u8::is_ascii_graphic) {
            return Err(NOT_A_WORD);
        }
        let header = AsciiMetadataValue::try_from([BEARER.as_bytes(), secret].concat());
        let mut header = header.map_err(|_| NOT_A_WORD)?;
        header.set_sensitive(true);
        Ok(Self {
            header,
            accepted: vec![blake3::hash(secret)],
        })
    }

    pub(crate) fn header(&self) -> AsciiMetadataValue {
        self.header.clone()
    }

    /// Whether an `authorization` header carries this token. Hashes compare in constant time,
    /// and hide the token's length too.
    pub(crate) fn is_in(&self, header: &[u8]) -> bool {
        header
            .split_at_checked(BEARER.len())
            .is_some_and(|(scheme, secret)| {
                scheme.eq_ignore_ascii_case(BEARER.as_bytes())
                    && self.accepted.contains(&blake3::hash(secret))
            })
    }
}

fn in_place(origin: String) -> impl FnOnce(&'static str) -> SetupError {
    |problem| SetupError::Token { origin, problem }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
