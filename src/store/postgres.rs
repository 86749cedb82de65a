//! Connecting to Postgres: each host in turn, and each TLS mode that the URL allows.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use sqlx::postgres::PgConnectOptions;
use sqlx::{Connection, PgConnection};

use super::postgres_url::{Host, PostgresUrl, options};
use crate::token::Secret;

#[derive(Default)]
pub(super) struct Connector {
    /// The host to try first. It moves on when that one fails, so a dead one costs one wait.
    first: AtomicUsize,
    last_working: Mutex<Option<Secret>>,
}

/// Passes over a host unless it is forgotten. So a host also counts as failed when the caller
/// gives up on it.
struct SkipHost<'a>(&'a Connector, usize);

impl Drop for SkipHost<'_> {
    fn drop(&mut self) {
        self.0.first.store(self.1 + 1, Relaxed);
    }
}

impl Connector {
    /// The hosts share `timeout`.
    pub async fn connect(
        &self,
        url: &PostgresUrl,
        timeout: Duration,
    ) -> sqlx::Result<PgConnection> {
        let (first, count) = (self.first.load(Relaxed), url.hosts.len());
        let share = timeout / count as u32;
        let share = url.connect_timeout.map_or(share, |asked| asked.min(share));
        let mut failure = None;
        for index in (first..first + count).map(|turn| turn % count) {
            let skip = SkipHost(self, index);
            let attempt = self.connect_to(&url.hosts[index], url.seeks_primary);
            match tokio::time::timeout(share, attempt).await {
                Ok(Ok(connection)) => {
                    std::mem::forget(skip);
                    return Ok(connection);
                }
                // While any host may yet come up, that is the failure to report.
                Ok(Err(error)) if is_final(&error) => drop(failure.get_or_insert(error)),
                Ok(Err(error)) => failure = Some(error),
                Err(_) => failure = Some(unusable("it did not answer in time")),
            }
        }
        Err(failure.unwrap_or_else(|| unusable("the url names no host")))
    }

    /// The options of the last connection that was made, for sqlx's listener.
    pub fn last_working(&self) -> sqlx::Result<PgConnectOptions> {
        options(self.last_working.lock().as_ref().ok_or_else(|| unusable("it is not connected"))?)
    }

    async fn connect_to(&self, host: &Host, seeks_primary: bool) -> sqlx::Result<PgConnection> {
        let mut first_failure = None;
        for url in &host.0 {
            match PgConnection::connect_with(&options(url)?).await {
                Ok(mut connection) => {
                    if seeks_primary {
                        require_primary(&mut connection).await?;
                    }
                    *self.last_working.lock() = Some(url.clone());
                    return Ok(connection);
                }
                Err(error) if depends_on_tls(&error) => drop(first_failure.get_or_insert(error)),
                Err(error) => return Err(error),
            }
        }
        Err(first_failure.unwrap_or_else(|| unusable("the url names no host")))
    }
}

/// A replica lags, so it would go on vouching for a revoked token.
async fn require_primary(connection: &mut PgConnection) -> sqlx::Result<()> {
    let writable = sqlx::raw_sql("SELECT 1 WHERE current_setting('transaction_read_only') = 'off'");
    match writable.fetch_all(connection).await?.is_empty() {
        true => Err(unusable("it is not the primary")),
        false => Ok(()),
    }
}

fn unusable(cause: &'static str) -> sqlx::Error {
    std::io::Error::other(cause).into()
}

/// A failed handshake, or a `pg_hba.conf` that may have a line for the other mode.
fn depends_on_tls(error: &sqlx::Error) -> bool {
    match error {
        sqlx::Error::Database(error) => error.code().is_some_and(|code| code == "28000"),
        sqlx::Error::Io(error) => error.kind() == std::io::ErrorKind::InvalidData,
        error => matches!(error, sqlx::Error::Tls(_)),
    }
}

/// Whether waiting cannot help, as with a wrong password or a certificate that is not trusted.
pub(super) fn is_final(error: &sqlx::Error) -> bool {
    match error {
        sqlx::Error::Database(error) => error.code().is_some_and(|code| code.starts_with("28")),
        error => depends_on_tls(error) || matches!(error, sqlx::Error::Configuration(_)),
    }
}
