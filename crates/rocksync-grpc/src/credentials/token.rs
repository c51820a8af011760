//! Tokens, certificates and keys. None of them prints its secret.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use tonic::metadata::AsciiMetadataValue;

use crate::SetupError;

const MAX_TOKEN_LEN: usize = 4096;
const MAX_FILE_LEN: u64 = 4 << 20;
const BEARER: &str = "Bearer ";
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// A secret that a client sends with each call, as `authorization: Bearer TOKEN`.
///
/// It is up to 4,096 visible ASCII characters. White space around it is dropped.
#[derive(Clone)]
pub struct Token {
    header: AsciiMetadataValue,
    hash: blake3::Hash,
}

impl Token {
    /// Reads a token from a file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, SetupError> {
        let path = path.as_ref();
        Self::parse(&read(path)?, format!("in {}", path.display()))
    }

    /// Reads a token from an environment variable.
    pub fn from_env(name: &str) -> Result<Self, SetupError> {
        let origin = format!("in the environment variable {name}");
        match std::env::var_os(name) {
            Some(secret) => Self::parse(secret.as_encoded_bytes(), origin),
            None => Err(SetupError::Token {
                origin,
                problem: "is missing; set the variable",
            }),
        }
    }

    /// Takes a token from the program's own store of secrets.
    pub fn new(secret: impl AsRef<[u8]>) -> Result<Self, SetupError> {
        Self::parse(secret.as_ref(), "given".into())
    }

    fn parse(secret: &[u8], origin: String) -> Result<Self, SetupError> {
        let secret = secret.trim_ascii();
        let problem = if secret.is_empty() {
            "is empty; make one with `openssl rand -hex 32`"
        } else if secret.len() > MAX_TOKEN_LEN {
            "is over 4,096 bytes long; use a shorter one"
        } else if secret.iter().all(u8::is_ascii_graphic)
            && let Ok(mut header) =
                AsciiMetadataValue::try_from([BEARER.as_bytes(), secret].concat())
        {
            header.set_sensitive(true);
            let hash = blake3::hash(secret);
            return Ok(Self { header, hash });
        } else {
            "must be one word of visible ASCII characters, saved as UTF-8"
        };
        Err(SetupError::Token { origin, problem })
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
                scheme.eq_ignore_ascii_case(BEARER.as_bytes()) && blake3::hash(secret) == self.hash
            })
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

/// A certificate chain and its private key, with which a server or a client proves who it is.
#[derive(Clone)]
pub struct Identity(pub(crate) tonic::transport::Identity);

impl Identity {
    /// Reads a PEM certificate chain, its own certificate first, and a PEM private key.
    pub fn from_files(
        certificate: impl AsRef<Path>,
        key: impl AsRef<Path>,
    ) -> Result<Self, SetupError> {
        let chain = read_certificates(certificate.as_ref())?;
        let pem = read(key.as_ref())?;
        // The parser's own message may quote a line of the key.
        if PrivateKeyDer::from_pem_slice(&pem).is_err() {
            return Err(unusable(
                key.as_ref(),
                "it holds no unencrypted PEM private key",
            ));
        }
        Ok(Self(tonic::transport::Identity::from_pem(chain, pem)))
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Identity(..)")
    }
}

/// The certificate authorities that are trusted to sign the other side's certificate.
#[derive(Clone, Debug)]
pub struct Authority(pub(crate) tonic::transport::Certificate);

impl Authority {
    /// Reads one or more PEM certificates.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, SetupError> {
        read_certificates(path.as_ref())
            .map(|pem| Self(tonic::transport::Certificate::from_pem(pem)))
    }
}

fn read_certificates(path: &Path) -> Result<Vec<u8>, SetupError> {
    let pem = read(path)?;
    let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem).collect();
    match parsed {
        Ok(certificates) if !certificates.is_empty() => Ok(pem),
        Ok(_) => Err(unusable(path, "it holds no PEM certificate")),
        Err(_) => Err(unusable(path, "its PEM is damaged or cut short")),
    }
}

fn read(path: &Path) -> Result<Vec<u8>, SetupError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes))
        .map_err(|error| unusable(path, error))?;
    if bytes.len() as u64 > MAX_FILE_LEN {
        return Err(unusable(
            path,
            "it is over 4 MiB, too large for a credential",
        ));
    }
    Ok(bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&bytes).into())
}

fn unusable(path: &Path, problem: impl ToString) -> SetupError {
    SetupError::File {
        path: path.into(),
        problem: problem.to_string(),
    }
}
