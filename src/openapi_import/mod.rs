//! Turns an OpenAPI 3.0, 3.1 or Swagger 2 document into routes, for `tollgate init --openapi`.

mod document;
mod guess;
mod outline;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

pub use document::too_many_routes;
use document::{Api, Operation, Security};
use write::{Draft, Rule};

use crate::policy::{PathPattern, Route};
use crate::string_types::{Invalid, invalid};
use crate::token::Scope;

pub struct Imported {
    /// `[access]` and the routes.
    pub toml: String,
    pub routes: usize,
    pub board_param: Option<String>,
    /// What could not be expressed, and what was done about it.
    pub notes: Vec<String>,
}

pub fn import(file: &Path, board_param: Option<&str>) -> Result<Imported, Invalid> {
    let Api { operations, mut notes } = Api::read(file)?;
    let paths = Vec::from_iter(operations.iter().map(|operation| operation.path.as_str()));
    let organization_param = guess::parameter(&paths, guess::ORGANIZATIONS)
        .filter(|name| Some(name.as_str()) != board_param);
    let board_param = match board_param {
        Some(name) if paths.iter().any(|path| path.contains(&format!("{{{name}}}"))) => {
            Some(name.to_owned())
        }
        Some(name) => {
            return Err(invalid!("--board-param: no path in {} has {{{name}}}", file.display()));
        }
        None => guess::parameter(&paths, guess::BOARDS),
    };
    let names = board_param.iter().chain(&organization_param);
    let pins = Vec::from_iter(names.map(|name| guess::Pin::new(&paths, name)));

    // Keyed as the router tells routes apart, so that no two clash.
    let mut drafts = BTreeMap::<String, Draft>::new();
    for operation in &operations {
        let mut note = |text: String| notes.push(text);
        let Some(pattern) = pattern(&operation.path, &pins, &mut note) else { continue };
        let draft = drafts
            .entry(pattern.shape())
            .or_insert_with(|| Draft { path: pattern.to_string(), methods: BTreeMap::new() });
        // Of two spellings of one route, the one that pins is the safer.
        if pins.iter().any(|pin| pattern.position(&pin.name).is_some()) {
            draft.path = pattern.to_string();
        }
        let rule = rule(operation, &mut note);
        let merged = match (draft.methods.remove(&operation.method), rule) {
            (Some(Rule::Scopes(earlier)), Rule::Scopes(scopes)) if earlier != scopes => {
                note(format!(
                    "{} {}: another path matches the same requests, so the scopes of both are needed",
                    operation.method, operation.path
                ));
                Rule::Scopes(&earlier | &scopes)
            }
            (Some(Rule::Scopes(earlier)), _) => Rule::Scopes(earlier),
            (_, rule) => rule,
        };
        draft.methods.insert(operation.method.clone(), merged);
    }
    if drafts.is_empty() {
        return Err(invalid!("{} has no path that a route can be made of", file.display()));
    }
    let routes = String::from_iter(drafts.values().map(|draft| write::route(draft, &mut notes)));
    let toml =
        write::access(board_param.as_deref(), organization_param.as_deref(), &drafts) + &routes;
    let mut noted = BTreeSet::new();
    notes.retain(|note| noted.insert(note.clone()));
    Ok(Imported { toml, routes: drafts.len(), board_param, notes })
}

fn pattern(path: &str, pins: &[guess::Pin], note: &mut impl FnMut(String)) -> Option<PathPattern> {
    let mut segments: Vec<String> = Vec::new();
    let mut seen = BTreeSet::new();
    for (index, segment) in path.split('/').enumerate() {
        let whole = segment.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
        let pin = pins.iter().find(|pin| pin.is_at(path, index));
        let name = match whole.filter(|name| !name.contains(['{', '}'])) {
            Some(name) => pin.map_or(name, |pin| &pin.name).trim_matches(['*', '+']).to_owned(),
            None if segment.contains('{') => {
                note(format!(
                    "{path}: a parameter must be a whole segment, so {segment} matches any one segment and is not pinned"
                ));
                format!("segment{index}")
            }
            None => {
                segments.push(segment.into());
                continue;
            }
        };
        let name = if seen.insert(name.clone()) { name } else { format!("{name}{index}") };
        segments.push(format!("{{{name}}}"));
    }
    let text = segments.join("/");
    let reserved =
        text.split('/').nth(1) == Some("_tollgate") || text.contains("${") || text.ends_with("**");
    match text.parse() {
        Ok(pattern) if !reserved => return Some(pattern),
        Ok(_) => note(format!("{path}: left out, since a route cannot have this path")),
        Err(error) => note(format!("{path}: left out ({error})")),
    }
    None
}

fn rule(operation: &Operation, note: &mut impl FnMut(String)) -> Rule {
    let Operation { method, path, .. } = operation;
    let named = match &operation.security {
        Security::Open => return Rule::Open,
        Security::AnyOf(choices) => {
            if choices.iter().filter(|scopes| !scopes.is_empty()).collect::<BTreeSet<_>>().len() > 1
            {
                note(format!(
                    "{method} {path}: it accepts one of several sets of scopes; the first is used"
                ));
            }
            choices.iter().find(|scopes| !scopes.is_empty())
        }
    };
    let mut scopes = BTreeSet::new();
    for scope in named.into_iter().flatten() {
        // A route's scope must not be one of the permissions that govern tokens.
        let usable = scope.parse::<Scope>().is_ok()
            && !scope.contains("${")
            && !Scope::MANAGEMENT.contains(&scope.as_str());
        let renamed = if usable { scope.trim().to_owned() } else { guess::slug(scope) };
        if !usable {
            note(format!("the scope {scope:?} cannot be used as it is, and is written {renamed}"));
        }
        scopes.insert(renamed);
    }
    if scopes.is_empty() {
        let name = operation.tag.as_deref().unwrap_or_else(|| guess::subject(path));
        let subject = guess::slug(name);
        if !name.is_ascii() {
            note(format!("scopes are ASCII, so {name:?} is written {subject}"));
        }
        scopes.insert(format!("{subject}:{}", if Route::reads(method) { "read" } else { "write" }));
    }
    Rule::Scopes(scopes)
}
