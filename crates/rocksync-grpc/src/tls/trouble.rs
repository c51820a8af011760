//! Says what was wrong with a certificate, and what to do about it.

use std::io;

use rustls::{AlertDescription as Alert, CertificateError as Flaw, Error, PeerIncompatible};

use crate::credentials::date;

pub(crate) const AUTHORITY_REMEDY: &str = "have an authority sign one, or make a self-signed one \
    with `-addext basicConstraints=critical,CA:FALSE`";
pub(crate) const VERSION_REMEDY: &str =
    "issue it again with a subjectAltName extension, which makes it version 3";
pub(crate) const NAMES_REMEDY: &str =
    "issue it again with a subjectAltName, since the common name is not read";
pub(crate) const KEY_REMEDY: &str =
    "use P-256, P-384, Ed25519, or RSA of 2,048 to 4,096 bits, and not P-521";

/// One side of a connection.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Client,
    Server,
}

impl Role {
    fn other(self) -> Self {
        match self {
            Self::Client => Self::Server,
            Self::Server => Self::Client,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Server => "server",
        }
    }

    /// What to do when the other side does not know who signed this side's certificate.
    fn signer_remedy(self) -> &'static str {
        match self {
            Self::Client => "give a client certificate that the server's authority signed",
            Self::Server => "give the client the authority that signed the server's certificate",
        }
    }
}

/// The TLS error behind an error of a stream, if that is what it is.
pub(crate) fn cause_of(error: &io::Error) -> Option<&Error> {
    error.get_ref()?.downcast_ref()
}

/// The cause and the remedy of an error that `ours` met, if it is about a certificate or a key.
pub(crate) fn explain(error: &Error, ours: Role) -> Option<String> {
    let theirs = ours.other();
    let peer = theirs.name();
    match error {
        Error::InvalidCertificate(flaw) => Some(format!(
            "the {peer}'s certificate {}",
            describe(flaw, theirs)
        )),
        Error::AlertReceived(Alert::HandshakeFailure)
        | Error::PeerIncompatible(
            PeerIncompatible::NoSignatureSchemesInCommon
            | PeerIncompatible::NoCertificateRequestSignatureSchemesInCommon,
        ) => Some(format!(
            "the {peer} has no TLS algorithm in common with this side; for keys, {KEY_REMEDY}"
        )),
        Error::AlertReceived(alert) => Some(format!(
            "the {peer} refused the {}'s certificate{}",
            ours.name(),
            refusal(*alert, ours)?
        )),
        _ => None,
    }
}

fn describe(flaw: &Flaw, owner: Role) -> String {
    match flaw {
        Flaw::ExpiredContext { not_after, .. } => {
            format!("expired on {}; renew it", date(not_after.as_secs()))
        }
        Flaw::NotValidYetContext { not_before, .. } => {
            let start = date(not_before.as_secs());
            format!("is not valid until {start}; check both clocks")
        }
        Flaw::UnknownIssuer | Flaw::BadSignature => format!(
            "is not signed by a trusted authority; {}",
            owner.signer_remedy()
        ),
        Flaw::NotValidForNameContext { presented, .. } if presented.is_empty() => {
            format!("names no host; {NAMES_REMEDY}")
        }
        Flaw::NotValidForNameContext { expected, .. } => format!(
            "is not for {}; give a name that is in it, in the URL or with --tls-server-name",
            expected.to_str()
        ),
        Flaw::InvalidPurpose | Flaw::InvalidPurposeContext { .. } => purpose(owner),
        Flaw::UnsupportedSignatureAlgorithmContext { .. }
        | Flaw::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => format!(
            "or its authority has an unsupported key or hash; sign with SHA-256, and {KEY_REMEDY}"
        ),
        Flaw::Other(other) => match other.0.downcast_ref() {
            Some(webpki::Error::CaUsedAsEndEntity) => {
                format!("is an authority's (CA:TRUE); {AUTHORITY_REMEDY}")
            }
            Some(webpki::Error::UnsupportedCertVersion) => {
                format!("is of version 1; {VERSION_REMEDY}")
            }
            _ => format!("is not valid ({other}); issue it again"),
        },
        other => format!("is not valid ({other}); issue it again"),
    }
}

/// An alert tells less than the side that sent it knows.
fn refusal(alert: Alert, owner: Role) -> Option<String> {
    Some(match alert {
        Alert::CertificateExpired => {
            ", which has expired or is not valid yet; renew it, or check both clocks".into()
        }
        Alert::UnknownCA => format!(", whose signer it does not know; {}", owner.signer_remedy()),
        Alert::CertificateRequired => format!(", which is missing; {}", owner.signer_remedy()),
        Alert::UnsupportedCertificate => format!(", which {}", purpose(owner)),
        Alert::DecryptError => format!(
            " for its signature; {}, and for that authority's key {KEY_REMEDY}",
            owner.signer_remedy()
        ),
        Alert::BadCertificate if owner == Role::Server => {
            "; check that its subjectAltName has the name that the client calls".into()
        }
        Alert::BadCertificate | Alert::CertificateUnknown | Alert::CertificateRevoked => {
            format!("; the {}'s own message says why", owner.other().name())
        }
        _ => return None,
    })
}

fn purpose(owner: Role) -> String {
    let role = owner.name();
    format!("is not for a {role}; issue it again with {role}Auth in its extendedKeyUsage")
}
