//! Telling the app who is asking. It takes a [`Pass`], which only a decision can make.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::Trip;
use crate::access::Pass;
use crate::config::{Fact, Piece};
use crate::proxy::additions::Additions;

/// With these go all bytes outside ASCII.
pub const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
/// For an item of a space-separated list.
const ESCAPED_ITEM: &AsciiSet = &ESCAPED.add(b' ');

const HEADERS: [(&str, Fact); 10] = [
    ("X-Tollgate-Auth-Type", Fact::AuthType),
    ("X-Tollgate-Token-Id", Fact::TokenId),
    ("X-Tollgate-User-Id", Fact::UserId),
    ("X-Tollgate-Email", Fact::Email),
    ("X-Tollgate-Scopes", Fact::Scopes),
    ("X-Tollgate-Board-Id", Fact::BoardId),
    ("X-Tollgate-Organization-Id", Fact::OrganizationId),
    ("X-Tollgate-Boards", Fact::Boards),
    ("X-Tollgate-External-User-Id", Fact::ExternalUserId),
    ("X-Tollgate-External-Profile", Fact::ExternalProfile),
];

impl Trip<'_> {
    pub(super) fn add_identity(&self, additions: &mut Additions, pass: &Pass<'_>) {
        for (name, fact) in HEADERS {
            additions.add_if(name, |value| write(value, pass, fact));
        }
        for (name, template) in &self.upstream.headers {
            additions.add_if(name.as_str(), |value| {
                template.0.iter().all(|piece| match piece {
                    Piece::Text(text) => {
                        value.extend_from_slice(text.as_bytes());
                        true
                    }
                    Piece::Fact(fact) => write(value, pass, *fact),
                })
            });
        }
        if let Some(signer) =
            self.exchange.connection.gateway.signer.as_ref().filter(|_| self.upstream.assertion)
        {
            let issuer = self
                .exchange
                .config()
                .server
                .public_url
                .as_ref()
                .map_or("tollgate", |url| url.as_str());
            additions.add(
                "X-Tollgate-Assertion",
                signer.assertion(issuer, &self.upstream.name, pass, self.exchange.occasion.now),
            );
        }
    }
}

/// Gives whether there was anything to write.
fn write(value: &mut Vec<u8>, pass: &Pass<'_>, fact: Fact) -> bool {
    let before = value.len();
    let mut put = |text: &str, escaped| {
        utf8_percent_encode(text, escaped).for_each(|part| value.extend_from_slice(part.as_bytes()))
    };
    match (fact, pass.principal().token().and_then(|token| token.owner.chosen_boards())) {
        (Fact::Boards, Some(boards)) => {
            for (index, board) in boards.iter().enumerate() {
                put(if index == 0 { "" } else { " " }, ESCAPED);
                put(board.as_str(), ESCAPED_ITEM);
            }
        }
        _ => put(&text(pass, fact).unwrap_or_default(), ESCAPED),
    }
    value.len() > before
}

/// A fact as it is, not yet encoded. The list of boards is no single text.
pub(super) fn text<'a>(pass: &Pass<'a>, fact: Fact) -> Option<Cow<'a, str>> {
    let principal = pass.principal();
    Some(Cow::Borrowed(match fact {
        Fact::Scopes => return Some(pass.scopes()),
        Fact::Boards => return None,
        Fact::AuthType => principal.auth_type(),
        Fact::TokenId => principal.credential_id()?.as_str(),
        Fact::UserId => principal.user_id()?.as_str(),
        Fact::Email => principal.email()?,
        Fact::UserName => match principal.account() {
            Some(account) => account.user.name.as_deref()?,
            // A service token's user is named after it.
            None => principal.user_id().and(principal.token())?.name.as_str(),
        },
        Fact::BoardId => pass.board()?,
        Fact::OrganizationId => pass.organization()?,
        Fact::ExternalUserId => principal.session()?.external_user.as_str(),
        Fact::ExternalProfile => &principal.session()?.profile,
    }))
}
