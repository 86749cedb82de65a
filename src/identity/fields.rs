//! The facts about a caller that headers and the assertion are made of.

use crate::config::IdentityField;
use crate::directory::BoardId;
use crate::policy::{Pass, Principal};

/// It takes a [`Pass`], which only a decision can make.
#[derive(Clone, Copy)]
pub struct Identity<'a> {
    pub principal: &'a Principal,
    pub pass: &'a Pass,
}

impl<'a> Identity<'a> {
    /// A field as it is, not yet encoded. The list of boards is no single text.
    pub(super) fn text(self, field: IdentityField) -> Option<&'a str> {
        let Self { principal, pass } = self;
        Some(match field {
            IdentityField::Scopes => pass.scopes(),
            IdentityField::Boards => return None,
            IdentityField::AuthType => principal.auth_type(),
            IdentityField::TokenId => principal.credential_id()?.as_str(),
            IdentityField::UserId => principal.user_id()?.as_str(),
            IdentityField::Email => principal.email()?,
            IdentityField::UserName => match principal.account() {
                Some(account) => account.user.name.as_deref()?,
                // A service token's user is named after it.
                None => principal.user_id().and(principal.token())?.name.as_str(),
            },
            IdentityField::BoardId => pass.board()?,
            IdentityField::OrganizationId => pass.organization()?,
            IdentityField::ExternalUserId => principal.session()?.external_user.as_str(),
            IdentityField::ExternalProfile => &principal.session()?.profile,
        })
    }

    pub(super) fn chosen_boards(self) -> Option<&'a [BoardId]> {
        self.principal.chosen_boards()
    }
}
