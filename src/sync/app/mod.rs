//! A read-only transaction on the app's database.

#[cfg(feature = "mysql")]
mod unions;

use std::time::Duration;

use sqlx::{AssertSqlSafe, Executor, Row};
use tokio::time::timeout;

use super::SyncError;
pub use crate::app_db::Cells;
use crate::app_db::{Link, Visit, postgres};
use crate::config::sync::AppDatabase;
use crate::store::cause_of;
use crate::time::Span;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The engine is told too, since closing a connection does not stop its query.
const QUERY_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Reader {
    link: Link,
    /// The session's time zone, unless that is UTC.
    zone: Option<String>,
}

impl Reader {
    /// All queries on it see the database as it was at one moment.
    pub async fn open(database: &AppDatabase) -> Result<Self, SyncError> {
        let open = async { Self::begin(Link::connect(database, QUERY_TIMEOUT).await?).await };
        let opened = within(CONNECT_TIMEOUT, open).await;
        opened.map_err(|cause| SyncError::Unreachable { place: database.to_string(), cause })
    }

    async fn begin(mut link: Link) -> sqlx::Result<Self> {
        let zone = match &mut link {
            Link::Postgres(link) => {
                let defaults = postgres::overridden_defaults(link).await?;
                // The last two keep a value's text the same from run to run.
                let begin = format!(
                    "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {defaults}
                    SET LOCAL statement_timeout = {0}; SET LOCAL idle_in_transaction_session_timeout = {0};
                    SET LOCAL bytea_output = 'hex'; SET LOCAL DateStyle = 'ISO'; SHOW TimeZone",
                    QUERY_TIMEOUT.as_millis()
                );
                link.fetch_one(AssertSqlSafe(begin)).await?.try_get_unchecked(0)?
            }
            #[cfg(feature = "mysql")]
            Link::MySql(link) => {
                link.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ").await?;
                link.execute("START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY").await?;
                let zone = "SELECT IF(@@time_zone = 'SYSTEM' AND @@system_time_zone = 'UTC', 'UTC', @@time_zone)";
                link.fetch_one(zone).await?.try_get_unchecked(0)?
            }
            Link::Sqlite(link) => {
                link.execute("BEGIN; SELECT 1 FROM sqlite_master LIMIT 1").await?;
                "UTC".into()
            }
        };
        Ok(Self { link, zone: unless_utc(zone) })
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
        within(QUERY_TIMEOUT, self.link.each(query.into(), QUERY_TIMEOUT, visit)).await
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

    pub async fn close(mut self) {
        if let Link::Postgres(link) = &mut self.link {
            let _ = timeout(Duration::from_secs(1), link.execute("ROLLBACK")).await;
        }
        self.link.close().await;
    }
}

fn unless_utc(zone: String) -> Option<String> {
    Some(zone).filter(|zone| !matches!(zone.as_str(), "UTC" | "Etc/UTC" | "GMT" | "+00:00"))
}

async fn within<T>(
    limit: Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> Result<T, String> {
    match timeout(limit, work).await {
        Ok(done) => done.map_err(|error| cause_of(&error)),
        Err(_) => Err(format!("it did not answer within {}", Span(limit))),
    }
}
