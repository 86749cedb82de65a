//! The decision, as pure functions. [`admit`] checks validity, address and account, and
//! [`Admitted::authorize`] checks reach, scopes and billing. Each stage needs proof of the one
//! before, and only a [`Pass`] gets identity headers.

use std::net::IpAddr;

use super::effective_scopes::{EffectiveScopes, Roles, board_roles, enterprise_reaches};
use super::{AccessRequest, Denial, Membership, Principal, Resource, RouteKind, Rules, may_embed};
use crate::directory::{Billing, Board, Status};
use crate::time::Timestamp;
use crate::token::{Owner, Scope};

/// Proof that a credential is valid, from this address, and that its account is active.
#[derive(Clone, Copy)]
pub struct Admitted<'a> {
    principal: &'a Principal,
    rules: &'a Rules,
}

/// Proof that a request passed every check.
pub struct Pass {
    scopes: String,
    board: Option<String>,
    organization: Option<String>,
}

pub fn admit<'a>(
    rules: &'a Rules,
    principal: &'a Principal,
    client: Option<IpAddr>,
    now: Timestamp,
) -> Result<Admitted<'a>, Denial> {
    principal.check_validity(now)?;
    if let Principal::Token { token, delegation: Some(delegation), .. } = principal {
        delegation.check_trust(rules, token, now)?;
    }
    if let Principal::Embed(embedded) = principal {
        let creator = &embedded.creator;
        if creator.check_validity(now).and(check_account(creator)).is_err()
            || may_embed(rules, creator, &embedded.board).is_err()
        {
            return Err(Denial::BadCredential("its creator could no longer create it"));
        }
    }
    if principal.token().is_some_and(|token| !token.addresses.allows(client)) {
        return Err(Denial::Address);
    }
    check_account(principal)?;
    Ok(Admitted { principal, rules })
}

fn check_account(principal: &Principal) -> Result<(), Denial> {
    match principal.account().map(|account| account.user.status) {
        None | Some(Status::Active) => Ok(()),
        Some(Status::Suspended) => Err(Denial::Suspended),
        Some(Status::Inactive) => Err(Denial::Inactive),
    }
}

impl<'a> Admitted<'a> {
    /// `board` is the directory's record of the board that `request` names, if it has one.
    pub fn authorize(
        self,
        request: &AccessRequest<'_>,
        board: Option<&Board>,
    ) -> Result<Pass, Denial> {
        let actual = board.and_then(|board| board.organization.as_ref()).map(|id| id.as_str());
        let requested = request.resource.organization();
        let scopes = self.reach(request.resource, board)?;
        // A board that was added only by minting a token has no known organization. That must not
        // lock its users out, but the token has no user for the app to check, so it is refused.
        let organization_is_known =
            self.principal.is_pinned() || board.is_some_and(|board| !board.implied);
        if organization_is_known && requested.is_some() && requested != actual {
            let why = "the directory does not list the board in that organization";
            return Err(Denial::OutOfReach(why));
        }
        if request.removes_board && self.principal.is_pinned() {
            return Err(Denial::NeverReaches("a credential for one board cannot delete it"));
        }
        request.needs.ok_or(Denial::NoRule)?.iter().try_for_each(|scope| scopes.require(scope))?;
        match board.map(|board| board.billing) {
            Some(Billing::Restricted) => Err(Denial::Billing),
            Some(Billing::ReadOnly) if request.writes => Err(Denial::Billing),
            _ => Ok(Pass {
                scopes: scopes.all(),
                board: request.resource.board().map(Into::into),
                organization: requested.or(actual).map(Into::into),
            }),
        }
    }

    /// Passes a message that names no resource and needs no scope, such as MCP's handshake.
    pub fn pass_without_resource(self) -> Pass {
        Pass { scopes: self.base_scopes().all(), board: None, organization: None }
    }

