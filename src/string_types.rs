//! Types that files, flags, JSON and SQL all spell as one string.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};

use crate::scan::{all_bytes, is_digit, is_letter};

/// What a value escapes to be safe in any part of a URL: all but RFC 3986's unreserved characters.
pub const URL_RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Text that does not spell the wanted type. The message says what would.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);

macro_rules! invalid {
    ($($message:tt)*) => { $crate::string_types::Invalid($crate::string_types::printable(format!($($message)*))) };
}

/// Derives serde and an OpenAPI schema from a type's `FromStr` and `Display`.
macro_rules! string_type {
    ($name:ty) => {
        $crate::string_types::string_type!($name, <String as utoipa::PartialSchema>::schema());
    };
    ($name:ty, $schema:expr) => {
        $crate::string_types::string_type!(serialize_only: $name, $schema);

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
    // For a type that reads more than strings, and so brings its own `Deserialize`.
    (serialize_only: $name:ty, $schema:expr) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
                output.collect_str(self)
            }
        }

        impl utoipa::PartialSchema for $name {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                $schema
            }
        }

        impl utoipa::ToSchema for $name {}
    };
}

/// An enum of fixed words, read whatever their case and the spaces around them.
macro_rules! words {
    ($(#[$meta:meta])* $name:ident { $($(#[$each:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub enum $name { $($(#[$each])* $variant,)+ }

        impl $name {
            #[allow(dead_code, reason = "not every enum is gone through")]
            pub const ALL: &'static [Self] = &[$(Self::$variant),+];
            pub const WORDS: &'static [&'static str] = &[$($word),+];

            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word,)+ }
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::string_types::Invalid;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $(if text.trim().eq_ignore_ascii_case($word) { return Ok(Self::$variant); })+
                Err($crate::string_types::invalid!("{text:?} is not one of {}", Self::WORDS.join(", ")))
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.as_str())
            }
        }

        $crate::string_types::string_type!($name, utoipa::openapi::ObjectBuilder::new()
            .schema_type(utoipa::openapi::Type::String)
            .enum_values(Some([$($word),+]))
            .into());
    };
}

pub(crate) use {invalid, string_type, words};

/// A stored word, which a later release may have written.
#[derive(Debug, Clone, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(untagged)]
pub enum Word<T> {
    Known(T),
    Unknown(String),
}

impl<T> From<T> for Word<T> {
    fn from(word: T) -> Self {
        Self::Known(word)
    }
}

impl<T: std::str::FromStr> std::str::FromStr for Word<T> {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(text.parse().map_or_else(|_| Self::Unknown(text.into()), Self::Known))
    }
}

impl<T: std::fmt::Display> std::fmt::Display for Word<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Known(word) => word.fmt(f),
            Self::Unknown(text) => f.write_str(text),
        }
    }
}

/// Checks free text that will be stored: Postgres cannot hold a NUL.
pub fn check_text(what: &str, text: &str, max: usize) -> Result<(), Invalid> {
    if text.contains('\0') {
        return Err(invalid!("{what} must not hold a NUL character"));
    }
    if text.chars().nth(max).is_some() {
        return Err(invalid!("{what} must be at most {max} characters"));
    }
    Ok(())
}

/// ` (did you mean "x"?)` when one of `known` is close to `typed`, else nothing.
pub fn suggestion<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let typed: String = typed.chars().take(100).flat_map(char::to_lowercase).collect();
    let likeness =
        |word: &str| strsim::normalized_damerau_levenshtein(&typed, &word.to_lowercase());
    let close = known.into_iter().map(|word| (likeness(word), word)).filter(|it| it.0 >= 0.6);
    let best = close.max_by(|a, b| a.0.total_cmp(&b.0));
    best.map(|(_, word)| format!(" (did you mean {word:?}?)")).unwrap_or_default()
}

/// An address or a domain, with the domain in lower case. The part before `@` may have a case.
pub fn fold_domain(text: &str) -> String {
    let (local, domain) = text.split_at(text.rfind('@').unwrap_or(0));
    format!("{local}{}", domain.to_ascii_lowercase())
}

/// Anyone's text must neither steer the terminal nor reorder its line.
pub fn printable(text: String) -> String {
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(steers) {
        return text;
    }
    text.chars()
        .map(|c| if steers(c) { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

/// Whether `text` fits a pattern in which `*` stands for any text.
pub fn glob_matches(pattern: &str, text: &str) -> bool {
    let Some((head, middle)) = pattern.split_once('*') else { return pattern == text };
    let (middle, tail) = middle.rsplit_once('*').unwrap_or(("", middle));
    let between = text.strip_prefix(head).and_then(|rest| rest.strip_suffix(tail));
    middle.split('*').fold(between, |rest, part| Some(rest?.split_once(part)?.1)).is_some()
}

/// A lower-case header name as CGI-style servers see it: there `x_user` and `x.user` are `x-user`.
#[inline]
pub fn canonical(name: &str) -> std::borrow::Cow<'_, str> {
    match all_bytes(name, |byte| is_letter(byte) | is_digit(byte) | (byte == b'-')) {
        true => name.into(),
        false => name.replace(|c: char| !c.is_ascii_alphanumeric(), "-").into(),
    }
}
