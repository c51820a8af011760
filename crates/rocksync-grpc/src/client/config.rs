use std::time::Duration;

use crate::{Authority, Identity, Token};

/// How a [`Client`](crate::Client) proves who it is, whom it trusts, and how long it waits.
///
/// The TLS settings apply to `https://` URLs only.
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientConfig {
    pub(super) token: Option<Token>,
    pub(super) authority: Option<Authority>,
    pub(super) identity: Option<Identity>,
    pub(super) server_name: Option<String>,
    pub(super) insecure: bool,
    pub(super) connect_timeout: Duration,
    pub(super) response_timeout: Duration,
}

impl Default for ClientConfig {
    fn default() -> Self {
        Self {
            token: None,
            authority: None,
            identity: None,
            server_name: None,
            insecure: false,
            connect_timeout: Duration::from_secs(5),
            response_timeout: Duration::from_secs(600),
        }
    }
}

impl ClientConfig {
    /// Sends this token with every call.
    pub fn token(mut self, token: Token) -> Self {
        self.token = Some(token);
        self
    }

    /// Trusts this authority to sign the server's certificate, instead of the system's.
    pub fn authority(mut self, authority: Authority) -> Self {
        self.authority = Some(authority);
        self
    }

    /// Shows this certificate to a server that asks for one.
    pub fn identity(mut self, identity: Identity) -> Self {
        self.identity = Some(identity);
        self
    }

    /// Expects this name in the server's certificate, instead of the URL's host.
    pub fn server_name(mut self, name: impl Into<String>) -> Self {
        self.server_name = Some(name.into());
        self
    }

    /// Allows sending the token to another machine without TLS. Certificates are still checked.
    pub fn insecure(mut self, insecure: bool) -> Self {
        self.insecure = insecure;
        self
    }

    /// How long the server has to accept the connection and the call. Default: five seconds.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = timeout;
        self
    }

    /// How long a live server may work on one request. Time in which the request or the response is
    /// moving does not count. Default: ten minutes. A server that sends nothing at all, not even
    /// an answer to a ping, is given up on after 40 seconds.
    pub fn response_timeout(mut self, timeout: Duration) -> Self {
        self.response_timeout = timeout;
        self
    }
}
