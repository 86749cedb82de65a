//! `[tokens]`: what tokens look like, where they may be sent, and what they may hold.

use http::HeaderName;
use serde::Deserialize;
use toml::Spanned;

use super::Source;
use super::upstream::mapped_header;
use crate::string_types::{Invalid, invalid};
use crate::token::{Prefix, ScopePattern};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    pub prefix: Prefix,
    headers: Vec<Spanned<String>>,
    pub non_delegable: Vec<ScopePattern>,
    pub allow_delegation: bool,
    max_per_owner: Option<Spanned<u32>>,
}

impl Table {
    pub(super) fn max_per_owner(&self, source: &Source) -> Result<Option<u32>, Invalid> {
        source.optional(self.max_per_owner.clone(), |max| match max {
            0 => Err(invalid!("max_per_owner must be at least 1; leave it out for no cap")),
            max => Ok(max),
        })
    }

    pub(super) fn headers(&self, source: &Source) -> Result<Vec<HeaderName>, Invalid> {
        self.headers
            .iter()
            .map(|name| source.at(name.clone(), |name| carrier_header(&name)))
            .collect()
    }
}

/// A header in which clients may send a credential.
pub(super) fn carrier_header(name: &str) -> Result<HeaderName, Invalid> {
    let header = mapped_header(name)
        .ok()
        .filter(|header| !matches!(header.as_str(), "authorization" | "sec-websocket-protocol"));
    header.ok_or_else(|| invalid!("{name:?} cannot be named to carry a credential; use a header of its own, such as \"X-API-Key\""))
}
