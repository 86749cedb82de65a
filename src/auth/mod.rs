//! From a credential to a principal: the caches, and keeping them true.

mod cache;
mod credential;
mod follower;
mod jwks;
mod jwt;
mod lease;
mod stamps;
mod usage;

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use arc_swap::ArcSwapOption;
pub use cache::Cached;
use cache::{Cache, Loaded};
pub use credential::{
    COOKIE_PREFIX, Credential, Form, SIGN_IN_COOKIE, bearer, cookies, embed_cookie,
};
pub use lease::Lease;
use stamps::{Slot, Stamps};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
pub use usage::Usage;

use crate::access::{Denial, Principal};
use crate::config::{Config, Jwt};
use crate::directory::{Board, BoardId};
use crate::limit::{Budget, Limiter};
use crate::store::{Lookup, Store, StoreError, Touched};
use crate::token::{Author, Digest, Keyring, Scopes};

/// A principal with its rate-limit budget and its last use.
pub struct Caller {
    pub principal: Principal,
    pub budget: Arc<Budget>,
    used: usage::LastUse,
    /// Most callers stay on one board, and this spares them a second look-up.
    last_board: ArcSwapOption<Cached<Board>>,
}

pub struct Authenticator {
    pub lease: Arc<Lease>,
    pub usage: Usage,
    store: Store,
    keyring: Arc<Keyring>,
    limiter: Arc<Limiter>,
    stamps: Arc<Stamps>,
    /// The form is part of the key: a sign-in's secret must not work as a bearer.
    callers: Arc<Cache<(Form, Digest), Caller>>,
    boards: Arc<Cache<BoardId, Board>>,
    jwt: ArcSwapOption<jwt::Verifier>,
    /// A session's secret has no tag, so made-up ones reach the store. They get this narrow lane,
    /// and leave the other connections to tokens.
    session_lane: Arc<Semaphore>,
}

impl Authenticator {
    /// Loads run on the current runtime, whichever thread asks for them.
    pub fn new(
        config: &Config,
        store: Store,
        keyring: Arc<Keyring>,
        limiter: Arc<Limiter>,
    ) -> Self {
        let stamps = Arc::new(Stamps::new());
        let size = config.store.cache_size;
        let authenticator = Self {
            lease: Lease::new(store.clone(), &config.store, Arc::clone(&stamps)).into(),
            usage: Usage::new(store.clone()),
            callers: Cache::new("credentials", size, Arc::clone(&stamps), Handle::current()).into(),
            boards: Cache::new("boards", size, Arc::clone(&stamps), Handle::current()).into(),
            jwt: ArcSwapOption::empty(),
            session_lane: Semaphore::new((config.store.max_connections / 4).max(1)).into(),
            store,
            keyring,
            limiter,
            stamps,
        };
        authenticator.trust_jwts(config.jwt.as_ref());
        authenticator
    }

    /// Takes new `[jwt]` settings into use, and forgets what the old ones vouched for.
    pub fn trust_jwts(&self, settings: Option<&Jwt>) {
        if self.jwt.load().as_ref().map(|verifier| &verifier.settings) != settings {
            let verifier = settings
                .map(|settings| jwt::Verifier::new(settings.clone(), Arc::clone(&self.stamps)));
            self.jwt.store(verifier.map(Arc::new));
            self.stamps.outdate([Slot::SIGNING_KEYS]);
        }
    }

    /// Becomes ready whenever something that a verdict rests on may have changed.
    pub fn changes(&self) -> tokio::sync::watch::Receiver<()> {
        self.stamps.subscribe()
    }

    /// Has every request under way judged again.
    pub fn reconsider(&self) {
        self.stamps.outdate([]);
    }

    pub fn cached(&self) -> u64 {
        self.callers.len()
    }

    /// `arrived` is when the request began: the answer reflects every change made before then.
    pub async fn caller(
        &self,
        credential: Credential<'_>,
        arrived: Instant,
    ) -> Result<Arc<Cached<Caller>>, Denial> {
        if credential.form == Form::Foreign {
            return Err(Denial::BadCredential("it is no kind of credential that is accepted here"));
        }
        // The order matters: the cache is current only from the moment the lease says so.
        self.lease.confirm(arrived).await?;
        let key = (credential.form, self.keyring.digest(credential.secret));
        match self.callers.warm(&key) {
            Some(caller) => Ok(caller),
            None => Box::pin(self.load_caller(key, credential)).await,
        }
    }

    /// As [`Self::board`], for a request by `caller`.
    pub async fn board_for(
        &self,
        caller: &Caller,
        id: &str,
    ) -> Result<Option<Arc<Cached<Board>>>, Denial> {
        let last = caller.last_board.load_full();
        if last
            .as_ref()
            .is_some_and(|board| board.id.as_str() == id && self.boards.is_current(board))
        {
            return Ok(last);
        }
        self.board(id).await.inspect(|board| caller.last_board.store(board.clone()))
    }

