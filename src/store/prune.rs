//! Deletes what is no longer needed. That invalidates no cache.

use std::time::Duration;

use super::sql::sql;
use super::{Db, Result, Store};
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
