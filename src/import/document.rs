//! Reading the operations out of an OpenAPI or Swagger document, in JSON or YAML.

use std::path::Path;

use serde_json::Value;

use crate::input::read_text;
use crate::textual::{Invalid, invalid};

const MOST_MIB: u64 = 64;
const METHODS: [&str; 9] =
    ["get", "put", "post", "delete", "options", "head", "patch", "trace", "query"];

pub struct Api {
    pub operations: Vec<Operation>,
    pub notes: Vec<String>,
}

pub struct Operation {
    pub method: String,
    /// With the server's base path.
    pub path: String,
    pub tag: Option<String>,
    pub security: Security,
}

pub enum Security {
    /// The document says outright that it needs no credential. Silence is not taken for that.
    Open,
    /// Any one of these sets of scopes would do.
    AnyOf(Vec<Vec<String>>),
}

impl Api {
    pub fn read(file: &Path) -> Result<Self, Invalid> {
        let (name, text) = (file.display(), read_text(file, MOST_MIB)?);
        let root = parse(&text).map_err(|error| invalid!("{name}: {error}"))?;
        let version = [&root["openapi"], &root["swagger"]]
            .into_iter()
            .find(|version| !version.is_null())
            .map(Value::to_string);
        if !version.is_some_and(|version| version.trim_matches('"').starts_with(['2', '3'])) {
            return Err(invalid!(
                "{name} is not an OpenAPI 3 or Swagger 2 document: it has no such `openapi` or `swagger` version"
            ));
        }
        let mut api = Self { operations: Vec::new(), notes: Vec::new() };
        for (path, item) in root["paths"]
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(path, _)| !path.starts_with("x-"))
        {
            let Some(item) = resolve(&root, item) else {
                api.notes.push(format!(
                    "{path}: left out, since its $ref is not to a place in this file"
                ));
                continue;
            };
            for (method, operation) in METHODS
                .iter()
                .filter_map(|method| Some((method, item.get(method).filter(|o| o.is_object())?)))
            {
                let servers = [operation, item, &root]
                    .into_iter()
                    .find_map(|level| level["servers"].as_array().filter(|list| !list.is_empty()));
                let bases: Vec<String> = servers.into_iter().flatten().map(base_path).collect();
                let base = bases
                    .first()
                    .map_or(root["basePath"].as_str().unwrap_or_default(), String::as_str)
                    .trim_end_matches('/');
                let others = format!(
                    "the servers have different base paths; only {:?} is used",
                    if base.is_empty() { "/" } else { base }
                );
                if bases.iter().any(|other| other.trim_end_matches('/') != base)
                    && !api.notes.contains(&others)
                {
                    api.notes.push(others);
                }
                api.operations.push(Operation {
                    method: method.to_uppercase(),
                    path: format!("{base}{}", path.trim()),
                    tag: operation["tags"][0].as_str().map(Into::into),
                    security: security(operation.get("security").unwrap_or(&root["security"])),
                });
            }
        }
        Ok(api)
    }
}

fn parse(text: &str) -> Result<Value, Box<dyn std::error::Error>> {
    if text.trim_start().starts_with('{') {
        return Ok(serde_json::from_str(text)?);
    }
    // By way of YAML's own values, since its keys may be numbers and its maps may be merged.
    let mut yaml: serde_yaml_ng::Value = serde_yaml_ng::from_str(text)?;
    yaml.apply_merge()?;
    Ok(as_json(yaml))
}

/// Keeps no more than the import reads: text, lists and maps.
fn as_json(yaml: serde_yaml_ng::Value) -> Value {
    use serde_yaml_ng::Value as Yaml;
    match yaml {
        Yaml::Null => Value::Null,
        Yaml::Bool(flag) => flag.to_string().into(),
        Yaml::Number(number) => number.to_string().into(),
        Yaml::String(text) => text.into(),
        Yaml::Sequence(items) => items.into_iter().map(as_json).collect(),
        Yaml::Mapping(entries) => entries
            .into_iter()
            .filter_map(|(key, value)| Some((as_json(key).as_str()?.to_owned(), as_json(value))))
            .collect(),
        Yaml::Tagged(tagged) => as_json(tagged.value),
    }
}

fn resolve<'a>(root: &'a Value, mut item: &'a Value) -> Option<&'a Value> {
    // Bounded, since references can go round in a circle.
    for _ in 0..16 {
        let Some(reference) = item["$ref"].as_str() else { return Some(item) };
        item = root.pointer(
            &percent_encoding::percent_decode_str(reference.strip_prefix('#')?).decode_utf8_lossy(),
        )?;
    }
    None
}

fn base_path(server: &Value) -> String {
    let variables = server["variables"].as_object().into_iter().flatten();
    let url = variables.fold(
        server["url"].as_str().unwrap_or_default().trim().to_owned(),
        |url, (name, variable)| {
            url.replace(&format!("{{{name}}}"), variable["default"].as_str().unwrap_or_default())
        },
    );
    match url.split_once("//") {
        Some((_, rest)) => rest.find('/').map_or("", |slash| &rest[slash..]).into(),
        None => format!("/{}", url.trim_start_matches(['.', '/'])),
    }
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
