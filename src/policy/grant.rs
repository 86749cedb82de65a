//! Which scopes a new token may be given. No credential makes one that is wider than itself.

use super::Rules;
use super::effective_scopes::{Roles, board_roles};
use crate::directory::{Account, Board, OrganizationId};
use crate::string_types::suggestion;
use crate::token::{Kind, Scope, Scopes};

/// The permissions of whoever manages tokens, on the resource that those tokens belong to.
#[derive(Clone, Copy)]
pub enum Authority<'a> {
    Operator,
    Roles(Roles<'a>),
    /// A service token, with its scopes.
    Delegate(&'a Scopes),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum RequestedScopes {
    Unstated,
    Preset(String),
    Scopes(Vec<Scope>),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ScopeError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Forbidden(String),
}

impl<'a> Authority<'a> {
    pub fn on_account(account: &'a Account) -> Self {
        Self::Roles([Some(&account.user.role), None, None])
    }

    /// Returns `None` unless the directory makes the user a member, whatever `access.membership` is.
    pub fn on_board(account: &'a Account, board: &Board) -> Option<Self> {
        let roles = board_roles(Some(account), board);
        roles.iter().any(Option::is_some).then_some(Self::Roles(roles))
    }

    pub fn in_organization(account: &'a Account, id: &OrganizationId) -> Option<Self> {
        account.organizations.get(id).map(|role| Self::Roles([Some(role), None, None]))
    }

    pub fn holds(self, rules: &Rules, scope: &str) -> bool {
        match self {
            Self::Operator => true,
            Self::Roles(roles) => rules.any_role_holds(&roles, scope),
            Self::Delegate(scopes) => {
                scopes.contains(scope) && rules.kind_may_hold(Kind::Service, scope)
            }
        }
    }

    /// Returns the reason why this authority cannot grant `scope` to this kind of token, if any.
    pub fn why_not(self, rules: &Rules, kind: Kind, scope: &str) -> Option<String> {
        if !rules.kind_may_hold(kind, scope) {
            let class =
                if Scope::MANAGEMENT.contains(&scope) { "a management" } else { "a non-delegable" };
            return Some(format!("{} cannot hold {class} permission", kind.noun()));
        }
        if kind == Kind::Board && !rules.board_scopes.contains(scope) {
            return Some(
                "a token that is limited to boards holds scopes of board routes only".into(),
            );
        }
        // A personal token needs no cap: its user's roles apply at each use.
        (kind != Kind::Personal && !self.holds(rules, scope))
            .then(|| "you do not hold it yourself".into())
    }

    pub fn grant(
        self,
        rules: &Rules,
        kind: Kind,
        requested: &RequestedScopes,
    ) -> Result<Scopes, ScopeError> {
        let invalid = |message: &str| Err(ScopeError::Invalid(message.into()));
        match requested {
            RequestedScopes::Unstated | RequestedScopes::Preset(_)
                if kind == Kind::Board && rules.board_scopes.is_empty() =>
            {
                let message = "a board token needs a board route with a scope, such as /boards/{boardId}/**, and the configuration has none";
                invalid(message)
            }
            RequestedScopes::Unstated if kind == Kind::Board => {
                self.expand_preset(rules, kind, "read_only")
            }
            RequestedScopes::Preset(name) => self.expand_preset(rules, kind, name.trim()),
            RequestedScopes::Scopes(scopes) if !scopes.is_empty() => {
                scopes
                    .iter()
                    .try_for_each(|scope| self.check_scope(rules, kind, scope.as_str()))?;
                Ok(scopes.iter().map(Scope::as_str).collect())
            }
            RequestedScopes::Scopes(_) => invalid("a token needs at least one"),
            RequestedScopes::Unstated => invalid("a token needs a preset or at least one scope"),
        }
    }

    fn check_scope(self, rules: &Rules, kind: Kind, scope: &str) -> Result<(), ScopeError> {
        if !rules.catalog.contains(scope) && !rules.is_non_delegable(scope) {
            let hint = match scope.contains(',') {
                true => " (give each scope by itself)".into(),
                false => suggestion(scope, rules.catalog.iter()),
            };
            return Err(ScopeError::Invalid(format!("no route names the scope {scope}{hint}")));
        }
        match self.why_not(rules, kind, scope) {
            Some(reason) => Err(ScopeError::Forbidden(format!("cannot grant {scope}: {reason}"))),
            None => Ok(()),
        }
    }

    fn expand_preset(self, rules: &Rules, kind: Kind, name: &str) -> Result<Scopes, ScopeError> {
        let Some(preset) = rules.presets.get(name) else {
            let name = &name[..name.floor_char_boundary(100)];
            let known: Vec<&str> = rules.presets.keys().map(String::as_str).collect();
            let (hint, known) = (suggestion(name, known.iter().copied()), known.join(", "));
            return Err(ScopeError::Invalid(format!("unknown preset {name:?}{hint}; use {known}")));
        };
        let scopes = preset.filter(|scope| self.why_not(rules, kind, scope).is_none());
        if scopes.is_empty() {
            let message = format!("the preset {name} has no scope that this token may hold");
            return Err(ScopeError::Invalid(message));
        }
        Ok(scopes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::*;

    fn grant(authority: Authority<'_>, kind: Kind, scope: &str) -> Result<Scopes, ScopeError> {
        let requested = RequestedScopes::Scopes(vec![scope.parse().unwrap()]);
        authority.grant(&boards_app().rules, kind, &requested)
    }

    #[test]
    fn nobody_grants_a_shared_token_more_than_they_hold() {
        let viewer = account(&[("b1", "viewer")]);
        let authority = Authority::on_board(&viewer, &board("b1", "o1")).unwrap();
        assert!(grant(authority, Kind::Board, "cards:read").is_ok());
        assert!(matches!(
            grant(authority, Kind::Board, "cards:write"),
            Err(ScopeError::Forbidden(_))
        ));
        // A personal token is capped at each use instead.
        assert!(grant(authority, Kind::Personal, "cards:write").is_ok());
    }

    #[test]
    fn not_even_the_operator_lets_a_token_manage_tokens() {
        assert!(grant(Authority::Operator, Kind::Personal, Scope::MANAGE_BOARD_TOKENS).is_err());
    }

    #[test]
    fn a_preset_shrinks_to_what_the_kind_may_hold() {
        let preset = RequestedScopes::Preset("read_only".into());
        let granted = |kind| Authority::Operator.grant(&boards_app().rules, kind, &preset).unwrap();
        assert_eq!(granted(Kind::Personal).as_str(), "cards:read profile:read");
        assert_eq!(granted(Kind::Board).as_str(), "cards:read");
    }
}
