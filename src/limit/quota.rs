//! Quotas as they are configured, and the calendar that they go by.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use super::BudgetKind;
use crate::input::{Noun, OneOrMany};
use crate::string_types::{Invalid, invalid, string_type, words};
use crate::time::{DAY, Day, Timestamp, millis};

const HOUR: Duration = Duration::from_secs(3600);

words! {
    /// By the UTC calendar. A week starts on Monday.
    Period {
        Hour = "hour",
        Day = "day",
        Week = "week",
        Month = "month",
        Total = "total",
    }
}

/// One period on the calendar.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Window {
    pub start: Timestamp,
    /// A total has none.
    pub end: Option<Timestamp>,
}

impl Period {
    pub fn in_words(self) -> &'static str {
        match self {
            Self::Hour => "this hour",
            Self::Day => "today",
            Self::Week => "this week",
            Self::Month => "this month",
            Self::Total => "in all",
        }
    }

    pub fn around(self, time: Timestamp) -> Window {
        let today = Day::of(time);
        let (start, length) = match self {
            Self::Hour => {
                (Timestamp::from_millis(time.millis() / millis(HOUR) * millis(HOUR)), HOUR)
            }
            Self::Day => (today.start(), DAY),
            // The first day of 1970 was a Thursday.
            Self::Week => (Day(today.0 - (today.0 + 3) % 7).start(), DAY * 7),
            Self::Month => {
                let (day, days) = today.place_in_month();
                (Day(today.0 - i64::from(day - 1)).start(), DAY * days)
            }
            Self::Total => return Window { start: Timestamp::from_millis(0), end: None },
        };
        Window { start, end: Some(start.plus(length)) }
    }
}

impl Window {
    pub fn contains(self, time: Timestamp) -> bool {
        self.start <= time && self.end.is_none_or(|end| time < end)
    }

    pub fn length(self) -> Option<Duration> {
        self.end.map(|end| end.since(self.start))
    }
}

/// So many units in each period, such as `10000/month`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Quota {
    pub limit: u64,
    pub period: Period,
}

impl Quota {
    /// JSON's numbers are exact up to here.
    pub const MAX_UNITS: u64 = 1_000_000_000_000_000;
}

impl FromStr for Quota {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let malformed = || invalid!("{text:?} is not a quota such as \"10000/month\" or \"off\"");
        let (limit, period) = text.split_once('/').ok_or_else(malformed)?;
        let limit = limit.trim().parse().ok().filter(|limit| *limit <= Self::MAX_UNITS);
        let limit = limit.ok_or_else(|| {
            invalid!(
                "the quota {text:?} must start with a whole number from 0 to {}",
                Self::MAX_UNITS
            )
        })?;
        let period = period
            .parse()
            .map_err(|error| invalid!("the quota {text:?} has no known period: {error}"))?;
        Ok(Self { limit, period })
    }
}

impl fmt::Display for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.limit, self.period)
    }
}

/// Quotas that must all hold, shortest period first. With none, it is `off`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Quotas(
    /// A thin pointer, since every cached caller has room for two.
    Arc<Vec<Quota>>,
);

impl Quotas {
    /// Admits nothing that has a cost.
    pub fn closed() -> Self {
        Self(vec![Quota { limit: 0, period: Period::Total }].into())
    }

    pub fn list(&self) -> &[Quota] {
        &self.0
    }

    pub fn is_off(&self) -> bool {
        self.0.is_empty()
    }
}

impl FromStr for Quotas {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.trim().eq_ignore_ascii_case("off") {
            return Ok(Self::default());
        }
        let quotas = text.split(',').map(|quota| match quota.trim() {
            // Else the message for `10,000/month` would be about "10".
            digits if text.contains('/') && digits.parse::<u64>().is_ok() => Err(invalid!(
                "the quota {text:?} has a number with no period; write 10000, not 10,000"
            )),
            quota => quota.parse(),
        });
        let mut quotas = quotas.collect::<Result<Vec<Quota>, _>>()?;
        quotas.sort_by_key(|quota| (quota.period, quota.limit));
        quotas.dedup_by_key(|quota| quota.period);
        Ok(Self(quotas.into()))
    }
}

