//! One route: what it matches and what it asks of a caller.

use std::collections::BTreeMap;

use super::PathPattern;
use crate::string_types::words;
use crate::token::Scope;

words! {
    RouteKind {
        Account = "account",
        Organization = "organization",
        Board = "board",
    }
}

words! {
    Exposure {
        Protected = "protected",
        /// Forwards a request with no credential of ours as if it were public.
        Optional = "optional",
        Public = "public",
    }
}

/// Scopes that are all needed. An empty list means any principal that may be on the route.
pub type RequiredScopes = Vec<Scope>;

#[derive(Debug)]
pub struct Route {
    pub path: PathPattern,
    pub host: Option<String>,
    pub exposure: Exposure,
    pub read: Option<RequiredScopes>,
    pub write: Option<RequiredScopes>,
    pub methods: BTreeMap<String, RequiredScopes>,
    /// An index into the configuration's upstreams.
    pub upstream: usize,
    pub encoded_slashes: bool,
    /// The segments that name the board and the organization.
    pub board_at: Option<usize>,
    pub organization_at: Option<usize>,
    pub mcp: Option<Mcp>,
}

/// The rules of a route that speaks MCP. They take the place of its rules for methods.
#[derive(Debug)]
pub struct Mcp {
    pub tools: BTreeMap<String, Tool>,
    pub methods: BTreeMap<String, RequiredScopes>,
}

#[derive(Debug)]
pub struct Tool {
    pub scopes: RequiredScopes,
    pub board_argument: Option<String>,
    pub organization_argument: Option<String>,
}

impl RouteKind {
    fn of(board: bool, organization: bool) -> Self {
        match (board, organization) {
            (true, _) => Self::Board,
            (false, true) => Self::Organization,
            (false, false) => Self::Account,
        }
    }
}

impl Tool {
    pub fn kind(&self) -> RouteKind {
        RouteKind::of(self.board_argument.is_some(), self.organization_argument.is_some())
    }
}

impl Route {
    pub fn kind(&self) -> RouteKind {
        RouteKind::of(self.board_at.is_some(), self.organization_at.is_some())
    }

    /// The host, if it has one, and the path: how tables, logs and metrics name the route.
    pub fn label(&self) -> String {
        format!("{}{}", self.host.as_deref().unwrap_or_default(), self.path)
    }

    pub fn reads(method: &str) -> bool {
        matches!(method, "GET" | "HEAD" | "OPTIONS")
    }

    /// Nothing when the route has no rule for the method.
    pub fn needs(&self, method: &str) -> Option<&[Scope]> {
        let general = if Self::reads(method) { &self.read } else { &self.write };
        self.methods.get(method).or(general.as_ref()).map(Vec::as_slice)
    }

    /// Every scope that the route names, with the kind of place where it is asked for.
    pub fn scopes(&self) -> impl Iterator<Item = (RouteKind, &Scope)> {
        let mcp_methods = self.mcp.iter().flat_map(|mcp| mcp.methods.values());
        let own =
            self.read.iter().chain(&self.write).chain(self.methods.values()).chain(mcp_methods);
        let tools = self.mcp.iter().flat_map(|mcp| mcp.tools.values());
        own.flatten()
            .map(|scope| (self.kind(), scope))
            .chain(tools.flat_map(|tool| tool.scopes.iter().map(|scope| (tool.kind(), scope))))
    }
}
