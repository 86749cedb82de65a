//! Parses JSON or YAML into the little of it that the import reads. Schemas, which are most of a
//! document, are skipped as they go by, and every scalar becomes text.

use std::fmt;

use serde::de::{DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};
use serde_saphyr::{budget, options};

const METHODS: [&str; 9] =
    ["GET", "PUT", "POST", "DELETE", "OPTIONS", "HEAD", "PATCH", "TRACE", "QUERY"];

pub fn as_method(key: &str) -> Option<&'static str> {
    METHODS.into_iter().find(|method| method.eq_ignore_ascii_case(key))
}

pub fn parse(text: &str) -> Result<Value, String> {
    let json = text.trim_start().starts_with('{').then(|| serde_json::from_str(text));
    match json {
        Some(Ok(Outline(root))) => Ok(root),
        // YAML may open with a brace too.
        Some(Err(error)) => parse_yaml(text).map_err(|_| error.to_string()),
        None => parse_yaml(text),
    }
}

fn parse_yaml(text: &str) -> Result<Value, String> {
    // The file's size bounds these. What aliases may add to it stays at the parser's own limit.
    let budget = budget! {
        max_events: usize::MAX,
        max_nodes: usize::MAX,
        max_aliases: usize::MAX,
        max_anchors: usize::MAX,
        max_merge_keys: usize::MAX,
        enforce_alias_anchor_ratio: false,
        max_depth: 128,
    };
    let options = options! {
        budget: budget,
        strict_booleans: true,
        ignore_binary_tag_for_string: true,
        non_finite_float_policy: serde_saphyr::NonFiniteFloatPolicy::AsString,
        with_snippet: false,
    };
    let mut documents: Vec<Outline> =
        serde_saphyr::from_str_multiple_with_options(text, options)
            .map_err(|error| error.render_with_formatter(&serde_saphyr::UserMessageFormatter))?;
    match documents.len() {
        0 | 1 => Ok(documents.pop().map(|Outline(root)| root).unwrap_or_default()),
        count => Err(format!("it holds {count} YAML documents, not one")),
    }
}

struct Outline(Value);

impl<'de> Deserialize<'de> for Outline {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Level::Root.deserialize(input).map(Self)
    }
}

#[derive(Clone, Copy)]
enum Level {
    Root,
    Components,
    /// A path's item, or anything that could hold one for a `$ref` to point at.
    Items,
    Operation,
    /// A parameter, or a list or map of them.
    Parameters,
    Whole,
}

impl Level {
    /// It is `None` for a key that is skipped.
    fn below(self, key: &str) -> Option<Self> {
        match (self, key) {
            (Self::Parameters, "schema" | "content" | "examples" | "example" | "description") => {
                None
            }
            (Self::Parameters, _) => Some(Self::Parameters),
            (Self::Root | Self::Components | Self::Items | Self::Operation, "parameters") => {
                Some(Self::Parameters)
            }
            (Self::Whole, _) | (_, "servers" | "security") | (Self::Operation, "tags") => {
                Some(Self::Whole)
            }
            (Self::Root, "components") => Some(Self::Components),
            (Self::Components, _) if key == "pathItems" || key.starts_with("x-") => {
                Some(Self::Items)
            }
            (Self::Operation | Self::Components, _)
            | (Self::Root, "definitions" | "responses")
            | (_, "description") => None,
            (Self::Items, _) if as_method(key).is_some() => Some(Self::Operation),
            (Self::Root | Self::Items, _) => Some(Self::Items),
        }
    }
}

impl<'de> DeserializeSeed<'de> for Level {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Value, D::Error> {
        input.deserialize_any(self)
    }
}

macro_rules! as_text {
    ($($visit:ident($type:ty)),+) => {$(
        fn $visit<E>(self, value: $type) -> Result<Value, E> {
            Ok(value.to_string().into())
        }
    )+};
}

impl<'de> Visitor<'de> for Level {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    as_text!(
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_i128(i128),
        visit_u128(u128),
        visit_str(&str)
    );

    /// With its point, as in a version `1.0`.
    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(format!("{value:?}").into())
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element_seed(self).transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut kept = Map::new();
        while let Some(key) = entries.next_key::<Option<String>>()? {
            let key = key.unwrap_or_default();
            match self.below(&key) {
                Some(level) => drop(kept.insert(key, entries.next_value_seed(level)?)),
                None => drop(entries.next_value::<IgnoredAny>()?),
            }
        }
        Ok(kept.into())
    }
}
