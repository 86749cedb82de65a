//! What holds for an OAuth access token besides its subject, reach and scopes.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use url::Url;

use super::{Denial, host_name};
use crate::directory::RecordId;
use crate::string_types::{Invalid, invalid};
use crate::time::Timestamp;
use crate::token::Scopes;

#[derive(Debug, Clone)]
pub struct Delegation {
    /// Of its grant, so that budget, usage and MCP sessions outlast a refresh.
    pub id: RecordId,
    pub is_revoked: bool,
    pub client_id: String,
    pub client_name: String,
    /// A workload that named none works everywhere.
    pub resource: Option<ResourceUrl>,
}

/// The terms that a workload's trust entry had when its token was made.
#[derive(Debug, Clone)]
pub struct TrustStamp {
    pub terms: String,
    pub issued_at: Timestamp,
}

/// A trust entry, as far as its tokens are held against it at each use.
pub struct TrustTerms {
    /// Its issuer, claims and reach.
    pub terms: String,
    pub scopes: Scopes,
    pub life: Duration,
}

impl TrustTerms {
    /// A workload's token ends when its entry is narrowed.
    pub(super) fn cover(&self, stamp: &TrustStamp, scopes: &Scopes, now: Timestamp) -> bool {
        self.terms == stamp.terms
            && scopes.iter().all(|scope| self.scopes.contains(scope))
            && now < stamp.issued_at.plus(self.life)
    }
}

impl Delegation {
    pub fn check_resource(&self, authority: &str, path: &str) -> Result<(), Denial> {
        let covers = self.resource.as_ref().is_none_or(|resource| resource.covers(authority, path));
        covers.then_some(()).ok_or(Denial::BadCredential("it was made for another resource"))
    }
}

/// A resource indicator (RFC 8707): an origin, and a path with no final slash.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ResourceUrl {
    pub origin: String,
    pub host: String,
    pub path: String,
}

impl ResourceUrl {
    /// By host, and by whole segments.
    pub fn covers(&self, authority: &str, path: &str) -> bool {
        host_name(authority).is_some_and(|host| host == self.host)
            && path
                .strip_prefix(&self.path)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

impl FromStr for ResourceUrl {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let wrong = || {
            invalid!("a resource is an http or https URL of at most 1000 bytes, with no fragment")
        };
        let url = Url::parse(text).ok().filter(|url| {
            text.len() <= 1000
                && matches!(url.scheme(), "http" | "https")
                && url.fragment().is_none()
                && !url.authority().contains('@')
        });
        let url = url.ok_or_else(wrong)?;
        Ok(Self {
            origin: url.origin().ascii_serialization(),
            host: host_name(url.authority()).ok_or_else(wrong)?.into(),
            path: url.path().trim_end_matches('/').into(),
        })
    }
}

impl fmt::Display for ResourceUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.origin, self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_resource_covers_its_host_and_whole_segments() {
        let resource: ResourceUrl = "HTTPS://Gate.example:443/mcp/".parse().unwrap();
        assert_eq!(resource.to_string(), "https://gate.example/mcp");
        assert!(
            resource.covers("gate.example:8443", "/mcp")
                && resource.covers("gate.example", "/mcp/a")
        );
        assert!(
            !resource.covers("gate.example", "/mcp2") && !resource.covers("other.example", "/mcp")
        );
    }
}
