//! The decision, as pure functions. [`admit`] makes checks 3 to 5 and [`Admitted::authorize`]
//! checks 7 to 9; the rate limit is spent between them. Each stage needs proof of the one before,
//! and only a [`Pass`] gets identity headers.

use std::borrow::Cow;
use std::net::IpAddr;

use super::{Denial, Membership, Principal, RouteKind, Rules};
use crate::directory::{Account, Billing, Board, Role, Status, Visibility};
use crate::time::Timestamp;
use crate::token::{Kind, Owner, Scope};

/// Where a request acts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place<'a> {
    Account,
    Organization(&'a str),
    Board { id: &'a str, organization: Option<&'a str> },
}

impl<'a> Place<'a> {
    pub fn new(board: Option<&'a str>, organization: Option<&'a str>) -> Self {
        match (board, organization) {
            (Some(id), _) => Self::Board { id, organization },
            (None, Some(id)) => Self::Organization(id),
            (None, None) => Self::Account,
        }
    }

    pub fn board(self) -> Option<&'a str> {
        match self {
            Self::Board { id, .. } => Some(id),
            _ => None,
        }
    }

    fn organization(self) -> Option<&'a str> {
        match self {
            Self::Account => None,
            Self::Organization(id) => Some(id),
            Self::Board { organization, .. } => organization,
        }
    }
}

/// What a request wants to do.
#[derive(Debug, Clone, Copy)]
pub struct Ask<'a> {
    pub place: Place<'a>,
    /// Nothing when no rule covers the request.
    pub needs: Option<&'a [Scope]>,
    pub writes: bool,
    pub removes_board: bool,
}

/// Proof of checks 3 to 5.
#[derive(Clone, Copy)]
pub struct Admitted<'a> {
    principal: &'a Principal,
    rules: &'a Rules,
}

/// Proof of every check.
pub struct Pass<'a> {
    holding: Holding<'a>,
    board: Option<&'a str>,
    organization: Option<&'a str>,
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
    pub fn authorize(self, ask: &Ask<'a>, board: Option<&'a Board>) -> Result<Pass<'a>, Denial> {
        let listed_in = board.and_then(|board| board.organization.as_ref()).map(|id| id.as_str());
        let named = ask.place.organization();
        let holding = self.reach(ask.place, board)?;
        // Minting a board's token must not lock its users out. The token itself has no user for
        // the app to check, so it waits until the directory says where the board belongs.
        let placed = board.is_some_and(|board| !board.implied || is_pinned(self.principal));
        if placed && named.is_some() && named != listed_in {
            return Err(Denial::OutOfReach(
                "the directory does not list the board in that organization",
            ));
        }
        if ask.removes_board && is_pinned(self.principal) {
            return Err(Denial::NeverReaches("a credential for one board cannot delete it"));
        }
        ask.needs.ok_or(Denial::NoRule)?.iter().try_for_each(|scope| holding.require(scope))?;
        match board.map(|board| board.billing) {
            Some(Billing::Restricted) => Err(Denial::Billing),
            Some(Billing::ReadOnly) if ask.writes => Err(Denial::Billing),
            _ => Ok(Pass { holding, board: ask.place.board(), organization: named.or(listed_in) }),
        }
    }

    /// For a message that acts nowhere and that any principal may send, such as MCP's handshake.
    pub fn pass_unplaced(self) -> Pass<'a> {
        let nowhere = self.holding([self.principal.account().map(|a| &a.user.role), None, None]);
        let holding = match self.principal {
            Principal::Embed(embedded) => {
                let place = Place::new(Some(embedded.board.id.as_str()), None);
                self.reach(place, None).unwrap_or(nowhere)
            }
            _ => nowhere,
        };
        Pass { holding, board: None, organization: None }
    }

    /// Whether some place of this kind could grant `needs`: what a list of tools goes by.
    pub fn could(self, kind: RouteKind, needs: &[Scope]) -> bool {
        let grants = |holding: Holding<'_>| needs.iter().all(|scope| holding.holds(scope.as_str()));
        let at = |place| self.reach(place, None).is_ok_and(grants);
        match (self.principal.account(), self.principal.token().map(|token| &token.owner), kind) {
            (_, _, RouteKind::Account) => at(Place::Account),
            (Some(account), ..) => {
                let own =
                    (self.rules.membership == Membership::Upstream).then_some(&account.user.role);
                let on_boards = account.boards.values().filter(|_| kind == RouteKind::Board);
                let mut roles = account.organizations.values().chain(on_boards).chain(own);
                roles.any(|role| grants(self.holding([own, Some(role), None])))
            }
            (_, Some(Owner::Organization { .. }), _) => grants(self.holding([None; 3])),
            (_, Some(Owner::Service { .. }), _) => at(Place::Organization("")),
            (_, _, RouteKind::Board) => grants(self.pass_unplaced().holding),
            (_, _, RouteKind::Organization) => false,
        }
    }

    /// Check 7. Gives what the principal holds at the place.
    fn reach(self, place: Place<'_>, board: Option<&Board>) -> Result<Holding<'a>, Denial> {
        let within = |reached: bool, otherwise| match reached {
            true => Ok(self.holding([None; 3])),
            false => Err(Denial::OutOfReach(otherwise)),
        };
        let pinned_to = |pin: &str| match place.board() {
            Some(id) => within(id == pin, "the credential is pinned to another board"),
            None => Err(Denial::NeverReaches("this credential works on its board's routes only")),
        };
        let account_role_counts =
            place == Place::Account || self.rules.membership == Membership::Upstream;
        let owner = match self.principal {
            Principal::Embed(embedded) => {
                let own = pinned_to(embedded.board.id.as_str())?;
                let roles = embedded.maker.account().map(|a| listed_roles(a, &embedded.board));
                return Ok(Holding { roles: roles.unwrap_or_default(), ..own });
            }
            Principal::Token { token, account: None } => &token.owner,
            Principal::Token { account: Some(account), .. } | Principal::Person { account, .. } => {
                let [on_board, in_organization, _] = match (board, place) {
                    (Some(board), _) => listed_roles(account, board),
                    (None, Place::Organization(id)) => [None, account.organizations.get(id), None],
                    (None, _) => [None; 3],
                };
                let own = account_role_counts.then_some(&account.user.role);
                return match [on_board, in_organization, own] {
                    [None, None, None] => Err(Denial::OutOfReach("its user is not a member there")),
                    roles => Ok(self.holding(roles)),
                };
            }
        };
        match (owner, place) {
            (Owner::User(_), _) => Err(Denial::Inactive),
            (Owner::Board(pin), _) => pinned_to(pin.as_str()),
            (Owner::Organization { .. }, Place::Account) => {
                Err(Denial::NeverReaches("an enterprise token does not work on account routes"))
            }
            (Owner::Organization { id, .. }, Place::Organization(named)) => {
                within(id.as_str() == named, "the token belongs to another organization")
            }
            (Owner::Organization { .. }, Place::Board { .. }) => within(
                board.is_some_and(|board| enterprise_reaches(owner, board)),
                "the board is not among the token's",
            ),
            (Owner::Service { everywhere, .. }, _) => within(
                *everywhere || account_role_counts,
                "this service token works only where an account role counts",
            ),
        }
    }

    fn holding(self, roles: Roles<'a>) -> Holding<'a> {
        Holding { rules: self.rules, principal: self.principal, roles }
    }
}

/// Whether this credential could open an embed session anywhere.
pub fn check_embed_maker(rules: &Rules, maker: &Principal) -> Result<(), Denial> {
    if is_pinned(maker) {
        return Err(Denial::NeverReaches("this credential cannot open embed sessions"));
    }
    match (Holding { rules, principal: maker, roles: [None; 3] }).lacks(Scope::EMBED) {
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
    match (Holding { rules, principal: maker, roles }).holds(Scope::EMBED) {
        true => Ok(()),
        false => Err(Denial::RoleLacks(Scope::known(Scope::EMBED))),
    }
}

fn is_pinned(principal: &Principal) -> bool {
    principal.session().is_some()
        || principal.token().is_some_and(|t| t.owner.kind() == Kind::Board)
}

fn enterprise_reaches(owner: &Owner, board: &Board) -> bool {
    matches!(owner, Owner::Organization { id, .. } if board.organization.as_ref() == Some(id))
        && owner.chosen_boards().is_none_or(|chosen| chosen.contains(&board.id))
}

/// A user's role on a board, in its organization, and on their account, where each counts.
pub(super) type Roles<'a> = [Option<&'a Role>; 3];

pub(super) fn listed_roles<'a>(account: &'a Account, board: &Board) -> Roles<'a> {
    let in_organization = board.organization.as_ref().and_then(|id| account.organizations.get(id));
    [account.boards.get(&board.id), in_organization, None]
}

