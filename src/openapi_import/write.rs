//! Writing imported routes as TOML.

use std::collections::BTreeMap;

use toml::Value;

use super::references::Places;
use super::scopes::Names;
use crate::policy::{PathPattern, Route};

pub struct Draft {
    pub path: PathPattern,
    /// What each method needs. It is `None` for a public one.
    pub methods: BTreeMap<String, Option<Names>>,
    /// What a WebSocket needs besides the scopes of GET.
    pub upgrade: Option<String>,
    /// Whether it has only a part of a composite pin.
    pub account: bool,
    pub is_pinned: bool,
    pub places: Places,
}

impl Draft {
    pub fn public_methods(&self) -> Vec<&str> {
        self.methods
            .iter()
            .filter(|(_, needs)| needs.is_none())
            .map(|(method, _)| method.as_str())
            .collect()
    }

    /// Only the methods that the document names get a rule, but HEAD and OPTIONS go with GET.
    pub fn to_toml(&self) -> String {
        let mut rules =
            toml::Table::from_iter(self.methods.iter().filter_map(|(method, needs)| {
                Some((method.clone(), one_or_many(needs.as_ref()?)))
            }));
        let read = self.methods.get("GET").into_iter().flatten().flatten();
        let keys = [
            ("path", Some(self.path.as_str().into())),
            (
                "account",
                (self.account || !self.is_pinned && self.places.allows_no_board())
                    .then_some(true.into()),
            ),
            (
                "public",
                Some(self.public_methods()).filter(|methods| !methods.is_empty()).map(Value::from),
            ),
            // Clients send a file's path with its slashes encoded, or not.
            (
                "encoded_slashes",
                (self.path.open && self.public_methods().is_empty()).then_some(true.into()),
            ),
            ("read", rules.remove("GET")),
            ("upgrade", self.upgrade.as_ref().map(|write| one_or_many(read.chain([write])))),
            ("methods", (!rules.is_empty()).then(|| rules.into())),
        ];
        let references =
            self.places.keys(self.is_pinned).into_iter().map(|(key, value)| (key, Some(value)));
        let lines = keys
            .into_iter()
            .chain(references)
            .filter_map(|(key, value)| Some(format!("{key} = {}\n", value?)));
        format!("\n[[routes]]\n{}", String::from_iter(lines))
    }
}

fn one_or_many<'a>(names: impl IntoIterator<Item = &'a String>) -> Value {
    match Vec::from_iter(names.into_iter().map(String::as_str))[..] {
        [one] => one.into(),
        ref several => several.to_vec().into(),
    }
}

pub fn access(board: &[String], organization: Option<&str>, drafts: &[Draft]) -> String {
    let mut text = String::from(
        "[access]\n# The app knows who belongs where, so users and boards need not be in the directory first.\nmembership = \"upstream\"\n",
    );
    text.extend((!board.is_empty()).then(|| format!("board_param = {}\n", one_or_many(board))));
    text.extend(organization.map(|name| format!("organization_param = {}\n", Value::from(name))));
    // The built-in roles and presets know a read by its name, which a document's own scopes may not follow.
    let scopes = |reads: bool| {
        let rules = drafts
            .iter()
            .flat_map(|draft| &draft.methods)
            .filter(move |(method, _)| Route::reads(method) == reads);
        let upgrades = drafts.iter().filter_map(|draft| draft.upgrade.as_ref()).filter(|_| !reads);
        Names::from_iter(
            rules.filter_map(|(_, needs)| needs.as_ref()).flatten().chain(upgrades).cloned(),
        )
    };
    let (reads, writes) = (scopes(true), scopes(false));
    if reads.iter().any(|scope| !scope.ends_with(":read"))
        || writes.difference(&reads).any(|scope| !scope.ends_with(":write"))
    {
        let only_reads = Value::from(Vec::from_iter(reads.iter().map(String::as_str)));
        let all = Value::from(Vec::from_iter(reads.union(&writes).map(String::as_str)));
        text += &format!(
            "\n[roles]\nowner = [\"*\"]\nadmin = [\"*\"]\nmember = {all}\nviewer = {only_reads}\n"
        );
        text += &format!("\n[presets]\nread_only = {only_reads}\nread_write = {all}\n");
    }
    text
}
