//! Usage by day, and the time of last use.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::AddAssign;
use std::time::Duration;

use super::sql::{BATCH, Row, Sql, Value, sql};
use super::{Db, Result, Store};
use crate::directory::RecordId;
use crate::time::{Day, Timestamp};
use crate::token::Scopes;

pub const USAGE_DAYS: u32 = 90;
/// Two columns for a query on tokens or grants as `t`.
pub(super) const LAST_USE: &str = "(SELECT last_at FROM tollgate_usage
    WHERE credential_id = t.id AND last_at > 0 ORDER BY day DESC, last_at DESC LIMIT 1) AS last_counted_at,
    (SELECT last_from FROM tollgate_usage
    WHERE credential_id = t.id AND last_at > 0 ORDER BY day DESC, last_at DESC LIMIT 1) AS last_used_from";

/// A record's own `last_used_at` may trail its usage, but outlasts it.
pub(super) fn last_used_at(row: &Row) -> Result<Option<Timestamp>> {
    Ok(row.maybe_time("last_used_at")?.max(row.maybe_time("last_counted_at")?))
}

#[derive(Debug, Clone, Copy, Default, PartialEq, serde::Serialize, utoipa::ToSchema)]
pub struct RequestCounts {
    pub allowed: u64,
    pub refused: u64,
    /// Refused by a rate limit, a quota or `concurrent`.
    pub limited: u64,
}

impl RequestCounts {
    pub fn total(self) -> u64 {
        self.allowed + self.refused + self.limited
    }
}

