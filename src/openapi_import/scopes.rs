//! The scopes that each operation asks for.

use std::collections::BTreeSet;

use super::document::{Operation, Security};
use super::guess;
use crate::policy::Route;
use crate::token::Scope;

pub type Names = BTreeSet<String>;

/// Those that the document names, or else one that is made of the operation's tag or path.
pub fn of(operation: &Operation, notes: &mut Vec<String>) -> Names {
    let Operation { method, path, .. } = operation;
    let choices =
        if let Security::AnyOf(choices) = &operation.security { &choices[..] } else { &[] };
    let mut choices = choices.iter().filter(|scopes| !scopes.is_empty());
    let first = choices.next();
    if choices.any(|other| Some(other) != first) {
        notes.push(format!(
            "{method} {path}: it accepts one of several sets of scopes; the first is used"
        ));
    }
    let mut scopes = Names::new();
    for scope in first.into_iter().flatten() {
        // A route's scope must not be one of the permissions that govern tokens.
        let usable = scope.parse::<Scope>().is_ok()
            && !scope.contains("${")
            && !Scope::MANAGEMENT.contains(&scope.as_str());
        let renamed = if usable { scope.trim().to_owned() } else { guess::slug(scope) };
        if !usable {
            notes.push(format!(
                "the scope {scope:?} cannot be used as it is, and is written {renamed}"
            ));
        }
        scopes.insert(renamed);
    }
    if scopes.is_empty() {
        let name = subject(operation);
        if !name.is_ascii() {
            notes.push(format!("scopes are ASCII, so {name:?} is written {}", guess::slug(name)));
        }
        scopes.insert(made_up(operation, Route::reads(method)));
    }
    scopes
}

pub fn made_up(operation: &Operation, reads: bool) -> String {
    format!("{}:{}", guess::slug(subject(operation)), if reads { "read" } else { "write" })
}

fn subject(operation: &Operation) -> &str {
    operation.tag.as_deref().unwrap_or_else(|| guess::subject(&operation.path))
}

/// `read_only` holds every scope that a read needs. A write that it would pass gets a scope more,
/// unless it is a POST whose scopes say that it only reads, as a search does.
pub fn keep_from_readers(
    operation: &Operation,
    scopes: &mut Names,
    read_only: &Names,
    notes: &mut Vec<String>,
) {
    let Operation { method, path, .. } = operation;
    if Route::reads(method) || !scopes.is_subset(read_only) {
        return;
    }
    if matches!(method.as_str(), "POST" | "QUERY")
        && scopes.iter().all(|scope| guess::only_reads(scope))
    {
        notes.push(format!(
            "{method} {path}: it needs only a read scope, so a read_only token may call it"
        ));
    } else {
        scopes.insert(write_scope(operation, read_only));
        notes.push("some writes need only the scopes that reads do; each now needs a :write scope too, so that read_only cannot write".into());
    }
}

/// One that `read_only` does not hold, even if the document uses the usual name for a read.
pub fn write_scope(operation: &Operation, read_only: &Names) -> String {
    let mut scope = made_up(operation, false);
    while read_only.contains(&scope) {
        scope.insert_str(0, "w-");
    }
    scope
}
