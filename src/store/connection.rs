//! One connection to either engine, and a loan of one.

use std::path::Path;
use std::time::{Duration, Instant};

use sqlx::sqlite::{SqliteConnectOptions, SqliteSynchronous};
use sqlx::{AssertSqlSafe, Connection as _, PgConnection, SqliteConnection};
use tokio::sync::OwnedSemaphorePermit;

use super::sql::{BATCH, Row, Sql, Value};
use super::{Result, Store, StoreError};
use crate::observe::METRICS;

/// How long a writer waits for another, such as a large `apply`.
pub(super) const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

const ROLLBACK: Duration = Duration::from_secs(5);

/// Makes this transaction's commit wait for the disk, also where Postgres is set not to. A
/// stricter setting stays. It gives no row.
pub(super) const DURABLY: &str = "SELECT WHERE CASE current_setting('synchronous_commit')
    WHEN 'off' THEN set_config('synchronous_commit', 'on', true) IS NULL END; ";

pub(super) enum Connection {
    Postgres(PgConnection),
    /// With its present busy timeout, in seconds.
    Sqlite(SqliteConnection, u64),
}

macro_rules! bound {
    ($text:expr, $sql:expr) => {
        $sql.values.iter().fold(sqlx::query(AssertSqlSafe($text)), |query, value| match value {
            Value::Integer(number) => query.bind(*number),
            Value::Text(text) => query.bind(text.as_deref()),
            Value::Digest(digest) => query.bind(&digest.0[..]),
        })
    };
}

impl Connection {
    pub async fn open_file(path: &Path) -> sqlx::Result<Self> {
        // A revocation that was acknowledged must outlast a power cut, hence `Full`.
        let options = SqliteConnectOptions::new()
            .filename(path)
            .synchronous(SqliteSynchronous::Full)
            .statement_cache_capacity(16)
            // KiB for each connection. The system caches the file anyway.
            .pragma("cache_size", "-512")
            // A container may have no folder for temporary files.
            .pragma("temp_store", "MEMORY")
            .busy_timeout(Duration::from_secs(4));
        Ok(Self::Sqlite(SqliteConnection::connect_with(&options).await?, 4))
    }

    /// The engine is told of `deadline`. Closing a connection does not stop a statement that waits
    /// for a lock, so each one that we gave up on would hold a backend or a thread.
    async fn run(
        &mut self,
        sql: &Sql,
        in_transaction: bool,
        deadline: Instant,
    ) -> sqlx::Result<Vec<Row>> {
        // A little sooner than ours, so that it has stopped before we send another.
        let limit = deadline.saturating_duration_since(Instant::now()).mul_f64(0.95);
        let connection = match self {
            Self::Postgres(connection) => connection,
            Self::Sqlite(connection, busy_timeout) => {
                let seconds = limit.as_secs().max(1);
                if std::mem::replace(busy_timeout, seconds) != seconds {
                    let pragma = format!("PRAGMA busy_timeout = {}", seconds * 1000);
                    sqlx::raw_sql(AssertSqlSafe(pragma)).execute(&mut *connection).await?;
                }
                let rows = bound!(sql.text.as_str(), sql).fetch_all(connection).await?;
                return Ok(rows.into_iter().map(Row::Sqlite).collect());
            }
        };
        // `LOCAL`, since behind a pooler the next statement on this backend is someone else's.
        let timeout = format!("SET LOCAL statement_timeout = {}; ", limit.as_millis().max(1));
        let text = sql.for_postgres();
        let rows = match (sql.is_literal(), in_transaction) {
            (true, true) => sqlx::raw_sql(AssertSqlSafe(text)).fetch_all(connection).await?,
            (true, false) => {
                sqlx::raw_sql(AssertSqlSafe(timeout + &text)).fetch_all(connection).await?
            }
            (false, true) => bound!(text, sql).fetch_all(connection).await?,
            // Parsing and running are two round trips, and only a transaction keeps a pooler
            // from sending them to two servers.
            (false, false) => {
                let begin =
                    format!("BEGIN; {timeout}SET LOCAL idle_in_transaction_session_timeout = '5s'");
                sqlx::raw_sql(AssertSqlSafe(begin)).execute(&mut *connection).await?;
                let rows = bound!(text, sql).fetch_all(&mut *connection).await?;
                sqlx::raw_sql("COMMIT").execute(connection).await?;
                rows
            }
        };
        Ok(rows.into_iter().map(Row::Postgres).collect())
    }
}

