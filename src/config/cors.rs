//! `[cors]`: the other sites whose scripts may call.

use serde::Deserialize;

use super::Origin;
use crate::string_types::{Invalid, invalid};
use crate::time::Span;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cors {
    origins: Vec<String>,
    #[serde(default)]
    pub credentials: bool,
    max_age: Option<MaxAge>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a length of time such as \"10m\", or a number of seconds")]
enum MaxAge {
    Seconds(u32),
    Span(Span),
}

impl Cors {
    pub(super) fn check(mut self) -> Result<Self, Invalid> {
        for origin in &mut self.origins {
            *origin = match origin.trim() {
                "*" if self.credentials => {
                    return Err(invalid!(
                        "cors.origins cannot hold \"*\" with credentials = true; name each origin"
                    ));
                }
                "*" => "*".into(),
                named => Origin::to_string(
                    &named.parse().map_err(|why| invalid!("cors.origins: {why}"))?,
                ),
            };
        }
        Ok(self)
    }

    /// `*` names nobody, so it never lets a cookie write.
    pub fn names(&self, origin: &str) -> bool {
        origin != "*" && self.origins.iter().any(|named| named == origin)
    }

    pub fn allows(&self, origin: &str) -> bool {
        self.origins.iter().any(|named| named == origin || named == "*")
    }

    pub fn max_age_seconds(&self) -> u64 {
        match self.max_age {
            Some(MaxAge::Seconds(seconds)) => seconds.into(),
            Some(MaxAge::Span(Span(length))) => length.as_secs(),
            None => 600,
        }
    }
}
