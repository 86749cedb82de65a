//! What sync keeps in the store.

mod marks;
mod turns;

use std::time::Duration;

pub use marks::{Mark, Marked, StoredRecord};
use sqlx::PgConnection;
pub use turns::SyncState;

use super::PostgresUrl;
use super::postgres::Connector;

impl PostgresUrl {
    /// A connection outside the pool, for the app's own database.
    pub async fn connect(&self, timeout: Duration) -> sqlx::Result<PgConnection> {
        Connector::default().connect(self, timeout).await
    }
}
