//! The references of one route, from what its operations take.

use std::collections::{BTreeMap, BTreeSet};

use toml::Value;

use super::inputs::{Found, Inputs};

#[derive(Default)]
pub struct Places {
    /// Each with the methods that name their board there.
    found: BTreeMap<Found, BTreeSet<String>>,
    methods: BTreeSet<String>,
    fields: BTreeSet<String>,
    /// Whether some operation can be called with no board.
    is_optional: bool,
}

impl Places {
    pub fn add(&mut self, method: &str, inputs: &Inputs) {
        for found in &inputs.boards {
            self.found.entry(found.clone()).or_default().insert(method.into());
        }
        self.methods.insert(method.into());
        self.fields.extend(inputs.fields.iter().cloned());
        self.is_optional |= !inputs.requires_board;
    }

    pub fn is_empty(&self) -> bool {
        self.found.is_empty()
    }

    pub fn allows_no_board(&self) -> bool {
        self.is_optional && !self.is_empty()
    }

    /// Beside a board in the path, each is an `also`.
    pub fn keys(&self, is_pinned: bool) -> Vec<(&'static str, Value)> {
        let references = self.found.iter().map(|(Found { place, name, is_list }, methods)| {
            let mut table = toml::Table::from_iter([((*place).into(), name.as_str().into())]);
            table.extend(is_list.then(|| ("list".into(), true.into())));
            // An operation that ignores this place must not be let in by it.
            if !is_pinned
                && (*methods != self.methods || *place == "body" && methods.contains("GET"))
            {
                table.insert("methods".into(), Vec::from_iter(methods.iter().cloned()).into());
            }
            Value::from(table)
        });
        let references = match &Vec::from_iter(references)[..] {
            [] => return Vec::new(),
            [one] => one.clone(),
            several => several.to_vec().into(),
        };
        let fields = Vec::from_iter(self.fields.iter().cloned()).into();
        vec![(if is_pinned { "also" } else { "board" }, references), ("fields", fields)]
    }
}
