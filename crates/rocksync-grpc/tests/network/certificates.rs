//! A certificate authority made for one test. The command line's tests use it too.

use std::fs;
use std::path::{Path, PathBuf};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// An authority, and a certificate that it signed for `127.0.0.1` and `replica.test`.
pub(crate) struct Certificates {
    pub(crate) authority: PathBuf,
    pub(crate) certificate: PathBuf,
    pub(crate) key: PathBuf,
}

impl Certificates {
    pub(crate) fn new(dir: &Path, name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();

        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new(["127.0.0.1".into(), "replica.test".into()]).unwrap();
        let certificate = params.signed_by(&key, &authority).unwrap();

        let write = |suffix: &str, pem: String| {
            let path = dir.join(format!("{name}-{suffix}.pem"));
            fs::write(&path, pem).unwrap();
            path
        };
        Self {
            authority: write("ca", authority.pem()),
            certificate: write("cert", certificate.pem()),
            key: write("key", key.serialize_pem()),
        }
    }
}
