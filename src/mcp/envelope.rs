//! Reads an MCP message, refusing repeated keys. It keeps only the levels that a decision needs, so
//! a large one costs little memory.

use serde_json::{Map, Value};

use crate::input::{JsonError, JsonReader, Token};
use crate::policy::Denial;

pub(super) const NOT_ONE_OBJECT: Denial = Denial::Ambiguous(
    "an MCP message is one JSON object: no batch, no repeated key, at most 64 levels",
);
const NOT_JSON: Denial = Denial::Ambiguous("the MCP message is not valid JSON in UTF-8");

type Argument<'a> = &'a mut dyn FnMut(&str, &Value);

/// `argument` is shown each member of `params.arguments` and of the objects nested in it. An
/// object comes with its own members, but nothing deeper.
pub(super) fn read(text: &[u8], argument: Argument<'_>) -> Result<Value, Denial> {
    let mut json = JsonReader::new(text).map_err(refusal)?;
    let value = value(&mut json, 0, Place::Envelope, argument)?;
    json.end().map(|()| value).map_err(refusal)
}

/// A reader that has just entered `params.arguments`, if that is an object.
pub(super) fn arguments(text: &[u8]) -> Result<Option<JsonReader<'_>>, JsonError> {
    let mut json = JsonReader::new(text)?;
    let mut token = json.value()?;
    for wanted in ["params", "arguments"] {
        let Token::Object = token else { return Ok(None) };
        token = loop {
            let Some(name) = json.next_member()? else { return Ok(None) };
            match json.value()? {
                token if name.decode()? == wanted => break token,
                token => json.skip(token)?,
            }
        };
    }
    Ok(matches!(token, Token::Object).then_some(json))
}

fn refusal(error: JsonError) -> Denial {
    if error == JsonError::TooDeep { NOT_ONE_OBJECT } else { NOT_JSON }
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Envelope,
    Params,
    Arguments,
    Elsewhere,
}

impl Place {
    fn of_member(self, key: &str) -> Self {
        match (self, key) {
            (Self::Envelope, "params") => Self::Params,
            (Self::Params, "arguments") | (Self::Arguments, _) => Self::Arguments,
            _ => Self::Elsewhere,
        }
    }
}

fn value(
    json: &mut JsonReader<'_>,
    depth: usize,
    place: Place,
    argument: Argument<'_>,
) -> Result<Value, Denial> {
    Ok(match json.value().map_err(refusal)? {
        Token::Null => Value::Null,
        Token::Bool(flag) => flag.into(),
        Token::Text(text) => text.decode().map_err(refusal)?.into(),
        Token::Number(number) => {
            match serde_json::from_str::<Value>(number).map_err(|_| NOT_JSON)? {
                // Past 2^53 a JavaScript server would read a neighbouring id.
                large if large.as_u64() >= Some(1 << 53) => large.as_f64().into(),
                number => number,
            }
        }
        Token::List => {
            while json.next_item().map_err(refusal)? {
                value(json, depth + 1, Place::Elsewhere, argument)?;
            }
            Value::Array(Vec::new())
        }
        Token::Object => {
            let mut object = Map::new();
            while let Some(key) = json.next_member().map_err(refusal)? {
                let key = key.decode().map_err(refusal)?;
                let mut member = value(json, depth + 1, place.of_member(&key), argument)?;
                if place == Place::Arguments {
                    argument(&key, &member);
                }
                // What stays is the envelope, its params and their arguments.
                if depth >= 2 && member.is_object() {
                    member = Value::Object(Map::new());
                }
                if object.insert(key.into(), member).is_some() {
                    return Err(NOT_ONE_OBJECT);
                }
            }
            Value::Object(object)
        }
    })
}

/// Some JSON decoders match keys whatever their case, or their `_` and `-`. To Java, `İ` is `i`.
pub(super) fn fold(key: &str) -> String {
    key.to_uppercase().to_lowercase().replace(['_', '-', '\u{307}'], "")
}
