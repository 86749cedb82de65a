//! Where the app's answer says something about who is signed in.

use std::collections::BTreeSet;

use regex::Regex;
use serde::Deserialize;
use serde_json::Value;

use super::Claim;
use crate::string_types::{Invalid, invalid};

#[derive(Deserialize)]
#[serde(try_from = "Written")]
pub enum AnswerField {
    Json(Claim),
    /// Its one group is the value.
    Pattern(Regex),
}

#[derive(Deserialize)]
#[serde(untagged, deny_unknown_fields, expecting = "expected a JSON pointer, or { pattern = '…' }")]
enum Written {
    Json(Claim),
    Pattern { pattern: String },
}

impl TryFrom<Written> for AnswerField {
    type Error = Invalid;

    fn try_from(written: Written) -> Result<Self, Invalid> {
        match written {
            Written::Json(claim) => Ok(Self::Json(claim)),
            Written::Pattern { pattern } => with_one_group(&pattern).map(Self::Pattern),
        }
    }
}

pub(super) fn with_one_group(text: &str) -> Result<Regex, Invalid> {
    let pattern = Regex::new(text).map_err(|error| {
        let cause = error.to_string();
        invalid!(
            "the pattern is not a regular expression: {}",
            cause.lines().last().unwrap_or_default()
        )
    })?;
    match pattern.captures_len() {
        2 => Ok(pattern),
        _ => Err(invalid!(
            "the pattern needs exactly one group, around the value; write others as (?:…)"
        )),
    }
}

impl AnswerField {
    /// It is null unless there is exactly one value. A page may quote what other people wrote.
    pub fn of(&self, text: &str, json: &Value) -> Value {
        let pattern = match self {
            Self::Json(claim) => return claim.of(json).clone(),
            Self::Pattern(pattern) => pattern,
        };
        let found = pattern.captures_iter(text).filter_map(|groups| Some(groups.get(1)?.as_str()));
        match Vec::from_iter(BTreeSet::from_iter(found))[..] {
            [one] => html_escape::decode_html_entities(one).into(),
            [] => Value::Null,
            _ => {
                tracing::warn!(%pattern, "a pattern of [sign_in.app] found several values, so none counts");
                Value::Null
            }
        }
    }
}
