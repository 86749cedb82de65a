//! What a gateway does now and then. A task that fails is simply done at its next turn.

use std::convert::Infallible;
use std::future::pending;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::idle::revoke_idle;
use crate::manage::Manager;
use crate::proxy::Gateway;
use crate::store::StoreError;
use crate::sync::keep_in_sync;
use crate::time::Timestamp;
use crate::usage::Flushed;
use crate::webhooks::deliver;

/// Usage is promised within 10 s, which leaves 3 s for the write.
const FLUSH_EVERY: Duration = Duration::from_secs(7);
const PRUNE_EVERY: Duration = Duration::from_secs(600);

pub async fn run(gateway: &Gateway) -> Infallible {
    let manager = gateway.manager();
    let flush = async {
        let mut turns = tokio::time::interval(FLUSH_EVERY);
        turns.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            turns.tick().await;
            note("recording usage", gateway.gate.usage.flush().await.map(drop));
            gateway.sweep();
        }
    };
    let trim = async {
        loop {
            sleep(Duration::from_secs(1)).await;
            manager.store.trim();
            gateway.gate.finders.trim(&gateway.manager().config);
        }
    };
    let prune = async {
        // Not at once: start-up should be quick, and needs only one connection.
        sleep(Duration::from_secs(1)).await;
        note("checking master keys", warn_of_missing_keys(&manager).await);
        if manager.store.is_read_only() {
            return pending().await;
        }
        loop {
            let pruned = async { manager.store.read().await?.prune(Timestamp::now()).await };
            note("pruning", pruned.await);
            if let Some(keep) = manager.config.store.keep_events {
                note("pruning events", manager.store.prune_events(keep).await);
            }
            sleep(PRUNE_EVERY.mul_f64(rand::random_range(0.5..1.5))).await;
        }
    };
    let sync = async {
        if manager.store.is_read_only() {
            tracing::info!(
                "this gateway has the serving role; changes, sync, pruning, max_idle and webhooks need one with the full role"
            );
            return pending().await;
        }
        tokio::select! {
            never = keep_in_sync(|| gateway.manager()) => never,
            never = revoke_idle(gateway) => never,
            never = deliver(|| gateway.manager(), gateway.gate.authenticator.lease.id) => never,
        }
    };
    tokio::select! {
        never = flush => never,
        never = trim => never,
        never = prune => never,
        never = sync => never,
    }
}

/// At shutdown there is no next turn, so this one goes on trying for a while.
pub async fn flush_usage(gateway: &Gateway) {
    let flush = async {
        while !matches!(gateway.gate.usage.flush().await, Ok(Flushed::All)) {
            sleep(Duration::from_millis(50)).await;
        }
    };
    note(
        "recording usage",
        timeout(Duration::from_secs(5), flush).await.map_err(|_| StoreError::Timeout),
    );
}

async fn warn_of_missing_keys(Manager { store, keyring, .. }: &Manager) -> Result<(), StoreError> {
    let mut db = store.read().await?;
    let fingerprints = db.key_fingerprints().await?;
    for fingerprint in fingerprints.iter().filter(|fingerprint| !keyring.knows(fingerprint)) {
        if db.has_working_tokens_under(fingerprint, Timestamp::now()).await? {
            tracing::warn!(
                fingerprint,
                "some tokens were made with a master key that this gateway lacks, and get 401; add it to TOLLGATE_PREVIOUS_MASTER_KEYS"
            );
        }
    }
    Ok(())
}

fn note(task: &str, outcome: Result<(), StoreError>) {
    if let Err(error) = outcome {
        tracing::warn!(%error, "{task} failed");
    }
}
