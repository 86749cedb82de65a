//! A map in which a repeated key is an error. serde would keep the last value, unasked.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

pub struct Unrepeated<K, V>(pub BTreeMap<K, V>);

impl<'de, K, V> Deserialize<'de> for Unrepeated<K, V>
where
    K: Deserialize<'de> + Ord + fmt::Display,
    V: Deserialize<'de>,
{
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(Self(BTreeMap::new()))
    }
}

impl<'de, K, V> Visitor<'de> for Unrepeated<K, V>
where
    K: Deserialize<'de> + Ord + fmt::Display,
    V: Deserialize<'de>,
{
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = entries.next_entry::<K, V>()? {
            if self.0.contains_key(&key) {
                return Err(A::Error::custom(format!("{:?} is named twice", key.to_string())));
            }
            self.0.insert(key, value);
        }
        Ok(self)
    }
}
