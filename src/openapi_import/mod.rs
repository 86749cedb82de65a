//! Turns an OpenAPI 3.0, 3.1 or Swagger 2 document into routes, for `tollgate init --openapi`.

mod document;
mod guess;
mod inputs;
mod outline;
mod paths;
mod references;
mod scopes;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

pub use document::too_many_routes;
use document::{Api, Operation, Security};
use guess::Pin;
use scopes::Names;
use write::Draft;

use crate::policy::Route;
use crate::string_types::{Invalid, invalid};

pub struct Imported {
    /// `[access]` and the routes.
    pub toml: String,
    pub routes: usize,
    pub board_params: Vec<String>,
    /// How many routes are pinned to a board.
    pub pinned: usize,
    pub operations: usize,
    /// How many operations a board token can reach.
    pub reachable: usize,
    /// The operations with an id that no reference checks, as `GET /cards/{id}: {id}`.
    pub may_need_lookup: Vec<String>,
    /// The operations that anyone may call, as `GET /health`.
    pub public: Vec<String>,
    /// How many operations the document opens, but which need a token here.
    pub kept_closed: usize,
    /// The paths that got no route, each with the reason.
    pub left_out: Vec<String>,
    /// What could not be expressed, and what was done about it.
    pub notes: Vec<String>,
}

pub fn import(
    file: &Path,
    board_params: &[String],
    allow_public: bool,
) -> Result<Imported, Invalid> {
    let outside_paths = if let [one] = board_params { Some(one.as_str()) } else { None };
    let Api { operations, mut notes, mut left_out } = Api::read(file, outside_paths)?;
    let is_elsewhere = operations.iter().any(|operation| !operation.inputs.boards.is_empty());
    let paths = Vec::from_iter(operations.iter().map(|operation| operation.path.as_str()));
    let (board_params, organization_param) =
        choose_pins(file, &paths, board_params, is_elsewhere, &mut notes)?;
    let pins = Vec::from_iter(
        board_params.iter().chain(&organization_param).map(|name| Pin::new(&paths, name)),
    );

    let is_open = |operation: &&Operation| matches!(operation.security, Security::Open);
    // A public route must not take the requests of a protected path that gets no route of its own.
    let is_untranslatable =
        |it: &&Operation| paths::translate(it, &pins, false, &mut Vec::new()).is_err();
    let unrouted = operations
        .iter()
        .filter(|it| !is_open(it) && allow_public)
        .filter(is_untranslatable)
        .map(|it| &*it.path);
    let unrouted = Vec::from_iter(
        unrouted
            .chain(left_out.iter().filter_map(|line| line.split(": ").next()))
            .map(String::from),
    );
    let open_paths = BTreeSet::from_iter(
        operations.iter().filter(is_open).filter(|_| allow_public).map(|it| &it.path),
    );
    let mut needs =
        Vec::from_iter(operations.iter().map(|operation| scopes::of(operation, &mut notes)));
    let reads =
        operations.iter().zip(&needs).filter(|(operation, _)| Route::reads(&operation.method));
    let read_only = Names::from_iter(reads.flat_map(|(_, scopes)| scopes).cloned());

    // Keyed as the router tells routes apart, so that no two clash.
    let (mut reachable, mut may_need_lookup) = (0, Vec::new());
    let (mut drafts, mut kept_closed) = (BTreeMap::<String, Draft>::new(), 0);
    for (operation, needs) in operations.iter().zip(&mut needs) {
        let translated = match paths::translate(
            operation,
            &pins,
            open_paths.contains(&operation.path),
            &mut notes,
        ) {
            Ok(translated) => translated,
            Err(why) => {
                left_out.push(format!("{}: {why}", operation.path));
                continue;
            }
        };
        let is_public = allow_public
            && is_open(&operation)
            && !translated.is_wider
            && !unrouted.iter().any(|path| paths::may_overlap(translated.pattern.as_str(), path));
        kept_closed += usize::from(is_open(&operation) && !is_public);
        scopes::keep_from_readers(operation, needs, &read_only, &mut notes);
        let (path, inputs) = (translated.pattern, &operation.inputs);
        let is_pinned =
            !board_params.is_empty() && board_params.iter().all(|it| path.position(it).is_some());
        reachable += usize::from(!is_public && (is_pinned || !inputs.boards.is_empty()));
        let in_path = path.parameters().filter(|name| pins.iter().all(|pin| pin.name != *name));
        let ids = Vec::from_iter(
            in_path.map(|name| format!("{{{name}}}")).chain(inputs.ids.iter().cloned()),
        );
        if !ids.is_empty() && !is_public {
            may_need_lookup.push(format!(
                "{} {}: {}",
                operation.method,
                operation.path,
                ids.join(", ")
            ));
        }
        if let Some(other) = inputs.other_bodies.first().filter(|_| !inputs.boards.is_empty()) {
            notes.push(format!(
                "{} {}: a body of {other} gets 415, unless you list it in unread_bodies",
                operation.method, operation.path
            ));
        }
        let new = || Draft {
            path: path.clone(),
            methods: BTreeMap::new(),
            upgrade: None,
            account: false,
            is_pinned: false,
            places: Default::default(),
        };
        let draft = drafts.entry(path.shape()).or_insert_with(new);
        // Of two spellings of one route, the one that pins is the safer.
        if pins.iter().any(|pin| path.position(&pin.name) > draft.path.position(&pin.name)) {
            draft.path = path;
        }
        if !is_public {
            draft.places.add(&operation.method, inputs);
        }
        if operation.method == "GET" {
            draft.upgrade = Some(scopes::write_scope(operation, &read_only));
        }
        add_rule(draft, operation, (!is_public).then(|| std::mem::take(needs)), &mut notes);
    }
    if drafts.is_empty() {
        let example = left_out.first().map(|first| format!(" ({first})")).unwrap_or_default();
        return Err(invalid!(
            "{} has no path that a route can be made of{example}",
            file.display()
        ));
    }

    let (mut drafts, mut pinned) = (Vec::from_iter(drafts.into_values()), 0);
    for draft in &mut drafts {
        let has = |name: &String| draft.path.position(name).is_some();
        let parts = board_params.iter().filter(|name| has(name)).count();
        draft.is_pinned = parts > 0 && parts == board_params.len();
        pinned += usize::from(draft.is_pinned || !draft.places.is_empty());
        draft.account = (1..board_params.len()).contains(&parts)
            && !organization_param.as_ref().is_some_and(has);
    }
    let is_pin = |name: &str| pins.iter().any(|pin| pin.name == name);
    if let Some(draft) =
        drafts.iter().find(|draft| draft.path.parameters().any(|name| !is_pin(name)))
    {
        notes.push(format!("a %2F in a parameter, as in a branch named feature%2Fx, gets 400 on routes such as {}; set lenient = true on each route that needs it", draft.path));
    }
    let public = drafts.iter().flat_map(|draft| {
        draft.public_methods().into_iter().map(|method| format!("{method} {}", draft.path))
    });
    Ok(Imported {
        toml: write::access(&board_params, organization_param.as_deref(), &drafts)
            + &String::from_iter(drafts.iter().map(Draft::to_toml)),
        routes: drafts.len(),
        operations: operations.len(),
        reachable,
        may_need_lookup,
        public: public.collect(),
        notes: without_repeats(notes),
        left_out: without_repeats(left_out),
        board_params,
        pinned,
        kept_closed,
    })
}