    /// Only after [`Self::caller`], which confirms the lease.
    pub async fn board(&self, id: &str) -> Result<Option<Arc<Cached<Board>>>, Denial> {
        if let Some(board) = self.boards.warm(id) {
            return Ok(Some(board));
        }
        let Ok(id) = id.parse::<BoardId>() else { return Ok(None) };
        let load = || {
            let (store, id) = (self.store.clone(), id.clone());
            async move {
                let board = store.read().await?.board(&id).await?;
                Ok(Loaded {
                    value: board,
                    rests_on: vec![Slot::of(&Touched::Board(id))],
                    weight: 1,
                })
            }
        };
        Box::pin(self.boards.load(&id, load)).await
    }

    async fn load_caller(
        &self,
        key: (Form, Digest),
        credential: Credential<'_>,
    ) -> Result<Arc<Cached<Caller>>, Denial> {
        let source = match credential.form {
            Form::Token | Form::Foreign => {
                let digest = self.keyring.token_digest(credential.secret);
                Source::Token(
                    digest.ok_or(Denial::BadCredential("none of our master keys made it"))?,
                )
            }
            Form::Jwt => {
                let verifier = self.jwt.load_full().ok_or(Denial::BadCredential("JWTs are off"))?;
                Source::Jwt(verifier.verify(credential.secret).await?)
            }
            Form::Embed => Source::Embed(self.keyring.session_digests(credential.secret)),
            Form::SignIn => Source::SignIn(self.keyring.session_digests(credential.secret)),
        };
        let load = || {
            let (source, store) = (source.clone(), self.store.clone());
            let (limiter, lane) = (Arc::clone(&self.limiter), Arc::clone(&self.session_lane));
            let stamps = Arc::clone(&self.stamps);
            async move { Ok(as_loaded(source.fetch(&store, &lane, &stamps).await?, &limiter)) }
        };
        self.callers.load(&key, load).await?.ok_or(Denial::BadCredential("it is not known"))
    }
}

#[derive(Clone)]
enum Source {
    Token(Digest),
    Jwt(jwt::Claims),
    Embed(Vec<Digest>),
    SignIn(Vec<Digest>),
}

impl Source {
    async fn fetch(
        self,
        store: &Store,
        lane: &Semaphore,
        stamps: &Stamps,
    ) -> Result<Option<Principal>, StoreError> {
        let _turn = match self {
            Self::Embed(_) | Self::SignIn(_) => {
                let turn = tokio::time::timeout(std::time::Duration::from_secs(5), lane.acquire());
                Some(turn.await.map_err(|_| StoreError::Timeout)?)
            }
            _ => None,
        };
        let mut db = store.read().await?;
        match self {
            Self::Token(digest) => db.token_principal(Lookup::Digest(digest)).await,
            Self::Embed(digests) => db.embed_principal(&digests).await,
            Self::SignIn(digests) => db.signed_in_principal(&digests).await,
            // Its key was withdrawn between the signature check and this load.
            Self::Jwt(claims) if !stamps.is_current(&claims.checked) => Err(StoreError::Timeout),
            Self::Jwt(claims) => {
                let account = db.person(&claims.user, claims.email.as_deref()).await?.into();
                Ok(Some(Principal::Person {
                    account,
                    expires_at: claims.expires_at,
                    sign_in: None,
                }))
            }
        }
    }
}

type Copies<T> = moka::sync::Cache<T, T>;

fn as_loaded(principal: Option<Principal>, limiter: &Limiter) -> Loaded<Caller> {
    let mut loaded = Loaded { value: None, rests_on: Vec::new(), weight: 1 };
    let Some(mut principal) = principal else { return loaded };
    // Many tokens have the same scopes and creator, and can share one copy of each.
    static SCOPES: LazyLock<Copies<Scopes>> = LazyLock::new(|| Copies::new(1000));
    static AUTHORS: LazyLock<Copies<Arc<Author>>> = LazyLock::new(|| Copies::new(1000));
    if let Principal::Token { token, .. } = &mut principal {
        token.scopes = SCOPES.get_with_by_ref(&token.scopes, || token.scopes.clone());
        token.created_by = AUTHORS.get_with_by_ref(&token.created_by, || token.created_by.clone());
    }
    let maker = match &principal {
        Principal::Embed(embedded) => {
            loaded.rests_on.push(Slot::of(&Touched::Board(embedded.board.id.clone())));
            loaded.weight += embedded.session.profile.len() / 1024;
            Some(&embedded.maker)
        }
        Principal::Person { sign_in, .. } => {
            let own = sign_in.clone().map(Touched::Credential);
            loaded.rests_on.push(own.as_ref().map_or(Slot::SIGNING_KEYS, Slot::of));
            None
        }
        Principal::Token { .. } => None,
    };
    for part in maker.into_iter().chain([&principal]) {
        let credential = part.credential_id().cloned().map(Touched::Credential);
        let user = part.account().map(|account| Touched::User(account.user.id.clone()));
        loaded.rests_on.extend(credential.iter().chain(&user).map(Slot::of));
        // A large record counts as several, so that the cache's size bounds its memory.
        loaded.weight +=
            part.account().map_or(0, |a| (a.boards.len() + a.organizations.len()) / 16);
    }
    let budget = limiter.budget(principal.budget_key());
    Loaded {
        value: Some(Caller {
            principal,
            budget,
            used: Default::default(),
            last_board: ArcSwapOption::empty(),
        }),
        ..loaded
    }
}
