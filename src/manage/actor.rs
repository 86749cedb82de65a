//! Who is managing, and whose tokens they may manage.

use std::net::IpAddr;

use super::{ManageError, Manager, Result};
use crate::policy::{
    Authority, Denial, Principal, Proof, ScopeLimit, Subject, TokenTerms, Trail, verify,
};
use crate::store::{Db, Lookup, TokenCollection};
use crate::time::Timestamp;
use crate::token::{Author, AuthorKind, Scope};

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
    pub(super) fn delegate(&self) -> Option<&TokenTerms> {
        self.principal()?.proof.token()
    }

    pub(super) fn author(&self) -> Author {
        match self.principal().map(|principal| &principal.subject) {
            Some(Subject::User(account)) => Author::user(&account.user),
            Some(Subject::Service(service)) => {
                let (id, name) = (service.user.to_string(), service.name.clone());
                Author { kind: AuthorKind::Service.into(), id, name }
            }
            // No other principal may manage anything.
            _ => Author::operator(),
        }
    }
}

impl Manager {
    /// Reads the actor again inside a write, since they may have lost access while they waited.
    pub(super) async fn refresh(&self, db: &mut Db, actor: &Actor) -> Result<Actor> {
        let Actor::Caller { principal, client } = actor else { return Ok(Actor::Operator) };
        let fresh = match (&principal.proof, principal.person()) {
            (Proof::Token(token), _) => db.token_principal(Lookup::Id(&token.id)).await?,
            (Proof::SignInLink(id) | Proof::OidcSignIn(id), _) if !db.has_ticket(id).await? => None,
            (proof, Some(known)) => {
                let mut account = db.person(&known.user.id, known.user.email.as_deref()).await?;
                account.user.name = account.user.name.or(known.user.name.clone());
                Some(Principal::in_person(account, principal.expires_at, proof.clone()))
            }
            (Proof::Embed(_), _) => Some((**principal).clone()),
            _ => None,
        };
        let fresh = fresh.ok_or(Denial::BadCredential("it is not known"))?;
        verify(&self.config.rules, &fresh, *client, Timestamp::now(), &mut Trail::default())?;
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
            (Some(principal), collection) if let Some(account) = principal.person() => {
                match collection {
                    TokenCollection::User(id) if *id != account.user.id => {
                        return Err(not_found("User"));
                    }
                    TokenCollection::User(_) | TokenCollection::Services => {
                        Authority::on_account(account)
                    }
                    TokenCollection::Board(id) => {
                        let board = db.board(id).await?;
                        let authority =
                            board.and_then(|board| Authority::on_board(account, &board));
                        authority.ok_or(not_found("Board"))?
                    }
                    TokenCollection::Organization(id) => {
                        Authority::in_organization(account, id).ok_or(not_found("Organization"))?
                    }
                }
            }
            (
                Some(Principal {
                    subject: Subject::Service(_),
                    scopes: ScopeLimit::Listed(scopes),
                    ..
                }),
                TokenCollection::Services,
            ) => Authority::Delegate(scopes),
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
