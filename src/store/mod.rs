//! All SQL. Postgres and SQLite behave the same, and each query is written once.

mod audit;
mod changes;
mod chosen_boards;
mod connection;
mod directory;
mod events;
mod fleet;
mod grants;
mod idle;
mod imported_keys;
mod leases;
mod location;
mod members;
mod migrate;
mod notices;
mod oauth_clients;
mod ownership;
mod page;
mod plans;
mod pool;
mod postgres;
mod postgres_url;
mod principals;
mod prune;
mod quota_counts;
mod serving_role;
mod sessions;
mod sql;
mod sync;
mod tickets;
mod tokens;
mod transaction;
mod url_file;
mod usage;
mod webhooks;

pub use audit::{Action, AnyEvent, AuditEvent, Granted};
pub use changes::{ChangedRecord, Cursor};

pub use events::{Event, EventAction, EventSource};
pub use fleet::LeaseHolder;
pub use leases::{GatewayRow, SQLITE_TRUST};
pub use location::Location;
pub use members::Membership;
pub use notices::{Notice, NoticeType};
pub use page::{Page, Paging};
pub use pool::{Db, Store};
pub use postgres_url::PostgresUrl;
pub use principals::Lookup;
pub use quota_counts::{Holder, QuotaCount, QuotaRound};
pub use sync::{Mark, Marked, StoredRecord, SyncState};
pub use tickets::Purpose;
pub use tokens::{TokenCollection, TokenFilter};
pub use transaction::Transaction;
pub use usage::{RequestCounts, Tally, USAGE_DAYS, UsageBatch, UsageHistory, UsageKey, UsedTable};
pub use webhooks::{Content, Queued};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store failed: {}", cause_of(.0))]
    Failed(#[from] sqlx::Error),
    #[error("cannot reach the store at {place}: {cause}")]
    Unreachable { place: String, cause: String },
    /// The store answered, and waiting will not change its answer.
    #[error("cannot open the store at {place}: {cause}")]
    Refused { place: String, cause: String },
    /// It will be usable once `migrate` has run.
    #[error(
        "the store is not ready for this database role: {0}. Run `tollgate migrate --grant ROLE` as a role that may create tables"
    )]
    NotPrepared(String),
    #[error(
        "this database role may only serve (STORE_READ_ONLY); make changes with the role that ran `tollgate migrate`"
    )]
    ReadOnly,
    #[error("{role:?} cannot be the serving role: {cause}")]
    UnfitRole { role: String, cause: String },
    #[error("the store did not answer in time")]
    Timeout,
    #[error("the store holds a value that this release cannot read: {0}")]
    Unreadable(String),
    #[error(
        "the store has format {found}, from a newer release; this one reads up to {known}. Upgrade Tollgate"
    )]
    Newer { found: i64, known: i64 },
    #[error(
        "the change is stored, but it is not confirmed on every gateway; repeat the call ({0})"
    )]
    Unconfirmed(Box<StoreError>),
}

pub type Result<T, E = StoreError> = std::result::Result<T, E>;

/// sqlx would add a line of Postgres's own source, which reads as one of the operator's files.
pub fn cause_of(error: &sqlx::Error) -> String {
    match error {
        sqlx::Error::Database(error) => error.message().into(),
        other => other.to_string(),
    }
}
