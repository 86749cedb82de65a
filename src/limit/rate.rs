//! Rate limits as they are configured.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use crate::string_types::{Invalid, invalid, string_type};
use crate::time::{DAY, Span};

/// The rate `60/1m` allows a burst of 60 requests, then one a second.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rate {
    pub count: u64,
    pub period: Duration,
}

impl Rate {
    /// Returns the nanoseconds in which one request is earned back.
    pub fn interval(self) -> u64 {
        (self.period.as_nanos() as u64 / self.count).max(1)
    }

    /// Returns the nanoseconds in which an empty budget refills.
    pub fn capacity(self) -> u64 {
        self.interval() * self.count
    }
}

impl FromStr for Rate {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let malformed = || invalid!("{text:?} is not a rate limit such as \"60/1m\" or \"off\"");
        let (count, period) = text.split_once('/').ok_or_else(malformed)?;
        let count: u64 = count.trim().parse().map_err(|_| malformed())?;
        let implied_one = if period.trim().starts_with(char::is_alphabetic) { "1" } else { "" };
        let Span(period) =
            format!("{implied_one}{}", period.trim()).parse().map_err(|_| malformed())?;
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

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.count, Span(self.period))
    }
}

/// Rates that must all hold, shortest period first. A limit with no rates is `off`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Limit(Arc<[Rate]>);

impl Limit {
    pub(super) const MAX_RATES: usize = 8;

    pub fn rates(&self) -> &[Rate] {
        &self.0
    }

    pub fn is_off(&self) -> bool {
        self.0.is_empty()
    }
}

impl From<Rate> for Limit {
    fn from(rate: Rate) -> Self {
        Self([rate].into())
    }
}

impl FromStr for Limit {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.trim().eq_ignore_ascii_case("off") {
            return Ok(Self::default());
        }
        let mut rates = text.split(',').map(str::parse).collect::<Result<Vec<Rate>, _>>()?;
        if rates.len() > Self::MAX_RATES {
            return Err(invalid!("a rate limit holds at most {} rates", Self::MAX_RATES));
        }
        rates.sort_by_key(|rate| (rate.period, rate.count));
        rates.dedup_by_key(|rate| rate.period);
        Ok(Self(rates.into()))
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rates: Vec<String> = self.0.iter().map(Rate::to_string).collect();
        if rates.is_empty() { f.write_str("off") } else { f.write_str(&rates.join(",")) }
    }
}

impl<'de> Deserialize<'de> for Limit {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a rate limit such as \"60/1m\", or a list of them")]
        enum OneOrMany {
            One(String),
            List(Vec<String>),
        }
        match OneOrMany::deserialize(input)? {
            OneOrMany::One(text) => text.parse(),
            OneOrMany::List(list) => list.join(",").parse(),
        }
        .map_err(serde::de::Error::custom)
    }
}

string_type!(serialize_only: Limit, <String as utoipa::PartialSchema>::schema());

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_sorted_and_the_tighter_of_one_period_wins() {
        let read = |text: &str| text.parse::<Limit>().map(|limit| limit.to_string());
        assert_eq!(read("1000/day, 20/1s, 10/s").unwrap(), "10/1s,1000/1d");
        assert_eq!(read(" OFF ").unwrap(), "off");
        assert!(read("0/1s").is_err() && read("60").is_err());
    }
}
