//! `[store]`: where the records are, and how long a cache of them is trusted.

use std::num::{NonZeroU16, NonZeroU32};
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::{Source, environment};
use crate::room::LIMITS;
use crate::store::Location;
use crate::string_types::{Invalid, invalid};
use crate::time::Span;
use crate::token::Secret;

/// A longer lease gets a warning.
const LONG_LEASE: Duration = Duration::from_secs(60);

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    url: Option<Spanned<Secret>>,
    app: Option<Spanned<String>>,
    keep_events: Option<Spanned<String>>,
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
    /// Where `location` was read from.
    url_file: Option<PathBuf>,
    pub app: Option<String>,
    /// `None` keeps them for ever.
    pub keep_events: Option<Duration>,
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
        let app = source.optional(self.app, |name| app_name(&name))?;
        let keep_events = source.optional(self.keep_events, |text| retention(&text))?.flatten();
        if let Some(lease) = self.lease.as_ref().filter(|lease| lease.get_ref().0 > LONG_LEASE) {
            let length = lease.get_ref();
            source.warn(lease, format!("store.lease is {length}: on Postgres, a gateway that is killed or cut off makes revocations and other changes wait almost that long, and one that is cut off admits revoked tokens meanwhile"));
        }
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
            url_file: environment::file_of("TOLLGATE_DATABASE_URL"),
            app,
            keep_events,
            warnings,
            cache_max_age: cache_max_age.unwrap_or(Duration::from_secs(1800)),
            lease: lease.unwrap_or(Duration::from_secs(10)),
            serve_stale: serve_stale.unwrap_or_default(),
            poll_interval: poll_interval.unwrap_or(Duration::from_secs(1)),
            max_connections: self.max_connections.map_or(8, |max| max.get().into()),
            cache_size: self.cache_size.map_or(LIMITS.scaled(200_000), |max| max.get().into()),
        })
    }
}

fn app_name(text: &str) -> Result<String, Invalid> {
    let name = text.trim();
    match (1..=100).contains(&name.chars().count()) && !name.contains(char::is_control) {
        true => Ok(name.into()),
        false => Err(invalid!("store.app must be a name of 1 to 100 characters, on one line")),
    }
}

fn retention(text: &str) -> Result<Option<Duration>, Invalid> {
    if text.trim().eq_ignore_ascii_case("off") {
        return Ok(None);
    }
    match text.parse()? {
        Span(length) if length >= Duration::from_secs(3600) => Ok(Some(length)),
        _ => Err(invalid!("store.keep_events must be at least 1h, or off")),
    }
}

impl StoreSettings {
    /// A new login in the URL's file needs no restart: the store reads it when it needs it.
    pub fn keep_login(&mut self, old: &Self) {
        if self.url_file.is_some() && self.location.to_string() == old.location.to_string() {
            self.location = old.location.clone();
        }
    }

    /// It connects only when first asked something.
    pub fn open(&self) -> crate::store::Store {
        crate::store::Store::new(self.location.clone(), self.url_file.clone(), self.max_connections)
    }
}
