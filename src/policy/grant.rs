//! Which scopes a new token may be given. No credential makes one that is wider than itself.

use super::Rules;
use super::effective_scopes::{Roles, listed_roles};
use crate::directory::{Account, Board, OrganizationId};
use crate::string_types::suggestion;
use crate::token::{Kind, Scope, Scopes, Token};

/// What whoever manages tokens holds at the place that the tokens belong to.
#[derive(Clone, Copy)]
pub enum Authority<'a> {
    Operator,
    Roles(Roles<'a>),
    Delegate(&'a Token),
}

#[derive(Debug, Clone)]
pub enum RequestedScopes {
    Unstated,
    Preset(String),
    Scopes(Vec<Scope>),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum GrantError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Forbidden(String),
}

impl<'a> Authority<'a> {
    pub fn on_account(account: &'a Account) -> Self {
        Self::Roles([Some(&account.user.role), None, None])
    }

    /// Nothing for one who is not a member. Only listed memberships count, whatever
    /// `access.membership` says.
    pub fn on_board(account: &'a Account, board: &Board) -> Option<Self> {
        let roles = listed_roles(account, board);
        roles.iter().any(Option::is_some).then_some(Self::Roles(roles))
    }

    pub fn in_organization(account: &'a Account, id: &OrganizationId) -> Option<Self> {
        account.organizations.get(id).map(|role| Self::Roles([Some(role), None, None]))
    }

    pub fn holds(self, rules: &Rules, scope: &str) -> bool {
        match self {
            Self::Operator => true,
            Self::Roles(roles) => roles.iter().flatten().any(|role| rules.role_holds(role, scope)),
            Self::Delegate(token) => {
                token.scopes.contains(scope) && rules.kind_may_hold(token.owner.kind(), scope)
            }
        }
    }

    /// Why this authority cannot put `scope` on a token of this kind, if it cannot.
    pub fn obstacle(self, rules: &Rules, kind: Kind, scope: &str) -> Option<String> {
        if !rules.kind_may_hold(kind, scope) {
            let class =
                if Scope::MANAGEMENT.contains(&scope) { "a management" } else { "a non-delegable" };
            return Some(format!("{} cannot hold {class} permission", kind.noun()));
        }
        if kind == Kind::Board && !rules.board_scopes.contains(scope) {
            return Some("a board token holds scopes of board routes only".into());
        }
        // A personal token needs no cap: its user's roles apply at each use.
        (kind != Kind::Personal && !self.holds(rules, scope))
            .then(|| "you do not hold it yourself".into())
    }

    pub fn grant(
        self,
        rules: &Rules,
        kind: Kind,
        wanted: &RequestedScopes,
    ) -> Result<Scopes, GrantError> {
        match wanted {
            RequestedScopes::Unstated | RequestedScopes::Preset(_)
                if kind == Kind::Board && rules.board_scopes.is_empty() =>
            {
                let message = "a board token needs a board route with a scope, such as /boards/{boardId}/**, and the configuration has none";
                Err(GrantError::Invalid(message.into()))
            }
            RequestedScopes::Unstated if kind == Kind::Board => {
                self.expand(rules, kind, "read_only")
            }
            RequestedScopes::Preset(name) => self.expand(rules, kind, name.trim()),
            RequestedScopes::Scopes(scopes) if !scopes.is_empty() => {
                scopes.iter().try_for_each(|scope| self.check(rules, kind, scope.as_str()))?;
                Ok(scopes.iter().map(Scope::as_str).collect())
            }
            RequestedScopes::Scopes(_) => {
                Err(GrantError::Invalid("a token needs at least one".into()))
            }
            RequestedScopes::Unstated => {
                Err(GrantError::Invalid("a token needs a preset or at least one scope".into()))
            }
        }
    }

    fn check(self, rules: &Rules, kind: Kind, scope: &str) -> Result<(), GrantError> {
        if !rules.catalog.contains(scope) && !rules.is_non_delegable(scope) {
            let fix = match scope.contains(',') {
                true => " (give each scope by itself)".into(),
                false => suggestion(scope, rules.catalog.iter()),
            };
            return Err(GrantError::Invalid(format!("no route names the scope {scope}{fix}")));
        }
        match self.obstacle(rules, kind, scope) {
            Some(why) => Err(GrantError::Forbidden(format!("cannot grant {scope}: {why}"))),
            None => Ok(()),
        }
    }

    fn expand(self, rules: &Rules, kind: Kind, name: &str) -> Result<Scopes, GrantError> {
        let Some(preset) = rules.presets.get(name) else {
            let name = &name[..name.floor_char_boundary(100)];
            let known: Vec<&str> = rules.presets.keys().map(String::as_str).collect();
            let (fix, known) = (suggestion(name, known.iter().copied()), known.join(", "));
            return Err(GrantError::Invalid(format!("unknown preset {name:?}{fix}; use {known}")));
        };
        let scopes = preset.filter(|scope| self.obstacle(rules, kind, scope).is_none());
        if scopes.is_empty() {
            let message = format!("the preset {name} has no scope that this token may hold");
            return Err(GrantError::Invalid(message));
        }
        Ok(scopes)
    }
}
