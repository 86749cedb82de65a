//! An issuer's published keys: fetched at the start, now and then, and when a JWT names a new one.

use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey};
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::Mutex;
use url::Url;

use super::jwt::Key;
use super::stamps::{Slot, Stamps};

const REFRESH: Duration = Duration::from_secs(300);
/// However many JWTs name keys that we do not have.
const LEAST_BETWEEN_REFETCHES: Duration = Duration::from_secs(5);
const MOST_BYTES: usize = 1 << 20;

pub struct KeySet {
    url: Url,
    keys: ArcSwap<Vec<Key>>,
    /// Held during a fetch, so that the requests which need it wait for that one.
    fetching: Mutex<Fetched>,
    stamps: Arc<Stamps>,
    runtime: Handle,
}

#[derive(Default)]
struct Fetched {
    usable: Vec<Value>,
    refetched_at: Option<Instant>,
    finished_at: Option<Instant>,
}

impl KeySet {
    pub fn start(url: Url, stamps: Arc<Stamps>) -> Arc<Self> {
        let (keys, fetching) = Default::default();
        let set = Arc::new(Self { url, keys, fetching, stamps, runtime: Handle::current() });
        let in_use = Arc::downgrade(&set);
        tokio::spawn(async move {
            while let Some(set) = in_use.upgrade() {
                set.update(&mut *set.fetching.lock().await).await;
                drop(set);
                tokio::time::sleep(REFRESH).await;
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
            let rested =
                fetched.refetched_at.is_none_or(|at| at.elapsed() >= LEAST_BETWEEN_REFETCHES);
            if rested && fetched.finished_at.is_none_or(|at| at < asked) {
                set.update(&mut fetched).await;
                fetched.refetched_at = Some(Instant::now());
            }
        });
        let _ = task.await;
    }

    /// A set that is unreachable, or has nothing we can use, leaves the earlier keys in place.
    async fn update(&self, fetched: &mut Fetched) {
        let published = self.download().await;
        fetched.finished_at = Some(Instant::now());
        let published = published.unwrap_or_else(|error| {
            let cause = error.source().map(ToString::to_string);
            tracing::warn!(%error, cause, "cannot fetch jwt.jwks_url");
            Vec::new()
        });
        let (usable, keys): (Vec<_>, Vec<_>) =
            published.into_iter().filter_map(|jwk| read_key(&jwk).map(|key| (jwk, key))).unzip();
        if keys.is_empty() {
            return tracing::warn!(
                "jwt.jwks_url gave no key that can be used; the earlier ones stay"
            );
        }
        self.keys.store(keys.into());
        if fetched.usable.iter().any(|old| !usable.contains(old)) {
            self.stamps.outdate([Slot::SIGNING_KEYS]);
        }
        fetched.usable = usable;
    }

    async fn download(&self) -> Result<Vec<Value>, Box<dyn Error + Send + Sync>> {
        let mut client = reqwest::Client::builder().timeout(Duration::from_secs(3));
        client = match self.url.scheme() {
            "https" => client.https_only(true),
            // A machine with no certificate authorities can still fetch over plain HTTP.
            _ => client.tls_certs_only([]),
        };
        let response = client.build()?.get(self.url.clone()).send().await;
        let mut response = response
            .and_then(reqwest::Response::error_for_status)
            .map_err(reqwest::Error::without_url)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(reqwest::Error::without_url)? {
            body.extend_from_slice(&chunk);
            if body.len() > MOST_BYTES {
                return Err("the key set is larger than 1 MiB".into());
            }
        }
        let set: Value = serde_json::from_slice(&body)?;
        Ok(set["keys"].as_array().into_iter().flatten().take(100).cloned().collect())
    }
}

fn read_key(jwk: &Value) -> Option<Key> {
    // A shared secret that is published is no secret.
    if jwk["kty"] == "oct" || jwk["use"].as_str().is_some_and(|purpose| purpose != "sig") {
        return None;
    }
    let algorithm = jwk["alg"].as_str().map(str::parse::<Algorithm>).transpose().ok()?;
    let parsed: Jwk = serde_json::from_value(jwk.clone()).ok()?;
    let key = DecodingKey::from_jwk(&parsed).ok()?;
    let fits = algorithm.is_none_or(|algorithm| key.family().algorithms().contains(&algorithm));
    fits.then_some(Key { id: parsed.common.key_id, key, algorithm })
}
