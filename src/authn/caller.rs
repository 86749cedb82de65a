//! A caller as the cache holds it, and how one is loaded.

use std::sync::OnceLock;
use std::sync::{Arc, LazyLock};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;

use super::cache::{Cached, Loaded};
use super::generations::{Generations, Slot};
use super::issuers::Claims;
use super::vouched::Vouched;
use crate::directory::{Board, RecordId};
use crate::limit::{Budget, Limiter};
use crate::policy::{Denial, Principal, Route};
use crate::store::{ChangedRecord, Lookup, Purpose, Store, StoreError};
use crate::time::Timestamp;
use crate::token::{Author, Digest, GrantSecret, Keyring, Owner, Scopes};
use crate::usage::Counter;

/// A principal with its budgets and its count of requests.
pub struct Caller {
    pub principal: Principal,
    pub budget: Arc<Budget>,
    /// These are made at their first use, since most gateways have no such limits.
    owner_budget: OnceLock<Option<Arc<Budget>>>,
    route_budgets: Mutex<Vec<(Arc<str>, Arc<Budget>)>>,
    /// Only tokens and grants have one.
    pub usage: Option<Arc<Counter>>,
    /// Most callers stay on one board, and this spares them a second look-up.
    pub(super) last_board: ArcSwapOption<Cached<Board>>,
}

impl Caller {
    pub fn owner_key(&self) -> Option<Arc<str>> {
        self.principal.owner().map(|(kind, id)| format!("owner:{kind}:{id}").into())
    }

    pub fn owner_budget(&self, limiter: &Limiter) -> Option<&Budget> {
        self.owner_budget.get_or_init(|| self.owner_key().map(|key| limiter.budget(key))).as_deref()
    }

    pub fn route_budget(&self, limiter: &Limiter, route: &Route) -> Arc<Budget> {
        let mut budgets = self.route_budgets.lock();
        if let Some((_, budget)) = budgets.iter().find(|(label, _)| *label == route.label) {
            return Arc::clone(budget);
        }
        let budget = limiter
            .budget(format!("route:{:?}:{}", route.label, self.principal.budget_key()).into());
        budgets.push((Arc::clone(&route.label), Arc::clone(&budget)));
        budget
    }
}

/// A credential that is known to be ours, though not yet to be valid.
#[derive(Clone)]
pub(super) enum Source {
    Token(Digest),
    TokenId(RecordId),
    AccessToken(GrantSecret),
    Jwt(Claims),
    Embed(Digest),
    SignIn(Purpose, Digest),
    AppSession(Vouched),
}

pub(super) const KEY_WITHDRAWN: Denial = Denial::BadCredential("its signing key was withdrawn");

impl Source {
    /// The keys may have changed between the check of a signature and the start of this load.
    pub fn check_key(&self, generations: &Generations) -> Result<(), Denial> {
        match self {
            Self::Jwt(claims) if !generations.is_current(&claims.checked) => Err(KEY_WITHDRAWN),
            _ => Ok(()),
        }
    }

    pub async fn fetch(
        self,
        store: &Store,
        keyring: &Keyring,
    ) -> Result<Option<Principal>, StoreError> {
        let mut db = store.read().await?;
        match self {
            Self::Token(digest) => db.token_principal(Lookup::Digest(digest)).await,
            Self::TokenId(id) => db.token_principal(Lookup::Id(&id)).await,
            Self::AccessToken(secret) => {
                match db.grant(&secret.grant).await?.filter(|grant| secret.is_of(keyring, grant)) {
                    Some(grant) => db.oauth_principal(grant, secret.generation).await,
                    None => Ok(None),
                }
            }
            Self::Embed(digest) => db.embed_principal(digest).await,
            Self::SignIn(purpose, digest) => db.signed_in_principal(purpose, digest).await,
            Self::AppSession(person) => {
                let mut account = Box::new(db.person(&person.id, person.email.as_deref()).await?);
                account.user.name = account.user.name.take().or(person.name);
                // It lasts for as long as the app says so, and the app is asked at each use.
                Ok(Some(Principal::Person {
                    account,
                    expires_at: Timestamp::MAX,
                    sign_in: None,
                    is_session: true,
                }))
            }
            Self::Jwt(claims) => {
                let user = if claims.is_address {
                    db.user_by_address(&claims.user).await?
                } else {
                    claims.user
                };
                let account = db.person(&user, claims.email.as_deref()).await?.into();
                let expires_at = claims.expires_at;
                Ok(Some(Principal::Person {
                    account,
                    expires_at,
                    sign_in: None,
                    is_session: false,
                }))
            }
        }
    }
}

