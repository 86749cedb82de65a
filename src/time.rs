//! Wall-clock instants and lengths of time, as users write them.

use std::fmt;
use std::num::NonZeroU64;
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::string_types::{Invalid, invalid, string_type};

pub const DAY: Duration = Duration::from_secs(86_400);

/// Milliseconds since 1970, never past the year 9999.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(
    /// One more than that, so that an `Option` of it takes no more room.
    NonZeroU64,
);

impl Timestamp {
    /// 9999-12-30, the last midnight that exists in every time zone.
    pub const MAX: Self = Self(NonZeroU64::MIN.saturating_add(253_402_128_000_000));

    pub fn now() -> Self {
        Self(NonZeroU64::MIN).plus(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
    }

    pub fn from_millis(millis: i64) -> Self {
        Self(NonZeroU64::MIN.saturating_add(millis.max(0) as u64)).min(Self::MAX)
    }

    pub fn millis(self) -> i64 {
        self.0.get() as i64 - 1
    }

    pub fn plus(self, length: Duration) -> Self {
        Self::from_millis(self.millis().saturating_add(millis(length)))
    }

    pub fn minus(self, length: Duration) -> Self {
        Self::from_millis(self.millis().saturating_sub(millis(length)))
    }

    /// In UTC, by a `strftime` pattern.
    pub fn format(self, pattern: &str) -> String {
        self.instant().strftime(pattern).to_string()
    }

    fn instant(self) -> jiff::Timestamp {
        jiff::Timestamp::from_millisecond(self.millis()).unwrap_or(jiff::Timestamp::MAX)
    }

    /// Zero when `earlier` is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.get().saturating_sub(earlier.0.get()))
    }
}

/// A day in UTC, counted from 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Day(pub i64);

impl Day {
    pub fn of(time: Timestamp) -> Self {
        Self(time.millis() / millis(DAY))
    }

    /// The first of the last `days` days, today included.
    pub fn first_of_last(days: u32) -> Self {
        Self(Self::of(Timestamp::now()).0 + 1 - i64::from(days))
    }

    /// Its number in its month, from 1, and how many days that has.
    pub fn place_in_month(self) -> (u32, u32) {
        let date = jiff::tz::Offset::UTC.to_datetime(self.start().instant()).date();
        (date.day().unsigned_abs().into(), date.days_in_month().unsigned_abs().into())
    }

    pub fn start(self) -> Timestamp {
        Timestamp::from_millis(self.0.saturating_mul(millis(DAY)))
    }
}

impl fmt::Display for Day {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.start().format("%F"))
    }
}

string_type!(serialize_only: Day, <String as utoipa::PartialSchema>::schema());

pub fn millis(length: Duration) -> i64 {
    i64::try_from(length.as_millis()).unwrap_or(i64::MAX)
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.instant())
    }
}

impl FromStr for Timestamp {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.trim().parse::<jiff::Timestamp>() {
            Ok(instant) => Ok(Self::from_millis(instant.as_millisecond())),
            // The usual way to say "never" lies a day past the last instant that jiff holds.
            Err(_) if text.trim().starts_with("9999-12-31T") => Ok(Self::MAX),
            Err(_) => Err(invalid!(
                "expected a date and time with its offset, such as 2030-09-12T00:00:00Z"
            )),
        }
    }
}

string_type!(Timestamp);

/// A length of time such as `500ms`, `10s` or `90d`, up to a hundred years.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Span(pub Duration);

impl Span {
    /// Rounded, for people: `3 days`.
    pub fn in_words(self) -> String {
        let minutes = self.0.as_secs_f64() / 60.0;
        let (count, unit) = match minutes.round() as u64 {
            0..60 => (minutes.max(1.0), "minute"),
            60..1410 => (minutes / 60.0, "hour"),
            _ => (minutes / 1440.0, "day"),
        };
        format!("{} {unit}{}", count.round(), if count.round() == 1.0 { "" } else { "s" })
    }
}

impl FromStr for Span {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        if text.ends_with('M') {
            return Err(invalid!("{text:?} could mean minutes or months: write m, or days"));
        }
        match humantime::parse_duration(&text.to_ascii_lowercase()) {
            Ok(length) if length <= DAY * 36_525 => Ok(Self(length)),
            Ok(_) => Err(invalid!("{text:?} is more than 100 years")),
            Err(_) => Err(invalid!("{text:?} is not a length of time such as 10s, 5m, 1h or 90d")),
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let total = self.0.as_millis();
        let (size, unit) = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s")]
            .into_iter()
            .find(|(size, _)| total >= *size && total.is_multiple_of(*size))
            .unwrap_or((1, "ms"));
        write!(f, "{}{unit}", total / size)
    }
}

string_type!(Span);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_of_time_prints_in_its_largest_whole_unit() {
        let read = |text: &str| text.parse::<Span>().map(|span| span.to_string());
        assert_eq!(read("1h 30m").unwrap(), "90m");
        assert!(read("3M").unwrap_err().0.contains("minutes or months"));
    }
}
