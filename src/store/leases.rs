//! The gateways' rows, and a writer's wait for them. No two machines' clocks are compared.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use super::pool::{ANNOUNCE_AFTER, DURABLY};
use super::sql::{Row, Sql, sql};
use super::{Cursor, Db, Result, Store};
use crate::time::{Span, millis};

/// SQLite has one writer, so a long `apply` would starve renewals. There a gateway keeps no row:
/// it trusts each read of the log for this long, and a writer waits this long.
pub const SQLITE_TRUST: Duration = Duration::from_millis(100);

/// For a write whose loss in a crash only makes a writer wait longer: it skips the disk.
const BEGIN_UNSYNCED: &str = "BEGIN; SET LOCAL synchronous_commit = off; ";

/// In a pod, the pod's name. A renewal is several statements, so it can hold only plain text.
static HOST: LazyLock<Option<String>> = LazyLock::new(|| {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    let name = std::env::var("HOSTNAME").ok()?;
    ((1..=253).contains(&name.len()) && name.bytes().all(is_plain)).then_some(name)
});

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GatewayRow {
    pub id: i64,
    /// How long a writer waits for this gateway at most.
    pub lease: Duration,
    /// Rises at each renewal. It never returns to an earlier value, which someone may be waiting
    /// to reap.
    pub beat: i64,
}

fn gateway(row: &Row) -> Result<GatewayRow> {
    let lease = Duration::from_millis(row.get::<i64>("lease_ms")?.unsigned_abs());
    Ok(GatewayRow { id: row.get("id")?, lease, beat: row.get("beat")? })
}

/// After a restore, a revision of the same number is not the one that the gateway applied.
fn applied(sql: Sql, cursor: Cursor) -> Sql {
    let known =
        "COALESCE((SELECT revision FROM tollgate_changes WHERE revision = ? AND nonce = ?), -1)";
    sql.join(sql!(known, cursor.revision, cursor.nonce))
}

impl Db {
    /// Commits the gateway's row, and gives the few rows that follow it, for it to watch.
    /// Each call needs a higher beat than the last, also after a failure.
    pub async fn renew(&mut self, own: GatewayRow, cursor: Cursor) -> Result<Vec<GatewayRow>> {
        let insert = "INSERT INTO tollgate_gateways (id, lease_ms, beat, applied_revision) VALUES (?, ?, ?, ";
        let insert = sql!(DURABLY).then(insert).bind(own.id).bind(millis(own.lease)).bind(own.beat);
        let renewal = applied(insert, cursor).then(
            ") ON CONFLICT (id) DO UPDATE SET beat = excluded.beat,
             applied_revision = excluded.applied_revision WHERE tollgate_gateways.beat < excluded.beat; ",
        );
        // At each renewal, since they are pruned while a gateway that was cut off has no row.
        let details = "INSERT INTO tollgate_gateway_details (id, version, host, read_only)
            VALUES (?, ?, ?, ?) ON CONFLICT DO NOTHING; ";
        let version = env!("CARGO_PKG_VERSION");
        let details = sql!(details, own.id, version, HOST.as_ref(), self.store.is_read_only());
        let next = "SELECT id, lease_ms, beat FROM tollgate_gateways WHERE id <> ? ORDER BY id < ?, id LIMIT 8";
        self.each(renewal.join(details).join(sql!(next, own.id, own.id)), gateway).await
    }

    pub async fn acknowledge(&mut self, id: i64, cursor: Cursor) -> Result<()> {
        let update = sql!(BEGIN_UNSYNCED).then("UPDATE tollgate_gateways SET applied_revision = ");
        self.run(applied(update, cursor).then(" WHERE id = ?; COMMIT").bind(id).idempotent()).await
    }

    /// Removes a row that was seen unchanged for a whole lease, if it is still unchanged.
    pub async fn reap(&mut self, row: GatewayRow) -> Result<()> {
        let delete = "DELETE FROM tollgate_gateways WHERE id = ? AND beat = ?; COMMIT";
        self.run(sql!(BEGIN_UNSYNCED).then(delete).bind(row.id).bind(row.beat).idempotent()).await
    }

    pub async fn release_lease(&mut self, id: i64) -> Result<()> {
        let delete = "DELETE FROM tollgate_gateways WHERE id = ?; DELETE FROM tollgate_gateway_details WHERE id = ?";
        self.run(sql!(delete, id, id).idempotent()).await
    }

    async fn gateways_behind(&mut self, revision: i64) -> Result<Vec<GatewayRow>> {
        let select = "SELECT id, lease_ms, beat FROM tollgate_gateways WHERE applied_revision < ?";
        self.each(sql!(select, revision), gateway).await
    }
}

impl Store {
    /// Waits until each gateway has applied `revision`, or can no longer be trusting an older one.
    /// Called after the commit: a gateway whose row comes later reads the log later still.
    pub(super) async fn settle(&self, revision: i64) -> Result<()> {
        if !self.is_postgres() {
            tokio::time::sleep(SQLITE_TRUST).await;
            return Ok(());
        }
        let mut waiting = self.read().await?.gateways_behind(revision).await?;
        let (listed, mut announced) = (Instant::now(), false);
        while let Some(shortest) = waiting.iter().map(|row| row.lease).min() {
            let left = shortest.saturating_sub(listed.elapsed());
            if left.is_zero() {
                for row in waiting.extract_if(.., |row| row.lease == shortest).collect::<Vec<_>>() {
                    // The promise is kept by now; this only spares the next writer the wait.
                    let _ = self.urgent(Duration::from_millis(200)).reap(row).await;
                }
                continue;
            }
            if listed.elapsed() >= ANNOUNCE_AFTER && !std::mem::replace(&mut announced, true) {
                self.announce(&describe_wait(&waiting, listed.elapsed()));
            }
            tokio::time::sleep((listed.elapsed() / 4).min(Duration::from_millis(25)).min(left))
                .await;
            let poll = async { self.read().await?.gateways_behind(revision).await };
            // With the store gone, waiting out the leases keeps the promise all the same.
            let deadline = (listed + shortest).into();
            if let Ok(Ok(behind)) = tokio::time::timeout_at(deadline, poll).await {
                waiting.retain(|row| behind.iter().any(|other| other.id == row.id));
            }
        }
        Ok(())
    }
}

fn describe_wait(waiting: &[GatewayRow], waited: Duration) -> String {
    let longest = waiting.iter().map(|row| row.lease).max().unwrap_or_default();
    let left = Span(Duration::from_secs(longest.saturating_sub(waited).as_secs() + 1));
    let ids = Vec::from_iter(waiting.iter().map(|row| row.id.to_string())).join(", ");
    format!(
        "the change is stored; waiting up to {left} for gateway {ids} to confirm it or lose its lease. It may be frozen, cut off or killed"
    )
}
