//! Budgets shared through Redis: one atomic script for all the requests that are ready at once,
//! or on a cluster for each.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::future::try_join_all;
use redis::{ErrorKind, RedisError, RedisResult};
use tokio::sync::{Mutex, Notify, mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::Reply;
use super::redis_link::Link;
use super::resolver::Resolver;
use super::{Charge, RedisUrl};
use crate::observe::METRICS;
use crate::string_types::Invalid;

const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// Firewalls drop idle connections silently, and a probe finds that out before a request does.
const PROBE_INTERVAL: Duration = Duration::from_secs(15);
/// Sentinels are asked this often whether the primary is still the same.
const SENTINEL_INTERVAL: Duration = Duration::from_secs(3);
/// So many random keys almost surely reach each node of a small cluster, and reveal a cluster that
/// was named as one server.
const PROBES: usize = 32;

/// Redis does nothing else while it runs a script.
const MAX_BATCH: usize = 128;

pub struct SharedLimits {
    url: RedisUrl,
    resolver: Resolver,
    /// Whether a script's keys must all be in one slot. So they must in a cluster, also if it has
    /// one shard or a proxy in front, and is therefore named as one server.
    has_slots: AtomicBool,
    /// This is empty while Redis is down, so that requests do not each wait to find that out.
    connection: ArcSwapOption<Link>,
    /// This is held while a closed connection is replaced, so that requests share the new one.
    replacing: Mutex<()>,
    disconnected: Notify,
    /// The batch that requests join, until it is full or sent.
    gathering: parking_lot::Mutex<Option<mpsc::Sender<Spending>>>,
    /// The outage that was last logged, so that each is logged once.
    outage: parking_lot::Mutex<Option<Outage>>,
}

/// One request's part of a call to `spend.lua`.
struct Spending {
    keys: Vec<String>,
    arguments: Vec<u64>,
    reply_length: usize,
    reply: oneshot::Sender<Vec<u64>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Outage {
    Down,
    /// It answers with an error, as for a wrong password or a full memory.
    Refusing,
    Cluster,
}

impl SharedLimits {
    pub fn new(url: &str) -> Result<Self, Invalid> {
        let url = RedisUrl::parse(url)?.0;
        Ok(Self {
            has_slots: matches!(url, RedisUrl::Cluster(_)).into(),
            url,
            resolver: Resolver::default(),
            connection: ArcSwapOption::empty(),
            replacing: Mutex::default(),
            disconnected: Notify::new(),
            gathering: parking_lot::Mutex::default(),
            outage: parking_lot::Mutex::default(),
        })
    }

    /// Tries once now, then keeps the connection up in the background.
    pub async fn start(self: &Arc<Self>) {
        self.connect().await;
        let shared = Arc::clone(self);
        tokio::spawn(async move {
            loop {
                shared.keep_up().await;
            }
        });
    }

    async fn keep_up(&self) {
        let Some(link) = self.connection.load_full() else {
            self.connect().await;
            return sleep(RETRY_INTERVAL).await;
        };
        let interval =
            if matches!(*link, Link::Primary(..)) { SENTINEL_INTERVAL } else { PROBE_INTERVAL };
        if timeout(interval, self.disconnected.notified()).await.is_ok() {
            return;
        }
        if link.is_superseded(&self.url).await {
            return self.connect().await;
        }
        self.call(probe).await;
    }

    /// Returns `None` if Redis does not answer, and the caller then limits locally.
    pub(super) async fn spend(
        self: &Arc<Self>,
        charges: &[Charge<'_>],
        group: impl FnOnce() -> Arc<str>,
    ) -> Option<Reply> {
        // A cluster places a key by the part in braces. Elsewhere the keys are those of every release.
        let prefix = match self.has_slots.load(Relaxed) {
            true => format!("tollgate:{{{}}}:budget:", group()),
            false => "tollgate:budget:".into(),
        };
        let keys =
            Vec::from_iter(charges.iter().map(|charge| [&*prefix, &*charge.budget.key].concat()));
        let (mut arguments, mut reply_length) = (vec![charges.len() as u64], 1);
        for rates in charges.iter().map(|charge| charge.limit.rates()) {
            arguments.push(rates.len() as u64);
            reply_length += rates.len();
            arguments
                .extend(rates.iter().flat_map(|rate| [rate.count, rate.period.as_micros() as u64]));
        }
        let (reply, replied) = oneshot::channel();
        self.join_batch(Spending { keys, arguments, reply_length, reply });
        let reply = replied.await.unwrap_or_default();
        let Some((admitted, micros)) = reply.split_first() else {
            METRICS.redis_fallbacks.inc();
            return None;
        };
        let until_full = micros.iter().map(|micros| micros.saturating_mul(1000)).collect();
        Some(Reply { is_admitted: *admitted == 1, until_full })
    }

    /// A batch waits for no timer. Its task runs after those that are ready now, and takes what
    /// they have added.
    fn join_batch(self: &Arc<Self>, mut spending: Spending) {
        let mut gathering = self.gathering.lock();
        if let Some(batch) = &*gathering {
            let Err(refused) = batch.try_send(spending) else { return };
            spending = refused.into_inner();
        }
        let (batch, mut joined) = mpsc::channel(MAX_BATCH - 1);
        *gathering = (!self.has_slots.load(Relaxed)).then_some(batch);
        let shared = Arc::clone(self);
        tokio::spawn(async move {
            joined.close();
            let mut batch = vec![spending];
            while let Some(spending) = joined.recv().await {
                batch.push(spending);
            }
            shared.send(batch).await;
        });
    }

    async fn send(&self, mut batch: Vec<Spending>) {
        let keys = Vec::from_iter(batch.iter_mut().flat_map(|it| it.keys.drain(..)));
        let arguments = Vec::from_iter(batch.iter().flat_map(|it| &it.arguments).copied());
        let reply = self.call(|link| link.run(&keys, &arguments)).await;
        let mut numbers = reply.into_iter().flatten();
        for Spending { reply_length, reply, .. } in batch {
            let _ = reply.send(numbers.by_ref().take(reply_length).collect());
        }
    }

    /// Redis and its proxies close idle connections, which is no outage, so `command` gets a second
    /// try on a new one. At worst it runs twice, and a request counted twice admits nobody.
    async fn call<T, F: Future<Output = RedisResult<T>>>(
        &self,
        command: impl Fn(Link) -> F,
    ) -> Option<T> {
        let mut used = self.connection.load_full()?;
        let mut outcome = command((*used).clone()).await;
        if outcome.as_ref().is_err_and(|e| e.is_connection_dropped() && !e.is_timeout()) {
            used = Box::pin(self.replace(&used)).await?;
            outcome = command((*used).clone()).await;
        }
        outcome.inspect_err(|error| self.mark_down(&used, error)).ok()
    }

    async fn replace(&self, closed: &Arc<Link>) -> Option<Arc<Link>> {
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
    fn mark_down(&self, failed: &Arc<Link>, error: &RedisError) {
        let before = self.connection.compare_and_swap(failed, None);
        if before.as_ref().is_some_and(|before| Arc::ptr_eq(before, failed)) {
            self.report(error);
            self.disconnected.notify_one();
        }
    }

    async fn dial(&self) -> RedisResult<Link> {
        Link::dial(&self.url, &self.resolver).await
    }

    async fn connect(&self) {
        let connected = async {
            let connection = self.dial().await?;
            probe(connection.clone()).await?;
            try_join_all((1..PROBES).map(|_| probe(connection.clone()))).await?;
            if matches!(connection, Link::Server(_)) {
                self.has_slots.store(has_slots(connection.clone()).await?, Relaxed);
            }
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

    fn report(&self, error: &RedisError) {
        METRICS.set_redis_up(false);
        // A cluster has no database but 0, and says so when another is selected.
        let is_cluster = matches!(self.url, RedisUrl::Server(_))
            && (matches!(error.code(), Some("MOVED" | "ASK" | "CLUSTERDOWN"))
                || error.to_string().contains("cluster mode"));
        let is_refusal = error.kind() == ErrorKind::AuthenticationFailed
            || matches!(
                error.code(),
                Some("NOAUTH" | "WRONGPASS" | "NOPERM" | "OOM" | "READONLY" | "ERR")
            );
        let outage = match (is_cluster, is_refusal) {
            (true, _) => Outage::Cluster,
            (false, true) => Outage::Refusing,
            (false, false) => Outage::Down,
        };
        if self.outage.lock().replace(outage) == Some(outage) {
            return;
        }
        match outage {
            Outage::Down => {
                tracing::warn!(%error, "Redis is down or slow: rate limits are per gateway for now")
            }
            Outage::Refusing => {
                tracing::warn!(%error, "Redis refuses this gateway: rate limits are per gateway for now")
            }
            Outage::Cluster => tracing::error!(
                %error,
                "this server is part of a Redis Cluster: rate limits are per gateway until rate_limit.redis_url starts with redis+cluster://"
            ),
        }
    }
}

/// The probe really spends, because a replica or a full Redis refuses only the write.
async fn probe(link: Link) -> RedisResult<Vec<u64>> {
    link.run(&[format!("tollgate:probe:{:x}", rand::random::<u64>())], &[1, 1, 1, 1000]).await
}

/// Spends from two keys that a cluster keeps in different slots.
async fn has_slots(link: Link) -> RedisResult<bool> {
    let keys = ["tollgate:probe:{a}".into(), "tollgate:probe:{b}".into()];
    match link.run(&keys, &[2, 1, 1, 1000, 1, 1, 1000]).await {
        Ok(_) => Ok(false),
        // A proxy may give the word after a code of its own.
        Err(error)
            if error.code() == Some("CROSSSLOT") || error.to_string().contains("CROSSSLOT") =>
        {
            Ok(true)
        }
        Err(error) => Err(error),
    }
}
