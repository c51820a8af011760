use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The longest time that a setting may hold. It keeps sums of instants from overflowing.
pub(crate) const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);

/// Why a server, a client or a job could not be set up. No message holds a secret.
///
/// An exchange fails with a [`rocksync_protocol::Error`] instead.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// A URL does not name a server.
    #[error("bad URL {url:?}: {problem}; write http://HOST:PORT or https://HOST:PORT")]
    Url {
        /// The URL, without any user name, password or query.
        url: String,
        /// What is wrong with it.
        problem: &'static str,
    },
    /// A token cannot be used.
    #[error("the token {origin} {problem}")]
    Token {
        /// Where it came from.
        origin: String,
        /// What is wrong with it, and the remedy.
        problem: &'static str,
    },
    /// A token, certificate, key or pause file cannot be used.
    #[error("cannot use {}: {problem}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
    /// The TLS settings do not fit together.
    #[error("cannot set up TLS: {0}")]
    Tls(String),
    /// The server would be open to the network.
    #[error(
        "refusing to listen on {0}, which is not loopback, without TLS and either a token or \
         client certificates; set those, or pass --insecure (ServiceConfig::insecure)"
    )]
    Exposed(SocketAddr),
    /// The token would cross the network in the clear.
    #[error(
        "refusing to send the token to {0} in the clear; use https://, or pass --insecure \
         (ClientConfig::insecure)"
    )]
    ClearToken(String),
    /// The address could not be listened on.
    #[error("cannot listen on {address}: {cause}; choose another address, or port 0 for any")]
    Listen {
        /// The address.
        address: SocketAddr,
        /// What the system said.
        #[source]
        cause: io::Error,
    },
    /// A setting is out of range, or contradicts another.
    #[error("{name} {problem}")]
    Setting {
        /// The setting's name.
        name: &'static str,
        /// What it must be.
        problem: String,
    },
    /// A background thread could not be started.
    #[error("cannot start a thread: {0}; check the process's limits")]
    Thread(#[source] io::Error),
}

impl SetupError {
    pub(crate) fn file(path: &Path, problem: impl ToString) -> Self {
        Self::File {
            path: path.into(),
            problem: problem.to_string(),
        }
    }

    pub(crate) fn check_time(name: &'static str, time: Duration) -> Result<(), Self> {
        if time.is_zero() || time > LONGEST {
            let problem = format!("must be above zero and at most a year, not {time:?}");
            return Err(Self::Setting { name, problem });
        }
        Ok(())
    }

    pub(crate) fn check_count(
        name: &'static str,
        count: usize,
        least: usize,
        most: usize,
    ) -> Result<(), Self> {
        if !(least..=most).contains(&count) {
            let problem = format!("must be from {least} to {most}, not {count}");
            return Err(Self::Setting { name, problem });
        }
        Ok(())
    }
}

/// The last of an error's causes, which is the one that says what happened.
pub(crate) fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(cause) = error.source() {
        error = cause;
    }
    error.to_string()
}
