//! Reads JSON, refusing repeated keys and deep nesting. It keeps only the levels that a decision
//! on an MCP message needs, so a large one costs little memory.

use std::fmt;

use serde::de::{DeserializeSeed, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

const MAX_DEPTH: usize = 64;

/// `argument` is shown each member of `params.arguments` and of the objects nested in it. An
/// object comes with its own members, but nothing deeper.
pub(super) fn read(
    text: &[u8],
    argument: &mut dyn FnMut(&str, &Value),
) -> serde_json::Result<Value> {
    let mut json = serde_json::Deserializer::from_slice(text);
    let value = Strict { depth: 0, place: Place::Envelope, argument }.deserialize(&mut json)?;
    json.end().map(|()| value)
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

struct Strict<'a> {
    depth: usize,
    place: Place,
    argument: &'a mut dyn FnMut(&str, &Value),
}

impl Strict<'_> {
    fn deeper<E: Error>(&mut self, place: Place) -> Result<Strict<'_>, E> {
        if self.depth < MAX_DEPTH {
            Ok(Strict { depth: self.depth + 1, place, argument: self.argument })
        } else {
            Err(E::custom("too deep"))
        }
    }
}

impl<'de> DeserializeSeed<'de> for Strict<'_> {
    type Value = Value;

    fn deserialize<D: serde::Deserializer<'de>>(self, input: D) -> Result<Value, D::Error> {
        input.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Strict<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    /// Past 2^53 a JavaScript server would read a neighbouring id.
    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(if value < 1 << 53 { value.into() } else { (value as f64).into() })
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Value, A::Error> {
        while items.next_element_seed(self.deeper(Place::Elsewhere)?)?.is_some() {}
        Ok(Value::Array(Vec::new()))
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Value, A::Error> {
        let mut object = Map::new();
        while let Some(key) = entries.next_key::<String>()? {
            let mut value = entries.next_value_seed(self.deeper(self.place.of_member(&key))?)?;
            if self.place == Place::Arguments {
                (self.argument)(&key, &value);
            }
            // What stays is the envelope, its params and their arguments.
            if self.depth >= 2 && value.is_object() {
                value = Value::Object(Map::new());
            }
            if object.insert(key, value).is_some() {
                return Err(A::Error::custom("a repeated key"));
            }
        }
        Ok(Value::Object(object))
    }
}

/// Some JSON decoders match keys whatever their case, or their `_` and `-`. To Java, `İ` is `i`.
pub(super) fn fold(key: &str) -> String {
    key.to_uppercase().to_lowercase().replace(['_', '-', '\u{307}'], "")
}
