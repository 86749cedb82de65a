//! The facts about a caller that headers and the assertion are made of.

use crate::config::IdentityField;
use crate::directory::BoardId;
use crate::policy::{Pass, Principal, Subject};

/// It takes a [`Pass`], which only a decision can make.
#[derive(Clone, Copy)]
pub struct Identity<'a> {
    pub principal: &'a Principal,
    pub pass: &'a Pass,
}

impl<'a> Identity<'a> {
    /// A field as it is, not yet encoded. The list of boards is no single text.
    #[inline]
    pub(super) fn text(self, field: IdentityField) -> Option<&'a str> {
        let Self { principal, pass } = self;
        Some(match field {
            IdentityField::Scopes => pass.scopes(),
            IdentityField::Boards => return None,
            IdentityField::AuthType => principal.auth_type(),
            IdentityField::TokenId => principal.proof.id()?.as_str(),
            IdentityField::UserId => principal.user_id()?.as_str(),
            IdentityField::Email => principal.email()?,
            IdentityField::UserName => match &principal.subject {
                Subject::User(account) => account.user.name.as_deref()?,
                Subject::Service(service) => &service.name,
                _ => return None,
            },
            IdentityField::BoardId => pass.board()?,
            IdentityField::OrganizationId => pass.organization()?,
            IdentityField::ExternalUserId => {
                principal.proof.embed_session()?.external_user.as_str()
            }
            IdentityField::ExternalProfile => &principal.proof.embed_session()?.profile,
        })
    }

    #[inline]
    pub(super) fn has(self, field: IdentityField) -> bool {
        self.text(field).is_some()
            || (field == IdentityField::Boards && self.chosen_boards().is_some())
    }

    pub(super) fn chosen_boards(self) -> Option<&'a [BoardId]> {
        self.principal.chosen_boards()
    }
}
