//! An issuer's published keys: fetched at the start, now and then, and when a JWT names a new one.

use std::collections::HashSet;

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use serde_json::Value;
use sha2::{Digest, Sha256};
use tokio::runtime::Handle;
use tokio::sync::Mutex;
use url::Url;

use crate::cache::{Generations, Slot};
use crate::fetch::{Discovery, FetchError, get_json};

use crate::config::jwk::{self, Key};
use crate::config::{BearerFile, Issuer, JwtKey};

const REFRESH: Duration = Duration::from_secs(300);
/// The wait after a failed fetch doubles, from the first of these to the second.
const FIRST_RETRY: Duration = Duration::from_millis(500);
const MAX_RETRY: Duration = Duration::from_secs(10);

/// However many JWTs name keys that we do not have.
const MIN_REFETCH_INTERVAL: Duration = Duration::from_secs(5);

pub struct KeySet {
    issuer: Issuer,
    keys: ArcSwap<Vec<Key>>,
    /// Held during a fetch, so that the requests which need it wait for that one.
    fetching: Mutex<Fetched>,
    generations: Arc<Generations>,
    runtime: Handle,
}

/// Stands for a key's JSON, which is not worth keeping.
type Fingerprint = [u8; 32];

fn fingerprint(jwk: &Value) -> Fingerprint {
    Sha256::digest(jwk.to_string()).into()
}

#[derive(Default)]
struct Fetched {
    /// The last answer, so that each of its faults is logged once.
    published: HashSet<Fingerprint>,
    usable: HashSet<Fingerprint>,
    refetched_at: Option<Instant>,
    finished_at: Option<Instant>,
}

impl KeySet {
    pub fn start(issuer: Issuer, generations: Arc<Generations>) -> Arc<Self> {
        let (keys, fetching) = Default::default();
        let set =
            Arc::new(Self { issuer, keys, fetching, generations, runtime: Handle::current() });
        let in_use = Arc::downgrade(&set);
        tokio::spawn(async move {
            let mut retry = FIRST_RETRY;
            while let Some(set) = in_use.upgrade() {
                let updated = set.update(&mut *set.fetching.lock().await).await;
                drop(set);
                tokio::time::sleep(if updated { REFRESH } else { retry }).await;
                retry = if updated { FIRST_RETRY } else { MAX_RETRY.min(retry * 2) };
            }
        });
        set
    }

    pub fn keys(&self) -> Arc<Vec<Key>> {
        self.keys.load_full()
    }

    pub async fn refetch(self: &Arc<Self>) {
        let (set, asked) = (Arc::clone(self), Instant::now());
        let task = self.runtime.spawn(async move {
            let mut fetched = set.fetching.lock().await;
            let rested = fetched.refetched_at.is_none_or(|at| at.elapsed() >= MIN_REFETCH_INTERVAL);
            if rested && fetched.finished_at.is_none_or(|at| at < asked) {
                set.update(&mut fetched).await;
                fetched.refetched_at = Some(Instant::now());
            }
        });
        let _ = task.await;
    }

    /// A set that is unreachable, or has nothing we can use, leaves the earlier keys in place.
    /// Returns whether it gave keys.
    async fn update(&self, fetched: &mut Fetched) -> bool {
        let published = self.download().await;
        fetched.finished_at = Some(Instant::now());
        let published = match published {
            Ok(published) => published,
            Err(error) => {
                tracing::warn!(issuer = self.issuer.name, %error, "cannot fetch an issuer's keys");
                return false;
            }
        };
        let (mut usable, mut keys) = (HashSet::new(), Vec::new());
        for jwk in &published {
            let key = jwk::read(jwk);
            if !fetched.published.contains(&fingerprint(jwk)) {
                report_faults(jwk["kid"].as_str(), &key);
            }
            if let Ok(key) = key {
                usable.insert(fingerprint(jwk));
                keys.push(key);
            }
        }
        fetched.published = published.iter().map(fingerprint).collect();
        if keys.is_empty() {
            tracing::warn!(
                issuer = self.issuer.name,
                "an issuer gave no key that can be used; any earlier ones stay"
            );
            return false;
        }
        self.keys.store(keys.into());
        if !fetched.usable.is_subset(&usable) {
            self.generations.invalidate([Slot::SIGNING_KEYS]);
        }
        fetched.usable = usable;
        true
    }

    async fn download(&self) -> Result<Vec<Value>, FetchError> {
        let ca_file = self.issuer.ca_file.as_ref();
        let bearer = self.issuer.bearer_file.as_ref().map(BearerFile::read).transpose();
        let bearer = bearer.map_err(|error| FetchError::Unusable(error.0).of("bearer_file"))?;
        let mut set = match &self.issuer.key {
            JwtKey::Published(url) => get_json(url, ca_file, bearer.as_ref()).await?,
            JwtKey::Discovered(issuer) => {
                let url = Discovery::fetch(issuer, ca_file, bearer.as_ref()).await?.jwks_uri;
                // A cluster names its API server's address, for which its own authority vouches.
                let is_issuers = Url::parse(issuer).is_ok_and(|it| it.origin() == url.origin())
                    || (ca_file.is_some() && url.scheme() == "https");
                match bearer {
                    Some(_) if !is_issuers => {
                        let what =
                            "its jwks_uri, which is elsewhere and so gets no token without ca_file";
                        get_json(&url, ca_file, None).await.map_err(|error| error.of(what))?
                    }
                    bearer => get_json(&url, ca_file, bearer.as_ref()).await?,
                }
            }
            JwtKey::Secret(_) | JwtKey::Pem(_) | JwtKey::Listed(_) => {
                return Err("its keys are not published".into());
            }
        };
        match set.get_mut("keys").map(Value::take) {
            Some(Value::Array(keys)) => Ok(keys),
            _ if set.get("jwks_uri").is_some() => {
                Err("the answer is a discovery document; use the URL in its jwks_uri".into())
            }
            _ => Err("the answer has no list of keys".into()),
        }
    }
}

fn report_faults(kid: Option<&str>, key: &Result<Key, &'static str>) {
    match key.as_ref().map(|key| JwtKey::weakness_of(&key.key)) {
        Err(why) => tracing::warn!(kid, "a published key is left out: {why}"),
        Ok(Some(weakness)) => tracing::warn!(kid, "a published key {weakness}"),
        Ok(None) => {}
    }
}
