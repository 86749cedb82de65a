//! `[rate_limit]`.

use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::Source;
use crate::limit::{Limit, Quota};
use crate::string_types::{Invalid, words};
use crate::token::Secret;

const DEFAULT: Quota = Quota { count: 600, period: Duration::from_secs(60) };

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
    redis_url: Option<Spanned<Secret>>,
}

pub struct RateLimits {
    /// For a credential with no limit of its own.
    pub default: Limit,
    /// For an owner with no plan.
    pub owner: Limit,
    pub anonymous: Limit,
    pub headers: LimitHeaders,
    pub redis_url: Option<Secret>,
}

impl Table {
    pub(super) fn check(self, source: &Source) -> Result<RateLimits, Invalid> {
        let Self { default, owner, anonymous, headers, redis_url } = self;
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
            headers,
            redis_url: redis_url.map(Spanned::into_inner),
        })
    }
}
