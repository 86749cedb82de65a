//! A bounded cache of records, with one load per key however many requests wait.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use foldhash::fast::RandomState;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use moka::policy::EvictionPolicy;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::generations::{Generations, Slot, Version};
use crate::observe::{CacheCounters, cache_load_span};
use crate::policy::Denial;
use crate::room::LIMITS;
use crate::store::StoreError;

const MAX_MISSING: u64 = 10_000;
/// A load outlives a request that was cut short, so the cap on requests does not bound these.
const MAX_LOADS: u64 = 100_000;

impl From<StoreError> for Denial {
    fn from(error: StoreError) -> Self {
        tracing::debug!(%error, "a look-up failed");
        Self::StoreUnavailable
    }
}

pub struct Cached<V> {
    value: V,
    version: Version,
    weight: u32,
}

impl<V> Cached<V> {
    /// It is current for exactly as long as this one.
    pub fn copied(&self, copy: impl FnOnce(&V) -> V) -> Arc<Self> {
        Arc::new(Self { value: copy(&self.value), version: self.version, weight: self.weight })
    }

    pub(super) fn is_large(&self) -> bool {
        self.weight > 1
    }
}

impl<V> Deref for Cached<V> {
    type Target = V;

    fn deref(&self) -> &V {
        &self.value
    }
}

pub struct Loaded<V> {
    pub value: Option<V>,
    pub depends_on: Vec<Slot>,
    pub weight: usize,
}

/// What a load found, and when it began.
struct LoadResult<V> {
    entry: Option<Arc<Cached<V>>>,
    version: Version,
}

type PendingLoad<V> = Shared<BoxFuture<'static, Result<Arc<LoadResult<V>>, Denial>>>;

pub struct Cache<K, V> {
    found: moka::sync::Cache<K, Arc<Cached<V>>, RandomState>,
    /// Kept apart, so that made-up keys cannot push real ones out.
    missing: moka::sync::Cache<K, Version>,
    pending_loads: Mutex<HashMap<K, PendingLoad<V>>>,
    generations: Arc<Generations>,
    runtime: Handle,
    counters: CacheCounters,
    name: &'static str,
}

impl<K: Hash + Eq + Clone + Send + Sync + 'static, V: Send + Sync + 'static> Cache<K, V> {
    pub fn new(
        name: &'static str,
        size: u64,
        generations: Arc<Generations>,
        runtime: Handle,
    ) -> Self {
        Self {
            found: moka::sync::Cache::builder()
                .max_capacity(size)
                .weigher(|_, entry: &Arc<Cached<V>>| entry.weight)
                .eviction_policy(EvictionPolicy::lru())
                .build_with_hasher(RandomState::default()),
            missing: moka::sync::Cache::builder()
                .max_capacity(LIMITS.scaled(MAX_MISSING))
                .eviction_policy(EvictionPolicy::lru())
                .time_to_idle(Duration::from_secs(600))
                .build(),
            pending_loads: Mutex::default(),
            counters: CacheCounters::new(name),
            name,
            generations,
            runtime,
        }
    }

    /// `more_hits` are those that its copies have answered.
    pub fn report(&self, more_hits: u64) {
        self.counters.hits.inc_by(more_hits);
        self.found.run_pending_tasks();
        self.counters.entries.set(self.found.entry_count() as i64);
    }

    pub fn is_current(&self, entry: &Cached<V>) -> bool {
        self.generations.is_current(&entry.version)
    }

    pub fn warm<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<Arc<Cached<V>>>
    where
        K: Borrow<Q>,
    {
        let entry = self.found.get(key).filter(|entry| self.is_current(entry))?;
        self.counters.hits.inc();
        Some(entry)
    }

    /// For a key that [`Self::warm`] did not have.
    pub async fn load<F>(
        self: &Arc<Self>,
        key: &K,
        fetch: impl Fn() -> F,
    ) -> Result<Option<Arc<Cached<V>>>, Denial>
    where
        F: Future<Output = Result<Loaded<V>, Denial>> + Send + 'static,
    {
        if self.missing.get(key).is_some_and(|version| self.generations.is_current(&version)) {
            self.counters.hits.inc();
            return Ok(None);
        }
        let _span = cache_load_span(self.name);
        let mut result = self.pending(key, &fetch)?.await?;
        if !self.generations.is_current(&result.version) {
            // That load may have begun before a change. The next begins after this request did.
            result = self.pending(key, &fetch)?.await?;
        }
        Ok(result.entry.clone())
    }

    fn pending<F>(
        self: &Arc<Self>,
        key: &K,
        fetch: impl Fn() -> F,
    ) -> Result<PendingLoad<V>, Denial>
    where
        F: Future<Output = Result<Loaded<V>, Denial>> + Send + 'static,
    {
        let mut pending_loads = self.pending_loads.lock();
        if let Some(pending) = pending_loads.get(key) {
            return Ok(pending.clone());
        }
        // A load may have landed since this request looked.
        if let Some(entry) = self.warm(key) {
            let result = LoadResult { version: entry.version, entry: Some(entry) };
            return Ok(std::future::ready(Ok(result.into())).boxed().shared());
        }
        if pending_loads.len() as u64 >= LIMITS.scaled(MAX_LOADS) {
            return Err(Denial::StoreUnavailable);
        }
        self.counters.misses.inc();
        let (cache, own_key) = (Arc::clone(self), key.clone());
        let before = self.generations.now();
        let fetching = fetch();
        // A task of its own: the request that began it may leave while others wait.
        let task = self.runtime.spawn(async move {
            let kept = fetching.await.map(|loaded| cache.keep(&own_key, loaded, before));
            cache.pending_loads.lock().remove(&own_key);
            kept
        });
        let pending = task.map(|kept| kept.unwrap_or(Err(Denial::StoreUnavailable)).map(Arc::new));
        let pending = pending.boxed().shared();
        pending_loads.insert(key.clone(), pending.clone());
        Ok(pending)
    }

    fn keep(&self, key: &K, loaded: Loaded<V>, before: Version) -> LoadResult<V> {
        let version = before.depending_on(&loaded.depends_on);
        let weight = u32::try_from(loaded.weight).unwrap_or(u32::MAX);
        let entry = loaded.value.map(|value| Arc::new(Cached { value, version, weight }));
        match &entry {
            Some(entry) => self.found.insert(key.clone(), Arc::clone(entry)),
            None => {
                self.found.invalidate(key);
                self.missing.insert(key.clone(), version);
            }
        }
        LoadResult { entry, version }
    }
}
