//! A read-only transaction on the app's database.
//!
//! Queries go by each engine's text protocol. So every type arrives as the database would print it,
//! and no prepared statement is left behind a pooler.

mod cells;
mod postgres;
#[cfg(feature = "mysql")]
mod unions;

use std::path::Path;
use std::time::{Duration, Instant};

pub use cells::Cells;
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
#[cfg(feature = "mysql")]
use sqlx::mysql::{MySqlConnectOptions, MySqlConnection};
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, Row, SqliteConnection};
use tokio::time::timeout;

use super::SyncError;
use crate::config::sync::AppDatabase;
use crate::store::PostgresUrl;
use crate::time::Span;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The engine is told too, since closing a connection does not stop its query.
const QUERY_TIMEOUT: Duration = Duration::from_secs(60);

type Visit<'a> = &'a mut (dyn FnMut(&dyn Cells) + Send);

pub struct Reader {
    link: Link,
    /// The session's time zone, unless that is UTC.
    zone: Option<String>,
}

enum Link {
    Postgres(PgConnection),
    #[cfg(feature = "mysql")]
    MySql(MySqlConnection),
    Sqlite(SqliteConnection),
}

impl Reader {
    /// All queries on it see the database as it was at one moment.
    pub async fn open(database: &AppDatabase) -> Result<Self, SyncError> {
        let open = async {
            match database {
                AppDatabase::Postgres(url) => Self::postgres(url).await,
                #[cfg(feature = "mysql")]
                AppDatabase::MySql(options) => Self::mysql(options).await,
                AppDatabase::Sqlite(path) => Self::sqlite(path).await,
            }
        };
        let opened = within(CONNECT_TIMEOUT, open).await;
        opened.map_err(|cause| SyncError::Unreachable { place: database.to_string(), cause })
    }

    async fn postgres(url: &PostgresUrl) -> sqlx::Result<Self> {
        let mut link = url.connect(CONNECT_TIMEOUT).await?;
        let defaults = postgres::overridden_defaults(&mut link).await?;
        // The last two keep a value's text the same from run to run.
        let begin = format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {defaults}
            SET LOCAL statement_timeout = {0}; SET LOCAL idle_in_transaction_session_timeout = {0};
            SET LOCAL bytea_output = 'hex'; SET LOCAL DateStyle = 'ISO'; SHOW TimeZone",
            QUERY_TIMEOUT.as_millis()
        );
        let zone = link.fetch_one(AssertSqlSafe(begin)).await?.try_get_unchecked(0)?;
        Ok(Self { link: Link::Postgres(link), zone: unless_utc(zone) })
    }

    #[cfg(feature = "mysql")]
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
        let zone =
            "SELECT IF(@@time_zone = 'SYSTEM' AND @@system_time_zone = 'UTC', 'UTC', @@time_zone)";
        let zone = link.fetch_one(zone).await?.try_get_unchecked(0)?;
        Ok(Self { link: Link::MySql(link), zone: unless_utc(zone) })
    }

    async fn sqlite(path: &Path) -> sqlx::Result<Self> {
        let options = SqliteConnectOptions::new().filename(path).read_only(true);
        // Fewer hand-overs between the driver's thread and ours.
        let options = options.row_buffer_size(1000).pragma("temp_store", "MEMORY");
        let mut link = SqliteConnection::connect_with(&options).await?;
        link.execute("BEGIN; SELECT 1 FROM sqlite_master LIMIT 1").await?;
        Ok(Self { link: Link::Sqlite(link), zone: None })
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
            match &mut self.link {
                Link::Postgres(link) => drain(link.fetch(query), visit).await,
                #[cfg(feature = "mysql")]
                Link::MySql(link) => drain(link.fetch(query), visit).await,
                Link::Sqlite(link) => {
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

    pub fn is_in_utc(&self) -> bool {
        self.zone.is_none()
    }

    pub async fn each_in_utc(&mut self, query: &str, visit: Visit<'_>) -> Result<(), String> {
        let Some(zone) = self.zone.clone() else { return self.each(query, visit).await };
        let (set, utc) = match self.link {
            Link::Postgres(_) => ("SET LOCAL TimeZone", "UTC"),
            _ => ("SET time_zone", "+00:00"),
        };
        self.each(&format!("{set} = '{utc}'"), &mut |_| {}).await?;
        self.each(query, visit).await?;
        self.each(&format!("{set} = '{}'", zone.replace('\'', "''")), &mut |_| {}).await
    }

    /// The positions of the columns that would be booleans but for a UNION, which loses that type.
    pub async fn booleans_in_union(&mut self, query: &str) -> Result<Vec<usize>, String> {
        match &mut self.link {
            #[cfg(feature = "mysql")]
            Link::MySql(link) => within(QUERY_TIMEOUT, unions::booleans(link, query)).await,
            _ => Ok(Vec::new()),
        }
    }

    /// Whether a table that was read may have looked empty. The other engines fail such a query.
    pub async fn missed_a_rewrite(&mut self) -> Result<bool, String> {
        let mut found = false;
        if let Link::Postgres(_) = self.link {
            self.each(postgres::REWRITTEN_TABLES, &mut |_| found = true).await?;
        }
        Ok(found)
    }

    /// Says goodbye, which spares the database's log and lets a pooler keep its connection.
    pub async fn close(self) {
        let goodbye = async {
            match self.link {
                Link::Postgres(mut link) => link.execute("ROLLBACK").await.and(link.close().await),
                #[cfg(feature = "mysql")]
                Link::MySql(link) => link.close().await,
                Link::Sqlite(link) => link.close().await,
            }
        };
        let _ = timeout(Duration::from_secs(1), goodbye).await;
    }
}

fn unless_utc(zone: String) -> Option<String> {
    Some(zone).filter(|zone| !matches!(zone.as_str(), "UTC" | "Etc/UTC" | "GMT" | "+00:00"))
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
