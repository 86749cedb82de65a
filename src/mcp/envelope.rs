//! Reads an MCP message in one pass, refusing repeated keys. It builds no tree: a member takes eight
//! bytes while its object is open, and only what a decision needs is kept.

use std::hash::{BuildHasher, RandomState};

use serde_json::Number;

use super::fold::is_alike;
use super::mirrors::{HeaderPlace, ParamHeaders};
use crate::input::{JsonError, JsonReader, Token, is_plain_number};
use crate::policy::Denial;

pub(super) const NOT_ONE_OBJECT: Denial = Denial::Ambiguous(
    "an MCP message is one JSON object: no batch, no repeated key, at most 64 levels",
);
const NOT_JSON: Denial = Denial::Ambiguous("the MCP message is not valid JSON in UTF-8");

/// An id has at most 255 characters.
const MAX_ID_BYTES: usize = 255 * 4;

#[derive(Default)]
pub(super) struct Envelope<'a> {
    pub method: Field<'a>,
    pub id: Field<'a>,
    pub params: Field<'a>,
    pub is_reply: bool,
    // The rest are members of `params`.
    pub name: Field<'a>,
    pub uri: Field<'a>,
    pub task_id: Field<'a>,
    pub arguments: Field<'a>,
    pub argument_ids: ArgumentIds,
}

#[derive(Default, Clone, Copy)]
pub(super) struct Field<'a> {
    value: Option<Token<'a>>,
    has_lookalike: bool,
}

impl<'a> Field<'a> {
    pub fn get(self) -> Result<Option<Token<'a>>, Denial> {
        match self.has_lookalike {
            true => Err(Denial::Ambiguous("an MCP message spells one of its keys in another case")),
            false => Ok(self.value),
        }
    }

    fn note(&mut self, name: &str, key: &str, value: Token<'a>) {
        match key == name {
            true => self.value = Some(value),
            false => self.has_lookalike |= is_alike(key, name),
        }
    }
}

/// Each argument's name, and its value if that could be an id. A NUL ends each, so it is all one
/// string, shorter than the JSON.
#[derive(Debug, Default)]
pub(super) struct ArgumentIds(String);

impl ArgumentIds {
    /// The text is empty for a value that can be no id.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        let mut parts = self.0.split('\0');
        std::iter::from_fn(move || parts.next().zip(parts.next()))
    }

    fn add(&mut self, name: &str, value: Token<'_>) -> Result<(), Denial> {
        let id = match value {
            // An escape is at most six times its letter.
            Token::Text(text) if text.raw.len() <= 6 * MAX_ID_BYTES => {
                text.decode().map_err(refusal)?
            }
            Token::Number(text) if is_plain_number(text) => text.into(),
            _ => "".into(),
        };
        if !name.contains('\0') {
            self.0.extend([name, "\0", if id.contains('\0') { "" } else { &id }, "\0"]);
        }
        Ok(())
    }
}

/// `headers` are shown each member of `params.arguments` and of the objects nested in it.
pub(super) fn read<'a>(text: &'a [u8], headers: &mut ParamHeaders) -> Result<Envelope<'a>, Denial> {
    let json = JsonReader::new(text).map_err(refusal)?;
    let (found, keys, hasher) = Default::default();
    let mut walk = Walk { json, headers, found, keys, hasher };
    let token = walk.json.value().map_err(refusal)?;
    walk.value(token, Place::Envelope)?;
    let Walk { json, mut found, .. } = walk;
    json.end().map_err(refusal)?;
    found.argument_ids.0.shrink_to_fit();
    matches!(token, Token::Object).then_some(found).ok_or(NOT_ONE_OBJECT)
}

/// A reader that has just entered `params.arguments`, unless there are none.
pub(super) fn arguments(text: &[u8]) -> Result<Option<JsonReader<'_>>, Denial> {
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
    match token {
        Token::Object => Ok(Some(json)),
        Token::Null => Ok(None),
        // A server may decode a string, or take a list by position, and find ids that we did not.
        _ => Err(Denial::Ambiguous("a tool's arguments are a JSON object")),
    }
}

fn refusal(error: JsonError) -> Denial {
    if error == JsonError::TooDeep { NOT_ONE_OBJECT } else { NOT_JSON }
}

#[derive(Clone, Copy)]
enum Place {
    Envelope,
    Params,
    Arguments,
    /// With the header that is named like it.
    Argument(Option<HeaderPlace>),
    Elsewhere,
}

struct Walk<'a, 'h> {
    json: JsonReader<'a>,
    headers: &'h mut ParamHeaders,
    found: Envelope<'a>,
    /// The hashes of the keys of the open objects. Two keys that differ are taken for the same in
    /// fewer than one of 10^8 of the largest messages.
    keys: Vec<u64>,
    hasher: RandomState,
}

impl<'a> Walk<'a, '_> {
    fn value(&mut self, token: Token<'a>, place: Place) -> Result<(), Denial> {
        match token {
            Token::Text(text) => text.decode().map(drop).map_err(refusal),
            // Only such a number can be too large for a float.
            Token::Number(text) if text.len() > 300 || text.contains(['e', 'E']) => {
                text.parse::<Number>().map(drop).map_err(|_| NOT_JSON)
            }
            Token::Null | Token::Bool(_) | Token::Number(_) => Ok(()),
            Token::List => {
                while self.json.next_item().map_err(refusal)? {
                    let item = self.json.value().map_err(refusal)?;
                    self.value(item, Place::Elsewhere)?;
                }
                Ok(())
            }
            Token::Object => self.object(place),
        }
    }

    fn object(&mut self, place: Place) -> Result<(), Denial> {
        let first = self.keys.len();
        while let Some(key) = self.json.next_member().map_err(refusal)? {
            let key = key.decode().map_err(refusal)?;
            self.keys.push(self.hasher.hash_one(&key));
            let token = self.json.value().map_err(refusal)?;
            let inner = self.member(place, &key, token)?;
            self.value(token, inner)?;
        }
        let keys = &mut self.keys[first..];
        keys.sort_unstable();
        let has_repeat = keys.windows(2).any(|two| two[0] == two[1]);
        self.keys.truncate(first);
        if has_repeat { Err(NOT_ONE_OBJECT) } else { Ok(()) }
    }

    /// Notes a member of the object at `place`, and gives the place of its value.
    fn member(&mut self, place: Place, key: &str, value: Token<'a>) -> Result<Place, Denial> {
        let found = &mut self.found;
        let outer = match place {
            Place::Elsewhere => return Ok(Place::Elsewhere),
            Place::Envelope => {
                found.method.note("method", key, value);
                found.id.note("id", key, value);
                found.params.note("params", key, value);
                found.is_reply |= matches!(key, "result" | "error");
                return Ok(if key == "params" { Place::Params } else { Place::Elsewhere });
            }
            Place::Params => {
                found.name.note("name", key, value);
                found.uri.note("uri", key, value);
                found.task_id.note("taskId", key, value);
                found.arguments.note("arguments", key, value);
                return Ok(if key == "arguments" { Place::Arguments } else { Place::Elsewhere });
            }
            Place::Arguments => found.argument_ids.add(key, value).map(|()| None)?,
            Place::Argument(header) => header,
        };
        let own = self.headers.named_like(key);
        // `Mcp-Param-Region` may well stand for `region.name`.
        own.into_iter().chain(outer).for_each(|header| self.headers.compare(header, value));
        Ok(Place::Argument(own))
    }
}
