//! Whose turn it is to sync. Each step is one statement, so it works behind PgBouncer, and only
//! the store's clock is read, so the gateways' need not agree.

use std::time::Duration;

use crate::store::sql::{Sql, sql};
use crate::store::{Db, Result, StoreError};
use crate::time::{Timestamp, millis};

#[derive(Debug, Clone, Copy)]
pub struct SyncState {
    pub now: Timestamp,
    pub turn: i64,
    pub started_at: Timestamp,
    pub busy_until: Timestamp,
    pub version: i64,
    pub whole_at: Option<Timestamp>,
}

impl Db {
    /// Starts a statement in which `clock.now` is the store's time.
    pub(in crate::store) fn with_clock(&self) -> Sql {
        sql!(match self.store.is_postgres() {
            true =>
                "WITH clock (now) AS (SELECT (EXTRACT(EPOCH FROM clock_timestamp()) * 1000)::bigint) ",
            false => "WITH clock (now) AS (SELECT CAST(unixepoch('subsec') * 1000 AS INTEGER)) ",
        })
    }

    pub async fn sync_state(&mut self) -> Result<SyncState> {
        let select = self.with_clock().then("SELECT now, turn, started_at, busy_until, version, whole_at FROM tollgate_sync, clock").idempotent();
        let states = self.each(select, |row| {
            Ok(SyncState {
                now: row.time("now")?,
                turn: row.get("turn")?,
                started_at: row.time("started_at")?,
                busy_until: row.time("busy_until")?,
                version: row.get("version")?,
                whole_at: row.maybe_time("whole_at")?,
            })
        });
        states.await?.pop().ok_or(StoreError::Unreadable("tollgate_sync is empty".into()))
    }

    /// Takes the turn after the one that was `seen`, unless another gateway was quicker.
    pub async fn claim_sync_turn(
        &mut self,
        seen: &SyncState,
        hold: Duration,
    ) -> Result<Option<i64>> {
        let update = "UPDATE tollgate_sync SET turn = turn + 1, started_at = clock.now, busy_until = clock.now + ?
            FROM clock WHERE turn = ? AND busy_until = ? RETURNING turn";
        let claim = self.with_clock().join(sql!(update, millis(hold), seen.turn, seen.busy_until));
        Ok(self.each(claim, |row| row.get("turn")).await?.pop())
    }

    /// Keeps the turn for `hold` from now. Zero ends it.
    pub async fn hold_sync_turn(&mut self, turn: i64, hold: Duration) -> Result<()> {
        let update =
            "UPDATE tollgate_sync SET busy_until = clock.now + ? FROM clock WHERE turn = ?";
        self.run(self.with_clock().join(sql!(update, millis(hold), turn)).idempotent()).await
    }

    pub async fn record_whole_sync(&mut self) -> Result<()> {
        let update = "UPDATE tollgate_sync SET whole_at = clock.now FROM clock";
        self.run(self.with_clock().then(update).idempotent()).await
    }

    /// Returns false if another run has raised it since it was `seen`.
    pub async fn raise_sync_version(&mut self, seen: i64) -> Result<bool> {
        let update =
            "UPDATE tollgate_sync SET version = version + 1 WHERE version = ? RETURNING version";
        Ok(!self.all(sql!(update, seen)).await?.is_empty())
    }
}
