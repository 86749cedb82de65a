//! `[quota]`, and the keys `cost` and `concurrent` wherever they stand.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use serde::{Deserialize, Deserializer, de};
use toml::Value;

use super::references::method;
use crate::limit::{Quota, Quotas};
use crate::policy::{Cost, Exposure, Route};
use crate::string_types::{Invalid, invalid};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct QuotaDefaults {
    /// For a credential with no quota of its own.
    pub default: Quotas,
    /// For an owner with none in the directory.
    pub owner: Quotas,
}

impl QuotaDefaults {
    /// Of each cost that no caller with one of these quotas could ever pay.
    pub(super) fn warnings(&self, routes: &[Route]) -> Vec<String> {
        let all = [("default", &self.default), ("owner", &self.owner)].into_iter();
        let all = all.flat_map(|(key, quotas)| quotas.list().iter().map(move |quota| (key, quota)));
        // A quota of 0 is meant to refuse all who have none of their own.
        let Some((key, least)) = all.filter(|(_, it)| it.limit > 0).min_by_key(|(_, it)| it.limit)
        else {
            return Vec::new();
        };
        let costs =
            routes.iter().filter(|route| route.exposure != Exposure::Public).flat_map(|route| {
                let tools = route.mcp.iter().flat_map(|mcp| &mcp.tools);
                let tools = tools.filter_map(move |(name, tool)| {
                    Some((format!("the tool {name} of {}", route.label), tool.cost?))
                });
                [(route.label.to_string(), route.cost.highest())].into_iter().chain(tools)
            });
        let too_high = costs.filter(|(_, cost)| *cost > least.limit);
        Vec::from_iter(too_high.map(|(what, cost)| {
            format!("{what} costs {cost}, more than the whole of quota.{key}, {least}: a caller with that quota always gets 429")
        }))
    }
}

/// One cost.
pub(super) struct Units(pub u64);

/// A number from a `${VARIABLE}` is text.
fn whole_number(value: &Value) -> Option<u64> {
    match value {
        Value::Integer(number) => u64::try_from(*number).ok(),
        Value::String(text) => text.trim().parse().ok(),
        _ => None,
    }
}

fn units(value: &Value) -> Result<u64, Invalid> {
    whole_number(value).filter(|cost| *cost <= Quota::MAX_UNITS).ok_or_else(|| {
        invalid!("the cost {value} is not a whole number from 0 to {}", Quota::MAX_UNITS)
    })
}

impl<'de> Deserialize<'de> for Units {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        units(&Value::deserialize(input)?).map(Self).map_err(de::Error::custom)
    }
}

impl<'de> Deserialize<'de> for Cost {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let cost = match Value::deserialize(input)? {
            Value::Table(table) => by_method(&table).map(Self::ByMethod),
            value => units(&value).map(Self::Always),
        };
        cost.map_err(de::Error::custom)
    }
}

fn by_method(table: &toml::Table) -> Result<BTreeMap<String, u64>, Invalid> {
    let mut costs = BTreeMap::new();
    for (name, value) in table {
        // These are a route's keys for scopes, and would pass for methods that no request has.
        let method =
            method(name).filter(|it| !matches!(&**it, "READ" | "WRITE" | "DEFAULT" | "UPGRADE"));
        let cost = units(value)?;
        if method.is_none_or(|method| costs.insert(method, cost).is_some()) {
            return Err(invalid!("{name:?} in cost is not one HTTP method, or is named twice"));
        }
    }
    Ok(costs)
}

/// The most requests under way, unless it is `off`.
#[derive(Clone, Copy, Default)]
pub(super) struct Concurrent(pub Option<NonZeroU32>);

impl<'de> Deserialize<'de> for Concurrent {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(input)?;
        if value.as_str().is_some_and(|text| text.trim().eq_ignore_ascii_case("off")) {
            return Ok(Self(None));
        }
        let most = whole_number(&value).and_then(|most| NonZeroU32::new(most.try_into().ok()?));
        let error =
            || invalid!("concurrent must be a whole number from 1 up, or \"off\", and is {value}");
        most.map(|most| Self(Some(most))).ok_or_else(|| de::Error::custom(error()))
    }
}
