//! `[rate_limit]`.

use std::num::NonZeroU32;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::Source;
use super::quota::Concurrent;
use crate::limit::{Limit, Rate};
use crate::policy::Route;
use crate::string_types::{Invalid, words};
use crate::time::DAY;
use crate::token::Secret;

const DEFAULT: Rate = Rate { count: 600, period: Duration::from_secs(60) };

words! {
    /// Which headers tell a client how its budget stands.
    #[derive(Default)]
    LimitHeaders {
        #[default]
        XRateLimit = "x-ratelimit",
        Ietf = "ietf",
        Off = "off",
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    default: Option<Limit>,
    owner: Limit,
    anonymous: Limit,
    headers: LimitHeaders,
    concurrent: Concurrent,
    redis_url: Option<Spanned<Secret>>,
}

pub struct RateLimits {
    /// For a credential with no limit of its own.
    pub default: Limit,
    /// For an owner with no plan.
    pub owner: Limit,
    pub anonymous: Limit,
    /// For each credential, on this gateway.
    pub concurrent: Option<NonZeroU32>,
    pub headers: LimitHeaders,
    pub redis_url: Option<Secret>,
}

impl RateLimits {
    /// Of each limit that looks like a quota.
    pub(super) fn warnings(&self, routes: &[Route]) -> Vec<String> {
        let own = [
            ("rate_limit.default", &self.default),
            ("rate_limit.owner", &self.owner),
            ("rate_limit.anonymous", &self.anonymous),
        ];
        let of_routes = routes.iter().map(|route| (&*route.label, &route.limit));
        let warning = |(place, limit): (&str, &Limit)| {
            let rate = limit.rates().iter().find(|rate| rate.period > DAY)?;
            Some(format!(
                "the rate limit {rate} of {place} is not a quota: it refills all the time, and without Redis it is per gateway and starts full at each restart; see [quota]"
            ))
        };
        own.into_iter().chain(of_routes).filter_map(warning).collect()
    }
}

impl Table {
    pub(super) fn check(self, source: &Source) -> Result<RateLimits, Invalid> {
        let Self { default, owner, anonymous, concurrent, headers, redis_url } = self;
        #[cfg(feature = "redis")]
        if let Some(url) = &redis_url {
            let (_, ignored) = crate::limit::RedisUrl::parse(url.get_ref().expose())
                .map_err(|error| source.error(url, error))?;
            for part in ignored {
                source.warn(url, format!("{part} in redis_url has no effect; the form is redis://user:password@host:port/database, or rediss:// for TLS"));
            }
        }
        Ok(RateLimits {
            default: default.unwrap_or(DEFAULT.into()),
            owner,
            anonymous,
            concurrent: concurrent.0,
            headers,
            redis_url: redis_url.map(Spanned::into_inner),
        })
    }
}
