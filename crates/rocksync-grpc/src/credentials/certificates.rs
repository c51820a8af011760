use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use x509_parser::certificate::X509Certificate;
use x509_parser::x509::X509Version;

use super::{Expiry, read};
use crate::SetupError;
use crate::tls::{AUTHORITY_REMEDY, KEY_REMEDY, NAMES_REMEDY, VERSION_REMEDY};

const DAMAGED: &str = "it holds a certificate that is damaged; copy the file again";

/// A certificate chain and its private key, with which a server or a client proves who it is.
#[derive(Clone)]
pub struct Identity {
    pub(crate) key: Arc<CertifiedKey>,
    /// Of the certificate in the chain that expires first.
    pub(crate) expiry: Expiry,
    /// Why rocksync's peers refuse it, though other programs may not.
    flaw: Option<String>,
    /// The same, for a server's certificate only.
    flaw_as_server: Option<String>,
}

impl Identity {
    /// Reads a PEM certificate chain, its own certificate first, and a PEM private key.
    pub fn from_files(
        certificate: impl AsRef<Path>,
        key: impl AsRef<Path>,
    ) -> Result<Self, SetupError> {
        let path = certificate.as_ref();
        let chain = read_certificates(path)?;
        let parsed: Vec<_> = chain.iter().map_while(parse).collect();
        let expiries = parsed.iter().map(|link| Expiry::of(path, link));
        let (Some(own), Some(expiry)) = (
            parsed.first(),
            expiries.min_by_key(|expiry| expiry.not_after),
        ) else {
            return Err(SetupError::file(path, DAMAGED));
        };
        if own.version() != X509Version::V3 {
            let problem = format!("it is a version 1 certificate; {VERSION_REMEDY}");
            return Err(SetupError::file(path, problem));
        }
        let about = |flaw| format!("the certificate in {} {flaw}", path.display());
        let flaw = (own.is_ca())
            .then(|| about(format!("is an authority's (CA:TRUE); {AUTHORITY_REMEDY}")));
        let flaw_as_server = matches!(own.subject_alternative_name(), Ok(None))
            .then(|| about(format!("names no host; {NAMES_REMEDY}")));

        let key_path = key.as_ref();
        // The parser's own message may quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(read(key_path)?.as_bytes())
            .map_err(|_| SetupError::file(key_path, "it holds no unencrypted PEM private key"))?;
        let key = any_supported_type(&key).map_err(|_| {
            let problem = format!("the key is damaged, or of an unsupported kind; {KEY_REMEDY}");
            SetupError::file(key_path, problem)
        })?;
        Ok(Self {
            key: Arc::new(CertifiedKey::new(chain.clone(), key)),
            expiry,
            flaw,
            flaw_as_server,
        })
    }

    /// What an operator should know of it as a client's.
    pub(crate) fn warnings(&self) -> impl Iterator<Item = String> {
        self.expiry.warning().into_iter().chain(self.flaw.clone())
    }

    pub(crate) fn warnings_as_server(&self) -> impl Iterator<Item = String> {
        self.warnings().chain(self.flaw_as_server.clone())
    }
}

// Its key never changes, though the type does not say so.
impl UnwindSafe for Identity {}
impl RefUnwindSafe for Identity {}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Identity(..)")
    }
}

/// The certificate authorities that are trusted to sign the other side's certificate.
#[derive(Clone, Debug)]
pub struct Authority {
    pub(crate) roots: Arc<RootCertStore>,
    /// Of the one that expires last.
    pub(crate) expiry: Expiry,
}

impl Authority {
    /// Reads one or more PEM certificates.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, SetupError> {
        let path = path.as_ref();
        let certificates = read_certificates(path)?;
        let expiry = (certificates.iter().filter_map(parse))
            .map(|certificate| Expiry::of(path, &certificate))
            .max_by_key(|expiry| expiry.not_after);
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        match expiry {
            Some(expiry) if !roots.is_empty() => Ok(Self {
                roots: Arc::new(roots),
                expiry,
            }),
            _ => Err(SetupError::file(path, DAMAGED)),
        }
    }
}

fn parse<'a>(der: &'a CertificateDer<'_>) -> Option<X509Certificate<'a>> {
    let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
    Some(certificate)
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, SetupError> {
    let pem = read(path)?;
    let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    match parsed {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Ok(_) => Err(SetupError::file(path, "it holds no PEM certificate")),
        Err(_) => Err(SetupError::file(path, "its PEM is damaged or cut short")),
    }
}
