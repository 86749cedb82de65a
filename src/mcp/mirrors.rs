//! The headers that repeat parts of an MCP message. A server or a balancer may go by them.

use std::borrow::Cow;
use std::collections::HashMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::{HeaderMap, HeaderValue};
use serde_json::Number;

use super::fold::fold;
use crate::input::Token;
use crate::policy::{Denial, ValuePattern};

/// The `Mcp-Param-…` headers, by their folded names.
///
/// Only the tool's schema says which argument a header repeats, and it may be a nested one. So a
/// header that is named like some arguments must agree with one of them.
#[derive(Debug, Default)]
pub struct ParamHeaders {
    places: HashMap<String, HeaderPlace>,
    headers: Vec<ParamHeader>,
    copies_differ: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct HeaderPlace(usize);

#[derive(Debug)]
struct ParamHeader {
    /// It is `None` if its Base64 is broken.
    text: Option<Vec<u8>>,
    number: Option<f64>,
    /// It is `None` until an argument of its name is seen.
    agrees: Option<bool>,
}

impl ParamHeaders {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut found = Self::default();
        for (name, value) in headers.iter().filter(|(name, _)| name.as_str().starts_with("mcp")) {
            if let Some(name) = fold_name(name.as_str()).strip_prefix("mcpparam") {
                let text = decode(value).map(Cow::into_owned);
                if let Some(HeaderPlace(first)) = found.places.get(name) {
                    found.copies_differ |= found.headers[*first].text != text;
                    continue;
                }
                found.places.insert(name.into(), HeaderPlace(found.headers.len()));
                let number = text.as_deref().and_then(number);
                found.headers.push(ParamHeader { text, number, agrees: None });
            }
        }
        found
    }

    pub fn named_like(&self, argument: &str) -> Option<HeaderPlace> {
        if self.places.is_empty() { None } else { self.places.get(&fold_name(argument)).copied() }
    }

    /// To be called with each argument of the header's name, at any depth, and with its members.
    pub fn compare(&mut self, HeaderPlace(place): HeaderPlace, value: Token<'_>) {
        let header = &mut self.headers[place];
        header.agrees = Some(header.agrees == Some(true) || header.repeats(value));
    }

    pub fn check(&self) -> Result<(), Denial> {
        match self.copies_differ || self.headers.iter().any(|it| it.agrees == Some(false)) {
            true => Err(Denial::Ambiguous("an Mcp-Param header disagrees with the body")),
            false => Ok(()),
        }
    }

    /// The decision rests on this argument, so no nested namesake can vouch for its header.
    pub fn check_id(
        &self,
        name: &str,
        id: &str,
        pattern: Option<&ValuePattern>,
    ) -> Result<(), Denial> {
        let named = self.named_like(name).map(|HeaderPlace(place)| &self.headers[place]);
        match named.is_none_or(|header| header.id(pattern) == Some(id)) {
            true => Ok(()),
            false => Err(Denial::Ambiguous(
                "an Mcp-Param header disagrees with the tool's board or organization argument",
            )),
        }
    }
}

impl ParamHeader {
    fn id(&self, pattern: Option<&ValuePattern>) -> Option<&str> {
        let text = str::from_utf8(self.text.as_deref()?).ok()?;
        // An empty value names nothing, whatever the pattern.
        pattern.filter(|_| !text.is_empty()).map_or(Some(text), |pattern| pattern.id_in(text))
    }

    fn repeats(&self, value: Token<'_>) -> bool {
        let is = |text: &str| self.text.as_deref() == Some(text.as_bytes());
        match value {
            Token::Text(text) => text.decode().is_ok_and(|text| is(&text)),
            Token::Bool(flag) => is(if flag { "true" } else { "false" }),
            Token::Number(given) => {
                self.number.is_some() && self.number == number(given.as_bytes())
            }
            Token::Null | Token::List | Token::Object => false,
        }
    }
}

/// Numbers agree by value, as `42.0` does with `42`. Past 2^53 neighbours cannot be told apart.
fn number(text: &[u8]) -> Option<f64> {
    let number = serde_json::from_slice::<Number>(text).ok()?.as_f64()?;
    (number.abs() < (1u64 << 53) as f64).then_some(number)
}

/// Some servers read a `.` in a header's name as `-`.
fn fold_name(name: &str) -> String {
    fold(name).filter(|letter| *letter != '.').collect()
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
