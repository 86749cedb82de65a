//! The decision, as pure functions. [`verify`] checks validity, address and account, and
//! [`Verified::authorize`] checks reach, scopes and billing. Each stage needs proof of the one
//! before, and only a [`Pass`] gets identity headers.

use std::net::IpAddr;

use super::effective_scopes::{EffectiveScopes, Roles, board_roles, organization_reaches};
use super::embedding::may_embed;
use super::{
    AccessRequest, Check, Denial, Membership, Principal, Proof, Resource, RouteKind, Rules,
    Subject, Trail,
};
use crate::directory::{Billing, Board, BoardId, Status};
use crate::time::Timestamp;
use crate::token::Scope;

/// Proof that a credential is valid, from this address, and that its account is active.
#[derive(Clone, Copy)]
pub struct Verified<'a> {
    principal: &'a Principal,
    rules: &'a Rules,
}

/// Proof that a request passed every check.
pub struct Pass {
    /// The scopes, the board and the organization. One string costs one allocation.
    text: String,
    board_at: usize,
    organization_at: usize,
}

pub fn verify<'a>(
    rules: &'a Rules,
    principal: &'a Principal,
    client: Option<IpAddr>,
    now: Timestamp,
    trail: &mut Trail,
) -> Result<Verified<'a>, Denial> {
    trail.begin(Check::Validity);
    check_validity(rules, principal, now)?;
    trail.begin(Check::Address);
    if principal.proof.token().is_some_and(|token| !token.addresses.allows(client)) {
        return Err(Denial::Address);
    }
    trail.begin(Check::Account);
    check_account(principal)?;
    Ok(Verified { principal, rules })
}

pub fn check_validity(rules: &Rules, principal: &Principal, now: Timestamp) -> Result<(), Denial> {
    if principal.proof.is_revoked() {
        return Err(Denial::BadCredential("it was revoked"));
    }
    if principal.expires_at.is_some_and(|end| end <= now) {
        return Err(Denial::EXPIRED);
    }
    if let Proof::Workload(grant, stamp) = &principal.proof {
        let entry = rules.trusts.get(&grant.client_id).zip(principal.listed_scopes());
        if !entry.is_some_and(|(entry, scopes)| entry.cover(stamp, scopes, now)) {
            return Err(Denial::BadCredential("its trust entry was removed or changed"));
        }
    }
    if let Subject::Viewer(viewer) = &principal.subject {
        check_validity(rules, &viewer.creator, now)
            .and(check_account(&viewer.creator))
            .and_then(|()| may_embed(rules, &viewer.creator, &viewer.board))
            .map_err(|_| Denial::BadCredential("its creator could no longer create it"))?;
    }
    Ok(())
}

fn check_account(principal: &Principal) -> Result<(), Denial> {
    match principal.account().map(|account| account.user.status) {
        None | Some(Status::Active) => Ok(()),
        Some(Status::Suspended) => Err(Denial::Suspended),
        Some(Status::Inactive) => Err(Denial::Inactive),
    }
}

impl<'a> Verified<'a> {
    /// `board` is the directory's record of the board that `request` names, if it has one.
    pub fn authorize(
        self,
        request: &AccessRequest<'_>,
        board: Option<&Board>,
        trail: &mut Trail,
    ) -> Result<Pass, Denial> {
        self.authorize_all(request, board, &[], trail)
    }

