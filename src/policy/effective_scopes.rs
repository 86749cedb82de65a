//! The scopes that a credential and its user's roles both hold at one place.

use super::{Denial, Principal, Rules};
use crate::directory::{Account, Board, Role, Visibility};
use crate::token::Scope;

/// The roles that count at a place, in any order: at most a board's, an organization's and an
/// account's.
pub(super) type Roles<'a> = [Option<&'a Role>; 3];

/// The user's role on the board, then their role in its organization.
pub(super) fn listed_roles<'a>(account: &'a Account, board: &Board) -> Roles<'a> {
    let in_organization = board.organization.as_ref().and_then(|id| account.organizations.get(id));
    [account.boards.get(&board.id), in_organization, None]
}

/// What a principal holds at one place.
#[derive(Clone, Copy)]
pub(super) struct EffectiveScopes<'a> {
    pub rules: &'a Rules,
    pub principal: &'a Principal,
    /// Its user's roles there, or those of an embed session's maker.
    pub roles: Roles<'a>,
}

pub(super) enum Lack {
    Token,
    Role,
}

impl EffectiveScopes<'_> {
    pub fn require(&self, scope: &Scope) -> Result<(), Denial> {
        match self.lacks(scope.as_str()) {
            None => Ok(()),
            Some(Lack::Token) => Err(Denial::TokenLacks(scope.clone())),
            Some(Lack::Role) => Err(Denial::RoleLacks(scope.clone())),
        }
    }

    pub fn holds(&self, scope: &str) -> bool {
        self.lacks(scope).is_none()
    }

    pub fn lacks(&self, scope: &str) -> Option<Lack> {
        let granted = match self.principal {
            Principal::Token { token, .. } => token.scopes.contains(scope),
            Principal::Person { .. } => true,
            Principal::Embed(_) => self.rules.embed_scopes.contains(scope),
        };
        if granted { self.withholds(scope) } else { Some(Lack::Token) }
    }

    /// Space-separated.
    pub fn all(&self) -> String {
        let mut roles = self.roles.iter().flatten();
        let granted = match self.principal {
            Principal::Token { token, .. } => &token.scopes,
            Principal::Person { .. } => match (roles.next(), roles.next()) {
                (Some(only), None) => return self.rules.role_scopes(only).into(),
                _ => &self.rules.catalog,
            },
            Principal::Embed(_) => &self.rules.embed_scopes,
        };
        let counts = |scope: &&str| self.withholds(scope).is_none();
        if granted.iter().all(|scope| counts(&scope)) {
            return granted.as_str().into();
        }
        granted.iter().filter(counts).collect::<Vec<_>>().join(" ")
    }

    /// What keeps a scope that the credential was granted from counting here and now.
    fn withholds(&self, scope: &str) -> Option<Lack> {
        let Self { rules, principal, roles } = *self;
        if let Principal::Embed(embedded) = principal {
            let private = embedded.board.visibility == Visibility::Private;
            return Self { principal: &embedded.maker, ..*self }.lacks(scope).filter(|_| private);
        }
        if principal.token().is_some_and(|token| !rules.kind_may_hold(token.owner.kind(), scope)) {
            return Some(Lack::Token);
        }
        let by_role = || roles.iter().flatten().any(|role| rules.role_holds(role, scope));
        (principal.account().is_some() && !by_role()).then_some(Lack::Role)
    }
}
