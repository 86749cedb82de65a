//! Bookkeeping that invalidates no cache: master keys, the app's name and pruning.

use std::time::Duration;

use super::sql::sql;
use super::{Db, Result, Store, Transaction};

use crate::time::{DAY, Timestamp, millis};

/// A gateway that was away for longer starts with an empty cache.
const KEEP_CHANGES: Duration = Duration::from_secs(3600);
const KEEP_EXPIRED_SESSIONS: Duration = DAY.saturating_mul(30);

const EVENTS_A_STEP: usize = 2000;
/// A longer backlog takes several rounds.
const STEPS_A_ROUND: usize = 500;

impl Store {
    /// By the store's clock, since a gateway whose own is wrong would delete recent events. One
    /// that a webhook has yet to get stays until it is delivered or given up.
    pub async fn prune_events(&self, keep: Duration) -> Result<()> {
        // Ids rise with time, so a step reads only the oldest rows, and needs no index of its own.
        let delete = "DELETE FROM tollgate_events WHERE id IN
            (SELECT id FROM (SELECT id, at FROM tollgate_events ORDER BY id LIMIT ?) oldest
             WHERE at < (SELECT now FROM clock) - ?)
            AND NOT EXISTS (SELECT 1 FROM tollgate_webhooks w JOIN tollgate_webhook_queue q
                ON q.webhook = w.name WHERE q.event_id = tollgate_events.id) RETURNING id";
        for _ in 0..STEPS_A_ROUND {
            let mut db = self.side_writer().await?;
            let step = db.with_clock().join(sql!(delete, EVENTS_A_STEP as i64, millis(keep)));
            if db.all(step.idempotent()).await?.len() < EVENTS_A_STEP {
                break;
            }
            drop(db);
            self.let_others_write().await;
        }
        Ok(())
    }
}

impl Db {
    /// The app that the store belongs to.
    pub async fn app(&mut self) -> Result<Option<String>> {
        Ok(self.each(sql!("SELECT name FROM tollgate_app"), |row| row.get("name")).await?.pop())
    }

    pub async fn key_fingerprints(&mut self) -> Result<Vec<String>> {
        self.each(sql!("SELECT fingerprint FROM tollgate_keys"), |row| row.get("fingerprint")).await
    }

    pub async fn has_working_tokens_under(
        &mut self,
        fingerprint: &str,
        now: Timestamp,
    ) -> Result<bool> {
        let select =
            "SELECT 1 FROM tollgate_tokens WHERE key_fingerprint = ? AND revoked_at IS NULL
            AND (expires_at IS NULL OR expires_at > ?) LIMIT 1";
        Ok(!self.all(sql!(select, fingerprint, now)).await?.is_empty())
    }

    pub async fn prune(&mut self, now: Timestamp) -> Result<()> {
        // By revision, so that no gap is left: each entry's time is from its own writer's clock.
        let changes = "DELETE FROM tollgate_changes
            WHERE revision <= (SELECT MAX(revision) FROM tollgate_changes WHERE at < ?)
            AND revision < (SELECT revision FROM tollgate_state)";
        self.run(sql!(changes, now.minus(KEEP_CHANGES)).idempotent()).await?;
        self.run(sql!("DELETE FROM tollgate_tickets WHERE expires_at < ?", now).idempotent())
            .await?;
        let details = "DELETE FROM tollgate_gateway_details WHERE id NOT IN (SELECT id FROM tollgate_gateways)";
        self.run(sql!(details).idempotent()).await?;
        self.prune_grants(now).await?;
        self.prune_usage().await?;
        self.prune_quota_counts().await?;
        self.prune_webhooks().await?;
        // Bounded, so that a backlog is worked off over several rounds.
        let sessions = "DELETE FROM tollgate_embed_sessions WHERE id IN
            (SELECT id FROM tollgate_embed_sessions WHERE expires_at < ? LIMIT 50000)";
        self.run(sql!(sessions, now.minus(KEEP_EXPIRED_SESSIONS)).idempotent()).await
    }
}

impl Transaction {
    pub async fn set_app(&mut self, name: &str) -> Result<()> {
        let upsert = "INSERT INTO tollgate_app (id, name) VALUES (1, ?)
            ON CONFLICT (id) DO UPDATE SET name = excluded.name";
        self.run(sql!(upsert, name)).await
    }

    pub async fn add_key(&mut self, fingerprint: &str) -> Result<()> {
        let insert = "INSERT INTO tollgate_keys (fingerprint, added_at) VALUES (?, ?) ON CONFLICT DO NOTHING";
        self.run(sql!(insert, fingerprint, Timestamp::now())).await
    }
}
