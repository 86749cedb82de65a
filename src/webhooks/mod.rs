//! Sends the audit log's events, and a few more, to `[webhooks]`. Nothing waits for any of it.

mod courier;
mod message;

use std::convert::Infallible;
use std::time::{Duration, Instant};

use courier::{Courier, url_digest};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::endpoints::TokenRecord;
use crate::manage::Manager;
use crate::observe::METRICS;
use crate::store::{Notice, NoticeType, StoreError};
use crate::time::Timestamp;
use crate::token::Token;

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// Finding the tokens that expire reads them all.
const RENEW_EVERY: Duration = Duration::from_secs(60);

/// Has the store queue events for the configured webhooks from now on.
pub async fn register(Manager { store, config, .. }: &Manager) -> Result<(), StoreError> {
    for hook in config.webhooks.iter().filter(|_| !store.is_read_only()) {
        store.side_writer().await?.register_webhook(&hook.name, &url_digest(hook)).await?;
    }
    Ok(())
}

/// `current` gives the manager of the configuration in use, and `holder` names this gateway.
pub async fn deliver(current: impl Fn() -> Manager, holder: i64) -> Infallible {
    let (mut hooks, mut couriers, mut renewed_at) = (Vec::new(), JoinSet::new(), None::<Instant>);
    loop {
        let manager = current();
        if hooks != manager.config.webhooks {
            couriers.shutdown().await;
            METRICS.webhook_lag.reset();
            METRICS.webhook_gone.reset();
            (hooks, renewed_at) = (manager.config.webhooks.clone(), None);
            for hook in hooks.iter().cloned() {
                couriers.spawn(Courier { store: manager.store.clone(), hook, holder }.run());
            }
        }
        let step = async {
            if renewed_at.is_none_or(|at| at.elapsed() >= RENEW_EVERY) {
                register(&manager).await?;
                announce_expiries(&manager).await?;
                renewed_at = Some(Instant::now());
            }
            manager.store.queue_notices().await
        };
        if !hooks.is_empty()
            && let Err(error) = step.await
        {
            tracing::debug!(%error, "cannot queue events for webhooks");
        }
        sleep(LOOK_EVERY).await;
    }
}

async fn announce_expiries(Manager { store, config, .. }: &Manager) -> Result<(), StoreError> {
    let kind = NoticeType::TokenExpiring;
    while config.announces(kind) {
        let now = Timestamp::now();
        let tokens =
            store.read().await?.unannounced_expiries(now, now.plus(Token::EXPIRES_SOON)).await?;
        if tokens.is_empty() {
            break;
        }
        let notices = tokens.into_iter().map(|token| Notice {
            kind,
            subject: token.id.to_string(),
            keep_until: token.expires_at,
            data: serde_json::json!(TokenRecord::from(token)),
        });
        store.side_writer().await?.add_notices(notices.collect()).await?;
        store.let_others_write().await;
    }
    Ok(())
}