impl fmt::Display for Quotas {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quotas = Vec::from_iter(self.0.iter().map(Quota::to_string));
        if quotas.is_empty() { f.write_str("off") } else { f.write_str(&quotas.join(",")) }
    }
}

impl<'de> Deserialize<'de> for Quotas {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(transparent)]
        struct Text(String);
        impl Noun for Text {
            const NOUN: &str = "a quota such as \"10000/month\"";
        }
        let OneOrMany::<Text>(texts) = OneOrMany::deserialize(input)?;
        Vec::from_iter(texts.into_iter().map(|Text(text)| text))
            .join(",")
            .parse()
            .map_err(serde::de::Error::custom)
    }
}

string_type!(serialize_only: Quotas, <String as utoipa::PartialSchema>::schema());

/// How one quota stands after a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct QuotaStatus {
    /// The credential's own, or its owner's.
    pub of: BudgetKind,
    pub quota: Quota,
    /// What other gateways hold counts as spent.
    pub remaining: u64,
    pub reset: Option<Reset>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reset {
    /// Seconds from now, rounded up and never 0.
    pub after: u32,
    /// The seconds in the whole period.
    pub window: u32,
}

impl Reset {
    pub fn new(window: Window, now: Timestamp) -> Option<Self> {
        let seconds = |length: Duration| length.as_millis().div_ceil(1000).max(1) as u32;
        Some(Self { after: seconds(window.end?.since(now)), window: seconds(window.length()?) })
    }
}

impl QuotaStatus {
    /// Orders by how long it is until the quota resets.
    pub fn wait(&self) -> u32 {
        self.reset.map_or(u32::MAX, |reset| reset.after)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotas_are_sorted_and_the_tighter_of_one_period_wins() {
        let read = |text: &str| text.parse::<Quotas>().map(|quotas| quotas.to_string());
        assert_eq!(read("9/Month, 0 / total,7/day, 5/day").unwrap(), "5/day,9/month,0/total");
        assert_eq!(read(" OFF ").unwrap(), "off");
        for (text, message) in [
            ("10000", "not a quota"),
            ("", "not a quota"),
            ("10,000/month", "write 10000"),
            ("-1/day", "whole number"),
            ("1e3/day", "whole number"),
            ("1000000000000001/day", "whole number"),
            ("5/30d", "hour, day, week, month, total"),
            ("5/day,off", "not a quota"),
        ] {
            assert!(read(text).unwrap_err().0.contains(message), "{text}");
        }
    }

    #[test]
    fn periods_follow_the_utc_calendar() {
        for (period, time, start, end) in [
            (Period::Hour, "2028-02-29T23:59:59.999Z", "2028-02-29T23", "2028-03-01T00"),
            (Period::Day, "2028-02-29T00:00:00Z", "2028-02-29T00", "2028-03-01T00"),
            (Period::Week, "2027-01-03T23:59:59Z", "2026-12-28T00", "2027-01-04T00"),
            (Period::Week, "2027-01-04T00:00:00Z", "2027-01-04T00", "2027-01-11T00"),
            (Period::Month, "2028-02-29T12:00:00Z", "2028-02-01T00", "2028-03-01T00"),
            (Period::Month, "2027-01-01T00:30:00+01:00", "2026-12-01T00", "2027-01-01T00"),
        ] {
            let window = period.around(time.parse().unwrap());
            let hour = |time: Timestamp| time.format("%FT%H");
            assert_eq!((&*hour(window.start), &*hour(window.end.unwrap())), (start, end), "{time}");
            assert!(window.contains(window.start) && !window.contains(window.end.unwrap()));
        }
        assert!(Period::Total.around(Timestamp::now()).contains(Timestamp::MAX));
    }
}
