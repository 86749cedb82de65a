//! `[embed]`: what an embed session holds, and where its link leads.

use serde::Deserialize;

use crate::string_types::{Invalid, invalid};
use crate::token::ScopePattern;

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
