//! A write: its transaction, its entry in the change log, and its wait for the gateways.
//!
//! Postgres has two locks, taken in this order. The directory's is for whoever may change users,
//! organizations, boards or members. The revision's is for everyone, and puts commits in order.
//! A large `apply` takes the second only at its end, so it holds up no revocation of a token.
//! SQLite has one lock for both.

use std::collections::BTreeSet;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use super::pool::{ANNOUNCE_AFTER, WRITE_TIMEOUT};
use super::sql::{Sql, json, sql};
use super::{ChangedRecord, Db, Result, Store, StoreError};
use crate::time::{Span, Timestamp};
use crate::token::Owner;

/// Past this many, naming each record costs more than reloading the ones in use.
const MAX_TOUCHED: usize = 10_000;

/// The key of the directory's advisory lock.
const DIRECTORY: i64 = 8_390_043_843_661_231_206;

/// A transaction. Writers take turns, so what one reads stays true until it ends.
pub struct Transaction {
    db: Db,
    /// Known once its lock is held.
    revision: Option<i64>,
    touched: BTreeSet<ChangedRecord>,
}

impl Store {
    /// For a write of any kind.
    pub async fn write(&self) -> Result<Transaction> {
        let both = "SELECT revision FROM tollgate_state WHERE pg_try_advisory_xact_lock(?)
            FOR UPDATE SKIP LOCKED";
        let mut transaction =
            Transaction::begin(self.writer().await?, sql!(both, DIRECTORY)).await?;
        if transaction.revision.is_none() {
            transaction.lock_directory().await?;
            transaction.lock_revision().await?;
        }
        Ok(transaction)
    }

    /// For a write that leaves the directory as it is.
    pub async fn write_credentials(&self) -> Result<Transaction> {
        let revision = sql!("SELECT revision FROM tollgate_state FOR UPDATE SKIP LOCKED");
        let mut transaction = Transaction::begin(self.credential_writer().await?, revision).await?;
        transaction.lock_revision().await?;
        Ok(transaction)
    }

    /// For a write that only adds what nothing is cached of. On Postgres it takes neither lock, so it
    /// waits for no other gateway. It must end with [`Transaction::commit_aside`], and
    /// call [`Transaction::hold_owner`] before it makes a credential.
    pub async fn write_aside(&self) -> Result<Transaction> {
        Transaction::begin(self.side_writer().await?, Sql::default()).await
    }

    /// As [`Self::write_aside`], for counts alone.
    pub(super) async fn write_counts(&self) -> Result<Transaction> {
        Transaction::begin(self.count_writer().await?, Sql::default()).await
    }

    /// For a long change to the directory. It must call [`Transaction::lock_revision`] before it
    /// changes a credential.
    pub async fn write_directory(&self) -> Result<Transaction> {
        let mut transaction = Transaction::begin(self.writer().await?, Sql::default()).await?;
        transaction.lock_directory().await?;
        Ok(transaction)
    }
}

impl Transaction {
    /// `try_lock` is for Postgres. It must not wait, and gives the revision if it got that lock.
    async fn begin(mut db: Db, try_lock: Sql) -> Result<Self> {
        let begin = if db.store.is_postgres() {
            // Nothing here waits for a lock, so a slow answer means a stalled link.
            db.timeout = Duration::from_secs(5);
            // The first timeout frees the locks from a writer that froze or lost its link midway.
            // The second is for the statements to come, and is a little under `WRITE_TIMEOUT`.
            let begin = "BEGIN ISOLATION LEVEL READ COMMITTED;
                SET LOCAL idle_in_transaction_session_timeout = '5s'; ";
            sql!(begin).join(try_lock).then("; SET LOCAL statement_timeout = '57s'")
        } else {
            sql!("BEGIN IMMEDIATE; SELECT revision FROM tollgate_state")
        };
        let store = db.store.clone();
        let locked = db.each(begin.idempotent(), |row| row.get("revision"));
        let revision = match store.is_postgres() {
            true => locked.await?.pop(),
            false => behind_another_write(&store, locked).await?.pop(),
        };
        (db.in_transaction, db.timeout) = (true, WRITE_TIMEOUT);
        Ok(Self { db, revision, touched: BTreeSet::new() })
    }