/// What a principal holds at one place.
#[derive(Clone, Copy)]
struct Holding<'a> {
    rules: &'a Rules,
    principal: &'a Principal,
    /// Its user's roles there, or those of an embed session's maker.
    roles: Roles<'a>,
}

enum Lack {
    Token,
    Role,
}

impl Holding<'_> {
    fn require(&self, scope: &Scope) -> Result<(), Denial> {
        match self.lacks(scope.as_str()) {
            None => Ok(()),
            Some(Lack::Token) => Err(Denial::TokenLacks(scope.clone())),
            Some(Lack::Role) => Err(Denial::RoleLacks(scope.clone())),
        }
    }

    fn holds(&self, scope: &str) -> bool {
        self.lacks(scope).is_none()
    }

    fn lacks(&self, scope: &str) -> Option<Lack> {
        let granted = match self.principal {
            Principal::Token { token, .. } => token.scopes.contains(scope),
            Principal::Person { .. } => true,
            Principal::Embed(_) => self.rules.embed_scopes.contains(scope),
        };
        if granted { self.withholds(scope) } else { Some(Lack::Token) }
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

impl<'a> Pass<'a> {
    pub fn principal(&self) -> &'a Principal {
        self.holding.principal
    }

    pub fn board(&self) -> Option<&'a str> {
        self.board
    }

    pub fn organization(&self) -> Option<&'a str> {
        self.organization
    }

    /// What the credential and the roles both hold here, space-separated.
    pub fn scopes(&self) -> Cow<'a, str> {
        let mut roles = self.holding.roles.iter().flatten();
        let granted = match self.holding.principal {
            Principal::Token { token, .. } => &token.scopes,
            Principal::Person { .. } => match (roles.next(), roles.next()) {
                (Some(only), None) => return self.holding.rules.role_scopes(only).into(),
                _ => &self.holding.rules.catalog,
            },
            Principal::Embed(_) => &self.holding.rules.embed_scopes,
        };
        let counts = |scope: &&str| self.holding.withholds(scope).is_none();
        if granted.iter().all(|scope| counts(&scope)) {
            return granted.as_str().into();
        }
        granted.iter().filter(counts).collect::<Vec<_>>().join(" ").into()
    }
}
