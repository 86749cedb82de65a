//! From a credential to a principal.

mod app_session;
mod authorization;
mod caller;
mod cookies;
mod credential;
mod extractor;
mod imported_keys;
mod issuers;
mod jwks;
mod jwt;
pub mod oidc;
mod query_keys;
mod vouched;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use app_session::AppSessions;
use arc_swap::ArcSwap;
pub use authorization::{basic_user, bearer, is_our_authorization};
pub use caller::Caller;
use caller::as_loaded;
pub use cookies::{
    COOKIE_PREFIX, SESSION_COOKIE, SIGN_IN_COOKIE, cookie_pairs, cookies, embed_cookie,
};
pub use credential::{Carrier, Credential, CredentialKind};
pub use extractor::{EmbedCookie, Extractor, OurCookie, SUBPROTOCOL_PREFIX, SignIns};
use imported_keys::ImportedKeys;
pub use issuers::Issuers;
pub use jwt::{Audience, Verified};
pub use query_keys::without_keys;
use tokio::runtime::Handle;
pub use vouched::{Vouched, VouchedRole};

use crate::cache::{Cache, Cached, Copies, Generations, Lease, Loaded, Slot};
use crate::config::Config;
use crate::directory::{Board, BoardId};
use crate::limit::Limiter;
use crate::policy::{Denial, Principal, Proof};
use crate::store::{ChangedRecord, Db, Lookup, Purpose, Store};
use crate::time::Timestamp;
use crate::token::{Digest, GrantSecret, GrantUse, Keyring};

const FOREIGN: Denial = Denial::BadCredential("it is no kind of credential that is accepted here");

/// No record has this secret, not even a revoked one.
pub const UNKNOWN: Denial = Denial::BadCredential("it is not known");
const KEY_WITHDRAWN: Denial = Denial::BadCredential("its signing key was withdrawn");
const WRONG_KEY: Denial = Denial::BadCredential("none of our master keys made it");

/// How long a request waits for its use to be written, and the pause before another try.
const USE_WAIT: Duration = Duration::from_secs(1);

pub struct Authenticator {
    pub lease: Arc<Lease>,
    keyring: Arc<Keyring>,
    store: Store,
    limiter: Arc<Limiter>,
    generations: Arc<Generations>,
    /// The kind is part of the key: a sign-in's secret must not work as a bearer.
    callers: Arc<Cache<(CredentialKind, Digest), Caller>>,
    busy_callers: Copies<(CredentialKind, Digest), Caller>,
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
            busy_callers: Copies::new(Caller::copy),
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

    pub fn limiter(&self) -> &Limiter {
        &self.limiter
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

    pub fn report_caches(&self) {
        self.callers.report(self.busy_callers.take_hits());
        self.boards.report(0);
    }

    /// Whether these records are still what a look-up would give.
    pub fn are_current<'b>(
        &self,
        caller: &Cached<Caller>,
        mut boards: impl Iterator<Item = &'b Cached<Board>>,
    ) -> bool {
        self.lease.is_confirmed()
            && self.callers.is_current(caller)
            && boards.all(|board| self.boards.is_current(board))
    }

    /// The answer reflects every change whose call has returned.
    pub async fn caller(
        &self,
        config: &Config,
        credential: &Credential<'_>,
    ) -> Result<Arc<Cached<Caller>>, Denial> {
        let secret = &*credential.secret;
        let digest = match credential.kind {
            CredentialKind::Foreign => return Err(FOREIGN),
            CredentialKind::AppSignIn => return Box::pin(self.app_caller(config, secret)).await,
            CredentialKind::OidcSignIn => self.keyring.digest_under(secret, oidc_terms(config)?),
            _ => self.keyring.digest(secret),
        };
        // The order matters: the cache is current only from the moment the lease says so.
        self.lease.confirm().await?;
        let key = (credential.kind, digest);
        match self.busy_callers.warm(&self.callers, &key) {
            Some(caller) => Ok(caller),
            None => match Box::pin(self.load_caller(config, key, secret)).await {
                // The key that went may have been another than the one that signed it.
                Err(denial) if denial == KEY_WITHDRAWN => {
                    Box::pin(self.load_caller(config, key, secret)).await
                }
                loaded => loaded,
            },
        }
    }

    /// The first of these that an imported key has, if any. It costs no query for each key.
    pub async fn imported(&self, digests: Vec<Digest>) -> Result<Option<Digest>, Denial> {
        let new = || ImportedKeys::new(Arc::clone(&self.generations), self.runtime.clone());
        self.imported_keys.get_or_init(new).known(&self.store, digests).await
    }

