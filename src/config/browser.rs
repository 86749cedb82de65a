//! What browsers meet: origins, `[cors]`, `[embed]` and `[endpoints]`.

use std::fmt;
use std::str::FromStr;

use serde::Deserialize;
use toml::Spanned;
use url::{Host, Url};

use super::Source;
use crate::textual::{Invalid, invalid, textual};
use crate::time::Span;
use crate::token::ScopePattern;

/// A scheme, host and port, spelled as a browser's `Origin` header does.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin {
    text: String,
    loopback: bool,
}

impl Origin {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn is_https(&self) -> bool {
        self.text.starts_with("https:")
    }

    /// Whether browsers take `Secure` cookies from it.
    pub fn is_trustworthy(&self) -> bool {
        self.is_https() || self.loopback
    }
}

impl FromStr for Origin {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let url = Url::parse(text.trim()).ok().filter(|url| {
            matches!(url.scheme(), "http" | "https")
                && url.path() == "/"
                && url.query().is_none()
                && !url.authority().contains(['@', '*'])
        });
        let url = url.ok_or_else(|| {
            invalid!("expected an origin such as \"https://app.example.com\", with no path")
        })?;
        let loopback = match url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            Some(Host::Domain(name)) => name.rsplit('.').next() == Some("localhost"),
            None => false,
        };
        Ok(Self { text: url.origin().ascii_serialization(), loopback })
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

textual!(Origin);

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
                named => {
                    named.parse::<Origin>().map_err(|error| invalid!("cors.origins: {error}"))?.text
                }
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Embed {
    /// Where `GET /embed` sends the browser; `{boardId}` is filled in.
    pub path: String,
    pub(super) scopes: Vec<ScopePattern>,
    pub frame_ancestors: Option<Vec<String>>,
}

impl Embed {
    pub(super) fn check(self, board_param: &str) -> Result<Self, Invalid> {
        let path = self.path.trim().replace(&format!("{{{board_param}}}"), "{boardId}");
        let local = path.starts_with('/') && !path.starts_with("//") && !path.contains('\\');
        if !local
            || !path.bytes().all(|byte| byte.is_ascii_graphic())
            || path.replace("{boardId}", "").contains(['{', '}'])
        {
            return Err(invalid!(
                "embed.path must be a path on this gateway, such as \"/boards/{{boardId}}/view\""
            ));
        }
        let fits = |source: &String| {
            !source.is_empty()
                && source.bytes().all(|b| b.is_ascii_graphic() && !b";,".contains(&b))
        };
        if !self.frame_ancestors.iter().flatten().all(fits) {
            return Err(invalid!(
                "embed.frame_ancestors holds one origin per entry, such as \"https://partner.example\""
            ));
        }
        Ok(Self { path, ..self })
    }
}

/// An endpoint that lives among the app's paths, and so can be moved or switched off.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Endpoint {
    Whoami,
    ApiTokens,
    EmbedSessions,
    Embed,
}

impl Endpoint {
    pub fn default_path(self) -> &'static str {
        match self {
            Self::Whoami => "/api/v1/whoami",
            Self::ApiTokens => "/v1/api-tokens",
            Self::EmbedSessions => "/api/embed/sessions",
            Self::Embed => "/embed",
        }
    }

    /// Whether it also owns `<path>/{id}`.
    pub fn is_collection(self) -> bool {
        matches!(self, Self::ApiTokens | Self::EmbedSessions)
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct EndpointsTable {
    whoami: Option<Spanned<Setting>>,
    api_tokens: Option<Spanned<Setting>>,
    embed_sessions: Option<Spanned<Setting>>,
    embed: Option<Spanned<Setting>>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a path, or false")]
enum Setting {
    Switch(bool),
    Path(String),
}

impl EndpointsTable {
    pub(super) fn check(
        self,
        embedding: bool,
        source: &Source,
    ) -> Result<Vec<(Endpoint, String)>, Invalid> {
        let mut settings =
            vec![(Endpoint::Whoami, self.whoami), (Endpoint::ApiTokens, self.api_tokens)];
        if embedding {
            settings.extend([
                (Endpoint::EmbedSessions, self.embed_sessions),
                (Endpoint::Embed, self.embed),
            ]);
        }
        let mut endpoints: Vec<(Endpoint, String)> = Vec::new();
        for (endpoint, setting) in settings {
            let setting = setting.unwrap_or(Spanned::new(0..0, Setting::Switch(true)));
            let path = match setting.get_ref() {
                Setting::Switch(false) => continue,
                Setting::Switch(true) => endpoint.default_path(),
                Setting::Path(path) => path.trim().trim_end_matches('/'),
            };
            let plain =
                path.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-_.~".contains(&byte));
            if !path.starts_with('/') || path.contains("//") || !plain {
                return Err(source.error(
                    &setting,
                    "an endpoint is a plain path such as \"/auth/whoami\", or false",
                ));
            }
            if endpoints.iter().any(|(_, taken)| taken == path) {
                return Err(source.error(&setting, format!("two endpoints are at {path}")));
            }
            endpoints.push((endpoint, path.into()));
        }
        Ok(endpoints)
    }
}