impl AddAssign for RequestCounts {
    fn add_assign(&mut self, more: Self) {
        self.allowed += more.allowed;
        self.refused += more.refused;
        self.limited += more.limited;
    }
}

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub counts: RequestCounts,
    /// The time and the client of the last use.
    pub last: Option<(Timestamp, Option<IpAddr>)>,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, more: Self) {
        self.counts += more.counts;
        if more.last.map(|(at, _)| at) >= self.last.map(|(at, _)| at) {
            self.last = more.last;
        }
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct UsageKey {
    pub id: RecordId,
    pub day: Day,
    pub scopes: String,
}

/// A writer's batches are numbered in order, and the store adds each one once.
pub struct UsageBatch {
    pub writer: i64,
    pub number: i64,
    /// In order, so that two writers cannot deadlock.
    pub rows: Vec<(UsageKey, Tally)>,
}

impl UsageBatch {
    /// On SQLite a revocation may have to wait for one batch.
    pub const MAX_ROWS: usize = 2 * BATCH;
}

/// The usage of one token or grant.
#[derive(Default)]
pub struct UsageHistory {
    /// Only the days with requests.
    pub days: BTreeMap<Day, RequestCounts>,
    pub scopes: Scopes,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum UsedTable {
    Tokens,
    Grants,
}

impl Store {
    /// It takes neither of the locks that a revocation needs on Postgres.
    pub async fn add_usage(&self, batch: &UsageBatch) -> Result<()> {
        let mut transaction = self.write_counts().await?;
        transaction.timeout = Duration::from_secs(5);
        let claim = "INSERT INTO tollgate_usage_writers (id, batch, at) VALUES (?, ?, ?)
            ON CONFLICT (id) DO UPDATE SET batch = excluded.batch, at = excluded.at
            WHERE tollgate_usage_writers.batch < excluded.batch RETURNING id";
        if !transaction
            .all(sql!(claim, batch.writer, batch.number, Timestamp::now()))
            .await?
            .is_empty()
        {
            let insert = "INSERT INTO tollgate_usage AS u
                (credential_id, day, scopes, allowed, refused, limited, last_at, last_from) ";
            let add = " ON CONFLICT (credential_id, day, scopes) DO UPDATE SET allowed = u.allowed + excluded.allowed,
                refused = u.refused + excluded.refused, limited = u.limited + excluded.limited,
                last_at = CASE WHEN excluded.last_at > u.last_at THEN excluded.last_at ELSE u.last_at END,
                last_from = CASE WHEN excluded.last_at > u.last_at THEN excluded.last_from ELSE u.last_from END";
            let rows = batch.rows.iter().map(usage_row).collect();
            transaction.run(sql!(insert).table(rows, self.is_postgres()).then(add)).await?;
        }
        transaction.commit_aside().await?;
        self.let_others_write().await;
        Ok(())
    }

    /// A process that waits for SQLite's lock only tries now and then, and must find it free.
    pub async fn let_others_write(&self) {
        if !self.is_postgres() {
            tokio::time::sleep(Duration::from_millis(8)).await;
        }
    }
}

fn usage_row(
    (UsageKey { id, day, scopes }, Tally { counts, last }): &(UsageKey, Tally),
) -> [Value; 8] {
    let [allowed, refused, limited] =
        [counts.allowed, counts.refused, counts.limited].map(|count| count.cast_signed().into());
    let (at, from) = last.map_or((0, None), |(at, from)| (at.millis(), from));
    [
        id.into(),
        day.0.into(),
        scopes.into(),
        allowed,
        refused,
        limited,
        at.into(),
        from.as_ref().into(),
    ]
}

fn counts(row: &Row) -> Result<RequestCounts> {
    let count = |column| row.get(column).map(i64::cast_unsigned);
    Ok(RequestCounts {
        allowed: count("allowed")?,
        refused: count("refused")?,
        limited: count("limited")?,
    })
}

impl Db {
    /// The last `days` days of each of `ids` that had requests in them.
    pub async fn usage(
        &mut self,
        ids: &[&RecordId],
        days: u32,
    ) -> Result<BTreeMap<RecordId, UsageHistory>> {
        let select = sql!(
            "SELECT credential_id, day, scopes, allowed, refused, limited FROM tollgate_usage WHERE day >= ? AND credential_id IN ",
            Day::first_of_last(days).0
        );
        let mut all = BTreeMap::<RecordId, UsageHistory>::new();
        let read = |row: &Row| {
            Ok((
                row.parse("credential_id")?,
                Day(row.get("day")?),
                counts(row)?,
                row.get::<String>("scopes")?,
            ))
        };
        for (id, day, counts, scopes) in self.each_in(select, ids, "", read).await? {
            let history = all.entry(id).or_default();
            *history.days.entry(day).or_default() += counts;
            if !scopes.split_ascii_whitespace().all(|scope| history.scopes.contains(scope)) {
                history.scopes =
                    history.scopes.iter().chain(scopes.split_ascii_whitespace()).collect();
            }
        }
        Ok(all)
    }

    /// Sets the records' own `last_used_at`, and returns the ids to try again. It skips a row that
    /// another process holds, so that two gateways with the same tokens cannot deadlock with each
    /// other or with a revocation.
    pub async fn record_uses(
        &mut self,
        table: UsedTable,
        uses: &[(&RecordId, Timestamp)],
    ) -> Result<Vec<RecordId>> {
        let table = match table {
            UsedTable::Tokens => "tollgate_tokens",
            UsedTable::Grants => "tollgate_grants",
        };
        let is_postgres = self.store.is_postgres();
        let rest: Sql = match is_postgres {
            // A look-up for each row, because the planner would scan the table for a join.
            true => sql!("), held AS (SELECT token_id, at, place FROM used, LATERAL (SELECT ctid AS place FROM ").then(table)
                .then(" WHERE id = token_id FOR UPDATE SKIP LOCKED) t), written AS (UPDATE ").then(table)
                .then(" SET last_used_at = GREATEST(last_used_at, at) FROM held WHERE ctid = place RETURNING id) SELECT id FROM ").then(table)
                .then(" WHERE id = ANY (ARRAY (SELECT token_id FROM used EXCEPT SELECT id FROM written))"),
            false => sql!(") UPDATE ").then(table)
                .then(" SET last_used_at = MAX(COALESCE(last_used_at, 0), at) FROM used WHERE id = token_id"),
        };
        let mut busy = Vec::new();
        for batch in uses.chunks(BATCH) {
            let rows = batch.iter().map(|&(id, at)| [id.into(), at.into()]).collect();
            let update =
                sql!("WITH used (token_id, at) AS (").table(rows, is_postgres).join(rest.clone());
            busy.extend(self.each(update.idempotent(), |row| row.parse::<RecordId>("id")).await?);
            self.store.let_others_write().await;
        }
        Ok(busy)
    }

    /// Bounded, so that a backlog is worked off over several rounds.
    pub(super) async fn prune_usage(&mut self) -> Result<()> {
        let first_kept = Day::first_of_last(USAGE_DAYS);
        let old = "DELETE FROM tollgate_usage WHERE (credential_id, day, scopes) IN
            (SELECT credential_id, day, scopes FROM tollgate_usage WHERE day < ? LIMIT 50000)";
        self.run(sql!(old, first_kept.0).idempotent()).await?;
        self.run(
            sql!("DELETE FROM tollgate_usage_writers WHERE at < ?", first_kept.start())
                .idempotent(),
        )
        .await
    }
}
