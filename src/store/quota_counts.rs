//! What has been taken of each quota. Gateways compare and swap whole rows, so no lock is held
//! across a round trip, and a statement that lands twice or late changes nothing more.

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::pool::DURABLY;
use super::sql::{Row, Sql, Value, json, sql};
use super::{Db, Result, Store, StoreError};
use crate::time::{DAY, Timestamp, millis};

const TIMEOUT: Duration = Duration::from_secs(4);

/// A count that is not stored yet is the default.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct QuotaCount {
    pub version: i64,
    /// The units that are spent, or that a gateway holds.
    pub taken: u64,
    pub holders: Vec<Holder>,
    /// Since when a gateway has been asking the others to return what they hold.
    pub wanted_at: Option<Timestamp>,
}

/// One gateway's part of a count.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Holder {
    pub id: u64,
    /// All that it has taken under this id, spent or not.
    pub taken: u64,
    /// The most that it could give back.
    pub unspent: u64,
    /// When it said so.
    pub at: Timestamp,
}

/// What one round trip is to do.
#[derive(Default)]
pub struct QuotaRound {
    /// Each with its id and the end of its period. It lands only on the version before its own.
    pub writes: Vec<(String, Option<Timestamp>, QuotaCount)>,
    /// These are read after the writes have been committed.
    pub reads: Vec<String>,
    /// So is every count that has been wanted since then.
    pub wanted_since: Option<Timestamp>,
}

pub struct QuotaAnswer {
    /// By the store's clock.
    pub now: Timestamp,
    pub counts: HashMap<String, QuotaCount>,
}

impl Store {
    /// On Postgres it takes no lock and no connection that a revocation needs.
    pub async fn count_quotas(&self, round: QuotaRound) -> Result<QuotaAnswer> {
        let mut db = match self.is_postgres() || round.writes.is_empty() {
            true => self.urgent(TIMEOUT),
            false => self.count_writer().await?,
        };
        db.timeout = TIMEOUT;
        db.quota_counts(round).await
    }
}

impl Db {
    pub async fn quota_counts(&mut self, round: QuotaRound) -> Result<QuotaAnswer> {
        let QuotaRound { writes, reads, wanted_since } = round;
        let select = "SELECT now, id, version, taken, holders, wanted_at FROM clock ";
        // A list cannot be empty.
        let ids = reads.into_iter().chain([String::new()]);
        let mut query = self.swap(writes).join(self.with_clock()).then(select);
        query = query.then("LEFT JOIN tollgate_quota_counts ON id IN ").list(ids);
        if let Some(since) = wanted_since {
            let wanted = sql!("JOIN tollgate_quota_counts ON wanted_at > ?", since);
            query = query.then(" UNION ALL ").then(select).join(wanted);
        }
        let rows = self.all(query.idempotent()).await?;
        let first = rows.first().ok_or(StoreError::Unreadable("the clock gave no time".into()))?;
        let counts = rows.iter().filter_map(|row| count(row).transpose()).collect::<Result<_>>()?;
        Ok(QuotaAnswer { now: first.time("now")?, counts })
    }

    fn swap(&self, mut writes: Vec<(String, Option<Timestamp>, QuotaCount)>) -> Sql {
        if writes.is_empty() {
            return Sql::default();
        }
        // In order, so that two gateways cannot deadlock.
        writes.sort_unstable_by(|(one, ..), (other, ..)| one.cmp(other));
        let rows = writes.into_iter().map(|(id, ends_at, count)| -> [Value; 6] {
            let QuotaCount { version, taken, holders, wanted_at } = count;
            let (taken, holders) = (taken.cast_signed().into(), json(&holders).into());
            [id.into(), ends_at.into(), version.into(), taken, holders, wanted_at.into()]
        });
        let upsert = sql!("INSERT INTO tollgate_quota_counts AS q (id, ends_at, version, taken, holders, wanted_at) VALUES ")
            .rows(rows)
            .then(" ON CONFLICT (id) DO UPDATE SET version = excluded.version, taken = excluded.taken,
                holders = excluded.holders, wanted_at = excluded.wanted_at WHERE q.version = excluded.version - 1; ");
        match self.store.is_postgres() {
            true => sql!("BEGIN ISOLATION LEVEL READ COMMITTED; ")
                .then(DURABLY)
                .join(upsert)
                .then("COMMIT; "),
            false => upsert,
        }
    }

    /// By the store's clock, since a gateway whose own is wrong would delete a present count. A day
    /// late, in case that clock is set back. Bounded, so that a backlog takes several rounds.
    pub(super) async fn prune_quota_counts(&mut self) -> Result<()> {
        let past =
            "DELETE FROM tollgate_quota_counts WHERE id IN (SELECT id FROM tollgate_quota_counts
            WHERE ends_at < (SELECT now FROM clock) - ? LIMIT 50000)";
        self.run(self.with_clock().join(sql!(past, millis(DAY))).idempotent()).await
    }
}

fn count(row: &Row) -> Result<Option<(String, QuotaCount)>> {
    let Some(id) = row.get("id")? else { return Ok(None) };
    let count = QuotaCount {
        version: row.get("version")?,
        taken: row.get::<i64>("taken")?.max(0).cast_unsigned(),
        holders: row.json("holders")?,
        wanted_at: row.maybe_time("wanted_at")?,
    };
    Ok(Some((id, count)))
}
