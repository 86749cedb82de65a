//! A read-only transaction on the app's database.
//!
//! Queries go by each engine's text protocol. So every type arrives as the database would print it,
//! and no prepared statement is left behind a pooler.

mod cells;

use std::path::Path;
use std::time::{Duration, Instant};

pub use cells::Cells;
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
use sqlx::mysql::MySqlConnectOptions;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, Connection, Executor, MySqlConnection, PgConnection, SqliteConnection};
use tokio::time::timeout;

use super::SyncError;
use crate::config::sync::AppDatabase;
use crate::store::PostgresUrl;
use crate::time::Span;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The engine is told too, since closing a connection does not stop its query.
const QUERY_TIMEOUT: Duration = Duration::from_secs(60);

type Visit<'a> = &'a mut (dyn FnMut(&dyn Cells) + Send);

pub enum Reader {
    Postgres(PgConnection),
    MySql(MySqlConnection),
    Sqlite(SqliteConnection),
}

impl Reader {
    /// All queries on it see the database as it was at one moment.
    pub async fn open(database: &AppDatabase) -> Result<Self, SyncError> {
        let open = async {
            match database {
                AppDatabase::Postgres(url) => Self::postgres(url).await,
                AppDatabase::MySql(options) => Self::mysql(options).await,
                AppDatabase::Sqlite(path) => Self::sqlite(path).await,
            }
        };
        let opened = within(CONNECT_TIMEOUT, open).await;
        opened.map_err(|cause| SyncError::Unreachable { place: database.to_string(), cause })
    }

    async fn postgres(url: &PostgresUrl) -> sqlx::Result<Self> {
        let mut link = url.connect(CONNECT_TIMEOUT).await?;
        // The last two keep a `created` column's text the same from run to run.
        let begin = format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
            SET LOCAL statement_timeout = {0}; SET LOCAL idle_in_transaction_session_timeout = {0};
            SET LOCAL bytea_output = 'hex'; SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = 'ISO'",
            QUERY_TIMEOUT.as_millis()
        );
        link.execute(AssertSqlSafe(begin)).await?;
        Ok(Self::Postgres(link))
    }

    async fn mysql(options: &MySqlConnectOptions) -> sqlx::Result<Self> {
        let mut link = MySqlConnection::connect_with(options).await?;
        // MariaDB knows only the first, and MySQL only the second.
        for limit in [
            format!("SET SESSION max_statement_time = {}", QUERY_TIMEOUT.as_secs()),
            format!("SET SESSION max_execution_time = {}", QUERY_TIMEOUT.as_millis()),
        ] {
            if link.execute(AssertSqlSafe(limit)).await.is_ok() {
                break;
            }
        }
        link.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ").await?;
        link.execute("START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY").await?;
        Ok(Self::MySql(link))
    }

    async fn sqlite(path: &Path) -> sqlx::Result<Self> {
        let options = SqliteConnectOptions::new().filename(path).read_only(true);
        // Fewer hand-overs between the driver's thread and ours.
        let options = options.row_buffer_size(1000).pragma("temp_store", "MEMORY");
        let mut link = SqliteConnection::connect_with(&options).await?;
        link.execute("BEGIN; SELECT 1 FROM sqlite_master LIMIT 1").await?;
        Ok(Self::Sqlite(link))
    }

    /// The names of a query's columns, also when it has no rows. As a subquery, anything but one
    /// SELECT is refused before it runs.
    pub async fn columns(&mut self, query: &str) -> Result<Vec<String>, String> {
        let probe = format!(
            "SELECT q.* FROM (SELECT 1) AS one LEFT JOIN (SELECT * FROM (\n{query}\n) AS q LIMIT 0) AS q ON 1 = 0"
        );
        let mut names = Vec::new();
        self.each(&probe, &mut |row| names = row.names()).await?;
        Ok(names)
    }

    pub async fn each(&mut self, query: &str, visit: Visit<'_>) -> Result<(), String> {
        let query = AssertSqlSafe(query.to_owned());
        let read = async {
            match self {
                Self::Postgres(link) => drain(link.fetch(query), visit).await,
                Self::MySql(link) => drain(link.fetch(query), visit).await,
                Self::Sqlite(link) => {
                    let end = Instant::now() + QUERY_TIMEOUT;
                    link.lock_handle()
                        .await?
                        .set_progress_handler(100_000, move || Instant::now() < end);
                    drain(link.fetch(query), visit).await
                }
            }
        };
        within(QUERY_TIMEOUT, read).await
    }

    /// Says goodbye, which spares the database's log and lets a pooler keep its connection.
    pub async fn close(self) {
        let goodbye = async {
            match self {
                Self::Postgres(mut link) => link.execute("ROLLBACK").await.and(link.close().await),
                Self::MySql(link) => link.close().await,
                Self::Sqlite(link) => link.close().await,
            }
        };
        let _ = timeout(Duration::from_secs(1), goodbye).await;
    }
}

async fn drain<R: Cells>(
    mut rows: BoxStream<'_, sqlx::Result<R>>,
    visit: Visit<'_>,
) -> sqlx::Result<()> {
    while let Some(row) = rows.try_next().await? {
        visit(&row);
        // Rows that are buffered never wait, and a gateway's lease shares these threads.
        tokio::task::coop::consume_budget().await;
    }
    Ok(())
}

async fn within<T>(
    limit: Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> Result<T, String> {
    match timeout(limit, work).await {
        Ok(Ok(done)) => Ok(done),
        Ok(Err(sqlx::Error::Database(error))) => Err(error.message().into()),
        Ok(Err(error)) => Err(error.to_string()),
        Err(_) => Err(format!("it did not answer within {}", Span(limit))),
    }
}
