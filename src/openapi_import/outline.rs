//! Parses JSON or YAML into the little of it that the import reads. Schemas, which are most of a
//! document, are skipped as they go by unless `SCHEMAS` is set, and every scalar becomes text.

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

pub fn parse<const SCHEMAS: bool>(text: &str) -> Result<Value, String> {
    let json = text.trim_start().starts_with('{').then(|| serde_json::from_str(text));
    match json {
        Some(Ok(Outline::<SCHEMAS>(root))) => Ok(root),
        // YAML may open with a brace too.
        Some(Err(error)) => parse_yaml::<SCHEMAS>(text).map_err(|_| error.to_string()),
        None => parse_yaml::<SCHEMAS>(text),
    }
}

fn parse_yaml<const SCHEMAS: bool>(text: &str) -> Result<Value, String> {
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
    let mut documents: Vec<Outline<SCHEMAS>> =
        serde_saphyr::from_str_multiple_with_options(text, options)
            .map_err(|error| error.render_with_formatter(&serde_saphyr::UserMessageFormatter))?;
    match documents.len() {
        0 | 1 => Ok(documents.pop().map(|Outline(root)| root).unwrap_or_default()),
        count => Err(format!("it holds {count} YAML documents, not one")),
    }
}

struct Outline<const SCHEMAS: bool>(Value);

impl<'de, const SCHEMAS: bool> Deserialize<'de> for Outline<SCHEMAS> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Part { level: Level::Root, keeps_schemas: SCHEMAS }.deserialize(input).map(Self)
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
    /// A schema, a request body or one of its media types.
    Schema,
    /// Any of those, by name.
    Schemas,
    Whole,
}

#[derive(Clone, Copy)]
struct Part {
    level: Level,
    keeps_schemas: bool,
}

impl Level {
    /// It is `None` for a key that is skipped.
    fn below(self, key: &str, keeps_schemas: bool) -> Option<Self> {
        match (self, key) {
            (Self::Parameters, "schema") | (Self::Operation, "requestBody") if keeps_schemas => {
                Some(Self::Schema)
            }
            (Self::Components, "schemas" | "requestBodies") | (Self::Root, "definitions")
                if keeps_schemas =>
            {
                Some(Self::Schemas)
            }
            (Self::Schemas, _)
            | (Self::Schema, "items" | "allOf" | "oneOf" | "anyOf" | "schema") => {
                Some(Self::Schema)
            }
            (Self::Schema, "properties" | "content") => Some(Self::Schemas),
            (Self::Schema, "$ref" | "type" | "required") => Some(Self::Whole),
            (Self::Schema, _) => None,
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

impl<'de> DeserializeSeed<'de> for Part {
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

impl<'de> Visitor<'de> for Part {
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
            match self.level.below(&key, self.keeps_schemas) {
                Some(level) => {
                    drop(kept.insert(key, entries.next_value_seed(Self { level, ..self })?))
                }
                None => drop(entries.next_value::<IgnoredAny>()?),
            }
        }
        Ok(kept.into())
    }
}

pub fn resolve<'a>(root: &'a Value, mut item: &'a Value) -> Option<&'a Value> {
    // Bounded, since references can go round in a circle.
    for _ in 0..16 {
        let Some(reference) = item["$ref"].as_str() else { return Some(item) };
        let pointer = percent_encoding::percent_decode_str(reference.strip_prefix('#')?);
        item = root.pointer(&pointer.decode_utf8_lossy())?;
    }
    None
}