/// The board's parameters, and the organization's.
fn choose_pins(
    file: &Path,
    paths: &[&str],
    given: &[String],
    is_elsewhere: bool,
    notes: &mut Vec<String>,
) -> Result<(Vec<String>, Option<String>), Invalid> {
    let organization = guess::organization_param(paths);
    let guessed = guess::board_params(paths, organization.as_deref());
    let has = |path: &str, name: &String| path.contains(&format!("{{{name}}}"));
    let given = without_repeats(given.to_vec());
    if is_elsewhere && !paths.iter().any(|path| has(path, &given[0])) {
        return Ok((given, organization));
    }
    if let Some(name) = given.iter().find(|name| !paths.iter().any(|path| has(path, name))) {
        return Err(invalid!(
            "--board-param: no path in {} has {{{name}}}, and no query, header or body has it alone",
            file.display()
        ));
    }
    if !paths.iter().any(|path| given.iter().all(|name| has(path, name))) && !given.is_empty() {
        return Err(invalid!(
            "--board-param: no path in {} has all of {}",
            file.display(),
            given.join(", ")
        ));
    }
    if given.len() < guessed.len() && !given.is_empty() && guessed.ends_with(&given) {
        notes.push(format!("a board token will work under every {{{}}}; if that is too wide, give --board-param for each of {}", guessed[0], guessed.join(", ")));
    }
    let board = if given.is_empty() { guessed } else { given };
    let organization = organization.filter(|name| !board.contains(name));
    Ok((board, organization))
}

/// Where two paths match the same requests, the stricter rule holds.
fn add_rule(
    draft: &mut Draft,
    operation: &Operation,
    needs: Option<Names>,
    notes: &mut Vec<String>,
) {
    let Operation { method, path, .. } = operation;
    let merged = match (draft.methods.remove(method).flatten(), needs) {
        (Some(earlier), Some(scopes)) if earlier != scopes => {
            notes.push(format!("{method} {path}: another path matches the same requests, so the scopes of both are needed"));
            Some(&earlier | &scopes)
        }
        (earlier, needs) => earlier.or(needs),
    };
    draft.methods.insert(method.clone(), merged);
}

fn without_repeats(mut texts: Vec<String>) -> Vec<String> {
    let mut seen = BTreeSet::new();
    texts.retain(|text| seen.insert(text.clone()));
    texts
}
