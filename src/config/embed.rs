//! `[embed]`: what an embed session holds, and where its link leads.

use serde::Deserialize;

use crate::string_types::{Invalid, invalid};
use crate::token::ScopePattern;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Embed {
    /// Where `GET /embed` sends the browser.
    path: String,
    #[serde(skip)]
    board_params: Vec<String>,
    pub(super) scopes: Vec<ScopePattern>,
    pub frame_ancestors: Option<Vec<String>>,
}

impl Embed {
    pub(super) fn check(self, board_params: &[String]) -> Result<Self, Invalid> {
        let path = self.path.trim().to_owned();
        let names = board_params.iter().map(String::as_str).chain(["boardId"]);
        let bare = names.fold(path.clone(), |path, name| path.replace(&format!("{{{name}}}"), "x"));
        let local = path.starts_with('/') && !path.starts_with("//") && !path.contains('\\');
        if !local || !bare.bytes().all(|byte| byte.is_ascii_graphic()) || bare.contains(['{', '}'])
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
        Ok(Self { path, board_params: board_params.into(), ..self })
    }

    /// `encode` makes one path segment of a text. A composite id fills in one for each of its parts.
    pub fn path_for(&self, board: &str, encode: impl Fn(&str) -> String) -> String {
        let parts = Vec::from_iter(board.splitn(self.board_params.len(), '/').map(encode));
        let named = self.board_params.iter().zip(&parts);
        let path = named.fold(self.path.clone(), |path, (name, part)| {
            path.replace(&format!("{{{name}}}"), part)
        });
        path.replace("{boardId}", &parts.join("/"))
    }
}