    /// The same for a request that names `others` too. Each check is made on all before the next,
    /// so that the answer does not show whether an object is foreign or missing.
    pub fn authorize_all(
        self,
        request: &AccessRequest<'_>,
        board: Option<&Board>,
        others: &[(Resource<'_>, Option<&Board>)],
        trail: &mut Trail,
    ) -> Result<Pass, Denial> {
        trail.begin(Check::Reach);
        let scopes = self.reach_at_home(request.resource, board)?;
        let mut on_others = Vec::new();
        for (resource, board) in others {
            on_others.push(self.reach_at_home(*resource, *board)?);
        }
        if request.removes_board && self.principal.is_pinned() {
            return Err(Denial::NeverReaches("a credential for one board cannot delete it"));
        }

        trail.begin(Check::Scopes);
        for scope in request.needs.ok_or(Denial::NoRule)? {
            scopes.require(scope)?;
            on_others.iter().try_for_each(|scopes| scopes.require(scope))?;
        }
        let mut held = scopes.all();
        if !on_others.is_empty() {
            let on_all = held.split(' ').filter(|scope| on_others.iter().all(|it| it.holds(scope)));
            held = Vec::from_iter(on_all).join(" ").into();
        }

        trail.begin(Check::Billing);
        let is_unpaid = |board: &Board| match board.billing {
            Billing::ReadOnly => request.writes,
            billing => billing == Billing::Restricted,
        };
        if board.is_some_and(is_unpaid) || others.iter().any(|(_, it)| it.is_some_and(is_unpaid)) {
            return Err(Denial::Billing);
        }
        let organization = request.resource.organization().or(home_of(board));
        Ok(Pass::new(&held, request.resource.board(), organization))
    }

    /// As [`Self::reach`], and the board must be in the organization that the request names.
    fn reach_at_home(
        self,
        resource: Resource<'_>,
        board: Option<&Board>,
    ) -> Result<EffectiveScopes<'a>, Denial> {
        let (scopes, requested) = (self.reach(resource, board)?, resource.organization());
        // A board that was added only by minting a token has no known organization. That must not
        // lock its users out, but the token has no user for the app to check, so it is refused.
        let is_known = || self.principal.is_pinned() || board.is_some_and(|board| !board.implied);
        match requested.is_some() && requested != home_of(board) && is_known() {
            true => Err(Denial::OutOfReach(
                "the directory does not list the board in that organization",
            )),
            false => Ok(scopes),
        }
    }

    /// Passes a message that names no resource and needs no scope, such as MCP's handshake.
    pub fn pass_without_resource(self, trail: &mut Trail) -> Pass {
        [Check::Reach, Check::Scopes, Check::Billing].into_iter().for_each(|it| trail.begin(it));
        Pass::new(&self.base_scopes().all(), None, None)
    }

    /// Returns the scopes that the principal holds when a request names no resource.
    fn base_scopes(self) -> EffectiveScopes<'a> {
        self.with_roles(match &self.principal.subject {
            Subject::Viewer(viewer) => board_roles(viewer.creator.account(), &viewer.board),
            Subject::User(account) => [Some(&account.user.role), None, None],
            _ => [None; 3],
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
        match &self.principal.subject {
            Subject::User(account) => {
                let account_role = by_account_role.then_some(&account.user.role);
                let on_boards = account.boards.values().filter(|_| kind == RouteKind::Board);
                let mut roles = account.organizations.values().chain(on_boards).chain(account_role);
                roles.any(|role| suffices(self.with_roles([account_role, Some(role), None])))
            }
            Subject::Service(service) if !service.everywhere && !by_account_role => false,
            _ => suffices(self.base_scopes()),
        }
    }

    /// Checks that the principal reaches the resource, and returns the scopes that it holds there.
    fn reach(
        self,
        resource: Resource<'_>,
        board: Option<&Board>,
    ) -> Result<EffectiveScopes<'a>, Denial> {
        let require = |reached: bool, reason| match reached {
            true => Ok(self.base_scopes()),
            false => Err(Denial::OutOfReach(reason)),
        };
        let pinned_to = |own: &[BoardId]| match resource.board() {
            Some(id) => require(
                own.iter().any(|own| own.as_str() == id),
                "the credential is pinned to another board",
            ),
            None => Err(Denial::NeverReaches("this credential works on its board's routes only")),
        };
        let account_role_counts =
            resource == Resource::Account || self.rules.membership == Membership::Upstream;
        match (&self.principal.subject, resource) {
            (_, Resource::Missing) => Err(Denial::OutOfReach("a lookup found no such object")),
            (Subject::User(account), _) => {
                self.principal.chosen_boards().map(pinned_to).transpose()?;
                let [on_board, in_organization, _] = match (board, resource) {
                    (Some(board), _) => board_roles(Some(account), board),
                    (None, Resource::Organization(id)) => {
                        [None, account.organizations.get(id), None]
                    }
                    (None, _) => [None; 3],
                };
                let account_role = account_role_counts.then_some(&account.user.role);
                match [on_board, in_organization, account_role] {
                    [None, None, None] => Err(Denial::OutOfReach("its user is not a member there")),
                    roles => Ok(self.with_roles(roles)),
                }
            }
            (Subject::Board { id, .. }, _) => pinned_to(std::slice::from_ref(id)),
            (Subject::Viewer(viewer), _) => pinned_to(std::slice::from_ref(&viewer.board.id)),
            (Subject::Organization { .. }, Resource::Account) => {
                Err(Denial::NeverReaches("an enterprise token does not work on account routes"))
            }
            (Subject::Organization { id, .. }, Resource::Organization(other)) => {
                require(id.as_str() == other, "the token belongs to another organization")
            }
            (Subject::Organization { .. }, _) => require(
                board.is_some_and(|board| organization_reaches(self.principal, board)),
                "the board is not among the token's",
            ),
            (Subject::Service(service), _) => require(
                service.everywhere || account_role_counts,
                "this service token works only where an account role counts",
            ),
            (Subject::Workload, _) => Ok(self.base_scopes()),
        }
    }

    fn with_roles(self, roles: Roles<'a>) -> EffectiveScopes<'a> {
        EffectiveScopes { rules: self.rules, principal: self.principal, roles }
    }
}

fn home_of(board: Option<&Board>) -> Option<&str> {
    Some(board?.organization.as_ref()?.as_str())
}

/// Whether the principal could hold `required` on some resource of this kind, for listing MCP tools.
pub fn could_hold(
    rules: &Rules,
    principal: &Principal,
    kind: RouteKind,
    required: &[Scope],
) -> bool {
    Verified { principal, rules }.could_hold(kind, required)
}

impl Pass {
    fn new(scopes: &str, board: Option<&str>, organization: Option<&str>) -> Self {
        let (board, organization) = (board.unwrap_or_default(), organization.unwrap_or_default());
        let text = [scopes, board, organization].concat();
        Self { text, board_at: scopes.len(), organization_at: scopes.len() + board.len() }
    }

    pub fn board(&self) -> Option<&str> {
        Some(&self.text[self.board_at..self.organization_at]).filter(|id| !id.is_empty())
    }

    pub fn organization(&self) -> Option<&str> {
        Some(&self.text[self.organization_at..]).filter(|id| !id.is_empty())
    }

    /// Returns the scopes that the credential and the roles both hold here, separated by spaces.
    pub fn scopes(&self) -> &str {
        &self.text[..self.board_at]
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
