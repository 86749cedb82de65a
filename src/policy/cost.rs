//! What a request costs, in units of quota.

use std::collections::BTreeMap;

#[derive(Debug, Clone)]
pub enum Cost {
    Always(u64),
    /// A method that is not named costs 1.
    ByMethod(BTreeMap<String, u64>),
}

impl Default for Cost {
    fn default() -> Self {
        Self::Always(1)
    }
}

impl Cost {
    pub fn of(&self, method: &str) -> u64 {
        match self {
            Self::Always(cost) => *cost,
            Self::ByMethod(costs) => {
                // Most apps answer a HEAD by doing all the work of a GET.
                let like_get = || costs.get("GET").filter(|_| method == "HEAD");
                costs.get(method).or_else(like_get).copied().unwrap_or(1)
            }
        }
    }

    /// The highest that is written down.
    pub fn highest(&self) -> u64 {
        match self {
            Self::Always(cost) => *cost,
            Self::ByMethod(costs) => costs.values().copied().max().unwrap_or(1),
        }
    }

    pub fn is_default(&self) -> bool {
        matches!(self, Self::Always(1))
    }
}

impl serde::Serialize for Cost {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Always(cost) => cost.serialize(output),
            Self::ByMethod(costs) => costs.serialize(output),
        }
    }
}

impl std::fmt::Display for Cost {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Always(cost) => cost.fmt(f),
            Self::ByMethod(costs) => {
                let each = costs.iter().map(|(method, cost)| format!("{method}={cost}"));
                f.write_str(&Vec::from_iter(each).join(" "))
            }
        }
    }
}
