//! From a credential to a principal: the caches, and keeping them true.

mod app_session;
mod authorization;
mod cache;
mod caller;
mod clock;
mod cookies;
mod credential;
mod extractor;
pub mod fetch;
mod follower;
mod generations;
mod imported_keys;
mod issuers;
mod jwks;
mod jwt;
mod lease;
pub mod oidc;
mod vouched;

use std::sync::{Arc, OnceLock};

use app_session::AppSessions;
use arc_swap::ArcSwap;
pub use authorization::{basic_user, bearer, is_our_authorization};
pub use cache::Cached;
use cache::{Cache, Loaded};
pub use caller::Caller;
use caller::{KEY_WITHDRAWN, Source, as_loaded};
pub use cookies::{
    COOKIE_PREFIX, SESSION_COOKIE, SIGN_IN_COOKIE, cookie_pairs, cookies, embed_cookie,
};
pub use credential::{Carrier, Credential, CredentialKind, Settings};
pub use extractor::{Extractor, OurCookie, SUBPROTOCOL_PREFIX, SignIns};
use generations::{Generations, Slot};
use imported_keys::ImportedKeys;
pub use issuers::Issuers;
pub use jwt::{Audience, Verified};
pub use lease::Lease;
use tokio::runtime::Handle;
pub use vouched::{Vouched, VouchedRole};

use crate::config::{AppSignIn, Config};
use crate::directory::{Board, BoardId};
use crate::limit::Limiter;
use crate::policy::Denial;
use crate::store::{ChangedRecord, Purpose, Store};
use crate::token::{Digest, GrantSecret, GrantUse, Keyring};

const FOREIGN: Denial = Denial::BadCredential("it is no kind of credential that is accepted here");

/// No record has this secret, not even a revoked one.
pub const UNKNOWN: Denial = Denial::BadCredential("it is not known");
const WRONG_KEY: Denial = Denial::BadCredential("none of our master keys made it");

pub struct Authenticator {
    pub lease: Arc<Lease>,
    keyring: Arc<Keyring>,
    store: Store,
    limiter: Arc<Limiter>,
    generations: Arc<Generations>,
    /// The kind is part of the key: a sign-in's secret must not work as a bearer.
    callers: Arc<Cache<(CredentialKind, Digest), Caller>>,
    boards: Arc<Cache<BoardId, Board>>,
    issuers: ArcSwap<Issuers>,
    pub oidc: oidc::OidcClient,
    /// These two are made at their first use.
    app_sessions: OnceLock<AppSessions>,
    imported_keys: OnceLock<ImportedKeys>,
    runtime: Handle,
}

impl Authenticator {
    /// Loads run on the current runtime, whichever thread asks for them.
    pub fn new(
        config: &Config,
        store: Store,
        keyring: Arc<Keyring>,
        limiter: Arc<Limiter>,
    ) -> Self {
        let generations = Arc::new(Generations::new());
        let size = config.store.cache_size;
        let authenticator = Self {
            lease: Lease::new(store.clone(), &config.store, Arc::clone(&generations)).into(),
            callers: Cache::new("credentials", size, Arc::clone(&generations), Handle::current())
                .into(),
            boards: Cache::new("boards", size, Arc::clone(&generations), Handle::current()).into(),
            issuers: ArcSwap::default(),
            oidc: Default::default(),
            app_sessions: OnceLock::new(),
            imported_keys: OnceLock::new(),
            runtime: Handle::current(),
            store,
            keyring,
            limiter,
            generations,
        };
        authenticator.set_issuers(config);
        authenticator
    }

    /// Takes new `[jwt]` settings into use, and forgets what the old ones vouched for.
    pub fn set_issuers(&self, config: &Config) {
        let issuers = Arc::new(Issuers::new(config, &self.generations, &self.issuers.load()));
        if !self.issuers.swap(Arc::clone(&issuers)).vouches_like(&issuers) {
            self.generations.invalidate([Slot::SIGNING_KEYS]);
        }
    }

    pub fn issuers(&self) -> Arc<Issuers> {
        self.issuers.load_full()
    }

    pub fn app_sessions(&self) -> &AppSessions {
        self.app_sessions.get_or_init(AppSessions::new)
    }

    /// Becomes ready whenever something that a verdict rests on may have changed.
    pub fn changes(&self) -> tokio::sync::watch::Receiver<()> {
        self.generations.subscribe()
    }

    /// Has every request under way judged again.
    pub fn recheck_requests(&self) {
        self.generations.invalidate([]);
    }

    pub fn report_cache_sizes(&self) {
        self.callers.report_size();
        self.boards.report_size();
    }

    /// Whether these records are still what a look-up would give.
    pub fn are_current(&self, caller: &Cached<Caller>, board: Option<&Cached<Board>>) -> bool {
        self.lease.is_confirmed()
            && self.callers.is_current(caller)
            && board.is_none_or(|board| self.boards.is_current(board))
    }

