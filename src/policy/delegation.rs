//! What holds for an OAuth access token besides its owner and its scopes.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use url::Url;

use super::{Denial, Rules, host_name};
use crate::directory::BoardId;
use crate::string_types::{Invalid, invalid};
use crate::time::Timestamp;
use crate::token::{Scopes, Token};

#[derive(Debug, Clone)]
pub struct Delegation {
    pub client_id: String,
    pub client_name: String,
    /// A workload that named none works everywhere.
    pub resource: Option<ResourceUrl>,
    /// The boards that the person chose.
    pub boards: Option<Vec<BoardId>>,
    /// Set for a workload.
    pub trust_terms: Option<String>,
}

/// A trust entry, as far as its tokens are held against it at each use.
pub struct TrustTerms {
    /// Its issuer, claims and reach.
    pub terms: String,
    pub scopes: Scopes,
    pub life: Duration,
}

impl Delegation {
    /// A workload's token ends when its entry is removed or narrowed.
    pub(super) fn check_trust(
        &self,
        rules: &Rules,
        token: &Token,
        now: Timestamp,
    ) -> Result<(), Denial> {
        let Some(terms) = &self.trust_terms else { return Ok(()) };
        let holds = |entry: &TrustTerms| {
            entry.terms == *terms
                && token.scopes.iter().all(|scope| entry.scopes.contains(scope))
                && now < token.created_at.plus(entry.life)
        };
        rules
            .trusts
            .get(&self.client_id)
            .is_some_and(holds)
            .then_some(())
            .ok_or(Denial::BadCredential("its trust entry was removed or changed"))
    }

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
