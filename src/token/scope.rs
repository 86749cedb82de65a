//! Scopes: opaque names, sets of them, and the patterns that roles and presets hold.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::string_types::{Invalid, glob_matches, invalid, string_type};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Scope(Arc<str>);

impl crate::input::Noun for Scope {
    const NOUN: &str = "a scope";
}

impl Scope {
    pub const EMBED: &str = "embed:write";
    pub const MANAGE_BOARD_TOKENS: &str = "board.tokens.manage";
    pub const VIEW_ENTERPRISE_TOKENS: &str = "enterprise.tokens.view";
    pub const MANAGE_ENTERPRISE_TOKENS: &str = "enterprise.tokens.manage";
    pub const READ_SERVICE_TOKENS: &str = "api.api-tokens.read";
    pub const WRITE_SERVICE_TOKENS: &str = "api.api-tokens.write";
    pub const DELETE_SERVICE_TOKENS: &str = "api.api-tokens.delete";

    /// The permissions that govern tokens themselves.
    pub const MANAGEMENT: [&str; 6] = [
        Self::MANAGE_BOARD_TOKENS,
        Self::VIEW_ENTERPRISE_TOKENS,
        Self::MANAGE_ENTERPRISE_TOKENS,
        Self::READ_SERVICE_TOKENS,
        Self::WRITE_SERVICE_TOKENS,
        Self::DELETE_SERVICE_TOKENS,
    ];

    /// One of the constants above.
    pub fn known(name: &'static str) -> Self {
        Self(name.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Scope {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let pattern: ScopePattern = text.parse()?;
        if text.contains('*') {
            return Err(invalid!("{text:?} holds a `*`, which only roles and presets may"));
        }
        Ok(Self(pattern.0.into()))
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

string_type!(Scope);

/// A scope in which `*` stands for any text.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ScopePattern(Box<str>);

impl ScopePattern {
    pub fn matches(&self, scope: &str) -> bool {
        // `*.read` must not hand out the right to list tokens.
        if Scope::MANAGEMENT.contains(&scope) {
            return &*self.0 == "*" || &*self.0 == scope;
        }
        glob_matches(&self.0, scope)
    }
}

impl FromStr for ScopePattern {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        // RFC 6749's alphabet, so that a scope fits a header and a challenge as it is.
        let fits = |byte: u8| byte.is_ascii_graphic() && byte != b'"' && byte != b'\\';
        if !(1..=200).contains(&text.len()) || !text.bytes().all(fits) {
            let shown: String = text.chars().take(60).collect();
            return Err(invalid!(
                "{shown:?} is not a scope: use 1 to 200 ASCII characters without spaces or quotes"
            ));
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for ScopePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

string_type!(ScopePattern);

/// A set of scopes, kept sorted and space-separated: as the store and the app both read it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Scopes(Arc<str>);

impl Scopes {
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.split_ascii_whitespace()
    }

    pub fn contains(&self, scope: &str) -> bool {
        let (mut range, scope) = (self.0.as_bytes(), scope.as_bytes());
        let is_space = |byte: &u8| *byte == b' ';
        // A long list is halved first.
        while range.len() > 1024
            && let Some(gap) = range[range.len() / 2..].iter().position(is_space)
        {
            let (lower, upper) = range.split_at(range.len() / 2 + gap + 1);
            range = if upper.split(is_space).next() <= Some(scope) { upper } else { lower };
        }
        range.split(is_space).any(|held| held == scope)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Those that any of `patterns` matches.
    pub fn matching(&self, patterns: &[ScopePattern]) -> Self {
        let (wild, exact): (Vec<_>, Vec<_>) =
            patterns.iter().partition(|pattern| pattern.0.contains('*'));
        let exact = BTreeSet::from_iter(exact.iter().map(|pattern| &*pattern.0));
        self.filter(|scope| {
            exact.contains(scope) || wild.iter().any(|pattern| pattern.matches(scope))
        })
    }

    pub fn filter(&self, keep: impl Fn(&str) -> bool) -> Self {
        Self(self.iter().filter(|scope| keep(scope)).collect::<Vec<_>>().join(" ").into())
    }
}

impl<'a> FromIterator<&'a str> for Scopes {
    fn from_iter<I: IntoIterator<Item = &'a str>>(scopes: I) -> Self {
        Self(Vec::from_iter(BTreeSet::from_iter(scopes)).join(" ").into())
    }
}

impl serde::Serialize for Scopes {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.collect_seq(self.iter())
    }
}

impl utoipa::PartialSchema for Scopes {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        <Vec<String>>::schema()
    }
}

impl utoipa::ToSchema for Scopes {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lone_star_matches_a_permission_to_manage_tokens() {
        let matches =
            |pattern: &str, scope| pattern.parse::<ScopePattern>().unwrap().matches(scope);
        assert!(matches("*.read", "api.jobs.read") && matches("api.*.r*d", "api.jobs.read"));
        assert!(!matches("*.read", Scope::READ_SERVICE_TOKENS));
        assert!(matches("*", Scope::READ_SERVICE_TOKENS));
    }
}
