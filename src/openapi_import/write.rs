//! Writing imported routes as TOML.

use std::collections::{BTreeMap, BTreeSet};

use toml::Value;

use crate::policy::Route;

/// What one method of a route asks for.
#[derive(Debug, Clone, PartialEq)]
pub enum Rule {
    Open,
    Scopes(BTreeSet<String>),
}

impl Rule {
    fn scopes(&self) -> Option<&BTreeSet<String>> {
        if let Self::Scopes(scopes) = self { Some(scopes) } else { None }
    }
}

pub struct Draft {
    pub path: String,
    pub methods: BTreeMap<String, Rule>,
}

pub(super) fn access(
    board: Option<&str>,
    organization: Option<&str>,
    drafts: &BTreeMap<String, Draft>,
) -> String {
    let mut text = String::from(
        "[access]\n# The app knows who belongs where, so users and boards need not be listed here first.\nmembership = \"upstream\"\n",
    );
    for (key, name) in [("board_param", board), ("organization_param", organization)] {
        text.extend(name.map(|name| format!("{key} = {}\n", Value::from(name))));
    }
    // The built-in roles and presets know a read by its name, which a document's own scopes may not follow.
    let scopes = |reads: bool| {
        let rules = drafts.values().flat_map(|draft| &draft.methods);
        let rules = rules.filter(move |(method, _)| Route::reads(method) == reads);
        BTreeSet::from_iter(rules.filter_map(|(_, rule)| rule.scopes()).flatten())
    };
    let (reads, writes) = (scopes(true), scopes(false));
    if reads.iter().any(|scope| !scope.ends_with(":read"))
        || writes.iter().any(|scope| !scope.ends_with(":write"))
    {
        let only_reads =
            Value::from(Vec::from_iter(reads.difference(&writes).map(|scope| scope.as_str())));
        let all = Value::from(Vec::from_iter(reads.union(&writes).map(|scope| scope.as_str())));
        text += &format!(
            "\n[roles]\nowner = [\"*\"]\nadmin = [\"*\"]\nmember = {all}\nviewer = {only_reads}\n"
        );
        text += &format!("\n[presets]\nread_only = {only_reads}\nread_write = {all}\n");
    }
    text
}

/// Only the methods that the document names get a rule, but HEAD and OPTIONS go with GET.
pub(super) fn route(Draft { path, methods }: &Draft, notes: &mut Vec<String>) -> String {
    let head = format!("\n[[routes]]\npath = {}\n", Value::from(path.as_str()));
    if methods.values().all(|rule| *rule == Rule::Open) {
        notes.push(format!("{path}: it is open, so the route is public, for every method"));
        return head + "public = true\n";
    }
    let mut needs = |method: &str, rule: &Rule| match rule {
        Rule::Scopes(scopes) if scopes.len() == 1 => {
            Value::from(String::from_iter(scopes.iter().map(String::as_str)))
        }
        Rule::Scopes(scopes) => Value::from(Vec::from_iter(scopes.iter().map(String::as_str))),
        Rule::Open => {
            notes.push(format!("{method} {path}: it is open, but a route is public for all methods or none; it needs any valid token"));
            Value::Array(Vec::new())
        }
    };
    let mut rules =
        toml::Table::from_iter(methods.iter().map(|(it, rule)| (it.clone(), needs(it, rule))));
    let read = rules.remove("GET").map(|rule| format!("read = {rule}\n"));
    let others = (!rules.is_empty()).then(|| format!("methods = {}\n", Value::from(rules)));
    [head].into_iter().chain(read).chain(others).collect()
}
