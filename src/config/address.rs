//! Addresses to dial: an upstream's `url`, and the gateway's own listeners.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

use super::issuer::web_url;
use crate::policy::PathPattern;
use crate::string_types::{Invalid, invalid};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Address {
    /// A name, or an IP address without brackets.
    pub host: String,
    pub port: u16,
    /// As a `Host` header would spell it.
    pub authority: String,
    pub tls: bool,
    /// A Unix socket, which is dialled in place of the host and port.
    pub socket_file: Option<PathBuf>,
}

#[derive(Clone)]
pub struct UpstreamUrl {
    pub address: Address,
    /// Empty, or a path with no final slash.
    pub base_path: String,
}

/// Where this machine reaches a listener, also one that is bound to every interface.
pub fn local_address(listener: SocketAddr) -> SocketAddr {
    match listener.ip().is_unspecified() {
        true => (Ipv4Addr::LOCALHOST, listener.port()).into(),
        false => listener,
    }
}

impl Address {
    /// Whether the two are one server, as far as their text shows.
    pub fn is_same_server(&self, other: &Self) -> bool {
        let is_loopback = |host: &str| matches!(host, "localhost" | "127.0.0.1" | "::1");
        let same_host =
            self.host == other.host || (is_loopback(&self.host) && is_loopback(&other.host));
        same_host && self.port == other.port && self.socket_file == other.socket_file
    }
}

impl FromStr for UpstreamUrl {
    type Err = Invalid;

    /// The URL is not repeated in a message: it might hold a password.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        let wrong = || {
            invalid!(
                "an upstream's url must look like http://127.0.0.1:3000, https://app.internal/api or unix:/run/app.sock"
            )
        };
        if let Some(file) = text.trim().strip_prefix("unix:") {
            let file = Some(file.strip_prefix("//").unwrap_or(file))
                .filter(|file| !file.is_empty())
                .ok_or_else(wrong)?;
            let (host, socket_file) = ("localhost".to_owned(), Some(file.into()));
            let address =
                Address { authority: host.clone(), host, port: 80, tls: false, socket_file };
            return Ok(Self { address, base_path: String::new() });
        }
        let url = web_url(text).ok_or_else(wrong)?;
        if url.query().is_some() || url.authority().contains('@') {
            return Err(invalid!(
                "an upstream's url holds no query, and credentials go in its headers table"
            ));
        }
        if url.path().contains("%7B")
            || !url.path().parse().is_ok_and(|path: PathPattern| path.is_literal())
        {
            return Err(invalid!(
                "the path in an upstream's url must be plain segments, such as /api/v2"
            ));
        }
        let address = Address {
            host: url.host_str().ok_or_else(wrong)?.trim_matches(['[', ']']).into(),
            port: url.port_or_known_default().ok_or_else(wrong)?,
            authority: url.authority().into(),
            tls: url.scheme() == "https",
            socket_file: None,
        };
        Ok(Self { address, base_path: url.path().trim_end_matches('/').into() })
    }
}

impl fmt::Display for UpstreamUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Address { authority, tls, socket_file, .. } = &self.address;
        match socket_file {
            Some(file) => write!(f, "unix:{}", file.display()),
            None => {
                write!(f, "{}://{authority}{}", if *tls { "https" } else { "http" }, self.base_path)
            }
        }
    }
}
