//! The decision, as pure functions. [`admit`] checks validity, address and account, and
//! [`Admitted::authorize`] checks reach, scopes and billing. Each stage needs proof of the one
//! before, and only a [`Pass`] gets identity headers.

use std::net::IpAddr;

use super::effective_scopes::{EffectiveScopes, Roles, listed_roles};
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

/// Proof of every check.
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
    principal.check_alive(now)?;
    if let Principal::Embed(embedded) = principal {
        let maker = &embedded.maker;
        if maker.check_alive(now).and(check_account(maker)).is_err()
            || may_embed(rules, maker, &embedded.board).is_err()
        {
            return Err(Denial::BadCredential("its maker could no longer make it"));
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
    /// `board` is the directory's record of the board that `ask` names, if it has one.
    pub fn authorize(
        self,
        request: &AccessRequest<'_>,
        board: Option<&Board>,
    ) -> Result<Pass, Denial> {
        let listed_in = board.and_then(|board| board.organization.as_ref()).map(|id| id.as_str());
        let named = request.resource.organization();
        let holding = self.reach(request.resource, board)?;
        // Minting a board's token must not lock its users out. The token itself has no user for
        // the app to check, so it waits until the directory says where the board belongs.
        let placed = board.is_some_and(|board| !board.implied || self.principal.is_pinned());
        if placed && named.is_some() && named != listed_in {
            return Err(Denial::OutOfReach(
                "the directory does not list the board in that organization",
            ));
        }
        if request.removes_board && self.principal.is_pinned() {
            return Err(Denial::NeverReaches("a credential for one board cannot delete it"));
        }
        request.needs.ok_or(Denial::NoRule)?.iter().try_for_each(|scope| holding.require(scope))?;
        match board.map(|board| board.billing) {
            Some(Billing::Restricted) => Err(Denial::Billing),
            Some(Billing::ReadOnly) if request.writes => Err(Denial::Billing),
            _ => Ok(Pass {
                scopes: holding.all(),
                board: request.resource.board().map(Into::into),
                organization: named.or(listed_in).map(Into::into),
            }),
        }
    }

    /// For a message that acts nowhere and that any principal may send, such as MCP's handshake.
    pub fn pass_without_resource(self) -> Pass {
        Pass { scopes: self.held_anywhere().all(), board: None, organization: None }
    }

    fn held_anywhere(self) -> EffectiveScopes<'a> {
        let nowhere = self.holding([self.principal.account().map(|a| &a.user.role), None, None]);
        match self.principal {
            Principal::Embed(embedded) => {
                let resource = Resource::new(Some(embedded.board.id.as_str()), None);
                self.reach(resource, None).unwrap_or(nowhere)
            }
            _ => nowhere,
        }
    }

    fn could(self, kind: RouteKind, needs: &[Scope]) -> bool {
        let grants =
            |holding: EffectiveScopes<'_>| needs.iter().all(|scope| holding.holds(scope.as_str()));
        if kind == RouteKind::Account {
            return self.reach(Resource::Account, None).is_ok_and(grants);
        }
        let by_account_role = self.rules.membership == Membership::Upstream;
        if let Some(account) = self.principal.account() {
            let own = by_account_role.then_some(&account.user.role);
            let on_boards = account.boards.values().filter(|_| kind == RouteKind::Board);
            let mut roles = account.organizations.values().chain(on_boards).chain(own);
            return roles.any(|role| grants(self.holding([own, Some(role), None])));
        }
        let reaches = match self.principal.token().map(|token| &token.owner) {
            Some(Owner::Organization { .. }) => true,
            Some(Owner::Service { everywhere, .. }) => *everywhere || by_account_role,
            _ => kind == RouteKind::Board,
        };
        reaches && grants(self.held_anywhere())
    }

    /// The reach check. Gives what the principal holds on the resource.
    fn reach(
        self,
        resource: Resource<'_>,
        board: Option<&Board>,
    ) -> Result<EffectiveScopes<'a>, Denial> {
        let within = |reached: bool, otherwise| match reached {
            true => Ok(self.holding([None; 3])),
            false => Err(Denial::OutOfReach(otherwise)),
        };
        let pinned_to = |pin: &str| match resource.board() {
            Some(id) => within(id == pin, "the credential is pinned to another board"),
            None => Err(Denial::NeverReaches("this credential works on its board's routes only")),
        };
        let account_role_counts =
            resource == Resource::Account || self.rules.membership == Membership::Upstream;
        let owner = match self.principal {
            Principal::Embed(embedded) => {
                let own = pinned_to(embedded.board.id.as_str())?;
                let roles = embedded.maker.account().map(|a| listed_roles(a, &embedded.board));
                return Ok(EffectiveScopes { roles: roles.unwrap_or_default(), ..own });
            }
            Principal::Token { token, account: None } => &token.owner,
            Principal::Token { account: Some(account), .. } | Principal::Person { account, .. } => {
                let [on_board, in_organization, _] = match (board, resource) {
                    (Some(board), _) => listed_roles(account, board),
                    (None, Resource::Organization(id)) => {
                        [None, account.organizations.get(id), None]
                    }
                    (None, _) => [None; 3],
                };
                let own = account_role_counts.then_some(&account.user.role);
                return match [on_board, in_organization, own] {
                    [None, None, None] => Err(Denial::OutOfReach("its user is not a member there")),
                    roles => Ok(self.holding(roles)),
                };
            }
        };
        match (owner, resource) {
            (Owner::User(_), _) => Err(Denial::Inactive),
            (Owner::Board(pin), _) => pinned_to(pin.as_str()),
            (Owner::Organization { .. }, Resource::Account) => {
                Err(Denial::NeverReaches("an enterprise token does not work on account routes"))
            }
            (Owner::Organization { id, .. }, Resource::Organization(named)) => {
                within(id.as_str() == named, "the token belongs to another organization")
            }
            (Owner::Organization { .. }, Resource::Board { .. }) => within(
                board.is_some_and(|board| enterprise_reaches(owner, board)),
                "the board is not among the token's",
            ),
            (Owner::Service { everywhere, .. }, _) => within(
                *everywhere || account_role_counts,
                "this service token works only where an account role counts",
            ),
        }
    }

    fn holding(self, roles: Roles<'a>) -> EffectiveScopes<'a> {
        EffectiveScopes { rules: self.rules, principal: self.principal, roles }
    }
}

/// Whether the principal could hold `needs` on some resource of this kind. A list of tools goes by it.
pub fn could_hold(rules: &Rules, principal: &Principal, kind: RouteKind, needs: &[Scope]) -> bool {
    Admitted { principal, rules }.could(kind, needs)
}

pub(super) fn enterprise_reaches(owner: &Owner, board: &Board) -> bool {
    matches!(owner, Owner::Organization { id, .. } if board.organization.as_ref() == Some(id))
        && owner.chosen_boards().is_none_or(|chosen| chosen.contains(&board.id))
}

impl Pass {
    pub fn board(&self) -> Option<&str> {
        self.board.as_deref()
    }

    pub fn organization(&self) -> Option<&str> {
        self.organization.as_deref()
    }

    /// What the credential and the roles both hold here, space-separated.
    pub fn scopes(&self) -> &str {
        &self.scopes
    }
}
