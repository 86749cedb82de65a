//! One connection to either engine.

use std::path::Path;
use std::time::{Duration, Instant};

use sqlx::sqlite::{SqliteConnectOptions, SqliteSynchronous};
use sqlx::{AssertSqlSafe, Connection as _, PgConnection, SqliteConnection};

use super::sql::{Row, Sql, Value};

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
    pub async fn run(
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
