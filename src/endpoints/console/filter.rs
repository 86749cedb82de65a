//! What a list is narrowed to. Its form is posted, because people paste secrets into a search box,
//! and a URL ends up in histories and logs.

use crate::config::Config;
use crate::directory::RecordId;
use crate::endpoints::fields::Fields;
use crate::redact::redact;
use crate::token::Secret;

#[derive(Clone)]
pub struct Filter {
    pub search: String,
    /// Whether `search` may be a secret, which no link or page repeats.
    pub is_private: bool,
    pub stale: bool,
    pub cursor: Option<RecordId>,
}

impl Filter {
    /// A token of ours is turned into its hint, which finds it.
    pub fn of(config: &Config, fields: &Fields) -> Self {
        let typed = fields.get("q").trim();
        let words = || typed.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let ours =
            words().find(|word| config.prefix.starts(word) && config.prefix.is_in(word.as_bytes()));
        let search: String = match ours {
            Some(token) => Secret::from(token.to_owned()).hint(),
            None => typed.chars().take(255).collect(),
        };
        let is_key = |word: &str| config.imports.iter().any(|format| format.matches(word));
        let is_private = redact(&search) != search
            || search.split(|c: char| !c.is_ascii_alphanumeric()).any(|run| run.len() >= 32)
            || search.split_whitespace().any(is_key);
        let (stale, cursor) = (!fields.get("stale").is_empty(), fields.get("cursor").parse().ok());
        Self { search, is_private, stale, cursor }
    }

    pub fn in_query(config: &Config, query: Option<String>) -> Self {
        Self::of(config, &Fields::of(query.unwrap_or_default().as_bytes()))
    }

    /// The search, if it may be repeated.
    pub fn shown(&self) -> &str {
        if self.is_private { "" } else { &self.search }
    }

    pub fn is_set(&self) -> bool {
        self.stale || !self.search.is_empty() || self.cursor.is_some()
    }

    /// The same filter, on another page of the list.
    pub fn at(&self, cursor: Option<RecordId>) -> Self {
        Self { cursor, ..self.clone() }
    }

    /// With its `?`, or empty.
    pub fn query(&self) -> String {
        self.query_with("", "")
    }

    pub fn query_with(&self, name: &str, value: &str) -> String {
        let cursor = self.cursor.as_ref().map_or("", RecordId::as_str);
        let stale = if self.stale { "on" } else { "" };
        let pairs = [("q", self.shown()), ("stale", stale), ("cursor", cursor), (name, value)];
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(pairs.iter().filter(|(_, value)| !value.is_empty()))
            .finish();
        if query.is_empty() { query } else { format!("?{query}") }
    }
}
