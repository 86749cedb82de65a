//! `[endpoints]`: the paths that Tollgate answers among the app's own.

use serde::Deserialize;
use toml::Spanned;

use super::Source;
use crate::string_types::Invalid;

/// An endpoint that lives among the app's paths, and so can be moved or switched off.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MovableEndpoint {
    Whoami,
    ApiTokens,
    EmbedSessions,
    Embed,
}

impl MovableEndpoint {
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
pub(super) struct Table {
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

impl Table {
    pub(super) fn check(
        self,
        embedding: bool,
        source: &Source,
    ) -> Result<Vec<(MovableEndpoint, String)>, Invalid> {
        use MovableEndpoint::*;
        let mut settings = vec![(Whoami, self.whoami), (ApiTokens, self.api_tokens)];
        for (endpoint, key, setting) in
            [(EmbedSessions, "embed_sessions", self.embed_sessions), (Embed, "embed", self.embed)]
        {
            if embedding {
                settings.push((endpoint, setting));
            } else if let Some(setting) = setting
                && !matches!(setting.get_ref(), Setting::Switch(false))
            {
                source.warn(&setting, format!("endpoints.{key} has no effect without [embed]"));
            }
        }
        let mut endpoints: Vec<(MovableEndpoint, String)> = Vec::new();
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
                let message = "an endpoint is a plain path such as \"/auth/whoami\", or false";
                return Err(source.error(&setting, message));
            }
            if path.split('/').any(|segment| matches!(segment, "." | "..")) {
                let warning = format!("no request can reach {path}, which has a dot segment");
                source.warn(&setting, warning);
            }
            if endpoints.iter().any(|(_, taken)| taken == path) {
                return Err(source.error(&setting, format!("two endpoints are at {path}")));
            }
            endpoints.push((endpoint, path.into()));
        }
        Ok(endpoints)
    }
}
