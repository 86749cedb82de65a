//! The headers that repeat parts of an MCP message. A server or a balancer may go by them.

use std::borrow::Cow;
use std::collections::HashMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::{HeaderMap, HeaderValue};
use serde_json::{Number, Value};

use super::envelope::fold;
use crate::policy::Denial;

/// The `Mcp-Param-…` headers, by their folded names.
///
/// Only the tool's schema says which argument a header repeats, and it may be a nested one. So a
/// header that is named like some arguments must agree with one of them.
#[derive(Debug, Default)]
pub struct ParamHeaders(HashMap<String, Vec<ParamHeader>>);

#[derive(Debug)]
struct ParamHeader {
    /// It is `None` if its Base64 is broken.
    text: Option<Vec<u8>>,
    number: Option<Number>,
    /// It is `None` until an argument of its name is seen.
    agrees: Option<bool>,
}

impl ParamHeaders {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut found = Self::default();
        for (name, value) in headers.iter().filter(|(name, _)| name.as_str().starts_with("mcp")) {
            if let Some(name) = fold_name(name.as_str()).strip_prefix("mcpparam") {
                let text = decode(value).map(Cow::into_owned);
                let number = text.as_deref().and_then(number);
                let header = ParamHeader { text, number, agrees: None };
                found.0.entry(name.into()).or_default().push(header);
            }
        }
        found
    }

    /// To be called with each argument, at any depth.
    pub fn compare(&mut self, name: &str, argument: &Value) {
        if self.0.is_empty() {
            return;
        }
        for header in self.0.get_mut(&fold_name(name)).into_iter().flatten() {
            header.agrees = Some(header.agrees == Some(true) || header.repeats(argument));
        }
    }

    pub fn check(&self) -> Result<(), Denial> {
        let copies_differ =
            |copies: &Vec<ParamHeader>| copies.windows(2).any(|two| two[0].text != two[1].text);
        let disagrees = |header: &ParamHeader| header.agrees == Some(false);
        match self.0.values().any(|copies| copies_differ(copies) || copies.iter().any(disagrees)) {
            true => Err(Denial::Ambiguous("an Mcp-Param header disagrees with the body")),
            false => Ok(()),
        }
    }

    /// The decision rests on this argument, so no nested namesake can vouch for its header.
    pub fn check_id(&self, name: &str, id: &str) -> Result<(), Denial> {
        let mut named = self.0.get(&fold_name(name)).into_iter().flatten();
        match named.all(|header| header.text.as_deref() == Some(id.as_bytes())) {
            true => Ok(()),
            false => Err(Denial::Ambiguous(
                "an Mcp-Param header disagrees with the tool's board or organization argument",
            )),
        }
    }
}

impl ParamHeader {
    fn repeats(&self, argument: &Value) -> bool {
        let is = |text: &str| self.text.as_deref() == Some(text.as_bytes());
        match argument {
            Value::String(text) => is(text),
            Value::Bool(flag) => is(if *flag { "true" } else { "false" }),
            Value::Number(given) => {
                self.number.as_ref().is_some_and(|ours| ours.as_f64() == given.as_f64())
            }
            // `Mcp-Param-Region` may well stand for `region.name`.
            Value::Object(members) => members.values().any(|member| self.repeats(member)),
            Value::Null | Value::Array(_) => false,
        }
    }
}

/// Numbers agree by value, as `42.0` does with `42`. Past 2^53 neighbours cannot be told apart.
fn number(text: &[u8]) -> Option<Number> {
    let number: Number = serde_json::from_slice(text).ok()?;
    (number.as_f64()?.abs() < (1u64 << 53) as f64).then_some(number)
}

/// Some servers read a `.` in a header's name as `-`.
fn fold_name(name: &str) -> String {
    fold(name).replace('.', "")
}

fn decode(header: &HeaderValue) -> Option<Cow<'_, [u8]>> {
    let value = header.as_bytes();
    match value.strip_prefix(b"=?base64?").and_then(|rest| rest.strip_suffix(b"?=")) {
        Some(text) => BASE64_STANDARD.decode(text).ok().map(Cow::Owned),
        None => Some(value.into()),
    }
}

pub fn check_mirror(headers: &HeaderMap, header: &str, truth: Option<&str>) -> Result<(), Denial> {
    let agrees =
        |value| truth.is_some_and(|truth| decode(value).as_deref() == Some(truth.as_bytes()));
    let mut spellings =
        headers.iter().filter(|(name, _)| name.as_str().replace(['_', '.'], "-") == header);
    match spellings.all(|(_, value)| agrees(value)) {
        true => Ok(()),
        false => {
            Err(Denial::Ambiguous("the Mcp-Method or Mcp-Name header disagrees with the body"))
        }
    }
}