    async fn lock_directory(&mut self) -> Result<()> {
        let store = self.store.clone();
        if !store.is_postgres() {
            return Ok(());
        }
        let lock = self.db.run(sql!("SELECT pg_advisory_xact_lock(?)", DIRECTORY));
        behind_another_write(&store, lock).await
    }

    /// Shuts out every other writer until this one ends.
    pub async fn lock_revision(&mut self) -> Result<i64> {
        if self.revision.is_none() && self.store.is_postgres() {
            let (store, lock) =
                (self.store.clone(), "SELECT revision FROM tollgate_state FOR UPDATE");
            let locked = self.db.each(sql!(lock), |row| row.get("revision"));
            self.revision = behind_another_write(&store, locked).await?.pop();
        }
        self.revision.ok_or(StoreError::Unreadable("tollgate_state is empty".into()))
    }

    /// Whether the owner is in the directory. If so, no deletion of it can begin until this
    /// transaction ends, and so every deletion sees what this one makes. One under way is waited for.
    pub async fn hold_owner(&mut self, owner: &Owner) -> Result<bool> {
        let select = match owner {
            Owner::Board(id) => sql!("SELECT 1 FROM tollgate_boards WHERE id = ?", id),
            Owner::Organization { id, .. } => {
                sql!("SELECT 1 FROM tollgate_organizations WHERE id = ?", id)
            }
            Owner::User(id, _) => {
                sql!("SELECT 1 FROM tollgate_users WHERE id = ? AND deleted = 0", id)
            }
            Owner::Service { .. } => return Ok(true),
        };
        let lock = match (self.store.is_postgres(), owner) {
            (false, _) => "",
            // A user is deleted by an update.
            (true, Owner::User(..)) => " FOR SHARE",
            (true, _) => " FOR KEY SHARE",
        };
        if self.store.is_postgres() {
            // A row's shared locks go ahead of a waiting deletion, so ones that overlap would starve it.
            let one_at_a_time = "SELECT pg_advisory_xact_lock(hashtextextended(?, ?))";
            self.run(sql!(one_at_a_time, owner.id(), DIRECTORY)).await?;
        }
        Ok(!self.all(select.then(lock)).await?.is_empty())
    }

    pub fn touch(&mut self, record: ChangedRecord) {
        if self.touched.contains(&ChangedRecord::Everything) {
            return;
        }
        self.touched.insert(record);
        if self.touched.len() > MAX_TOUCHED {
            self.touched = [ChangedRecord::Everything].into();
        }
    }

    /// For a write that invalidates no cache unless it says so, such as minting.
    pub async fn commit(self) -> Result<()> {
        let settle = !self.touched.is_empty();
        self.finish(settle).await
    }

    pub async fn commit_aside(mut self) -> Result<()> {
        self.db.commit_after(Sql::default()).await
    }

    /// Returns once no gateway admits a request on the old state. It waits even when nothing
    /// changed: an earlier call that made this change may have died before its own wait.
    pub async fn commit_everywhere(self) -> Result<()> {
        self.finish(true).await
    }

    /// For a write that nobody waits for, so that a frozen gateway does not delay the next one.
    pub async fn commit_unconfirmed(self) -> Result<()> {
        self.finish(false).await
    }

    async fn finish(mut self, settle: bool) -> Result<()> {
        let mut revision = self.lock_revision().await?;
        let Self { mut db, touched, .. } = self;
        if db.store.is_dry_run {
            return Ok(());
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
        if !settle {
            return Ok(());
        }
        store.settle(revision).await.map_err(|error| StoreError::Unconfirmed(error.into()))
    }
}

async fn behind_another_write<T>(store: &Store, lock: impl Future<Output = T>) -> T {
    let mut lock = std::pin::pin!(lock);
    if let Ok(locked) = tokio::time::timeout(ANNOUNCE_AFTER, lock.as_mut()).await {
        return locked;
    }
    let longest = Span(WRITE_TIMEOUT);
    store.announce(&format!("waiting up to {longest} for another write, such as a large apply"));
    lock.await
}

impl Deref for Transaction {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}

impl DerefMut for Transaction {
    fn deref_mut(&mut self) -> &mut Db {
        &mut self.db
    }
}
