//! `[tokens]`: what tokens look like, where they may be sent, and what they may hold.

use std::time::Duration;

use http::HeaderName;
use serde::Deserialize;
use toml::Spanned;

use super::Source;
use super::upstream::mapped_header;
use crate::string_types::{Invalid, invalid};
use crate::time::{DAY, Span};
use crate::token::{Prefix, ScopePattern};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    pub prefix: Prefix,
    headers: Vec<Spanned<String>>,
    pub non_delegable: Vec<ScopePattern>,
    pub allow_delegation: bool,
    max_per_owner: Option<Spanned<u32>>,
    max_life: Option<Spanned<Span>>,
    max_idle: Option<Spanned<Span>>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct MaxIdle {
    pub length: Duration,
}

impl MaxIdle {
    /// How far a token's stored time of last use may trail. Past this, a request writes it at once,
    /// so that no use is lost with a gateway that is killed.
    pub fn slack(self) -> Duration {
        (self.length / 20).clamp(Duration::from_secs(1), DAY)
    }
}

impl Table {
    pub(super) fn max_per_owner(&self, source: &Source) -> Result<Option<u32>, Invalid> {
        source.optional(self.max_per_owner.clone(), |max| match max {
            0 => Err(invalid!("max_per_owner must be at least 1; leave it out for no cap")),
            max => Ok(max),
        })
    }

    pub(super) fn max_life(&self, source: &Source) -> Result<Option<Duration>, Invalid> {
        source.at_least(self.max_life.clone(), DAY * 7)
    }

    pub(super) fn max_idle(&self, source: &Source) -> Result<Option<MaxIdle>, Invalid> {
        Ok(source
            .at_least(self.max_idle.clone(), Duration::from_secs(1))?
            .map(|length| MaxIdle { length }))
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
