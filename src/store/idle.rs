//! Which tokens have gone unused, and since when that counts.

use super::sql::sql;
use super::tokens::KNOWN_KIND;
use super::{Db, Result, Store, StoreError, UsedTable};
use crate::directory::RecordId;
use crate::time::Timestamp;

/// For a table `t`. It takes the time three times.
const IS_USED_SINCE: &str = "(created_at > ? OR COALESCE(last_used_at, 0) > ?
    OR EXISTS (SELECT 1 FROM tollgate_usage WHERE credential_id = t.id AND last_at > ?))";

impl Db {
    /// Notes that `max_idle` is set. Returns since when it has been, and the store's time.
    pub async fn count_idleness(&mut self) -> Result<(Timestamp, Timestamp)> {
        let insert = "INSERT INTO tollgate_idle (id, since) SELECT 1, now FROM clock WHERE TRUE ON CONFLICT DO NOTHING";
        self.run(self.with_clock().then(insert).idempotent()).await?;
        let select = self.with_clock().then(
            "SELECT COALESCE((SELECT since FROM tollgate_idle), now) AS since, now FROM clock",
        );
        let times =
            self.each(select.idempotent(), |row| Ok((row.time("since")?, row.time("now")?)));
        times.await?.pop().ok_or(StoreError::Unreadable("the clock gave no time".into()))
    }

    pub async fn idleness_counts_since(&mut self) -> Result<Option<Timestamp>> {
        Ok(self.each(sql!("SELECT since FROM tollgate_idle"), |row| row.time("since")).await?.pop())
    }

    pub async fn stop_counting_idleness(&mut self) -> Result<()> {
        match self.idleness_counts_since().await? {
            Some(_) => self.run(sql!("DELETE FROM tollgate_idle")).await,
            None => Ok(()),
        }
    }

    /// Some of the working tokens that were neither made nor used after `time`, nor any that they made.
    pub async fn idle_tokens(&mut self, time: Timestamp, now: Timestamp) -> Result<Vec<RecordId>> {
        let is_used = || sql!(IS_USED_SINCE, time, time, time);
        // An imported key has its old date of creation, but its id tells when it came here.
        let first_id = format!("{:08x}-{:04x}", time.millis() >> 16, time.millis() & 0xffff);
        let select = sql!("WITH RECURSIVE busy (id) AS (SELECT parent_id FROM tollgate_tokens t WHERE parent_id IS NOT NULL AND ")
            .join(is_used())
            .then(" UNION SELECT t.parent_id FROM tollgate_tokens t JOIN busy ON t.id = busy.id WHERE t.parent_id IS NOT NULL)
                SELECT id FROM tollgate_tokens t WHERE ")
            .then(KNOWN_KIND)
            .join(sql!(" AND revoked_at IS NULL AND (expires_at IS NULL OR expires_at > ?) AND id < ? AND NOT ", now, first_id))
            .join(is_used())
            .then(" AND id NOT IN (SELECT id FROM busy) LIMIT 500");
        self.each(select.idempotent(), |row| row.parse("id")).await
    }
}

impl Store {
    /// Sets a token's time of last use, which the serving role may do too. Returns whether it did.
    pub async fn record_use(&self, token: &RecordId, at: Timestamp) -> bool {
        let Ok(mut db) = self.count_writer().await else { return false };
        db.record_uses(UsedTable::Tokens, &[(token, at)]).await.is_ok_and(|busy| busy.is_empty())
    }
}
