//! `[store]`: where the records are, and how long a cache of them is trusted.

use std::num::{NonZeroU16, NonZeroU32};
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::{Source, environment};
use crate::store::Location;
use crate::string_types::{Invalid, invalid};
use crate::time::Span;
use crate::token::Secret;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    url: Option<Spanned<Secret>>,
    lease: Option<Spanned<Span>>,
    serve_stale: Option<Spanned<String>>,
    poll_interval: Option<Spanned<Span>>,
    max_connections: Option<NonZeroU16>,
    cache_size: Option<NonZeroU32>,
    cache_max_age: Option<Spanned<Span>>,
}

#[derive(Clone, PartialEq)]
pub struct StoreSettings {
    pub location: Location,
    pub lease: Duration,
    /// Zero when off.
    pub serve_stale: Duration,
    pub poll_interval: Duration,
    pub max_connections: usize,
    pub cache_size: u64,
    pub cache_max_age: Duration,
    /// Of the parts of the URL that have no effect.
    pub warnings: Vec<String>,
}

impl Table {
    pub(super) fn check(self, source: &Source) -> Result<StoreSettings, Invalid> {
        let locate = |url: &str| Location::parse(url, &source.folder);
        let (location, warnings) =
            match (environment::variable("TOLLGATE_DATABASE_URL")?, self.url) {
                (Some(url), _) => locate(url.expose())
                    .map_err(|error| invalid!("TOLLGATE_DATABASE_URL: {error}"))?,
                (None, Some(url)) => source.at(url, |url| locate(url.expose()))?,
                (None, None) => locate("sqlite://tollgate.db")?,
            };
        let lease = source.optional(self.lease, |Span(lease)| match lease.as_millis() {
            200..=3_600_000 => Ok(lease),
            _ => Err(invalid!("store.lease must be from 200ms to 1h")),
        })?;
        let serve_stale = source.optional(self.serve_stale, |text| {
            match text.trim().eq_ignore_ascii_case("off") {
                true => Ok(Duration::ZERO),
                false => text.parse().map(|Span(length)| length),
            }
        })?;
        let poll_interval = source.at_least(self.poll_interval, Duration::from_millis(10))?;
        let cache_max_age = source.at_least(self.cache_max_age, Duration::from_secs(1))?;
        Ok(StoreSettings {
            location,
            warnings,
            cache_max_age: cache_max_age.unwrap_or(Duration::from_secs(1800)),
            lease: lease.unwrap_or(Duration::from_secs(10)),
            serve_stale: serve_stale.unwrap_or_default(),
            poll_interval: poll_interval.unwrap_or(Duration::from_secs(1)),
            max_connections: self.max_connections.map_or(8, |max| max.get().into()),
            cache_size: self.cache_size.map_or(200_000, |max| max.get().into()),
        })
    }
}

impl StoreSettings {
    /// It connects only when first asked something.
    pub fn open(&self) -> crate::store::Store {
        crate::store::Store::new(self.location.clone(), self.max_connections)
    }
}
