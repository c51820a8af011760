use std::net::IpAddr;

use hyper::Uri;

use crate::SetupError;

/// A server's URL: a scheme, a host and perhaps a port, and nothing that could be a secret.
#[derive(Debug)]
pub(super) struct Url {
    pub(super) uri: Uri,
    pub(super) text: String,
    /// Without the brackets of an IPv6 address.
    pub(super) host: String,
    pub(super) encrypted: bool,
    pub(super) loopback: bool,
}

impl Url {
    pub(super) fn parse(url: &str) -> Result<Self, SetupError> {
        let bad = |problem| SetupError::Url {
            url: without_secrets(url),
            problem,
        };
        let (scheme, rest) = url
            .split_once("://")
            .ok_or_else(|| bad("it has no scheme"))?;
        let scheme = scheme.to_ascii_lowercase();
        let authority = rest.strip_suffix('/').unwrap_or(rest);
        if scheme != "http" && scheme != "https" {
            return Err(bad("its scheme is neither http nor https"));
        } else if authority.contains('@') {
            return Err(bad(
                "a credential belongs in a file or the environment, not in it",
            ));
        } else if authority.contains(['/', '?', '#']) {
            return Err(bad("it has a path or a query"));
        }
        let text = format!("{scheme}://{authority}");
        let uri: Uri = text.parse().map_err(|_| bad("its host is not valid"))?;
        let host = uri.host().filter(|host| !host.is_empty());
        let host = host.ok_or_else(|| bad("it has no host"))?;
        // `Uri` takes a port that it cannot read for no port.
        if authority != host && uri.port_u16().unwrap_or(0) == 0 {
            return Err(bad("its port is not a number from 1 to 65535"));
        }
        let host = host.trim_matches(['[', ']']).to_owned();
        let address = host.parse::<IpAddr>();
        Ok(Self {
            encrypted: scheme == "https",
            loopback: host.eq_ignore_ascii_case("localhost")
                || address.is_ok_and(|address| address.to_canonical().is_loopback()),
            uri,
            text,
            host,
        })
    }

    pub(super) fn port(&self) -> u16 {
        let usual = if self.encrypted { 443 } else { 80 };
        self.uri.port_u16().unwrap_or(usual)
    }
}

fn without_secrets(url: &str) -> String {
    let shown = match url.rsplit_once('@') {
        Some((_, host)) => format!("...@{host}"),
        None => url.into(),
    };
    match shown.split_once('?') {
        Some((before, _)) => format!("{before}?..."),
        None => shown,
    }
}
