//! Who may open an embed session, and on which board.

use super::effective_scopes::{EffectiveScopes, MissingFrom, board_roles, organization_reaches};
use super::{Denial, Principal, Rules};
use crate::directory::{Board, Visibility};
use crate::token::Scope;

/// Checks that the credential could open an embed session on at least some board.
pub fn check_embed_creator(rules: &Rules, creator: &Principal) -> Result<(), Denial> {
    if creator.is_pinned() {
        return Err(Denial::NeverReaches("this credential cannot open embed sessions"));
    }
    match (EffectiveScopes { rules, principal: creator, roles: [None; 3] })
        .missing_from(Scope::EMBED)
    {
        Some(MissingFrom::Token) => Err(Denial::TokenLacks(Scope::known(Scope::EMBED))),
        _ => Ok(()),
    }
}

/// Checks that `creator` may open an embed session on `board`. Each use of the session repeats it.
pub fn may_embed(rules: &Rules, creator: &Principal, board: &Board) -> Result<(), Denial> {
    check_embed_creator(rules, creator)?;
    let public = board.visibility == Visibility::Public;
    let account = creator.account();
    let [on_board, in_organization, _] = board_roles(account, board);
    let account_role = account.filter(|_| public).map(|account| &account.user.role);
    let roles = [on_board, in_organization, account_role];
    let in_own_organization = in_organization.is_some() || organization_reaches(creator, board);
    if !public && !in_own_organization {
        return Err(Denial::NeverReaches(
            "Embed sessions can only be created for public boards or boards owned by your organization",
        ));
    }
    match (EffectiveScopes { rules, principal: creator, roles }).holds(Scope::EMBED) {
        true => Ok(()),
        false => Err(Denial::RoleLacks(Scope::known(Scope::EMBED))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::*;

    #[test]
    fn a_private_board_is_embedded_only_from_inside_its_organization() {
        let (rules, private) = (boards_app().rules, board("b1", "o1"));
        let mut ann = account(&[("b1", "owner")]);
        let may = |ann: &crate::directory::Account, board| {
            may_embed(&rules, &personal_token(ann.clone(), Scope::EMBED), board).is_ok()
        };
        let public = Board { visibility: Visibility::Public, ..private.clone() };
        assert!(may(&ann, &public) && !may(&ann, &private));
        ann.organizations.insert("o1".parse().unwrap(), "member".parse().unwrap());
        assert!(may(&ann, &private));
    }
}
