//! What an operation takes outside its path, and where among that it names a board.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::guess::is_id;
use super::outline::resolve;

/// Schemas may refer to themselves, and to each other without end.
const MAX_DEPTH: usize = 4;
const MAX_SCHEMAS: usize = 5000;

#[derive(Default)]
pub struct Inputs {
    pub boards: BTreeSet<Found>,
    /// Whether a request must name its board in one of those.
    pub requires_board: bool,
    pub fields: BTreeSet<String>,
    /// The other parameters and members that look like ids.
    pub ids: BTreeSet<String>,
    /// Media types that the gateway cannot read.
    pub other_bodies: BTreeSet<String>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Found {
    /// The key of its reference: `query`, `header` or `body`.
    pub place: &'static str,
    pub name: String,
    pub is_list: bool,
}

struct Search<'a> {
    root: &'a Value,
    /// Folded.
    board: Option<String>,
    budget: usize,
    inputs: Inputs,
}

/// A schema with all of its `allOf`, `oneOf` and `anyOf`.
#[derive(Default)]
struct Shape<'a> {
    members: BTreeMap<&'a str, &'a Value>,
    required: BTreeSet<&'a str>,
    items: Option<&'a Value>,
}

impl Inputs {
    /// `levels` are the path's item and the operation.
    pub fn of(root: &Value, levels: [&Value; 2], board: Option<&str>) -> Self {
        let mut search =
            Search { root, board: board.map(folded), budget: MAX_SCHEMAS, inputs: Self::default() };
        let parameters =
            levels.into_iter().filter_map(|level| level["parameters"].as_array()).flatten();
        parameters
            .filter_map(|it| resolve(root, it))
            .take(1000)
            .for_each(|it| search.parameter(it));
        let content =
            resolve(root, &levels[1]["requestBody"]).and_then(|it| it["content"].as_object());
        for (media_type, body) in content.into_iter().flatten() {
            if media_type.contains("json")
                || media_type.contains("urlencoded")
                || media_type == "*/*"
            {
                search.members(&body["schema"], "", true, 0);
            } else {
                search.inputs.other_bodies.insert(media_type.clone());
            }
        }
        search.inputs
    }

    pub fn size(&self) -> usize {
        self.fields.iter().chain(&self.ids).map(|name| name.len() + 4).sum()
    }
}

impl<'a> Search<'a> {
    fn parameter(&mut self, parameter: &'a Value) {
        let (name, is_required) =
            (parameter["name"].as_str().unwrap_or_default(), parameter["required"] == "true");
        let is_list =
            parameter["type"] == "array" || self.shape(&parameter["schema"]).items.is_some();
        let (place, name) = match parameter["in"].as_str() {
            Some("body") => return self.members(&parameter["schema"], "", true, 0),
            _ if !is_writable(name) || name.contains(['&', '=', ';', '?', '/']) => return,
            Some("query") => ("query", name.to_owned()),
            Some("header") => ("header", name.to_owned()),
            Some("formData") => ("body", format!("/{}", name.replace('~', "~0"))),
            _ => return,
        };
        if self.is_board(&name, is_list) {
            self.found(place, name, is_list, is_required);
        } else if place != "header" {
            self.inputs.ids.extend(is_id(&name).then(|| name.clone()));
            self.inputs.fields.insert(name);
        }
    }

    fn members(&mut self, schema: &'a Value, at: &str, is_required: bool, depth: usize) {
        let Shape { members, required, .. } = self.shape(schema);
        for (name, member) in members.into_iter().filter(|(name, _)| is_writable(name)) {
            let pointer = format!("{at}/{}", name.replace('~', "~0").replace('/', "~1"));
            let (items, is_required) =
                (self.shape(member).items, is_required && required.contains(name));
            if self.is_board(name, items.is_some()) {
                self.found("body", pointer, items.is_some(), is_required);
                continue;
            }
            self.inputs.ids.extend(is_id(name).then(|| pointer.clone()));
            let (outer, known) =
                (std::mem::take(&mut self.inputs.fields), self.inputs.boards.len());
            if depth < MAX_DEPTH {
                let below = if items.is_some() { format!("{pointer}/*") } else { pointer.clone() };
                self.members(items.unwrap_or(member), &below, is_required, depth + 1);
            }
            // Only what is around a board is listed member by member.
            let inner = std::mem::replace(&mut self.inputs.fields, outer);
            let holds_board = self.inputs.boards.len() > known
                || self.inputs.boards.iter().any(|it| it.name.starts_with(&format!("{pointer}/")));
            self.inputs.fields.extend(if holds_board { inner } else { [pointer].into() });
        }
    }

    fn found(&mut self, place: &'static str, name: String, is_list: bool, is_required: bool) {
        let name = if is_list && place == "body" { name + "/*" } else { name };
        self.inputs.boards.insert(Found { place, name, is_list: is_list && place != "body" });
        self.inputs.requires_board |= is_required;
    }

    /// `boardId` is also `board_id`, `X-Board-Id` and, for a list, `board_ids`.
    fn is_board(&self, name: &str, is_list: bool) -> bool {
        let name = folded(name.strip_prefix("X-").or(name.strip_prefix("x-")).unwrap_or(name));
        self.board
            .as_deref()
            .is_some_and(|board| name == board || is_list && name.strip_suffix('s') == Some(board))
    }

    fn shape(&mut self, schema: &'a Value) -> Shape<'a> {
        let (mut shape, mut pending) = (Shape::default(), vec![schema]);
        while let Some(schema) = pending.pop().filter(|_| self.budget > 0) {
            self.budget -= 1;
            let Some(schema) = resolve(self.root, schema) else { continue };
            let list = |key: &str| schema[key].as_array().into_iter().flatten();
            pending.extend(list("allOf").chain(list("oneOf")).chain(list("anyOf")).take(100));
            let members = schema["properties"].as_object().into_iter().flatten().take(self.budget);
            shape.members.extend(members.map(|(name, member)| (name.as_str(), member)));
            shape.required.extend(list("required").filter_map(Value::as_str).take(1000));
            shape.items = shape.items.or(schema.get("items"));
        }
        shape
    }
}

fn folded(name: &str) -> String {
    name.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// A configuration would take `${` for a variable, and `*` for a wildcard.
fn is_writable(name: &str) -> bool {
    name.len() <= 200
        && name.contains(char::is_alphanumeric)
        && !name.contains("${")
        && !name.contains('*')
}
