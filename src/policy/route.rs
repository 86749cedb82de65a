//! A route: which requests it matches, and which scopes it requires.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;

use super::{Cost, Mount, PathPattern, Place, References};
use crate::limit::Limit;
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

words! {
    /// The scheme that a route's 401 offers besides `Bearer`, if any.
    #[derive(Default)]
    Challenge {
        #[default]
        Bearer = "bearer",
        Basic = "basic",
    }
}

words! {
    /// How an MCP route tells a valid credential that it may not do something.
    #[derive(Default)]
    McpRefusals {
        #[default]
        Http = "http",
        JsonRpc = "jsonrpc",
    }
}

words! {
    #[derive(Default)]
    Enforcement {
        #[default]
        Enforce = "enforce",
        /// A request that would be refused is forwarded without identity, and counted.
        Observe = "observe",
    }
}

/// All of these scopes are required. An empty list admits any principal that reaches the route.
pub type RequiredScopes = Vec<Scope>;

#[derive(Debug)]
pub struct Route {
    pub path: PathPattern,
    pub host: Option<String>,
    /// The host, if any, and the path. Tables, logs, metrics and budgets name the route by this.
    pub label: Arc<str>,
    /// For each credential on this route.
    pub limit: Limit,
    pub concurrent: Option<NonZeroU32>,
    pub cost: Cost,
    pub exposure: Exposure,
    /// The methods for which a route that is otherwise protected is public.
    pub public_methods: Vec<String>,
    pub read: Option<RequiredScopes>,
    pub write: Option<RequiredScopes>,
    pub upgrade: Option<RequiredScopes>,
    pub methods: BTreeMap<String, RequiredScopes>,
    /// An index into the configuration's upstreams.
    pub upstream: usize,
    /// The same for routes whose upstreams are one server.
    pub app: usize,
    pub mount: Mount,
    pub challenge: Challenge,
    pub lenient: bool,
    pub mode: Enforcement,
    /// Whether an OIDC sign-in counts here.
    pub sign_in: bool,
    pub encoded_slashes: bool,
    /// The positions of the path segments that name the board and the organization.
    pub board_at: Vec<usize>,
    pub organization_at: Option<usize>,
    /// There are none where the path alone names the board, by its id.
    pub references: Option<Box<References>>,
    pub mcp: Option<Mcp>,
}

/// The rules of a route that speaks MCP. They take the place of its rules for methods.
#[derive(Debug)]
pub struct Mcp {
    pub tools: BTreeMap<String, Tool>,
    pub open_methods: Vec<String>,
    pub refusals: McpRefusals,
    pub methods: BTreeMap<String, RequiredScopes>,
}

#[derive(Debug)]
pub struct Tool {
    pub scopes: RequiredScopes,
    pub references: Option<References>,
    pub organization_argument: Option<String>,
    /// In place of its route's.
    pub cost: Option<u64>,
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
        RouteKind::of(
            self.references.as_ref().is_some_and(References::has_board),
            self.organization_argument.is_some(),
        )
    }
}

impl Route {
    pub fn kind(&self) -> RouteKind {
        let has_board = self.references.as_deref().is_some_and(References::has_board);
        RouteKind::of(has_board || !self.board_at.is_empty(), self.organization_at.is_some())
    }

    /// The positions of the path segments that references read.
    pub(super) fn referenced_segments(&self) -> impl Iterator<Item = usize> {
        let all = self.references.iter().flat_map(|references| references.list());
        all.filter_map(|it| if let Place::Path(_, at) = it.place { at } else { None })
    }

    /// The pattern of the paths that the app gets.
    pub fn app_pattern(&self) -> PathPattern {
        self.path.rebased(self.mount.stripped_segments(), &self.mount.base)
    }

    /// An `upgrade` rule holds even where GET is public.
    pub fn exposure_for(&self, method: &str, upgrades: bool) -> Exposure {
        let is_public = self.public_methods.iter().any(|public| public == method);
        if is_public && !(upgrades && self.upgrade.is_some()) {
            Exposure::Public
        } else {
            self.exposure
        }
    }

    pub fn reads(method: &str) -> bool {
        matches!(method, "GET" | "HEAD" | "OPTIONS")
    }

    /// Returns `None` if the route has no rule for the method.
    pub fn needs(&self, method: &str) -> Option<&[Scope]> {
        let general = if Self::reads(method) { &self.read } else { &self.write };
        self.methods.get(method).or(general.as_ref()).map(Vec::as_slice)
    }

    /// Returns every scope that the route names, with the kind of resource that requires it.
    pub fn scopes(&self) -> impl Iterator<Item = (RouteKind, &Scope)> {
        let mcp_methods = self.mcp.iter().flat_map(|mcp| mcp.methods.values());
        let route_scopes = self
            .read
            .iter()
            .chain(&self.write)
            .chain(&self.upgrade)
            .chain(self.methods.values())
            .chain(mcp_methods);
        let tools = self.mcp.iter().flat_map(|mcp| mcp.tools.values());
        let of_tools = tools.flat_map(|tool| tool.scopes.iter().map(|scope| (tool.kind(), scope)));
        route_scopes.flatten().map(|scope| (self.kind(), scope)).chain(of_tools)
    }
}
