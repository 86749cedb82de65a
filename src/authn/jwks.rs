//! An issuer's published keys: fetched at the start, now and then, and when a JWT names a new one.

mod jwk;

use std::collections::HashSet;

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
pub use jwk::Key;
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::Mutex;

use super::fetch::{Discovery, FetchError, get_json};
use crate::cache::{Generations, Slot};

use crate::config::{Issuer, JwtKey};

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

#[derive(Default)]
struct Fetched {
    /// The last answer, so that each of its faults is logged once.
    published: HashSet<Value>,
    usable: HashSet<Value>,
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
            if !fetched.published.contains(jwk) {
                report_faults(jwk["kid"].as_str(), &key);
            }
            if let Ok(key) = key {
                usable.insert(jwk.clone());
                keys.push(key);
            }
        }
        fetched.published = HashSet::from_iter(published);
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
        let url = match &self.issuer.key {
            JwtKey::Published(url) => url.clone(),
            JwtKey::Discovered(issuer) => Discovery::fetch(issuer, ca_file).await?.jwks_uri,
            JwtKey::Secret(_) | JwtKey::Pem(_) => return Err("its keys are not published".into()),
        };
        let mut set = get_json(&url, ca_file).await?;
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
