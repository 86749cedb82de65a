//! Who is managing, and whose tokens they may manage.

use std::net::IpAddr;

use super::{ManageError, Manager, Result};
use crate::policy::{Authority, Denial, Principal, admit};
use crate::store::{Db, Lookup, TokenCollection};
use crate::time::Timestamp;
use crate::token::{Author, AuthorKind, Kind, Scope, Token};

#[derive(Clone)]
pub enum Actor {
    /// The command line or the admin listener.
    Operator,
    Caller {
        principal: Box<Principal>,
        client: Option<IpAddr>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    List,
    Mint,
    Revoke,
}

impl Actor {
    pub fn principal(&self) -> Option<&Principal> {
        match self {
            Self::Operator => None,
            Self::Caller { principal, .. } => Some(principal),
        }
    }

    /// The token that is acting, if one is.
    pub(super) fn delegate(&self) -> Option<&Token> {
        self.principal()?.token()
    }

    pub(super) fn author(&self) -> Author {
        let user = self.principal().and_then(Principal::account).map(|account| &account.user);
        let (kind, id, name) = match (self.delegate(), user) {
            (Some(token), _) => (AuthorKind::Service, token.owner.id(), token.name.as_str()),
            (None, Some(user)) => (AuthorKind::User, user.id.as_str(), user.display_name()),
            (None, None) => return Author::operator(),
        };
        Author { kind, id: id.into(), name: name.into() }
    }
}

impl Manager {
    /// Reads the actor again inside a write, since they may have lost access while they waited.
    pub(super) async fn refresh(&self, db: &mut Db, actor: &Actor) -> Result<Actor> {
        let Actor::Caller { principal, client } = actor else { return Ok(Actor::Operator) };
        let fresh = match &**principal {
            Principal::Token { token, .. } => db.token_principal(Lookup::Id(&token.id)).await?,
            Principal::Person { sign_in: Some(id), .. } if !db.has_ticket(id).await? => None,
            Principal::Person { account: known, expires_at, sign_in, is_session } => {
                let mut account = db.person(&known.user.id, known.user.email.as_deref()).await?;
                account.user.name = account.user.name.or(known.user.name.clone());
                let (expires_at, sign_in, is_session) = (*expires_at, sign_in.clone(), *is_session);
                Some(Principal::Person { account: account.into(), expires_at, sign_in, is_session })
            }
            Principal::Embed(_) => Some((**principal).clone()),
        };
        let fresh = fresh.ok_or(Denial::BadCredential("it is not known"))?;
        admit(&self.config.rules, &fresh, *client, Timestamp::now())?;
        Ok(Actor::Caller { principal: fresh.into(), client: *client })
    }

    /// For refusing a stranger before looking at what they sent.
    pub async fn permit(
        &self,
        actor: &Actor,
        collection: &TokenCollection,
        operation: Operation,
    ) -> Result<()> {
        self.authority(&mut self.store.read().await?, actor, collection, operation).await.map(drop)
    }

    /// What the actor holds where `collection`'s tokens are kept, if they may act on those at all.
    pub async fn authority<'a>(
        &self,
        db: &mut Db,
        actor: &'a Actor,
        collection: &TokenCollection,
        operation: Operation,
    ) -> Result<Authority<'a>> {
        let not_found = |what: &str| ManageError::NotFound(format!("{what} not found"));
        let authority = match (actor.principal(), collection) {
            (None, _) => Authority::Operator,
            (Some(Principal::Person { account, .. }), collection) => match collection {
                TokenCollection::User(id) if *id != account.user.id => {
                    return Err(not_found("User"));
                }
                TokenCollection::User(_) | TokenCollection::Services => {
                    Authority::on_account(account)
                }
                TokenCollection::Board(id) => {
                    let board = db.board(id).await?;
                    let authority = board.and_then(|board| Authority::on_board(account, &board));
                    authority.ok_or(not_found("Board"))?
                }
                TokenCollection::Organization(id) => {
                    Authority::in_organization(account, id).ok_or(not_found("Organization"))?
                }
            },
            (Some(Principal::Token { token, .. }), TokenCollection::Services)
                if token.owner.kind() == Kind::Service =>
            {
                Authority::Delegate(token)
            }
            _ => return Err(ManageError::for_people_only()),
        };
        let any_of: &[&'static str] = match (collection, operation) {
            (TokenCollection::User(_), _) | (TokenCollection::Board(_), Operation::List) => {
                return Ok(authority);
            }
            (TokenCollection::Board(_), _) => &[Scope::MANAGE_BOARD_TOKENS],
            (TokenCollection::Organization(_), Operation::List) => {
                &[Scope::VIEW_ENTERPRISE_TOKENS, Scope::MANAGE_ENTERPRISE_TOKENS]
            }
            (TokenCollection::Organization(_), _) => &[Scope::MANAGE_ENTERPRISE_TOKENS],
            (TokenCollection::Services, Operation::List) => &[Scope::READ_SERVICE_TOKENS],
            (TokenCollection::Services, Operation::Mint) => &[Scope::WRITE_SERVICE_TOKENS],
            (TokenCollection::Services, Operation::Revoke) => &[Scope::DELETE_SERVICE_TOKENS],
        };
        if any_of.iter().any(|scope| authority.holds(&self.config.rules, scope)) {
            return Ok(authority);
        }
        Err(Denial::RoleLacks(Scope::known(any_of[0])).into())
    }
}

impl ManageError {
    pub fn for_people_only() -> Self {
        Self::Forbidden("Tokens are managed by people: use a JWT or sign in to the console".into())
    }
}
