//! The app's own ids, compared exactly.

use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

use crate::string_types::{Invalid, check_text, invalid, string_type};

macro_rules! id {
    ($(#[$meta:meta])* $name:ident, $what:literal) => {
        $(#[$meta])*
        #[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(Arc<str>);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl From<$name> for Arc<str> {
            fn from(id: $name) -> Self {
                id.0
            }
        }

        impl std::str::FromStr for $name {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                check($what, text).map(|()| Self(text.into()))
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                input.deserialize_any(TextOrInteger)?.parse().map_err(serde::de::Error::custom)
            }
        }

        string_type!(serialize_only: $name, <String as utoipa::PartialSchema>::schema());
    };
}

id!(UserId, "a user id");
id!(BoardId, "a board id");
id!(OrganizationId, "an organization id");
id!(
    /// The name of a role in the configuration.
    Role,
    "a role"
);
id!(
    /// Names a record that Tollgate made. Later ones sort higher, which is what lists page by.
    RecordId,
    "an id"
);

impl Default for Role {
    fn default() -> Self {
        Self("member".into())
    }
}

impl RecordId {
    pub fn generate() -> Self {
        Self(uuid::Uuid::now_v7().to_string().into())
    }
}

impl UserId {
    /// The user that a service token acts as. It is outside the directory.
    pub fn for_service() -> Self {
        Self(format!("svc-{}", RecordId::generate()).into())
    }
}

fn check(what: &str, text: &str) -> Result<(), Invalid> {
    check_text(what, text, 255)?;
    if text.is_empty() {
        return Err(invalid!("{what} must not be empty"));
    }
    // HTTP trims header values, so the app could not tell " a" from "a".
    if text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}'))
        != text
    {
        return Err(invalid!("{what} must not start or end with a space, as {text:?} does"));
    }
    Ok(())
}

/// Many apps number their records, and their exports leave the quotes off.
struct TextOrInteger;

impl serde::de::Visitor<'_> for TextOrInteger {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string or a whole number")
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }

    fn visit_i64<E>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_u64<E>(self, number: u64) -> Result<String, E> {
        Ok(number.to_string())
    }
}
