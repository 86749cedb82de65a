//! Writing, and the change log from which gateways learn what to forget.

use std::collections::BTreeSet;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::postgres::{PgListener, PgPoolOptions};

use super::location::postgres_options;
use super::sql::{Row, Sql, json, sql};
use super::{Db, Location, Result, Store, StoreError};
use crate::directory::{BoardId, RecordId, UserId};
use crate::time::Timestamp;

/// Past this many, naming each record costs more than reloading the ones in use.
const MOST_TOUCHED: usize = 10_000;

/// A record that a cache may hold an outdated copy of.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Touched {
    /// Their record or any of their memberships.
    User(UserId),
    Board(BoardId),
    /// A token, an embed session or a sign-in.
    Credential(RecordId),
    Everything,
}

/// A place in the change log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cursor {
    pub(super) revision: i64,
    pub(super) nonce: i64,
}

impl Cursor {
    /// Where a gateway starts: before every revision.
    pub const NOWHERE: Self = Self { revision: -1, nonce: 0 };
}

/// A transaction. Writers take turns, so what one reads stays true until it ends.
pub struct Write {
    db: Db,
    revision: i64,
    touched: BTreeSet<Touched>,
}

impl Store {
    pub async fn write(&self) -> Result<Write> {
        let mut db = self.writer().await?;
        let revision = |row: &Row| row.get("revision");
        let mut locked = if self.is_postgres() {
            // The timeout frees the lock from a writer that froze or lost its link midway.
            let begin = "BEGIN ISOLATION LEVEL READ COMMITTED;
                SET LOCAL idle_in_transaction_session_timeout = '5s';
                SELECT revision FROM tollgate_state FOR UPDATE SKIP LOCKED";
            // It waits for no lock, so a slow answer means a stalled link.
            let patience = std::mem::replace(&mut db.patience, Duration::from_secs(5));
            let locked = db.each(sql!(begin), revision).await?;
            db.patience = patience;
            locked
        } else {
            db.each(sql!("BEGIN IMMEDIATE; SELECT revision FROM tollgate_state"), revision).await?
        };
        db.in_transaction = true;
        if locked.is_empty() && self.is_postgres() {
            let wait = sql!("SELECT revision FROM tollgate_state FOR UPDATE");
            locked = db.each(wait, revision).await?;
        }
        let revision =
            locked.pop().ok_or(StoreError::Unreadable("tollgate_state is empty".into()))?;
        Ok(Write { db, revision, touched: BTreeSet::new() })
    }

    /// Calls `wake` at each NOTIFY, until the connection fails. It only makes a poll come sooner:
    /// nothing relies on it.
    pub async fn listen(&self, wake: impl Fn()) -> Result<()> {
        let Location::Postgres(url) = self.location() else { return Ok(()) };
        let pool = PgPoolOptions::new().max_connections(1).idle_timeout(None).max_lifetime(None);
        let pool = pool.acquire_timeout(Duration::from_secs(5));
        let mut listener =
            PgListener::connect_with(&pool.connect_lazy_with(postgres_options(url.expose())?))
                .await?;
        listener.eager_reconnect(false);
        listener.listen("tollgate").await?;
        loop {
            wake();
            if listener.try_recv().await?.is_none() {
                return Ok(());
            }
        }
    }
}

impl Write {
    pub fn touch(&mut self, record: Touched) {
        self.touched.insert(record);
    }

    /// For a write that outdates no cache unless it says so, such as minting.
    pub async fn commit(self) -> Result<()> {
        let settle = !self.touched.is_empty();
        self.finish(settle).await
    }

    /// Returns once no gateway admits a request on the old state. It waits even when nothing
    /// changed: an earlier call that made this change may have died before its own wait.
    pub async fn commit_everywhere(self) -> Result<()> {
        self.finish(true).await
    }

    async fn finish(self, settle: bool) -> Result<()> {
        let Self { mut db, mut revision, mut touched } = self;
        if db.store.rehearsing {
            return Ok(());
        }
        if touched.len() > MOST_TOUCHED {
            touched = [Touched::Everything].into();
        }
        let mut last = Sql::default();
        if !touched.is_empty() {
            revision += 1;
            let entry =
                "INSERT INTO tollgate_changes (revision, nonce, touched, at) VALUES (?, ?, ?, ?)";
            let nonce = rand::random_range(1..i64::MAX);
            db.run(sql!(entry, revision, nonce, json(&touched), Timestamp::now())).await?;
            // Postgres delivers it at the commit.
            let notify = if db.store.is_postgres() { "NOTIFY tollgate;" } else { "" };
            last = sql!("UPDATE tollgate_state SET revision = ?;", revision).then(notify);
        }
        db.commit_after(last).await?;
        let store = db.store.clone();
        drop(db);
        match settle {
            true => {
                store.settle(revision).await.map_err(|error| StoreError::Unconfirmed(error.into()))
            }
            false => Ok(()),
        }
    }
}

impl Deref for Write {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}

impl DerefMut for Write {
    fn deref_mut(&mut self) -> &mut Db {
        &mut self.db
    }
}

impl Db {
    /// The log's end, and what was touched since `cursor`. That is everything when the cursor is
    /// not in the log: it was pruned, or the store was restored or failed over.
    pub async fn changes_since(&mut self, cursor: Cursor) -> Result<(Cursor, Vec<Touched>)> {
        // The entry at the cursor comes first, and the log's last entry comes in any case.
        let entries = sql!(
            "SELECT revision, nonce, CASE WHEN revision > ? THEN touched END AS touched
             FROM tollgate_changes
             WHERE revision >= COALESCE(
                 (SELECT revision FROM tollgate_changes WHERE revision = ? AND nonce = ?),
                 (SELECT revision FROM tollgate_state))
             ORDER BY revision",
            cursor.revision,
            cursor.revision,
            cursor.nonce,
        );
        let entries = self.each(entries, |row| {
            let at = Cursor { revision: row.get("revision")?, nonce: row.get("nonce")? };
            // A newer release may name kinds of record that this one does not know.
            let touched = row
                .json::<Option<Vec<Touched>>>("touched")
                .unwrap_or(Some(vec![Touched::Everything]));
            Ok((at, touched.unwrap_or_default()))
        });
        let entries = entries.await?;
        match (entries.first(), entries.last()) {
            (Some((first, _)), Some(&(end, _))) if *first == cursor => {
                Ok((end, entries.into_iter().flat_map(|(_, touched)| touched).collect()))
            }
            (_, Some(&(end, _))) => Ok((end, vec![Touched::Everything])),
            _ => Err(StoreError::Unreadable("the change log has lost its last entry".into())),
        }
    }
}