type Copies<T> = moka::sync::Cache<T, T>;

pub(super) fn as_loaded(principal: Option<Principal>, limiter: &Limiter) -> Loaded<Caller> {
    let mut loaded = Loaded { value: None, depends_on: Vec::new(), weight: 1 };
    let Some(mut principal) = principal else { return loaded };
    // Many tokens have the same scopes and creator, and can share one copy of each.
    static SCOPES: LazyLock<Copies<Scopes>> = LazyLock::new(|| Copies::new(1000));
    static AUTHORS: LazyLock<Copies<Arc<Author>>> = LazyLock::new(|| Copies::new(1000));
    if let Principal::Token { token, .. } = &mut principal {
        token.scopes = SCOPES.get_with_by_ref(&token.scopes, || token.scopes.clone());
        token.created_by = AUTHORS.get_with_by_ref(&token.created_by, || token.created_by.clone());
    }
    let creator = match &principal {
        Principal::Embed(embedded) => {
            loaded.depends_on.push(Slot::of(&ChangedRecord::Board(embedded.board.id.clone())));
            loaded.weight += embedded.session.profile.len() / 1024;
            Some(&embedded.creator)
        }
        Principal::Person { sign_in, .. } => {
            let own = sign_in.clone().map(ChangedRecord::Credential);
            loaded.depends_on.push(own.as_ref().map_or(Slot::SIGNING_KEYS, Slot::of));
            None
        }
        // A grant falls with any of its boards, and an earlier release announces only the board.
        Principal::Token { token, delegation: Some(delegation), .. } => {
            let own = if let Owner::Board(board) = &token.owner {
                std::slice::from_ref(board)
            } else {
                &[]
            };
            match delegation.boards.as_deref().unwrap_or(own) {
                few @ ([] | [_] | [_, _]) => loaded
                    .depends_on
                    .extend(few.iter().map(|id| Slot::of(&ChangedRecord::Board(id.clone())))),
                _ => loaded.depends_on.push(Slot::ANY_BOARD),
            }
            None
        }
        Principal::Token { .. } => None,
    };
    for part in creator.into_iter().chain([&principal]) {
        let credential = part.credential_id().cloned().map(ChangedRecord::Credential);
        let user = part.account().map(|account| ChangedRecord::User(account.user.id.clone()));
        loaded.depends_on.extend(credential.iter().chain(&user).map(Slot::of));
        // A large record counts as several, so that the cache's size bounds its memory.
        loaded.weight +=
            part.account().map_or(0, |a| (a.boards.len() + a.organizations.len()) / 16);
    }
    // An account has its own plan in it.
    if let Some((kind, id)) =
        principal.owner().filter(|_| creator.unwrap_or(&principal).account().is_none())
    {
        loaded.depends_on.push(Slot::of(&ChangedRecord::Plan(kind, id.into())));
    }
    let budget = limiter.budget(principal.budget_key());
    let usage = principal
        .token()
        .map(|token| Counter::new(token.id.clone(), principal.delegation().is_some()).into());
    let (owner_budget, route_budgets, last_board) = Default::default();
    Loaded {
        value: Some(Caller { principal, budget, owner_budget, route_budgets, usage, last_board }),
        ..loaded
    }
}
