//! A key's expiry, in the ways that databases and spreadsheets write a date.

use jiff::civil::{Date, Time};
use jiff::tz::Offset;

use crate::string_types::{Invalid, invalid};
use crate::time::Timestamp;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

/// `None` is never. With no zone a time is in UTC, and with no time a day is its first moment.
pub(super) fn expiry(text: &str) -> Result<Option<Timestamp>, Invalid> {
    let text = text.to_ascii_lowercase();
    if matches!(text.as_str(), "never" | "infinity") {
        return Ok(None);
    }
    if let Some(time) = unix_time(&text) {
        return Ok(Some(time));
    }
    // The hour is the digits before the first colon.
    let before_hour =
        |(head, _): (&str, &str)| head.trim_end_matches(|c: char| c.is_ascii_digit()).len();
    let (day, clock) = text.split_at(text.split_once(':').map_or(text.len(), before_hour));
    let day = day.strip_suffix('t').filter(|_| !clock.is_empty()).unwrap_or(day);
    let (date, (time, offset)) = (date(day)?, time_and_offset(clock).ok_or_else(unreadable)?);
    // Only the last day of the year 9999 is out of range.
    let instant = offset.to_timestamp(date.to_datetime(time));
    Ok(Some(instant.map_or(Timestamp::MAX, |it| Timestamp::from_millis(it.as_millisecond()))))
}

fn unreadable() -> Invalid {
    invalid!(
        "expires is not a date that can be read in one way; write it as 2030-12-31, 2030-12-31T18:00:00Z or never"
    )
}

/// Seconds or milliseconds. A smaller number could be a spreadsheet's count of days, or a length.
fn unix_time(text: &str) -> Option<Timestamp> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let count: i64 = whole.parse().ok().filter(|_| fraction.bytes().all(|b| b.is_ascii_digit()))?;
    match count {
        1_000_000_000..10_000_000_000 => Some(Timestamp::from_millis(count * 1000)),
        1_000_000_000_000..10_000_000_000_000 => Some(Timestamp::from_millis(count)),
        _ => None,
    }
}

fn date(text: &str) -> Result<Date, Invalid> {
    let is_part =
        |part: &&str| !part.is_empty() && !WEEKDAYS.iter().any(|day| part.starts_with(day));
    let parts = Vec::from_iter(text.split(|c: char| !c.is_alphanumeric()).filter(is_part));
    let named = |part: &str| {
        (1..).zip(MONTHS).find(|(_, name)| part.len() >= 3 && name.starts_with(part)).map(|it| it.0)
    };
    let small = |part: &str| part.parse::<i8>().ok();
    let (year, month, day) = match parts[..] {
        [all] if all.len() == 8 && all.is_ascii() => {
            (&all[..4], small(&all[4..6]), small(&all[6..]))
        }
        [year, month, day] if year.len() == 4 && named(year).is_none() => {
            (year, small(month).or(named(month)), small(day))
        }
        [month, day, year] if named(month).is_some() => (year, named(month), small(day)),
        [day, month, year] if named(month).is_some() => (year, named(month), small(day)),
        [first, second, year] => match small(first).zip(small(second)).ok_or_else(unreadable)? {
            // Where dates are written with dots, the day comes first.
            (day, month @ ..=12) if day > 12 || day == month || text.contains('.') => {
                (year, Some(month), Some(day))
            }
            (month, day @ 13..) => (year, Some(month), Some(day)),
            _ => {
                return Err(invalid!(
                    "expires could have the day or the month first; write it as 2030-12-31"
                ));
            }
        },
        _ => return Err(unreadable()),
    };
    let year = year.parse().ok().filter(|year| *year >= 1970);
    let date = || Date::new(year?, month?, day?).ok();
    date().ok_or_else(unreadable)
}

fn time_and_offset(text: &str) -> Option<(Time, Offset)> {
    if text.is_empty() {
        return Some((Time::midnight(), Offset::UTC));
    }
    let end = text.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(text.len());
    let (clock, rest) = (text[..end].split(['.', ',']).next()?, text[end..].trim());
    let numbers: Vec<i8> = clock.split(':').map(|it| it.parse().ok()).collect::<Option<_>>()?;
    let (hour, minute, second) = match numbers[..] {
        [hour, minute] => (hour, minute, 0),
        [hour, minute, second] => (hour, minute, second),
        _ => return None,
    };
    let (hour, zone) = match rest.split_at_checked(2) {
        Some(("am", zone)) if hour <= 12 => (hour % 12, zone),
        Some(("pm", zone)) if hour <= 12 => (hour % 12 + 12, zone),
        _ => (hour, rest),
    };
    Some((Time::new(hour, minute, second, 0).ok()?, offset(zone.trim())?))
}

/// A zone's name is refused, since CST and IST each mean several.
fn offset(zone: &str) -> Option<Offset> {
    let zone = zone.trim_start_matches("utc").trim_start_matches("gmt").trim_end_matches(" utc");
    let (sign, digits) = match zone.split_at_checked(1) {
        None if zone.is_empty() => return Some(Offset::UTC),
        Some(("z", "")) => return Some(Offset::UTC),
        Some(("+", digits)) => (1, digits.replace(':', "")),
        Some(("-", digits)) => (-1, digits.replace(':', "")),
        _ => return None,
    };
    let number = i32::from(digits.parse::<u16>().ok()?);
    let minutes = if digits.len() <= 2 { number * 60 } else { number / 100 * 60 + number % 100 };
    Offset::from_seconds(sign * minutes * 60).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_spellings_agree() {
        let evening = "2030-12-31T18:00:00Z | 2030-12-31 18:00:00.123456 | 2030-12-31 19:00:00+01 \
            | 2030-12-31 23:30:00 +0530 | 2030-12-31T13:00:00-05:00 | 2030-12-31 18:00:00 UTC \
            | 12/31/2030 6:00 PM | 31/12/2030 18:00 | 31.12.2030 18:00 | Dec 31, 2030, 6:00:00 pm \
            | Tue, 31 Dec 2030 18:00:00 GMT | 1924970400 | 1924970400000 | 1924970400.5";
        let days = "2030-06-01 | 2030/6/1 | 20300601 | 01.06.2030 | 1-Jun-2030 | June 1, 2030";
        for (all, meant) in [(evening, "2030-12-31T18:00:00Z"), (days, "2030-06-01T00:00:00Z")] {
            for text in all.split(" | ") {
                assert_eq!(expiry(text), Ok(meant.parse().ok()), "{text}");
            }
        }
        assert_eq!(expiry("9999-12-31 23:59:59"), Ok(Some(Timestamp::MAX)));
        assert_eq!(expiry("Never"), Ok(None));
    }

    #[test]
    fn a_doubtful_date_is_refused() {
        let all = "01/02/2030 | 1-2-2030 | 12/31/30 | 47848 | 0 | -1 | 0000-00-00 00:00:00 \
            | 2030-02-30 | 2030-12-31 18:00 CST | 2030-12-31 25:00 | 90d | ######";
        all.split(" | ").for_each(|text| assert!(expiry(text).is_err(), "{text}"));
    }
}
