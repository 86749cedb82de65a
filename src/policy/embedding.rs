//! Who may open an embed session, and on which board.

use super::decision::enterprise_reaches;
use super::effective_scopes::{EffectiveScopes, Lack, listed_roles};
use super::{Denial, Principal, Rules};
use crate::directory::{Board, Visibility};
use crate::token::Scope;

/// Whether this credential could open an embed session anywhere.
pub fn check_embed_maker(rules: &Rules, maker: &Principal) -> Result<(), Denial> {
    if maker.is_pinned() {
        return Err(Denial::NeverReaches("this credential cannot open embed sessions"));
    }
    match (EffectiveScopes { rules, principal: maker, roles: [None; 3] }).lacks(Scope::EMBED) {
        Some(Lack::Token) => Err(Denial::TokenLacks(Scope::known(Scope::EMBED))),
        _ => Ok(()),
    }
}

/// Whether `maker` may open an embed session on `board`. Asked again at each use of the session.
pub fn may_embed(rules: &Rules, maker: &Principal, board: &Board) -> Result<(), Denial> {
    check_embed_maker(rules, maker)?;
    let public = board.visibility == Visibility::Public;
    let (roles, own_board) = match maker.account() {
        Some(account) => {
            let [on_board, in_organization, _] = listed_roles(account, board);
            (
                [on_board, in_organization, public.then_some(&account.user.role)],
                in_organization.is_some(),
            )
        }
        None => {
            ([None; 3], maker.token().is_some_and(|token| enterprise_reaches(&token.owner, board)))
        }
    };
    if !public && !own_board {
        return Err(Denial::NeverReaches(
            "Embed sessions can only be created for public boards or boards owned by your organization",
        ));
    }
    match (EffectiveScopes { rules, principal: maker, roles }).holds(Scope::EMBED) {
        true => Ok(()),
        false => Err(Denial::RoleLacks(Scope::known(Scope::EMBED))),
    }
}
