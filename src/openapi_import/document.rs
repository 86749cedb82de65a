//! Reading the operations out of an OpenAPI or Swagger document, in JSON or YAML.

use std::path::Path;

use serde_json::Value;

use super::inputs::Inputs;
use super::outline::{as_method, parse, resolve};
use crate::config::Config;
use crate::input::read_text;
use crate::string_types::{Invalid, invalid};

const MAX_MIB: u64 = 64;
/// With its variables filled in.
const MAX_SERVER_URL: usize = 2048;

pub struct Api {
    pub operations: Vec<Operation>,
    pub notes: Vec<String>,
    /// The paths that could not be read, each with the reason.
    pub left_out: Vec<String>,
}

pub struct Operation {
    pub method: String,
    /// With the server's base path.
    pub path: String,
    pub tag: Option<String>,
    /// The parameters that the document says may hold slashes.
    pub multi_segment: Vec<String>,
    pub security: Security,
    pub inputs: Inputs,
}

pub enum Security {
    /// The document says outright that it needs no credential. Silence is not taken for that.
    Open,
    /// Any one of these sets of scopes would do.
    AnyOf(Vec<Vec<String>>),
}

impl Api {
    /// `board` is the name to look for outside the paths.
    pub fn read(file: &Path, board: Option<&str>) -> Result<Self, Invalid> {
        let (name, text) = (file.display(), read_text(file, MAX_MIB)?);
        let root = if board.is_some() { parse::<true>(&text) } else { parse::<false>(&text) };
        let root = root.map_err(|error| invalid!("{name}: {error}"))?;
        let version = root.get("openapi").or(root.get("swagger")).map(Value::to_string);
        if !version.is_some_and(|version| version.trim_matches('"').starts_with(['2', '3'])) {
            return Err(invalid!(
                "{name} is not an OpenAPI 3 or Swagger 2 document: it has no such `openapi` or `swagger` version"
            ));
        }
        let mut api = Self { operations: Vec::new(), notes: Vec::new(), left_out: Vec::new() };
        let swagger_base = || tidy(root["basePath"].as_str().unwrap_or_default());
        let root_base = api.base_path(&root).unwrap_or_else(swagger_base);
        let mut size = 0;
        let paths = root["paths"].as_object().into_iter().flatten();
        for (path, item) in paths.filter(|(path, _)| !path.starts_with("x-")) {
            let Some(item) = resolve(&root, item) else {
                api.left_out.push(format!("{path}: its $ref leads to no path in this file"));
                continue;
            };
            let item_base = api.base_path(item);
            for (key, operation) in item.as_object().into_iter().flatten() {
                let Some(method) = as_method(key) else { continue };
                let base = api.base_path(operation);
                let base = base.as_ref().or(item_base.as_ref()).unwrap_or(&root_base);
                let operation = Operation {
                    method: method.into(),
                    path: format!("{base}{}", path.trim()),
                    multi_segment: multi_segment(&root, [item, operation]),
                    inputs: Inputs::of(&root, [item, operation], board),
                    tag: operation["tags"][0].as_str().map(Into::into),
                    security: security(operation.get("security").unwrap_or(&root["security"])),
                };
                // What paths share, they each get a copy of, so a small file can ask for a lot.
                size += operation.size() + operation.inputs.size();
                if size as u64 > Config::MAX_MIB << 20 {
                    return Err(too_many_routes(file));
                }
                api.operations.push(operation);
            }
        }
        Ok(api)
    }

    /// That of the first server, if this level of the document names any.
    fn base_path(&mut self, level: &Value) -> Option<String> {
        let mut bases = level["servers"].as_array()?.iter().map(server_path);
        let first = bases.next()?;
        if bases.any(|other| other != first) {
            let shown = if first.is_empty() { "/" } else { &first };
            self.notes
                .push(format!("the servers have different base paths; only {shown:?} is used"));
        }
        Some(first)
    }
}

impl Operation {
    fn size(&self) -> usize {
        let Security::AnyOf(choices) = &self.security else { return self.path.len() };
        let scopes = choices.iter().flatten().map(|scope| scope.len() + 4);
        self.path.len() + choices.len() + scopes.sum::<usize>()
    }
}

pub fn too_many_routes(file: &Path) -> Invalid {
    let (name, max) = (file.display(), Config::MAX_MIB);
    invalid!("the routes of {name} would pass a configuration's limit of {max} MiB")
}

fn server_path(server: &Value) -> String {
    let mut pieces = server["url"].as_str().unwrap_or_default().trim().split('{');
    let start = pieces.next().unwrap_or_default();
    let filled = pieces.flat_map(|piece| {
        let (name, rest) = piece.split_once('}').unwrap_or((piece, ""));
        match server["variables"][name]["default"].as_str() {
            Some(default) => [default, rest],
            None => ["{", piece],
        }
    });
    let url = [start].into_iter().chain(filled).flat_map(str::chars).take(MAX_SERVER_URL);
    let url = String::from_iter(url);
    // A variable may bring a slash of its own, so two in a row do not always start a host.
    let after_scheme = url
        .split_once("://")
        .map(|(_, rest)| rest)
        .or(url.strip_prefix("//").filter(|_| start.starts_with("//")));
    tidy(after_scheme.map_or(url.trim_start_matches('.'), |rest| {
        rest.find('/').map_or("", |slash| &rest[slash..])
    }))
}

/// With one slash before each segment, and none at the end.
fn tidy(path: &str) -> String {
    path.split('/')
        .filter(|segment| !segment.is_empty())
        .flat_map(|segment| ["/", segment])
        .collect()
}

fn multi_segment(root: &Value, levels: [&Value; 2]) -> Vec<String> {
    let parameters =
        levels.into_iter().filter_map(|level| level["parameters"].as_array()).flatten();
    let marked = parameters
        .filter_map(|parameter| resolve(root, parameter))
        .filter(|it| it["x-multi-segment"] == "true");
    marked
        .filter_map(|parameter| parameter["name"].as_str())
        .take(64)
        .map(|name| name.chars().take(100).collect())
        .collect()
}

fn security(requirements: &Value) -> Security {
    let Some(choices) = requirements.as_array() else { return Security::AnyOf(Vec::new()) };
    if choices.iter().all(|choice| choice.as_object().is_some_and(|schemes| schemes.is_empty())) {
        return Security::Open;
    }
    let scopes = |choice: &Value| {
        let lists =
            choice.as_object().into_iter().flatten().filter_map(|(_, scopes)| scopes.as_array());
        lists.flatten().filter_map(Value::as_str).map(Into::into).collect()
    };
    Security::AnyOf(choices.iter().map(scopes).collect())
}
