//! The scope catalog, and the roles and presets expanded against it.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::{Route, RouteKind, TrustTerms};
use crate::directory::Role;
use crate::string_types::{Invalid, invalid, suggestion, words};
use crate::token::{Kind, Scope, ScopePattern, Scopes};

words! {
    /// Who knows which boards a user belongs to.
    #[derive(Default)]
    Membership {
        #[default]
        Gateway = "gateway",
        Upstream = "upstream",
    }
}

/// The rules as the configuration states them.
#[derive(Default)]
pub struct RulesDraft {
    pub membership: Membership,
    /// When given, these take the place of the built-in roles.
    pub roles: Option<BTreeMap<Role, Vec<ScopePattern>>>,
    pub presets: BTreeMap<String, Vec<ScopePattern>>,
    pub non_delegable: Vec<ScopePattern>,
    pub allow_delegation: bool,
    pub embed_scopes: Vec<ScopePattern>,
}

pub struct Rules {
    pub membership: Membership,
    pub catalog: Scopes,
    pub presets: BTreeMap<String, Scopes>,
    pub embed_scopes: Scopes,
    /// By name.
    pub trusts: BTreeMap<String, TrustTerms>,
    pub board_scopes: Scopes,
    /// Each role's scopes are kept twice: as a set for look-ups, and as text to send to the app.
    roles: HashMap<Role, (HashSet<Box<str>>, Scopes)>,
    non_delegable: Vec<ScopePattern>,
    allow_delegation: bool,
}

const READ: &str = "*:read *.read *.view";
const READ_WRITE: &str = "*:read *.read *.view *:write *.write";
const PRESETS: [(&str, &str); 5] = [
    ("read_only", READ),
    ("read_write", READ_WRITE),
    ("full_access", "*"),
    ("read", READ),
    ("execute", READ_WRITE),
];
const ROLES: [(&str, &str); 4] =
    [("owner", "*"), ("admin", "*"), ("member", "*:read *:write"), ("viewer", "*:read")];

fn built_in<K: std::str::FromStr + Ord>(table: &[(&str, &str)]) -> BTreeMap<K, Vec<ScopePattern>> {
    let patterns = |text: &str| text.split(' ').flat_map(str::parse).collect();
    table.iter().filter_map(|(name, text)| Some((name.parse().ok()?, patterns(text)))).collect()
}

impl Rules {
    pub fn new(draft: RulesDraft, routes: &[Route]) -> Self {
        let route_scopes = || routes.iter().flat_map(Route::scopes);
        let fixed = Scope::MANAGEMENT.into_iter().chain([Scope::EMBED]);
        let catalog: Scopes =
            route_scopes().map(|(_, scope)| scope.as_str()).chain(fixed).collect();
        let on_boards = route_scopes().filter(|(kind, _)| *kind == RouteKind::Board);
        let roles = draft.roles.unwrap_or_else(|| built_in(&ROLES));
        let roles = roles.into_iter().map(|(role, patterns)| (role, catalog.matching(&patterns)));
        let presets = built_in::<String>(&PRESETS).into_iter().chain(draft.presets);
        Self {
            membership: draft.membership,
            trusts: BTreeMap::new(),
            board_scopes: on_boards.map(|(_, scope)| scope.as_str()).collect(),
            roles: roles
                .map(|(role, it)| (role, (it.iter().map(Box::from).collect(), it)))
                .collect(),
            presets: presets.map(|(name, patterns)| (name, catalog.matching(&patterns))).collect(),
            embed_scopes: catalog
                .matching(&draft.embed_scopes)
                .filter(|s| !Scope::MANAGEMENT.contains(&s)),
            non_delegable: draft.non_delegable,
            allow_delegation: draft.allow_delegation,
            catalog,
        }
    }

    /// A role that the configuration no longer defines holds nothing.
    pub(super) fn any_role_holds(&self, roles: &[Option<&Role>], scope: &str) -> bool {
        let mut defined = roles.iter().flatten().filter_map(|role| self.roles.get(*role));
        defined.any(|(scopes, _)| scopes.contains(scope))
    }

    pub(super) fn role_scopes(&self, role: &Role) -> &str {
        self.roles.get(role).map_or("", |(_, scopes)| scopes.as_str())
    }

    pub fn scope_count(&self, role: &Role) -> usize {
        self.roles.get(role).map_or(0, |(scopes, _)| scopes.len())
    }

    pub fn check_role(&self, role: &Role) -> Result<(), Invalid> {
        if self.roles.contains_key(role) {
            return Ok(());
        }
        let mut known: Vec<&str> = self.roles.keys().map(Role::as_str).collect();
        known.sort_unstable();
        let hint = suggestion(role.as_str(), known.iter().copied());
        Err(invalid!("unknown role {:?}{hint}; [roles] has {}", role.as_str(), known.join(", ")))
    }

    /// The configuration's own copy of a role's name, if it has one.
    pub fn shared_role(&self, role: Role) -> Role {
        self.roles.get_key_value(&role).map_or(role, |(known, _)| known.clone())
    }

    pub fn is_non_delegable(&self, scope: &str) -> bool {
        matches!(scope, "enterprise.delete" | "enterprise.members.roles.assign")
            || self.non_delegable.iter().any(|pattern| pattern.matches(scope))
    }

    /// This is checked at minting and at each use, so that stricter rules apply to old tokens too.
    pub fn kind_may_hold(&self, kind: Kind, scope: &str) -> bool {
        let delegated = || {
            kind == Kind::Service && self.allow_delegation && scope.starts_with("api.api-tokens.")
        };
        (!Scope::MANAGEMENT.contains(&scope) || delegated())
            && (kind == Kind::Personal || !self.is_non_delegable(scope))
    }

    /// Whether the `read_only` preset covers all of these, which is what makes a tool a read.
    pub fn only_reads(&self, scopes: &[Scope]) -> bool {
        let covered = |read: &Scopes| scopes.iter().all(|scope| read.contains(scope.as_str()));
        self.presets.get("read_only").is_some_and(covered)
    }
}
