//! A lookup by SQL: one query, on a connection that is kept.
//!
//! The value is written as a literal, so the database takes the column's type for it and uses its
//! index, behind any pooler too.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Found, MAX_BOARDS, TIMEOUT};
use crate::app_db::{Cells, Link, postgres};
use crate::config::Statement;
use crate::config::sync::AppDatabase;
use crate::store::cause_of;

/// A connection is made anew after so long, and so sees a changed schema or a replaced file.
const MAX_AGE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Connections(Mutex<Vec<Connection>>);

struct Connection {
    link: Link,
    opened: Instant,
    /// On Postgres, the type of each `:id`. One query may compare it with a number and with a slug.
    types: Vec<String>,
    /// On Postgres, statements that give each query the database's own time zone.
    defaults: String,
}

impl Connections {
    pub async fn boards(
        &self,
        database: &AppDatabase,
        statement: &Statement,
        id: &str,
    ) -> Result<Found, String> {
        let kept = self.0.lock().pop();
        // The database may have closed a kept connection, so its failure does not count.
        if let Some(mut kept) = kept
            && let Ok(boards) = kept.boards(statement, id).await
        {
            self.0.lock().push(kept);
            return Ok(boards);
        }
        let mut new =
            Connection::open(database, statement).await.map_err(|error| cause_of(&error))?;
        let boards = new.boards(statement, id).await?;
        self.0.lock().push(new);
        Ok(boards)
    }

    pub fn trim(&self) {
        for old in self.0.lock().extract_if(.., |it| it.opened.elapsed() > MAX_AGE) {
            tokio::spawn(old.link.close());
        }
    }
}

impl Connection {
    async fn open(database: &AppDatabase, statement: &Statement) -> sqlx::Result<Self> {
        let (mut link, mut types) = (Link::connect(database, TIMEOUT).await?, Vec::new());
        let defaults = match &mut link {
            Link::Postgres(link) => postgres::overridden_defaults(link).await?,
            _ => String::new(),
        };
        let setup = match link {
            Link::Postgres(_) => {
                // A name of its own, since a failure would leave it behind a pooler.
                let name = format!("tollgate_{}", rand::random::<u64>());
                let query = select(&statement.with(|at| format!("${}", at + 1)));
                format!(
                    "{}; PREPARE {name} AS {query};
                    SELECT unnest(parameter_types)::text FROM pg_prepared_statements WHERE name = '{name}';
                    DEALLOCATE {name}",
                    postgres_limits()
                )
            }
            // Without autocommit, every query would see the database as the first did.
            #[cfg(feature = "mysql")]
            Link::MySql(_) => "SET SESSION TRANSACTION READ ONLY; SET autocommit = 1".into(),
            Link::Sqlite(_) => "PRAGMA query_only = 1".into(),
        };
        link.each(setup, TIMEOUT, &mut |row| {
            types.extend(row.cell(0).ok().flatten().map(String::from))
        })
        .await?;
        Ok(Self { link, opened: Instant::now(), types, defaults })
    }

    async fn boards(&mut self, statement: &Statement, id: &str) -> Result<Found, String> {
        let mut query = select(&statement.with(|at| self.literal(at, id)));
        if let Link::Postgres(_) = self.link {
            query = format!("{}; {}{query}", postgres_limits(), self.defaults);
        }
        let (mut boards, mut rows, mut unreadable) = (Vec::new(), 0, None);
        let mut visit = |row: &dyn Cells| {
            rows += 1;
            match row.cell(0).and_then(|found| Ok((found, row.cell(1)?))) {
                // Databases take `5,9` for 5, and many ignore case and trailing spaces.
                Ok((found, board)) if found.as_deref() == Some(id) => {
                    boards.push(board.map(String::from))
                }
                Ok(_) => {}
                Err(error) => unreadable = Some(format!("id or board_id: {error}")),
            }
        };
        match self.link.each(query, TIMEOUT, &mut visit).await {
            Err(error) if is_unfit_value(&error) => Ok(Some(Vec::new())),
            Err(error) => Err(cause_of(&error)),
            Ok(()) if rows > MAX_BOARDS && !boards.is_empty() => {
                Err(format!("it gave more than {MAX_BOARDS} rows for one id"))
            }
            Ok(()) => unreadable.map_or(Ok((rows > 0).then_some(boards)), Err),
        }
    }

    /// `id` holds no control character.
    fn literal(&self, at: usize, id: &str) -> String {
        match &self.link {
            Link::Postgres(_) => match self.types.get(at).map(String::as_str) {
                Some("smallint" | "integer" | "bigint") => {
                    id.parse::<i64>().map_or("NULL".into(), |it| format!("({it})"))
                }
                Some("numeric") if id.parse::<f64>().is_err() => "NULL".into(),
                Some("uuid") if id.len() != 36 || uuid::Uuid::try_parse(id).is_err() => {
                    "NULL".into()
                }
                _ => format!("(E'{}')", id.replace('\\', r"\\").replace('\'', "''")),
            },
            // What a backslash means depends on the server's mode, so no such text is quoted.
            #[cfg(feature = "mysql")]
            Link::MySql(_)
                if !id.bytes().all(|byte| byte.is_ascii() && !b"\\'".contains(&byte)) =>
            {
                format!("(_utf8mb4 X'{}')", hex::encode(id))
            }
            _ => format!("('{}')", id.replace('\'', "''")),
        }
    }
}

/// As a subquery, anything but one SELECT is refused before it runs.
fn select(query: &str) -> String {
    format!("SELECT q.id, q.board_id FROM (\n{query}\n) AS q LIMIT {}", MAX_BOARDS + 1)
}

/// Statements that are sent together are one transaction, and these last only for that.
fn postgres_limits() -> String {
    format!("SET TRANSACTION READ ONLY; SET LOCAL statement_timeout = {}", TIMEOUT.as_millis())
}

/// Whether the query failed since its column cannot hold the value.
fn is_unfit_value(error: &sqlx::Error) -> bool {
    let sqlx::Error::Database(error) = error else { return false };
    #[cfg(feature = "mysql")]
    if let Some(error) = error.try_downcast_ref::<sqlx::mysql::MySqlDatabaseError>() {
        let is_of_charset =
            matches!(error.number(), 1267 | 1270) && error.message().contains("COERCIBLE");
        return is_of_charset || matches!(error.number(), 1292 | 1366 | 1411 | 1525 | 3854 | 3988);
    }
    // SQLSTATE's class of data exceptions.
    error.code().is_some_and(|code| code.len() == 5 && code.starts_with("22"))
}
