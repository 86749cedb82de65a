//! Bookkeeping that invalidates no cache: master keys and pruning.

use std::time::Duration;

use super::sql::sql;
use super::{Db, Result, Transaction};

use crate::time::{DAY, Timestamp};

/// A gateway that was away for longer starts with an empty cache.
const KEEP_CHANGES: Duration = Duration::from_secs(3600);
const KEEP_EXPIRED_SESSIONS: Duration = DAY.saturating_mul(30);

impl Db {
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
        self.prune_grants(now).await?;
        self.prune_usage().await?;
        // Bounded, so that a backlog is worked off over several rounds.
        let sessions = "DELETE FROM tollgate_embed_sessions WHERE id IN
            (SELECT id FROM tollgate_embed_sessions WHERE expires_at < ? LIMIT 50000)";
        self.run(sql!(sessions, now.minus(KEEP_EXPIRED_SESSIONS)).idempotent()).await
    }
}

impl Transaction {
    pub async fn add_key(&mut self, fingerprint: &str) -> Result<()> {
        let insert = "INSERT INTO tollgate_keys (fingerprint, added_at) VALUES (?, ?) ON CONFLICT DO NOTHING";
        self.run(sql!(insert, fingerprint, Timestamp::now())).await
    }
}
