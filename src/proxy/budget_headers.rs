//! The headers that tell a client how its rate limit and its quota stand.

use crate::config::LimitHeaders;
use crate::limit::{QuotaStatus, RateLimitStatus};
use crate::transport::ExtraHeaders;

pub struct BudgetHeaders {
    pub style: LimitHeaders,
    pub rate_limit: Option<RateLimitStatus>,
    pub quota: Option<QuotaStatus>,
}

impl BudgetHeaders {
    pub fn may_include(name: &str) -> bool {
        ["x-ratelimit-", "x-quota-", "ratelimit"].iter().any(|start| name.starts_with(start))
    }

    #[inline]
    pub fn include(&self, name: &str) -> bool {
        match (name, self.style) {
            (
                "x-ratelimit-limit" | "x-ratelimit-remaining" | "x-ratelimit-reset",
                LimitHeaders::XRateLimit,
            ) => self.rate_limit.is_some(),
            ("x-quota-limit" | "x-quota-remaining" | "x-quota-reset", LimitHeaders::XRateLimit) => {
                self.quota.is_some()
            }
            ("ratelimit" | "ratelimit-policy", LimitHeaders::Ietf) => {
                self.rate_limit.is_some() || self.quota.is_some()
            }
            _ => false,
        }
    }

    #[inline]
    pub fn add_to(&self, extra: &mut ExtraHeaders) {
        match self.style {
            LimitHeaders::XRateLimit => self.add_each(extra),
            LimitHeaders::Ietf => self.add_policies(extra),
            LimitHeaders::Off => {}
        }
    }

    fn add_each(&self, extra: &mut ExtraHeaders) {
        let mut add = |name, number: u64| extra.add_number(name, number);
        if let Some(status) = self.rate_limit {
            add("X-RateLimit-Limit", status.rate.count);
            add("X-RateLimit-Remaining", status.remaining);
            add("X-RateLimit-Reset", status.reset);
        }
        if let Some(status) = self.quota {
            add("X-Quota-Limit", status.quota.limit);
            add("X-Quota-Remaining", status.remaining);
            status.reset.inspect(|reset| add("X-Quota-Reset", reset.after.into()));
        }
    }

    /// Both policies share a line, since a proxy that asks for a header by name gets only one.
    fn add_policies(&self, extra: &mut ExtraHeaders) {
        let rate_limit = self.rate_limit.map(
            |RateLimitStatus { rate, remaining, reset, retry_after, .. }| {
                // The draft has `t` agree with `Retry-After`.
                let (window, seconds) =
                    (rate.period.as_millis().div_ceil(1000), retry_after.unwrap_or(reset));
                (
                    format!("\"default\";q={};w={window}", rate.count),
                    format!("\"default\";r={remaining};t={seconds}"),
                )
            },
        );
        let quota = self.quota.map(|QuotaStatus { quota, remaining, reset, .. }| {
            let timed = reset.map(|it| (format!(";w={}", it.window), format!(";t={}", it.after)));
            let (window, seconds) = timed.unwrap_or_default();
            (
                format!("\"quota\";q={}{window}", quota.limit),
                format!("\"quota\";r={remaining}{seconds}"),
            )
        });
        let both = rate_limit
            .into_iter()
            .chain(quota)
            .reduce(|one, other| (one.0 + ", " + &other.0, one.1 + ", " + &other.1));
        if let Some((policies, standings)) = both {
            extra.add("RateLimit-Policy", policies);
            extra.add("RateLimit", standings);
        }
    }
}
