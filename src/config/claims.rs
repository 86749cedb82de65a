//! Naming a claim of a JWT, and the values that it must have.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::string_types::{fold_domain, glob_matches};

/// A claim's name, or a JSON pointer if it starts with `/`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "String")]
pub struct Claim(String);

impl From<String> for Claim {
    fn from(name: String) -> Self {
        Self(name.trim().into())
    }
}

impl Claim {
    pub fn named(name: &str) -> Self {
        Self(name.into())
    }

    pub fn name(&self) -> &str {
        &self.0
    }

    pub fn is_email(&self) -> bool {
        self.0.trim_start_matches('/') == "email"
    }

    /// Whether its value ends in a domain, or is one.
    pub fn has_domain(&self) -> bool {
        matches!(self.0.trim_start_matches('/'), "email" | "upn" | "hd")
    }

    /// It is null if the claim is absent.
    pub fn of<'a>(&self, claims: &'a Value) -> &'a Value {
        match self.0.starts_with('/') {
            true => claims.pointer(&self.0).unwrap_or(&Value::Null),
            false => &claims[&self.0],
        }
    }
}

/// Whether a claim is this text, or a list that has it.
pub fn holds(claim: &Value, text: &str) -> bool {
    claim.as_array().map_or(claim == text, |list| list.iter().any(|item| item == text))
}

/// Claims that must all match.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ClaimRules(pub BTreeMap<Claim, Wanted>);

/// A value, in which `*` stands for any text, or a list of which one must match.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(
    untagged,
    expecting = "expected a value, or a list of them; write a nested claim as a pointer, such as \"/a/b\""
)]
pub enum Wanted {
    Text(String),
    Number(i64),
    Flag(bool),
    AnyOf(Vec<Wanted>),
}

impl ClaimRules {
    /// The first claim that does not match, if any.
    pub fn unmet_by(&self, claims: &Value) -> Option<&Claim> {
        self.0
            .iter()
            .find(|(claim, wanted)| !wanted.is_met_by(claim.of(claims), claim.has_domain()))
            .map(|(claim, _)| claim)
    }
}

impl Wanted {
    pub(super) fn is_exact(&self) -> bool {
        match self {
            Self::Text(pattern) => !pattern.contains('*'),
            Self::Number(_) | Self::Flag(_) => true,
            Self::AnyOf(choices) => choices.iter().all(Self::is_exact),
        }
    }

    /// Issuers differ in whether they quote numbers and flags, so those are compared as text.
    fn is_met_by(&self, claim: &Value, has_domain: bool) -> bool {
        let text = match claim {
            Value::Array(items) => {
                return items.iter().any(|item| self.is_met_by(item, has_domain));
            }
            Value::Null | Value::Object(_) => return false,
            Value::String(text) => text.clone(),
            other => other.to_string(),
        };
        match self {
            Self::Text(pattern) if has_domain => {
                glob_matches(&fold_domain(pattern), &fold_domain(&text))
            }
            Self::Text(pattern) => glob_matches(pattern, &text),
            Self::Number(number) => number.to_string() == text,
            Self::Flag(flag) => flag.to_string() == text,
            Self::AnyOf(choices) => {
                choices.iter().any(|choice| choice.is_met_by(claim, has_domain))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_rule_takes_a_glob_a_list_and_a_pointer() {
        let rules: ClaimRules =
            toml::from_str("ref = 'refs/tags/*'\nid = [1, 2]\n'/a.b/groups' = 'ops'").unwrap();
        let mut claims =
            json!({ "ref": "refs/tags/v1", "id": "2", "a.b": { "groups": ["dev", "ops"] } });
        assert_eq!(rules.unmet_by(&claims), None);
        claims["ref"] = "x/refs/tags/v1".into();
        assert_eq!(rules.unmet_by(&claims), Some(&Claim::named("ref")));
    }
}