/// Whether the connection failed, and not the statement.
fn is_disconnection(error: &sqlx::Error) -> bool {
    let sqlx::Error::Database(error) = error else { return true };
    // Postgres's classes for a broken connection, and for a server that shuts down.
    error.code().is_some_and(|code| code.starts_with("08") || code.starts_with("57P"))
}

/// A connection on loan from the store. The queries are its methods, a module for each subject.
pub struct Db {
    pub(super) store: Store,
    /// Taken out while a statement runs, so one that fails or is cancelled closes the connection.
    connection: Option<Connection>,
    pub(super) in_transaction: bool,
    pub(super) timeout: Duration,
    _turn: Option<OwnedSemaphorePermit>,
}

impl Db {
    pub(super) fn new(store: Store, timeout: Duration, turn: Option<OwnedSemaphorePermit>) -> Self {
        Self { store, connection: None, in_transaction: false, timeout, _turn: turn }
    }

    pub(super) async fn all(&mut self, sql: Sql) -> Result<Vec<Row>> {
        METRICS.store_queries.inc();
        let rows = {
            let deadline = Instant::now() + self.timeout;
            tokio::time::timeout_at(deadline.into(), Box::pin(self.attempt(&sql, deadline))).await
        };
        rows.unwrap_or(Err(StoreError::Timeout)).inspect_err(|_| {
            METRICS.store_errors.inc();
            // Whatever broke or stalled this connection has probably done so to the idle ones.
            self.store.close_idle();
        })
    }

    pub(super) async fn run(&mut self, sql: Sql) -> Result<()> {
        self.all(sql).await.map(drop)
    }

    pub(super) async fn each<T>(
        &mut self,
        sql: Sql,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.all(sql).await?.iter().map(read).collect()
    }

    /// Runs `statement` for each batch of `items`, and reads the rows of them all.
    pub(super) async fn batches<I, T>(
        &mut self,
        items: &[I],
        statement: impl Fn(&[I]) -> Sql,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        for batch in items.chunks(BATCH) {
            found.extend(self.each(statement(batch), &read).await?);
        }
        Ok(found)
    }

    pub(super) async fn run_batches<I>(
        &mut self,
        items: &[I],
        statement: impl Fn(&[I]) -> Sql,
    ) -> Result<()> {
        self.batches(items, statement, |_| Ok(())).await.map(drop)
    }

    /// Sends `last`, which may be empty and holds no text value, with the commit.
    pub(super) async fn commit_after(&mut self, last: Sql) -> Result<()> {
        let durably = if self.store.is_postgres() { DURABLY } else { "" };
        self.run(last.then(durably).then("COMMIT")).await?;
        self.in_transaction = false;
        Ok(())
    }

    async fn attempt(&mut self, sql: &Sql, deadline: Instant) -> Result<Vec<Row>> {
        if self.connection.is_none() && self.in_transaction {
            return Err(sqlx::Error::BeginFailed.into());
        }
        if let Some(mut connection) = self.connection.take().or_else(|| self.store.take_idle()) {
            let rows = connection.run(sql, self.in_transaction, deadline).await;
            // An idle connection may have died in a restart. But the server may also have got the
            // statement, and may run it at any later time.
            let repeat = !self.in_transaction && sql.can_be_repeated();
            if !(repeat && rows.as_ref().is_err_and(is_disconnection)) {
                return rows.inspect(|_| self.connection = Some(connection)).map_err(Into::into);
            }
            self.store.close_idle();
        }
        let mut connection = self.store.connect().await?;
        Ok(connection
            .run(sql, false, deadline)
            .await
            .inspect(|_| self.connection = Some(connection))?)
    }
}

impl Drop for Db {
    /// Rolls back what was not committed. If that fails, closing the connection does it.
    fn drop(&mut self) {
        let Some(mut connection) = self.connection.take() else { return };
        let store = self.store.clone();
        if !self.in_transaction {
            return store.give_back(connection);
        }
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        runtime.spawn(async move {
            let rollback = Sql::default().then("ROLLBACK");
            if let Ok(Ok(_)) = tokio::time::timeout(
                ROLLBACK,
                connection.run(&rollback, true, Instant::now() + ROLLBACK),
            )
            .await
            {
                store.give_back(connection);
            }
        });
    }
}
