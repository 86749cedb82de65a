//! A write: its transaction, its entry in the change log, and its wait for the gateways.

use std::collections::BTreeSet;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use super::sql::{Row, Sql, json, sql};
use super::{Db, Result, Store, StoreError, Touched};
use crate::time::Timestamp;

/// Past this many, naming each record costs more than reloading the ones in use.
const MOST_TOUCHED: usize = 10_000;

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