    /// Returns the scopes that the principal holds when a request names no resource.
    fn base_scopes(self) -> EffectiveScopes<'a> {
        self.with_roles(match self.principal {
            Principal::Embed(embedded) => board_roles(embedded.creator.account(), &embedded.board),
            other => [other.account().map(|account| &account.user.role), None, None],
        })
    }

    fn could_hold(self, kind: RouteKind, required: &[Scope]) -> bool {
        let suffices =
            |scopes: EffectiveScopes<'_>| required.iter().all(|scope| scopes.holds(scope.as_str()));
        if kind == RouteKind::Account {
            return self.reach(Resource::Account, None).is_ok_and(suffices);
        }
        if kind != RouteKind::Board && self.principal.is_pinned() {
            return false;
        }
        let by_account_role = self.rules.membership == Membership::Upstream;
        if let Some(account) = self.principal.account() {
            let account_role = by_account_role.then_some(&account.user.role);
            let on_boards = account.boards.values().filter(|_| kind == RouteKind::Board);
            let mut roles = account.organizations.values().chain(on_boards).chain(account_role);
            return roles.any(|role| suffices(self.with_roles([account_role, Some(role), None])));
        }
        let reaches = match self.principal.token().map(|token| &token.owner) {
            Some(Owner::Organization { .. }) => true,
            Some(Owner::Service { everywhere, .. }) => *everywhere || by_account_role,
            _ => kind == RouteKind::Board,
        };
        reaches && suffices(self.base_scopes())
    }

    /// Checks that the principal reaches the resource, and returns the scopes that it holds there.
    fn reach(
        self,
        resource: Resource<'_>,
        board: Option<&Board>,
    ) -> Result<EffectiveScopes<'a>, Denial> {
        let require = |reached: bool, reason| match reached {
            true => Ok(self.with_roles([None; 3])),
            false => Err(Denial::OutOfReach(reason)),
        };
        let pinned_to = |pinned: &str| match resource.board() {
            Some(id) => require(id == pinned, "the credential is pinned to another board"),
            None => Err(Denial::NeverReaches("this credential works on its board's routes only")),
        };
        if let Some(granted) = self.principal.granted_boards() {
            let chosen = granted.iter().find(|board| Some(board.as_str()) == resource.board());
            pinned_to(chosen.map_or("", |board| board.as_str()))?;
        }
        let account_role_counts =
            resource == Resource::Account || self.rules.membership == Membership::Upstream;
        let owner = match self.principal {
            Principal::Embed(embedded) => {
                return pinned_to(embedded.board.id.as_str()).map(|_| self.base_scopes());
            }
            Principal::Token { token, account: None, .. } => &token.owner,
            Principal::Token { account: Some(account), .. } | Principal::Person { account, .. } => {
                let [on_board, in_organization, _] = match (board, resource) {
                    (Some(board), _) => board_roles(Some(account), board),
                    (None, Resource::Organization(id)) => {
                        [None, account.organizations.get(id), None]
                    }
                    (None, _) => [None; 3],
                };
                let account_role = account_role_counts.then_some(&account.user.role);
                return match [on_board, in_organization, account_role] {
                    [None, None, None] => Err(Denial::OutOfReach("its user is not a member there")),
                    roles => Ok(self.with_roles(roles)),
                };
            }
        };
        match (owner, resource) {
            (Owner::User(_), _) => Err(Denial::Inactive),
            (Owner::Board(pinned), _) => pinned_to(pinned.as_str()),
            (Owner::Organization { .. }, Resource::Account) => {
                Err(Denial::NeverReaches("an enterprise token does not work on account routes"))
            }
            (Owner::Organization { id, .. }, Resource::Organization(other)) => {
                require(id.as_str() == other, "the token belongs to another organization")
            }
            (Owner::Organization { .. }, Resource::Board { .. }) => require(
                board.is_some_and(|board| enterprise_reaches(owner, board)),
                "the board is not among the token's",
            ),
            (Owner::Service { everywhere, .. }, _) => require(
                *everywhere || account_role_counts,
                "this service token works only where an account role counts",
            ),
        }
    }

    fn with_roles(self, roles: Roles<'a>) -> EffectiveScopes<'a> {
        EffectiveScopes { rules: self.rules, principal: self.principal, roles }
    }
}

