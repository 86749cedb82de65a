//! The gateways that hold a lease, as an operator sees them.

use std::time::{Duration, Instant};

use super::sql::{Row, sql};
use super::{ChangedRecord, Db, Result, Store};
use crate::directory::RecordId;

pub struct LeaseHolder {
    pub id: i64,
    /// How long a change waits for it at most.
    pub lease: Duration,
    /// Release 0.2 records none of these three.
    pub version: Option<String>,
    pub host: Option<String>,
    pub is_read_only: Option<bool>,
    /// Whether it has yet to confirm a change.
    pub is_behind: bool,
}

impl Store {
    /// A killed gateway's row looks like an idle one's until it misses a change. So this logs one
    /// that touches nothing, if its role may, and gives the gateways `patience` to confirm it.
    pub async fn lease_holders(&self, patience: Duration) -> Result<Vec<LeaseHolder>> {
        if !self.is_read_only() && !self.read().await?.lease_holders(0).await?.is_empty() {
            let mut transaction = self.write_credentials().await?;
            transaction.touch(ChangedRecord::Credential(RecordId::generate()));
            transaction.commit_unconfirmed().await?;
        }
        let (mut db, asked) = (self.read().await?, Instant::now());
        let latest = sql!("SELECT revision FROM tollgate_state");
        let revision = db.each(latest, |row| row.get("revision")).await?.pop().unwrap_or(0);
        loop {
            let holders = db.lease_holders(revision).await?;
            if asked.elapsed() >= patience || !holders.iter().any(|holder| holder.is_behind) {
                return Ok(holders);
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}

impl Db {
    async fn lease_holders(&mut self, revision: i64) -> Result<Vec<LeaseHolder>> {
        let select = "SELECT g.id, lease_ms, applied_revision, version, host, read_only
            FROM tollgate_gateways g LEFT JOIN tollgate_gateway_details d ON d.id = g.id
            ORDER BY host, g.id";
        let read = |row: &Row| {
            Ok(LeaseHolder {
                id: row.get("id")?,
                lease: Duration::from_millis(row.get::<i64>("lease_ms")?.unsigned_abs()),
                version: row.get("version")?,
                host: row.get("host")?,
                is_read_only: row.get::<Option<i64>>("read_only")?.map(|flag| flag != 0),
                is_behind: row.get::<i64>("applied_revision")? < revision,
            })
        };
        self.each(sql!(select), read).await
    }
}
