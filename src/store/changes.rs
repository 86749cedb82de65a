//! The change log, from which gateways learn what to forget.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::postgres::{PgListener, PgPoolOptions};

use super::sql::sql;
use super::{Db, Result, Store, StoreError};
use crate::directory::{BoardId, RecordId, RecordKind, UserId};

/// A record that a cache may hold an stale copy of.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ChangedRecord {
    /// Their record or any of their memberships.
    User(UserId),
    Board(BoardId),
    /// A token, an embed session or a sign-in.
    Credential(RecordId),
    /// An owner's rate limit.
    Plan(RecordKind, String),
    /// The set of them has grown.
    ImportedKeys,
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

impl Store {
    /// Calls `wake` at each NOTIFY, until the connection fails. It only makes a poll come sooner:
    /// nothing relies on it.
    pub async fn listen(&self, wake: impl Fn()) -> Result<()> {
        let pool = PgPoolOptions::new().max_connections(1).idle_timeout(None).max_lifetime(None);
        let pool = pool.acquire_timeout(Duration::from_secs(5));
        let listener =
            PgListener::connect_with(&pool.connect_lazy_with(self.postgres_options()?)).await;
        if matches!(listener, Err(sqlx::Error::Database(_))) {
            // The other connections outlive a change of password. A new one finds the next try's.
            self.give_back(self.connect().await?);
        }
        let mut listener = listener?;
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

impl Db {
    /// The log's end, and what was touched since `cursor`. That is everything when the cursor or
    /// any later entry is not in the log: it was pruned, or the store was restored or failed over.
    pub async fn changes_since(&mut self, cursor: Cursor) -> Result<(Cursor, Vec<ChangedRecord>)> {
        // The entry at the cursor comes first, and the log's last entry comes in any case.
        let select = "SELECT revision, nonce, CASE WHEN revision > ? THEN touched END AS touched
             FROM tollgate_changes
             WHERE revision >= COALESCE(
                 (SELECT revision FROM tollgate_changes WHERE revision = ? AND nonce = ?),
                 (SELECT revision FROM tollgate_state))
             ORDER BY revision";
        let select = sql!(select, cursor.revision, cursor.revision, cursor.nonce);
        let entries = self.each(select, |row| {
            let at = Cursor { revision: row.get("revision")?, nonce: row.get("nonce")? };
            // A newer release may name kinds of record that this one does not know.
            let touched = row
                .json::<Option<Vec<ChangedRecord>>>("touched")
                .unwrap_or(Some(vec![ChangedRecord::Everything]));
            Ok((at, touched.unwrap_or_default()))
        });
        let entries = entries.await?;
        let has_no_gap =
            entries.windows(2).all(|pair| pair[1].0.revision == pair[0].0.revision + 1);
        match (entries.first(), entries.last()) {
            (Some((first, _)), Some(&(end, _))) if *first == cursor && has_no_gap => {
                Ok((end, entries.into_iter().flat_map(|(_, touched)| touched).collect()))
            }
            (_, Some(&(end, _))) => Ok((end, vec![ChangedRecord::Everything])),
            _ => Err(StoreError::Unreadable("the change log has lost its last entry".into())),
        }
    }
}
