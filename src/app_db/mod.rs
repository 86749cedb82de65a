//! A connection to the app's own database, which is only ever read.
//!
//! Queries go by each engine's text protocol. So every type arrives as the database would print it,
//! and no prepared statement is left behind a pooler. Sync alone prepares a MySQL UNION's sides, to
//! learn their types.

mod cells;
pub mod postgres;

use std::time::{Duration, Instant};

pub use cells::Cells;
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, SqliteConnection};

use crate::config::sync::AppDatabase;

pub type Visit<'a> = &'a mut (dyn FnMut(&dyn Cells) + Send);

pub enum Link {
    Postgres(PgConnection),
    #[cfg(feature = "mysql")]
    MySql(sqlx::MySqlConnection),
    Sqlite(SqliteConnection),
}

impl Link {
    /// MySQL is told `limit` for each query, since closing a connection does not stop one.
    pub async fn connect(database: &AppDatabase, limit: Duration) -> sqlx::Result<Self> {
        Ok(match database {
            AppDatabase::Postgres(url) => {
                Self::Postgres(url.connect(limit.min(Duration::from_secs(10))).await?)
            }
            #[cfg(feature = "mysql")]
            AppDatabase::MySql(options) => {
                let mut link = sqlx::MySqlConnection::connect_with(options).await?;
                // MariaDB knows only the first, and MySQL only the second.
                for limit in [
                    format!("SET SESSION max_statement_time = {}", limit.as_secs()),
                    format!("SET SESSION max_execution_time = {}", limit.as_millis()),
                ] {
                    if link.execute(AssertSqlSafe(limit)).await.is_ok() {
                        break;
                    }
                }
                Self::MySql(link)
            }
            AppDatabase::Sqlite(path) => {
                let options = SqliteConnectOptions::new().filename(path).read_only(true);
                // Fewer hand-overs between the driver's thread and ours.
                let options = options.row_buffer_size(1000).pragma("temp_store", "MEMORY");
                Self::Sqlite(SqliteConnection::connect_with(&options).await?)
            }
        })
    }

    /// SQLite stops the query after `limit`.
    pub async fn each(
        &mut self,
        query: String,
        limit: Duration,
        visit: Visit<'_>,
    ) -> sqlx::Result<()> {
        let query = sqlx::raw_sql(AssertSqlSafe(query));
        match self {
            Self::Postgres(link) => drain(link.fetch(query), visit).await,
            #[cfg(feature = "mysql")]
            Self::MySql(link) => drain(link.fetch(query), visit).await,
            Self::Sqlite(link) => {
                let end = Instant::now() + limit;
                link.lock_handle()
                    .await?
                    .set_progress_handler(100_000, move || Instant::now() < end);
                drain(link.fetch(query), visit).await
            }
        }
    }

    /// Says goodbye, which spares the database's log and lets a pooler keep its connection.
    pub async fn close(self) {
        let goodbye = async {
            match self {
                Self::Postgres(link) => link.close().await,
                #[cfg(feature = "mysql")]
                Self::MySql(link) => link.close().await,
                Self::Sqlite(link) => link.close().await,
            }
        };
        let _ = tokio::time::timeout(Duration::from_secs(1), goodbye).await;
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
