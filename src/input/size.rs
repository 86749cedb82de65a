//! A number of bytes, such as `64KiB`.

use std::fmt;
use std::str::FromStr;

use crate::string_types::{Invalid, invalid};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Size(pub usize);

const UNITS: [(&str, usize); 7] = [
    ("GiB", 1 << 30),
    ("MiB", 1 << 20),
    ("KiB", 1 << 10),
    ("B", 1),
    ("GB", 1_000_000_000),
    ("MB", 1_000_000),
    ("KB", 1000),
];

impl FromStr for Size {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let unit = text.trim().trim_start_matches(|letter: char| letter.is_ascii_digit());
        let count = text.trim().strip_suffix(unit).and_then(|count| count.parse::<usize>().ok());
        let unit = if unit.is_empty() { "B" } else { unit.trim() };
        let unit = UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit));
        let bytes = count.zip(unit).and_then(|(count, (_, bytes))| count.checked_mul(*bytes));
        bytes
            .map(Self)
            .ok_or_else(|| invalid!("{text:?} is not a size such as \"64KiB\" or \"1MiB\""))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unit = UNITS.into_iter().find(|(_, bytes)| self.0.is_multiple_of(*bytes));
        let (name, bytes) = unit.unwrap_or(("B", 1));
        write!(f, "{} {name}", self.0 / bytes)
    }
}

impl<'de> serde::Deserialize<'de> for Size {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let value = toml::Value::deserialize(input)?;
        value
            .as_str()
            .map_or_else(|| value.to_string().parse(), str::parse)
            .map_err(serde::de::Error::custom)
    }
}
