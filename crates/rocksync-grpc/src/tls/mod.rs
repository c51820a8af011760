//! The TLS settings of both sides.
//!
//! Neither resumes a session, since that would skip the check of the certificates.

mod trouble;

use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::{InconsistentKeys, RootCertStore};

pub(crate) use trouble::{
    AUTHORITY_REMEDY, KEY_REMEDY, NAMES_REMEDY, Role, VERSION_REMEDY, cause_of, explain,
};

use crate::{Authority, Identity, SetupError};

const HTTP2: &[u8] = b"h2";

pub(crate) fn client(
    authority: Option<&Authority>,
    identity: Option<&Identity>,
) -> Result<Arc<rustls::ClientConfig>, SetupError> {
    let roots = match authority {
        Some(authority) => authority.roots.clone(),
        None => Arc::new(system_roots()?),
    };
    let builder = rustls::ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(unusable)?
        .with_root_certificates(roots);
    let mut config = match identity {
        Some(identity) => builder.with_client_cert_resolver(resolver(identity)?),
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![HTTP2.into()];
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config))
}

pub(crate) fn server(
    identity: &Identity,
    verifier: Option<Arc<dyn ClientCertVerifier>>,
) -> Result<Arc<rustls::ServerConfig>, SetupError> {
    let mut config = rustls::ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(unusable)?
        .with_client_cert_verifier(verifier.unwrap_or_else(WebPkiClientVerifier::no_client_auth))
        .with_cert_resolver(resolver(identity)?);
    config.alpn_protocols = vec![HTTP2.into()];
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config))
}

/// It lets in a client with no certificate, which may check health, and is told why not more.
pub(crate) fn verifier(authority: &Authority) -> Result<Arc<dyn ClientCertVerifier>, SetupError> {
    WebPkiClientVerifier::builder_with_provider(authority.roots.clone(), provider())
        .allow_unauthenticated()
        .build()
        .map_err(unusable)
}

/// The program's own choice, if it has made one.
#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is what tonic uses here"
)]
fn provider() -> Arc<CryptoProvider> {
    let ring = || Arc::new(rustls::crypto::ring::default_provider());
    CryptoProvider::get_default().cloned().unwrap_or_else(ring)
}

fn resolver(identity: &Identity) -> Result<Arc<SingleCertAndKey>, SetupError> {
    match identity.key.keys_match() {
        Ok(()) => Ok(Arc::new(identity.key.clone().into())),
        Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => Err(unusable(
            "the key is not that of the file's first certificate; check that each key belongs to \
             its certificate",
        )),
        Err(error) => Err(unusable(format_args!(
            "{error}; issue the certificate again"
        ))),
    }
}

fn system_roots() -> Result<RootCertStore, SetupError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        return Err(unusable(
            "the system has no authority to trust; give one with --tls-ca (ClientConfig::authority)",
        ));
    }
    Ok(roots)
}

fn unusable(problem: impl ToString) -> SetupError {
    SetupError::Tls(problem.to_string())
}
