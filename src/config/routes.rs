//! `[[routes]]`: the route table.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Error, SeqAccess, Visitor, value::SeqAccessDeserializer};
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use super::{Source, Upstream};
use crate::policy::{
    Exposure, Mcp, Membership, PathPattern, RequiredScopes, Route, Router, Tool, host_name,
};
use crate::string_types::{Invalid, invalid, suggestion};

/// `[access]`.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Access {
    pub board_param: String,
    pub organization_param: String,
    pub membership: Membership,
}

impl Default for Access {
    fn default() -> Self {
        let (board_param, organization_param) = ("boardId".into(), "organizationId".into());
        Self { board_param, organization_param, membership: Membership::default() }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    path: PathPattern,
    host: Option<String>,
    upstream: Option<String>,
    read: Option<Rule>,
    write: Option<Rule>,
    #[serde(default)]
    methods: BTreeMap<String, Rule>,
    #[serde(default)]
    public: bool,
    #[serde(default)]
    optional: bool,
    #[serde(default)]
    encoded_slashes: bool,
    mcp: Option<McpTable>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct McpTable {
    tools: BTreeMap<String, ToolTable>,
    methods: BTreeMap<String, Rule>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ToolTable {
    scopes: Rule,
    board_argument: Option<String>,
    organization_argument: Option<String>,
}

/// One scope, or a list of them.
struct Rule(RequiredScopes);

pub(super) fn check(
    tables: Vec<Spanned<Table>>,
    access: &Access,
    upstreams: &[Upstream],
    source: &Source,
) -> Result<Router, Invalid> {
    let places: Vec<_> =
        tables.iter().map(|table| (table.span(), table.get_ref().path.to_string())).collect();
    for table in &tables {
        let Table { path, encoded_slashes, .. } = table.get_ref();
        if *encoded_slashes && !path.open {
            source
                .warn(table, format!("encoded_slashes has no effect on {path}, which has no /**"));
        }
    }
    let routes =
        tables.into_iter().map(|table| source.at(table, |table| table.check(access, upstreams)));
    Router::new(routes.collect::<Result<_, _>>()?).map_err(|(first, second)| {
        let ((first_at, first), (second_at, second)) = (&places[first], &places[second]);
        let line = source.document.line(first_at);
        let message = format!(
            "the route {second} clashes with {first} on line {line}: they match the same requests; merge them into one"
        );
        source.document.error(second_at, message)
    })
}

impl Table {
    /// Keys that do not go together.
    fn mistake(&self, is_pinned: bool) -> Option<&'static str> {
        let has_rules = self.read.is_some() || self.write.is_some() || !self.methods.is_empty();
        let speaks_mcp = self.mcp.is_some();
        Some(if self.path.as_str().split('/').nth(1) == Some("_tollgate") {
            "is under Tollgate's own /_tollgate/"
        } else if self.public && self.optional {
            "is both public and optional; keep one"
        } else if self.public && (has_rules || speaks_mcp) {
            "is public, so its scopes would never be checked; remove one or the other"
        } else if !(self.public || self.optional || has_rules || speaks_mcp) {
            "admits nobody; give it read, write, methods or public = true"
        } else if speaks_mcp && has_rules {
            "speaks MCP, where scopes belong to tools; remove read, write and methods"
        } else if speaks_mcp && is_pinned {
            "speaks MCP, where a tool's argument names the board or organization, not the path"
        } else {
            return None;
        })
    }

    fn check(self, access: &Access, upstreams: &[Upstream]) -> Result<Route, Invalid> {
        let board_at = self.path.position(access.board_param.trim());
        let organization_at = self.path.position(access.organization_param.trim());
        if let Some(mistake) = self.mistake(board_at.or(organization_at).is_some()) {
            return Err(invalid!("the route {} {mistake}", self.path));
        }
        let host = self.host.as_deref().map(str::trim).map(|host| {
            let name = host_name(host).filter(|_| !host.contains(':') || host.ends_with(']'));
            name.map(String::from).ok_or_else(|| {
                invalid!("{host:?} is not a host name; leave out any scheme, port or wildcard, and write other scripts in punycode")
            })
        });
        let mut methods = BTreeMap::new();
        for (name, Rule(needs)) in self.methods {
            let method = name.trim().to_ascii_uppercase();
            let is_word =
                !method.is_empty() && method.bytes().all(|b| b.is_ascii_uppercase() || b == b'-');
            if !is_word || methods.insert(method, needs).is_some() {
                return Err(invalid!(
                    "{name:?} in methods is not one HTTP method, or is named twice"
                ));
            }
        }
        Ok(Route {
            upstream: choose(self.upstream.as_deref(), upstreams)?,
            host: host.transpose()?,
            exposure: match (self.public, self.optional) {
                (true, _) => Exposure::Public,
                (_, true) => Exposure::Optional,
                _ => Exposure::Protected,
            },
            read: self.read.map(|rule| rule.0),
            write: self.write.map(|rule| rule.0),
            encoded_slashes: self.encoded_slashes,
            mcp: self.mcp.map(McpTable::into_rules),
            path: self.path,
            methods,
            board_at,
            organization_at,
        })
    }
}

fn choose(name: Option<&str>, upstreams: &[Upstream]) -> Result<usize, Invalid> {
    let names = || upstreams.iter().map(|upstream| upstream.name.as_str());
    let known = || names().collect::<Vec<_>>().join(", ");
    match name.map(str::trim) {
        None if upstreams.len() == 1 => Ok(0),
        None => {
            Err(invalid!("there are several upstreams, so give this route one of: {}", known()))
        }
        Some(name) => names().position(|known| known == name).ok_or_else(|| {
            let hint = suggestion(name, names());
            invalid!("unknown upstream {name:?}{hint}; there are: {}", known())
        }),
    }
}

impl McpTable {
    fn into_rules(self) -> Mcp {
        let tool = |ToolTable { scopes, board_argument, organization_argument }| Tool {
            scopes: scopes.0,
            board_argument,
            organization_argument,
        };
        Mcp {
            tools: self.tools.into_iter().map(|(name, table)| (name, tool(table))).collect(),
            methods: self.methods.into_iter().map(|(name, rule)| (name, rule.0)).collect(),
        }
    }
}

impl<'de> Deserialize<'de> for Rule {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Rule {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a scope, a list of scopes, or [] for any principal")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self, E> {
        Ok(Self(vec![text.parse().map_err(E::custom)?]))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self, A::Error> {
        RequiredScopes::deserialize(SeqAccessDeserializer::new(list)).map(Self)
    }
}
