//! A web origin, as `server.public_url` and `[cors]` name one.

use std::fmt;
use std::str::FromStr;

use url::Host;

use super::issuer::web_url;
use crate::string_types::{Invalid, invalid, string_type};

/// A scheme, host and port, spelled as a browser's `Origin` header does.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin {
    text: String,
    loopback: bool,
}

impl Origin {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn is_https(&self) -> bool {
        self.text.starts_with("https:")
    }

    /// Whether browsers take `Secure` cookies from it.
    pub fn is_trustworthy(&self) -> bool {
        self.is_https() || self.loopback
    }
}

impl FromStr for Origin {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let url = web_url(text).filter(|url| {
            url.path() == "/" && url.query().is_none() && !url.authority().contains(['@', '*'])
        });
        let url = url.ok_or_else(|| {
            invalid!("expected an origin such as \"https://app.example.com\", with no path")
        })?;
        let loopback = match url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            Some(Host::Domain(name)) => name.rsplit('.').next() == Some("localhost"),
            None => false,
        };
        Ok(Self { text: url.origin().ascii_serialization(), loopback })
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

string_type!(Origin);
