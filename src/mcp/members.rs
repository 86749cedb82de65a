//! Goes through a JSON object or list whose values stay text, and collects nothing.

use std::fmt;

use serde::Deserializer as _;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Deserializer, Result};

pub(super) fn each_member<'a>(
    object: &'a str,
    visit: impl FnMut(&str, &'a str) -> Result<()>,
) -> Result<()> {
    let mut json = Deserializer::from_str(object);
    json.deserialize_map(Members(visit))?;
    json.end()
}

pub(super) fn each_item<'a>(list: &'a str, visit: impl FnMut(&'a str)) -> Result<()> {
    let mut json = Deserializer::from_str(list);
    json.deserialize_seq(Items(visit))?;
    json.end()
}

struct Members<F>(F);

impl<'a, F: FnMut(&str, &'a str) -> Result<()>> Visitor<'a> for Members<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> std::result::Result<(), A::Error> {
        while let Some((name, value)) = map.next_entry::<String, &RawValue>()? {
            (self.0)(&name, value.get()).map_err(A::Error::custom)?;
        }
        Ok(())
    }
}

struct Items<F>(F);

impl<'a, F: FnMut(&'a str)> Visitor<'a> for Items<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut list: A) -> std::result::Result<(), A::Error> {
        while let Some(item) = list.next_element::<&RawValue>()? {
            (self.0)(item.get());
        }
        Ok(())
    }
}

/// Copies an object to `out`. `write` gives each member's value, or returns false to leave it out.
pub(super) fn copy_object(
    object: &str,
    out: &mut String,
    mut write: impl FnMut(&str, &str, &mut String) -> Result<bool>,
) -> Result<()> {
    out.push('{');
    let empty = out.len();
    each_member(object, |name, value| {
        let before = out.len();
        out.extend([if before == empty { "" } else { "," }, &serde_json::to_string(name)?, ":"]);
        if !write(name, value, out)? {
            out.truncate(before);
        }
        Ok(())
    })?;
    out.push('}');
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_keeps_each_value_as_written_and_sees_every_repeat_of_a_name() {
        let (object, mut out) =
            (r#" {"x":1, "a\"":1.50, "\u0078":{}, "b":[ 1 ], "x":2}"#, String::new());
        copy_object(object, &mut out, |name, value, out| {
            out.push_str(value);
            Ok(name != "x")
        })
        .unwrap();
        assert_eq!(out, r#"{"a\"":1.50,"b":[ 1 ]}"#);
        assert!(each_member("{} {}", |_, _| Ok(())).is_err());
    }
}