    /// The answer reflects every change whose call has returned.
    pub async fn caller(&self, credential: &Credential<'_>) -> Result<Arc<Cached<Caller>>, Denial> {
        if credential.kind == CredentialKind::Foreign {
            return Err(FOREIGN);
        }
        let digest = match credential.settings {
            Settings::Oidc(oidc) => self.keyring.digest_under(&credential.secret, &oidc.terms),
            Settings::App(settings) => {
                return Box::pin(self.app_caller(settings, &credential.secret)).await;
            }
            Settings::None | Settings::Import(..) => self.keyring.digest(&credential.secret),
        };
        // The order matters: the cache is current only from the moment the lease says so.
        self.lease.confirm().await?;
        let key = (credential.kind, digest);
        match self.callers.warm(&key) {
            Some(caller) => Ok(caller),
            None => match Box::pin(self.load_caller(key, credential)).await {
                // The key that went may have been another than the one that signed it.
                Err(denial) if denial == KEY_WITHDRAWN => {
                    Box::pin(self.load_caller(key, credential)).await
                }
                loaded => loaded,
            },
        }
    }

    /// As [`Self::board`], for a request by `caller`.
    pub async fn board_for(
        &self,
        caller: &Caller,
        id: Option<&str>,
    ) -> Result<Option<Arc<Cached<Board>>>, Denial> {
        let Some(id) = id else { return Ok(None) };
        let last = caller.last_board.load_full();
        let is_it =
            |board: &Arc<Cached<Board>>| board.id.as_str() == id && self.boards.is_current(board);
        if last.as_ref().is_some_and(is_it) {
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
                let value = store.read().await?.board(&id).await?;
                Ok(Loaded {
                    value,
                    depends_on: vec![Slot::of(&ChangedRecord::Board(id))],
                    weight: 1,
                })
            }
        };
        Box::pin(self.boards.load(&id, load)).await
    }

    async fn load_caller(
        &self,
        key: (CredentialKind, Digest),
        credential: &Credential<'_>,
    ) -> Result<Arc<Cached<Caller>>, Denial> {
        let secret = &*credential.secret;
        let session = || self.keyring.session_digest(secret).ok_or(WRONG_KEY);
        let source = match (credential.kind, credential.settings) {
            (CredentialKind::TokenId, _) => Source::TokenId(secret.parse().map_err(|_| FOREIGN)?),
            (CredentialKind::Token, _) => {
                Source::Token(self.keyring.token_digest(secret).ok_or(WRONG_KEY)?)
            }
            (CredentialKind::AccessToken, _) => Source::AccessToken(
                GrantSecret::open(&self.keyring, GrantUse::Access, secret).ok_or(WRONG_KEY)?,
            ),
            (CredentialKind::Embed, _) => Source::Embed(session()?),
            (CredentialKind::SignIn, _) => Source::SignIn(Purpose::Browser, session()?),
            (CredentialKind::Jwt, _) => Source::Jwt(self.issuers().person(secret).await?),
            (_, Settings::Oidc(oidc)) => Source::SignIn(
                Purpose::Session,
                self.keyring.bound_digest(secret, &oidc.terms).ok_or(WRONG_KEY)?,
            ),
            (_, Settings::Import(_, formats)) => {
                let hashes = formats.iter().filter_map(|format| format.hash_of(secret));
                let digests = hashes
                    .flat_map(|hash| Vec::from_iter(self.keyring.import_digests(&hash)))
                    .collect();
                let imported = self.imported_keys.get_or_init(|| {
                    ImportedKeys::new(Arc::clone(&self.generations), self.runtime.clone())
                });
                Source::Token(imported.known(&self.store, digests).await?.ok_or(UNKNOWN)?)
            }
            (_, Settings::None | Settings::App(_)) => return Err(FOREIGN),
        };
        self.load(key, source).await
    }

    /// The app's answer is kept for seconds, and the directory's word on that person like any record.
    async fn app_caller(
        &self,
        settings: &AppSignIn,
        cookies: &str,
    ) -> Result<Arc<Cached<Caller>>, Denial> {
        let asked = self.keyring.digest_under(cookies, settings.url.as_str());
        let person = self.app_sessions().person(settings, &self.issuers(), cookies, asked).await?;
        self.lease.confirm().await?;
        let key = (
            CredentialKind::AppSession,
            self.keyring.digest(&serde_json::json!(person).to_string()),
        );
        match self.callers.warm(&key) {
            Some(caller) => Ok(caller),
            None => self.load(key, Source::AppSession(person)).await,
        }
    }

    async fn load(
        &self,
        key: (CredentialKind, Digest),
        source: Source,
    ) -> Result<Arc<Cached<Caller>>, Denial> {
        let load = || {
            let (source, store, keyring) =
                (source.clone(), self.store.clone(), Arc::clone(&self.keyring));
            let (limiter, generations) = (Arc::clone(&self.limiter), Arc::clone(&self.generations));
            async move {
                source.check_key(&generations)?;
                Ok(as_loaded(source.fetch(&store, &keyring).await?, &limiter))
            }
        };
        self.callers.load(&key, load).await?.ok_or(UNKNOWN)
    }
}