/// Whether the principal could hold `required` on some resource of this kind, for listing MCP tools.
pub fn could_hold(
    rules: &Rules,
    principal: &Principal,
    kind: RouteKind,
    required: &[Scope],
) -> bool {
    Admitted { principal, rules }.could_hold(kind, required)
}

impl Pass {
    pub fn board(&self) -> Option<&str> {
        self.board.as_deref()
    }

    pub fn organization(&self) -> Option<&str> {
        self.organization.as_deref()
    }

    /// Returns the scopes that the credential and the roles both hold here, separated by spaces.
    pub fn scopes(&self) -> &str {
        &self.scopes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::*;

    const BOTH: &str = "cards:read cards:write";

    fn denial(principal: &Principal, request: &str, board: &Board) -> Option<Denial> {
        decide(principal, request, Some(board)).err()
    }

    #[test]
    fn a_board_token_reaches_its_own_board_and_nothing_else() {
        let (token, own, other) = (board_token("b1", BOTH), board("b1", "o1"), board("b2", "o1"));
        assert_eq!(denial(&token, "POST /boards/b1/cards", &own), None);
        assert!(matches!(
            denial(&token, "GET /boards/b2/cards", &other),
            Some(Denial::OutOfReach(_))
        ));
        assert!(matches!(decide(&token, "GET /me", None), Err(Denial::NeverReaches(_))));
    }

    #[test]
    fn a_board_token_cannot_delete_its_board() {
        let (token, own) = (board_token("b1", BOTH), board("b1", "o1"));
        assert_eq!(denial(&token, "DELETE /boards/b1/cards/7", &own), None);
        assert!(matches!(denial(&token, "DELETE /boards/b1", &own), Some(Denial::NeverReaches(_))));
    }

    #[test]
    fn a_personal_token_holds_only_what_its_user_holds_on_that_board() {
        let (token, b1) = (personal_token(account(&[("b1", "viewer")]), BOTH), board("b1", "o1"));
        assert_eq!(decide(&token, "GET /boards/b1", Some(&b1)).unwrap().scopes(), "cards:read");
        assert!(matches!(denial(&token, "POST /boards/b1", &b1), Some(Denial::RoleLacks(_))));
    }

    #[test]
    fn a_role_in_the_organization_counts_on_its_boards() {
        let mut member = account(&[]);
        member.organizations.insert("o1".parse().unwrap(), "member".parse().unwrap());
        let token = personal_token(member, BOTH);
        assert_eq!(denial(&token, "POST /boards/b1", &board("b1", "o1")), None);
        assert!(denial(&token, "GET /boards/b3", &board("b3", "o2")).is_some());
    }

    #[test]
    fn a_suspension_is_reported_before_any_missing_scope() {
        let mut suspended = account(&[("b1", "owner")]);
        suspended.user.status = Status::Suspended;
        let token = personal_token(suspended, "profile:read");
        assert_eq!(denial(&token, "POST /boards/b1", &board("b1", "o1")), Some(Denial::Suspended));
    }

    #[test]
    fn read_only_billing_stops_writes_and_restricted_billing_stops_everything() {
        let (token, billed) =
            (board_token("b1", BOTH), |billing| Board { billing, ..board("b1", "o1") });
        assert_eq!(denial(&token, "GET /boards/b1", &billed(Billing::ReadOnly)), None);
        assert_eq!(
            denial(&token, "PUT /boards/b1", &billed(Billing::ReadOnly)),
            Some(Denial::Billing)
        );
        assert_eq!(
            denial(&token, "GET /boards/b1", &billed(Billing::Restricted)),
            Some(Denial::Billing)
        );
    }
}