    /// Writes that the caller's token, or the one that made its embed session, is in use, unless the
    /// store has known so for less than `slack`. The write is tried until it lands, since an embed
    /// session or an open stream leaves no usage that would say so later.
    pub async fn note_use(&self, caller: &Caller, now: Timestamp, slack: Duration) {
        let is_stale =
            |stored| (now.since(Timestamp::from_millis(stored)) >= slack).then_some(now.millis());
        let Some(token) = caller.principal.spender().proof.token() else { return };
        if caller.stored_use.fetch_update(Relaxed, Relaxed, is_stale).is_ok() {
            let (store, id) = (self.store.clone(), token.id.clone());
            let write = self.runtime.spawn(async move {
                while !store.record_use(&id, now).await {
                    tokio::time::sleep(USE_WAIT).await;
                }
            });
            let _ = tokio::time::timeout(USE_WAIT, write).await;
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

    /// Each kind is first shown to be ours, with no query, so a made-up one costs the store nothing.
    async fn load_caller(
        &self,
        config: &Config,
        key: (CredentialKind, Digest),
        secret: &str,
    ) -> Result<Arc<Cached<Caller>>, Denial> {
        let keyring = &self.keyring;
        let token = |digests: Vec<Digest>| {
            self.load(key, move |mut db: Db| async move {
                Ok(db.token_principal(Lookup::Digests(&digests)).await?)
            })
        };
        let sign_in = |purpose, digest| {
            self.load(key, move |mut db: Db| async move {
                Ok(db.signed_in_principal(purpose, digest).await?)
            })
        };
        match key.0 {
            CredentialKind::Token => {
                token(keyring.token_digests(secret).ok_or(WRONG_KEY)?.into()).await
            }
            CredentialKind::Imported => {
                let digests = config.import_digests(keyring, secret);
                token(vec![self.imported(digests).await?.ok_or(UNKNOWN)?]).await
            }
            CredentialKind::TokenId => {
                let id = secret.parse().map_err(|_| FOREIGN)?;
                self.load(key, move |mut db: Db| async move {
                    Ok(db.token_principal(Lookup::Id(&id)).await?)
                })
                .await
            }
            CredentialKind::AccessToken => {
                let secret =
                    GrantSecret::open(keyring, GrantUse::Access, secret).ok_or(WRONG_KEY)?;
                let keyring = Arc::clone(keyring);
                let fetch = move |mut db: Db| async move {
                    match db.grant(&secret.grant).await?.filter(|it| secret.is_of(&keyring, it)) {
                        Some(grant) => Ok(db.oauth_principal(grant, secret.generation).await?),
                        None => Ok(None),
                    }
                };
                self.load(key, fetch).await
            }
            CredentialKind::Embed => {
                let digest = keyring.session_digest(secret).ok_or(WRONG_KEY)?;
                self.load(
                    key,
                    move |mut db: Db| async move { Ok(db.embed_principal(digest).await?) },
                )
                .await
            }
            CredentialKind::SignInLink => {
                sign_in(Purpose::Browser, keyring.session_digest(secret).ok_or(WRONG_KEY)?).await
            }
            CredentialKind::OidcSignIn => {
                let digest = keyring.bound_digest(secret, oidc_terms(config)?).ok_or(WRONG_KEY)?;
                sign_in(Purpose::Session, digest).await
            }
            CredentialKind::Jwt => {
                let claims = self.issuers().person(secret).await?;
                let generations = Arc::clone(&self.generations);
                let fetch = move |mut db: Db| async move {
                    // The keys may have changed between the check of the signature and this load.
                    if !generations.is_current(&claims.checked) {
                        return Err(KEY_WITHDRAWN);
                    }
                    let user = match claims.is_address {
                        true => db.user_by_address(&claims.user).await?,
                        false => claims.user,
                    };
                    let account = db.person(&user, claims.email.as_deref()).await?;
                    Ok(Some(Principal::in_person(account, Some(claims.expires_at), Proof::Jwt)))
                };
                self.load(key, fetch).await
            }
            CredentialKind::AppSignIn | CredentialKind::Foreign => Err(FOREIGN),
        }
    }

    /// The app's answer is kept for seconds, and the directory's word on that person like any record.
    async fn app_caller(
        &self,
        config: &Config,
        cookies: &str,
    ) -> Result<Arc<Cached<Caller>>, Denial> {
        let settings = config.sign_in.app.as_ref().ok_or(FOREIGN)?;
        let asked = self.keyring.digest_under(cookies, settings.url.as_str());
        let person = self.app_sessions().person(settings, &self.issuers(), cookies, asked).await?;
        self.lease.confirm().await?;
        let key = (
            CredentialKind::AppSignIn,
            self.keyring.digest(&serde_json::json!(person).to_string()),
        );
        if let Some(caller) = self.callers.warm(&key) {
            return Ok(caller);
        }
        let fetch = move |mut db: Db| async move {
            let mut account = db.person(&person.id, person.email.as_deref()).await?;
            account.user.name = account.user.name.take().or(person.name);
            // It lasts for as long as the app says so, and the app is asked at each use.
            Ok(Some(Principal::in_person(account, None, Proof::AppSignIn)))
        };
        self.load(key, fetch).await
    }

    async fn load<F: Future<Output = Result<Option<Principal>, Denial>> + Send>(
        &self,
        key: (CredentialKind, Digest),
        fetch: impl FnOnce(Db) -> F + Clone + Send + 'static,
    ) -> Result<Arc<Cached<Caller>>, Denial> {
        let load = || {
            let (fetch, store, limiter) =
                (fetch.clone(), self.store.clone(), Arc::clone(&self.limiter));
            async move { Ok(as_loaded(fetch(store.read().await?).await?, &limiter)) }
        };
        self.callers.load(&key, load).await?.ok_or(UNKNOWN)
    }
}

/// A sign-in is bound to these, so that a change of provider ends it.
fn oidc_terms(config: &Config) -> Result<&str, Denial> {
    Ok(&config.sign_in.oidc.as_ref().ok_or(FOREIGN)?.terms)
}
