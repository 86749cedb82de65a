//! Budgets shared through Redis: one atomic script per request, pipelined on one connection.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, RedisError, Script};
use tokio::sync::Notify;

use super::{Limit, Standing};
use crate::observe::METRICS;
use crate::textual::{Invalid, invalid};

/// A slower Redis counts as down: a limit is not worth holding every request for.
const PATIENCE: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_millis(500);

pub struct SharedLimits {
    client: Client,
    script: Script,
    /// Empty while Redis is down, so that requests do not each wait to find that out.
    connection: ArcSwapOption<MultiplexedConnection>,
    lost: Notify,
}

impl SharedLimits {
    pub fn new(url: &str) -> Result<Self, Invalid> {
        // The parser's own message could repeat the password.
        let client = Client::open(url.trim())
            .map_err(|_| invalid!("expected a URL such as redis://host:6379 or rediss://host"))?;
        let script = Script::new(include_str!("spend.lua"));
        Ok(Self { client, script, connection: ArcSwapOption::empty(), lost: Notify::new() })
    }

    /// Tries once now, then keeps the connection up in the background.
    pub async fn start(self: &Arc<Self>) {
        if let Err(error) = self.connect().await {
            self.report(&error);
        }
        let shared = Arc::clone(self);
        tokio::spawn(async move {
            loop {
                shared.lost.notified().await;
                while shared.connect().await.is_err() {
                    tokio::time::sleep(RETRY).await;
                }
                tracing::info!("Redis is back: rate limits are shared again");
                tokio::time::sleep(RETRY).await;
            }
        });
    }

    /// Gives no standing when Redis cannot say.
    pub(super) async fn spend(&self, key: &str, limit: &Limit) -> Option<Standing> {
        let standing = self.ask(key, limit).await;
        if standing.is_none() {
            METRICS.redis_fallbacks.inc();
        }
        standing
    }

    async fn ask(&self, key: &str, limit: &Limit) -> Option<Standing> {
        let mut connection = MultiplexedConnection::clone(self.connection.load().as_ref()?);
        let mut call = self.script.key(format!("tollgate:budget:{key}"));
        for quota in limit.quotas() {
            call.arg(quota.count).arg(quota.period.as_micros() as u64);
        }
        match call.invoke_async::<Vec<u64>>(&mut connection).await {
            Ok(reply) => {
                let (admitted, debts) = reply.split_first()?;
                let debts: Vec<u64> = debts.iter().map(|debt| debt.saturating_mul(1000)).collect();
                Standing::of(limit, &debts, *admitted == 1)
            }
            Err(error) => {
                if self.connection.swap(None).is_some() {
                    self.report(&error);
                }
                None
            }
        }
    }

    async fn connect(&self) -> Result<(), RedisError> {
        let timeouts = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(Duration::from_secs(1)))
            .set_response_timeout(Some(PATIENCE));
        let mut connection =
            self.client.get_multiplexed_async_connection_with_config(&timeouts).await?;
        // A real spend, since a replica or a full Redis takes the script but not its write.
        let mut probe = self.script.key(format!("tollgate:probe:{:x}", rand::random::<u64>()));
        probe.arg(1).arg(1000).invoke_async::<Vec<u64>>(&mut connection).await?;
        self.connection.store(Some(Arc::new(connection)));
        METRICS.set_redis_up(true);
        Ok(())
    }

    fn report(&self, error: &RedisError) {
        tracing::warn!(%error, "Redis is down or slow: rate limits are per gateway for now");
        METRICS.set_redis_up(false);
        self.lost.notify_one();
    }
}
