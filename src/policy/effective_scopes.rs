//! The scopes that a credential and its user's roles both hold on one resource.

use std::borrow::Cow;

use super::{Denial, Principal, Rules, ScopeLimit, Subject};
use crate::directory::{Account, Board, Role, Visibility};
use crate::token::Scope;

/// The roles that apply to a resource, in any order: its board's, organization's and account's.
pub(super) type Roles<'a> = [Option<&'a Role>; 3];

/// Returns the user's role on the board, then their role in its organization.
pub(super) fn board_roles<'a>(account: Option<&'a Account>, board: &Board) -> Roles<'a> {
    let Some(account) = account else { return [None; 3] };
    let in_organization = board.organization.as_ref().and_then(|id| account.organizations.get(id));
    [account.boards.get(&board.id), in_organization, None]
}

/// Whether `principal` acts for the organization of `board`, and reaches that board.
pub(super) fn organization_reaches(principal: &Principal, board: &Board) -> bool {
    matches!(&principal.subject, Subject::Organization { id, .. } if board.organization.as_ref() == Some(id))
        && principal.chosen_boards().is_none_or(|chosen| chosen.contains(&board.id))
}

/// The scopes that a principal holds on one resource.
#[derive(Clone, Copy)]
pub(super) struct EffectiveScopes<'a> {
    pub rules: &'a Rules,
    pub principal: &'a Principal,
    /// The roles of its user, or of an embed session's creator.
    pub roles: Roles<'a>,
}

pub(super) enum MissingFrom {
    Token,
    Role,
}

impl<'a> EffectiveScopes<'a> {
    pub fn require(&self, scope: &Scope) -> Result<(), Denial> {
        match self.missing_from(scope.as_str()) {
            None => Ok(()),
            Some(MissingFrom::Token) => Err(Denial::TokenLacks(scope.clone())),
            Some(MissingFrom::Role) => Err(Denial::RoleLacks(scope.clone())),
        }
    }

    pub fn holds(&self, scope: &str) -> bool {
        self.missing_from(scope).is_none()
    }

    pub fn missing_from(&self, scope: &str) -> Option<MissingFrom> {
        let granted = match &self.principal.scopes {
            ScopeLimit::Listed(scopes) => scopes.contains(scope),
            ScopeLimit::Roles => true,
            ScopeLimit::Embed => self.rules.embed_scopes.contains(scope),
        };
        if granted { self.withheld_by(scope) } else { Some(MissingFrom::Token) }
    }

    /// Returns every effective scope, separated by spaces.
    pub fn all(&self) -> Cow<'a, str> {
        let mut roles = self.roles.iter().flatten();
        let granted = match &self.principal.scopes {
            ScopeLimit::Listed(scopes) => scopes,
            ScopeLimit::Roles => match (roles.next(), roles.next()) {
                (Some(only), None) => return self.rules.role_scopes(only).into(),
                _ => &self.rules.catalog,
            },
            ScopeLimit::Embed => &self.rules.embed_scopes,
        };
        let is_effective = |scope: &&str| self.withheld_by(scope).is_none();
        if granted.iter().all(|scope| is_effective(&scope)) {
            return granted.as_str().into();
        }
        granted.iter().filter(is_effective).collect::<Vec<_>>().join(" ").into()
    }

    /// Returns what keeps a granted scope from taking effect: the token's kind or the user's roles.
    fn withheld_by(&self, scope: &str) -> Option<MissingFrom> {
        let Self { rules, principal, roles } = *self;
        if let Subject::Viewer(viewer) = &principal.subject {
            let private = viewer.board.visibility == Visibility::Private;
            return Self { principal: &viewer.creator, ..*self }
                .missing_from(scope)
                .filter(|_| private);
        }
        if principal.listed_scopes().is_some() && !rules.kind_may_hold(principal.class(), scope) {
            return Some(MissingFrom::Token);
        }
        (principal.account().is_some() && !rules.any_role_holds(&roles, scope))
            .then_some(MissingFrom::Role)
    }
}
