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
                named => origin_pattern(named).map_err(|why| invalid!("cors.origins: {why}"))?,
            };
        }
        Ok(self)
    }

    /// A wildcard names nobody, so it never lets a cookie write.
    pub fn names(&self, origin: &str) -> bool {
        !origin.contains('*') && self.origins.iter().any(|named| named == origin)
    }

    pub fn allows(&self, origin: &str) -> bool {
        let one_label = |(scheme, parent): (&str, &str)| {
            let label = origin.strip_prefix(scheme).and_then(|rest| rest.strip_suffix(parent));
            label.is_some_and(|label| {
                !label.is_empty()
                    && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
            })
        };
        self.origins.iter().any(|named| {
            named == origin || named == "*" || named.split_once('*').is_some_and(one_label)
        })
    }

    pub fn max_age_seconds(&self) -> u64 {
        match self.max_age {
            Some(MaxAge::Seconds(seconds)) => seconds.into(),
            Some(MaxAge::Span(Span(length))) => length.as_secs(),
            None => 600,
        }
    }
}

/// An origin as a browser spells it, of any scheme, in which the first label may be `*`.
fn origin_pattern(text: &str) -> Result<String, Invalid> {
    if let Some((scheme, parent)) = text.split_once("://*.") {
        return origin_pattern(&format!("{scheme}://{}", parent.replace('*', "/*")))
            .map(|origin| origin.replacen("://", "://*.", 1));
    }
    let is_bare = |url: &url::Url| {
        url.has_host()
            && matches!(url.path(), "" | "/")
            && url.query().is_none()
            && !url.authority().contains(['@', '*'])
    };
    match url::Url::parse(text).ok().filter(is_bare) {
        Some(url) if !matches!(url.scheme(), "http" | "https") => {
            Ok(format!("{}://{}", url.scheme(), url.authority()))
        }
        _ => text.parse().map(|origin: Origin| origin.to_string()),
    }
}
