//! Limits as they are written, and how a budget stands against one.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use crate::string_types::{Invalid, invalid, string_type};
use crate::time::{DAY, Span};

/// `60/1m`: a burst of 60, then one a second.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Quota {
    pub count: u64,
    pub period: Duration,
}

impl Quota {
    /// The nanoseconds in which one request is earned back.
    pub fn interval(self) -> u64 {
        (self.period.as_nanos() as u64 / self.count).max(1)
    }

    /// The most debt, in nanoseconds, that a budget may be in.
    pub fn capacity(self) -> u64 {
        self.interval() * self.count
    }
}

impl FromStr for Quota {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let wrong = || invalid!("{text:?} is not a rate limit such as \"60/1m\" or \"off\"");
        let (count, period) = text.split_once('/').ok_or_else(wrong)?;
        let count: u64 = count.trim().parse().map_err(|_| wrong())?;
        let one = if period.trim().starts_with(char::is_alphabetic) { "1" } else { "" };
        let Span(period) = format!("{one}{}", period.trim()).parse().map_err(|_| wrong())?;
        if !(1..=1_000_000_000).contains(&count) {
            return Err(invalid!("{text:?}: the count must be from 1 to 1000000000"));
        }
        let period = Duration::from_millis(period.as_millis() as u64);
        if period.is_zero() || period > DAY * 366 {
            return Err(invalid!("{text:?}: the period must be from 1ms to 366d"));
        }
        Ok(Self { count, period })
    }
}

impl fmt::Display for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.count, Span(self.period))
    }
}

/// Quotas that must all hold, shortest period first. None at all is `off`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Limit(Arc<[Quota]>);

impl Limit {
    pub(super) const MAX_QUOTAS: usize = 8;

    pub fn quotas(&self) -> &[Quota] {
        &self.0
    }
}

impl From<Quota> for Limit {
    fn from(quota: Quota) -> Self {
        Self([quota].into())
    }
}

impl FromStr for Limit {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.trim().eq_ignore_ascii_case("off") {
            return Ok(Self::default());
        }
        let mut quotas = text.split(',').map(str::parse).collect::<Result<Vec<Quota>, _>>()?;
        if quotas.len() > Self::MAX_QUOTAS {
            return Err(invalid!("a rate limit holds at most {} quotas", Self::MAX_QUOTAS));
        }
        quotas.sort_by_key(|quota| (quota.period, quota.count));
        quotas.dedup_by_key(|quota| quota.period);
        Ok(Self(quotas.into()))
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quotas: Vec<String> = self.0.iter().map(Quota::to_string).collect();
        if quotas.is_empty() { f.write_str("off") } else { f.write_str(&quotas.join(",")) }
    }
}

impl<'de> Deserialize<'de> for Limit {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a rate limit such as \"60/1m\", or a list of them")]
        enum Written {
            One(String),
            List(Vec<String>),
        }
        match Written::deserialize(input)? {
            Written::One(text) => text.parse(),
            Written::List(list) => list.join(",").parse(),
        }
        .map_err(serde::de::Error::custom)
    }
}

string_type!(Limit, schema = <String as utoipa::PartialSchema>::schema());

/// How a budget stands after a request, told by its tightest quota.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RateLimitStatus {
    pub quota: Quota,
    pub remaining: u64,
    /// Seconds until the budget is full, rounded up.
    pub reset: u64,
    /// Set when the request was refused: the seconds to wait, rounded up and never 0.
    pub retry_after: Option<u64>,
}

impl RateLimitStatus {
    /// `debts` holds, for each quota, the nanoseconds until it is full.
    pub(super) fn of(limit: &Limit, debts: &[u64], admitted: bool) -> Option<Self> {
        let seconds = |nanos: u64| nanos.div_ceil(1_000_000_000);
        let each = limit.quotas().iter().zip(debts).map(|(&quota, &debt)| {
            let wait = (debt + quota.interval()).saturating_sub(quota.capacity());
            let standing = Self {
                quota,
                remaining: quota.capacity().saturating_sub(debt) / quota.interval(),
                reset: seconds(debt),
                retry_after: (!admitted).then(|| seconds(wait).max(1)),
            };
            (standing, wait)
        });
        each.min_by_key(|(standing, wait)| (standing.remaining, std::cmp::Reverse(*wait)))
            .map(|(standing, _)| standing)
    }
}
