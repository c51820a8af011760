use std::path::{Path, PathBuf};

use jiff::Timestamp;
use x509_parser::certificate::X509Certificate;

/// A certificate is warned of for this many seconds before it expires.
const NOTICE: i64 = 14 * 24 * 3600;

/// When a certificate is valid, in seconds since the Unix epoch.
#[derive(Clone, Debug)]
pub(crate) struct Expiry {
    path: PathBuf,
    not_before: i64,
    pub(crate) not_after: i64,
}

impl Expiry {
    pub(super) fn of(path: &Path, certificate: &X509Certificate<'_>) -> Self {
        let validity = certificate.validity();
        Self {
            path: path.into(),
            not_before: validity.not_before.timestamp(),
            not_after: validity.not_after.timestamp(),
        }
    }

    pub(crate) fn warning(&self) -> Option<String> {
        let now = Timestamp::now().as_second();
        let trouble = if now > self.not_after {
            format!("expired on {}; renew it", date(self.not_after))
        } else if now < self.not_before {
            let start = date(self.not_before);
            format!("is not valid until {start}; check the clock")
        } else if now + NOTICE > self.not_after {
            format!("expires on {}; renew it", date(self.not_after))
        } else {
            return None;
        };
        let path = self.path.display();
        Some(format!("the certificate in {path} {trouble}"))
    }
}

pub(crate) fn date(seconds: impl TryInto<i64>) -> Timestamp {
    let seconds = seconds.try_into().unwrap_or(i64::MAX);
    Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX)
}
