//! Brings a store up to this release's format, safely when several processes start at once.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use super::sql::{Sql, sql};
use super::{Db, Location, Result, Store, StoreError};
use crate::time::Timestamp;

/// A store's format is the number of these that it has had. A released one is never edited.
const MIGRATIONS: [&str; 1] = [include_str!("../../migrations/0001_format_1.sql")];

/// Tables that earlier releases can ignore. They are counted apart from the format, because a
/// release exits on a format that it does not know, and a fleet upgrades one gateway at a time.
const ADDITIONS: [&str; 8] = [
    include_str!("../../migrations/additions/0001_events.sql"),
    include_str!("../../migrations/additions/0002_sync.sql"),
    include_str!("../../migrations/additions/0003_imported_keys.sql"),
    include_str!("../../migrations/additions/0004_oauth.sql"),
    include_str!("../../migrations/additions/0005_limits_and_usage.sql"),
    include_str!("../../migrations/additions/0006_quotas.sql"),
    include_str!("../../migrations/additions/0007_app_and_gateways.sql"),
    include_str!("../../migrations/additions/0008_webhooks_and_idleness.sql"),
];

/// Each follows the addition of that number, on one engine alone.
const ON_SQLITE: [(i64, &str); 1] =
    [(8, include_str!("../../migrations/additions/0008_queueing.sqlite.sql"))];
const ON_POSTGRES: [(i64, &str); 3] = [
    (8, include_str!("../../migrations/additions/0008_queueing.postgres.sql")),
    // These rows are rewritten every few seconds, and with room in their page that touches no index.
    (5, "ALTER TABLE tollgate_usage SET (fillfactor = 50)"),
    (6, "ALTER TABLE tollgate_quota_counts SET (fillfactor = 50)"),
];

impl Store {
    pub async fn migrate(&self) -> Result<()> {
        if let Location::Sqlite(path) = self.location() {
            create_private(path).map_err(|error| self.refused(error))?;
        }
        let is_current = async {
            let mut db = self.read().await?;
            Ok(db.format().await? == MIGRATIONS.len() && db.additions().await? >= ADDITIONS.len())
        };
        if is_current.await.map_err(|error| self.explain(error))? {
            return Ok(());
        }
        self.upgrade().await.map_err(|error| self.explain(error))
    }

    async fn upgrade(&self) -> Result<()> {
        let mut db = self.writer().await?;
        if self.is_postgres() {
            let narrow = "SELECT 1 WHERE getdatabaseencoding() NOT IN ('UTF8', 'SQL_ASCII')";
            if !db.all(sql!(narrow)).await?.is_empty() {
                let cause = "it cannot hold every name; create it with ENCODING 'UTF8'";
                return Err(self.refused(cause));
            }
            db.run(sql!("BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(8390043843661231205)")).await?;
        } else {
            db.turn_on_wal().await?;
            db.run(sql!("BEGIN IMMEDIATE")).await?;
        }
        db.in_transaction = true;
        db.run(sql!("CREATE TABLE IF NOT EXISTS tollgate_formats (format BIGINT PRIMARY KEY, at BIGINT NOT NULL)")).await?;
        // Asked again under the lock: another process may have got here first.
        let done = db.format().await?;
        for (format, migration) in (1_i64..).zip(MIGRATIONS).skip(done) {
            db.run(sql!(migration)).await?;
            let insert = "INSERT INTO tollgate_formats (format, at) VALUES (?, ?)";
            db.run(sql!(insert, format, Timestamp::now())).await?;
        }
        db.run(sql!("CREATE TABLE IF NOT EXISTS tollgate_additions (number BIGINT PRIMARY KEY, at BIGINT NOT NULL)")).await?;
        let done = db.additions().await?;
        for (number, addition) in (1_i64..).zip(ADDITIONS).skip(done) {
            db.run(sql!(addition)).await?;
            let of_engine: &[_] = if self.is_postgres() { &ON_POSTGRES } else { &ON_SQLITE };
            if let Some((_, more)) = of_engine.iter().find(|it| it.0 == number) {
                db.run(sql!(more)).await?;
            }
            db.run(sql!(
                "INSERT INTO tollgate_additions (number, at) VALUES (?, ?)",
                number,
                Timestamp::now()
            ))
            .await?;
        }
        db.commit_after(Sql::default()).await
    }

    /// A role that lacks a privilege or a schema may yet be given it. A file that is no database
    /// will stay so.
    fn explain(&self, error: StoreError) -> StoreError {
        match error {
            StoreError::Failed(sqlx::Error::Database(cause))
                if matches!(cause.code().as_deref(), Some("42501" | "3F000")) =>
            {
                StoreError::NotPrepared(cause.message().into())
            }
            StoreError::Failed(sqlx::Error::Database(cause))
                if !self.is_postgres()
                    || cause.code().is_some_and(|code| code.starts_with("42")) =>
            {
                self.refused(cause.message())
            }
            StoreError::Timeout => StoreError::Unreachable {
                place: self.location().to_string(),
                cause: "it did not answer in time".into(),
            },
            other => other,
        }
    }

    fn refused(&self, cause: impl ToString) -> StoreError {
        StoreError::Refused { place: self.location().to_string(), cause: cause.to_string() }
    }
}

impl Db {
    async fn has_table(&mut self, name: &str) -> Result<bool> {
        let exists = match self.store.is_postgres() {
            true => sql!("SELECT 1 WHERE to_regclass(?) IS NOT NULL", name),
            false => sql!("SELECT 1 FROM sqlite_master WHERE name = ?", name),
        };
        Ok(!self.all(exists).await?.is_empty())
    }

    async fn additions(&mut self) -> Result<usize> {
        match self.has_table("tollgate_additions").await? {
            true => Ok(self.all(sql!("SELECT number FROM tollgate_additions")).await?.len()),
            false => Ok(0),
        }
    }

    async fn format(&mut self) -> Result<usize> {
        if !self.has_table("tollgate_formats").await? {
            return Ok(0);
        }
        let formats =
            self.each(sql!("SELECT format FROM tollgate_formats"), |row| row.get("format")).await?;
        let (found, known) = (formats.into_iter().max().unwrap_or(0_i64), MIGRATIONS.len() as i64);
        (found <= known).then_some(found.max(0) as usize).ok_or(StoreError::Newer { found, known })
    }

    /// SQLite does not wait for the lock that this one change needs, so we do.
    async fn turn_on_wal(&mut self) -> Result<()> {
        for _ in 0..200 {
            if self.run(sql!("PRAGMA journal_mode = WAL")).await.is_ok() {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(rand::random_range(5..30))).await;
        }
        self.run(sql!("PRAGMA journal_mode = WAL")).await
    }
}

/// The directory holds names and emails, so other users of the machine may not read it.
fn create_private(path: &Path) -> std::io::Result<()> {
    // Closing a second handle to a file drops the locks that SQLite holds on it in this process.
    if path.exists() {
        return Ok(());
    }
    OpenOptions::new().append(true).create(true).mode(0o600).open(path).map(drop)
}
