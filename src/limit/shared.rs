//! Budgets shared through Redis: one atomic script per request, pipelined on one connection.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::future::try_join_all;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, RedisError, RedisResult, Script};
use tokio::sync::{Mutex, Notify};
use tokio::time::{sleep, timeout};

use super::resolver::Resolver;
use super::{Limit, RateLimitStatus};
use crate::observe::METRICS;
use crate::string_types::{Invalid, invalid};

/// A slower Redis counts as down: a limit is not worth holding every request for.
const TIMEOUT: Duration = Duration::from_millis(250);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// Firewalls drop idle connections silently, and a probe finds that out before a request does.
const PROBE_INTERVAL: Duration = Duration::from_secs(15);
/// With this many random keys, a cluster almost surely reveals itself by redirecting one.
const PROBES: usize = 32;

pub struct SharedLimits {
    client: Client,
    resolver: Resolver,
    script: Script,
    /// This is empty while Redis is down, so that requests do not each wait to find that out.
    connection: ArcSwapOption<MultiplexedConnection>,
    /// This is held while a closed connection is replaced, so that requests share the new one.
    replacing: Mutex<()>,
    disconnected: Notify,
    /// The outage that was last logged, so that each is logged once.
    outage: parking_lot::Mutex<Option<Outage>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Outage {
    Down,
    Cluster,
}

impl SharedLimits {
    pub fn new(url: &str) -> Result<Self, Invalid> {
        // The parser's own message could repeat the password.
        let client = Client::open(url.trim())
            .map_err(|_| invalid!("expected a URL such as redis://host:6379 or rediss://host"))?;
        Ok(Self {
            client,
            resolver: Resolver::default(),
            script: Script::new(include_str!("spend.lua")),
            connection: ArcSwapOption::empty(),
            replacing: Mutex::default(),
            disconnected: Notify::new(),
            outage: parking_lot::Mutex::default(),
        })
    }

    /// Returns the parts of `url` that the Redis client ignores.
    pub fn ignored_in(url: &str) -> Vec<String> {
        let Some(url) = redis::parse_redis_url(url.trim()) else { return Vec::new() };
        let known: &[&str] = match url.scheme().ends_with("unix") {
            true => &["protocol", "db", "user", "pass"],
            false => &["protocol"],
        };
        let unknown = url.query_pairs().filter(|(name, _)| !known.contains(&&**name));
        let mut ignored =
            Vec::from_iter(unknown.map(|(name, _)| format!("the parameter {name:?}")));
        if url.fragment().is_some() && !matches!(url.scheme(), "rediss" | "valkeys") {
            ignored.push("what follows the #".into());
        }
        ignored
    }

    /// Tries once now, then keeps the connection up in the background.
    pub async fn start(self: &Arc<Self>) {
        self.connect().await;
        let shared = Arc::clone(self);
        tokio::spawn(async move {
            loop {
                if shared.connection.load().is_none() {
                    shared.connect().await;
                    sleep(RETRY_INTERVAL).await;
                } else if timeout(PROBE_INTERVAL, shared.disconnected.notified()).await.is_err() {
                    shared.call(|connection| shared.probe(connection)).await;
                }
            }
        });
    }

    /// Returns `None` if Redis does not answer, and the caller then limits locally.
    pub(super) async fn spend(&self, key: &str, limit: &Limit) -> Option<RateLimitStatus> {
        let mut spend = self.script.key(format!("tollgate:budget:{key}"));
        for quota in limit.quotas() {
            spend.arg(quota.count).arg(quota.period.as_micros() as u64);
        }
        let spend = &spend;
        let invoke = |mut connection| async move { spend.invoke_async(&mut connection).await };
        let reply: Vec<u64> = self.call(invoke).await.unwrap_or_default();
        let Some((admitted, micros)) = reply.split_first() else {
            METRICS.redis_fallbacks.inc();
            return None;
        };
        let until_full = Vec::from_iter(micros.iter().map(|micros| micros.saturating_mul(1000)));
        RateLimitStatus::new(limit, &until_full, *admitted == 1)
    }

    /// Redis and its proxies close idle connections, which is no outage, so `command` gets a second
    /// try on a new one. At worst it runs twice, and a request counted twice admits nobody.
    async fn call<T, F: Future<Output = RedisResult<T>>>(
        &self,
        command: impl Fn(MultiplexedConnection) -> F,
    ) -> Option<T> {
        let mut used = self.connection.load_full()?;
        let mut outcome = command((*used).clone()).await;
        if outcome.as_ref().is_err_and(|e| e.is_connection_dropped() && !e.is_timeout()) {
            used = Box::pin(self.replace(&used)).await?;
            outcome = command((*used).clone()).await;
        }
        outcome.inspect_err(|error| self.mark_down(&used, error)).ok()
    }

    async fn replace(
        &self,
        closed: &Arc<MultiplexedConnection>,
    ) -> Option<Arc<MultiplexedConnection>> {
        let _guard = self.replacing.lock().await;
        let current = self.connection.load_full()?;
        if !Arc::ptr_eq(&current, closed) {
            return Some(current);
        }
        let new =
            Arc::new(self.dial().await.inspect_err(|error| self.mark_down(closed, error)).ok()?);
        self.connection.compare_and_swap(closed, Some(Arc::clone(&new)));
        Some(new)
    }

    /// A failure on a connection that has been replaced says nothing about the new one.
    fn mark_down(&self, failed: &Arc<MultiplexedConnection>, error: &RedisError) {
        let before = self.connection.compare_and_swap(failed, None);
        if before.as_ref().is_some_and(|before| Arc::ptr_eq(before, failed)) {
            self.report(error);
            self.disconnected.notify_one();
        }
    }

    async fn dial(&self) -> RedisResult<MultiplexedConnection> {
        let settings = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(Some(TIMEOUT))
            .set_dns_resolver(self.resolver.clone());
        self.client.get_multiplexed_async_connection_with_config(&settings).await
    }

    async fn connect(&self) {
        let connected = async {
            let connection = self.dial().await?;
            self.probe(connection.clone()).await?;
            try_join_all((1..PROBES).map(|_| self.probe(connection.clone()))).await?;
            Ok(connection)
        };
        match connected.await {
            Ok(connection) => {
                if self.outage.lock().take().is_some() {
                    tracing::info!("Redis is back: rate limits are shared again");
                }
                METRICS.set_redis_up(true);
                self.connection.store(Some(Arc::new(connection)));
            }
            Err(error) => self.report(&error),
        }
    }

    /// The probe really spends, because a replica or a full Redis refuses only the write.
    async fn probe(&self, mut connection: MultiplexedConnection) -> RedisResult<Vec<u64>> {
        let mut probe = self.script.key(format!("tollgate:probe:{:x}", rand::random::<u64>()));
        probe.arg(1).arg(1000).invoke_async(&mut connection).await
    }

    fn report(&self, error: &RedisError) {
        METRICS.set_redis_up(false);
        // A cluster has no database but 0, and says so when another is selected.
        let is_cluster = matches!(error.code(), Some("MOVED" | "ASK" | "CLUSTERDOWN"))
            || error.to_string().contains("cluster mode");
        let outage = if is_cluster { Outage::Cluster } else { Outage::Down };
        if self.outage.lock().replace(outage) == Some(outage) {
            return;
        }
        match outage {
            Outage::Down => {
                tracing::warn!(%error, "Redis is down or slow: rate limits are per gateway for now")
            }
            Outage::Cluster => tracing::error!(
                %error,
                "Redis Cluster is not supported: rate limits are per gateway until rate_limit.redis_url names a single Redis"
            ),
        }
    }
}
