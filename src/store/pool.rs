//! The store and its idle connections.
//!
//! sqlx's own pool pings a connection that is handed back, with no deadline, so a link that
//! stalls silently would keep its slot for as long as TCP takes to give up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sqlx::postgres::PgConnectOptions;
use tokio::sync::Semaphore;

use super::connection::Connection;
use super::postgres::{Connector, is_final};
use super::{Db, Location, Result, StoreError};
use crate::observe::METRICS;

/// How long a request or a command waits for a turn, and then for an answer.
const TIMEOUT: Duration = Duration::from_secs(5);
/// A write that waits for this long says why.
pub(super) const ANNOUNCE_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Store {
    pool: Arc<Pool>,
    pub(super) rehearsing: bool,
    announce: fn(&str),
}

struct Pool {
    location: Location,
    turns: Arc<Semaphore>,
    /// Writers queue here and not on the store's lock, where each would hold a connection.
    writers: Arc<Semaphore>,
    /// A queue of their own, so that a revocation does not stand behind a write that waits.
    credential_writers: Arc<Semaphore>,
    connector: Connector,
    idle: Mutex<Vec<(Instant, Connection)>>,
}

impl Store {
    /// Connects only when first asked something.
    pub fn new(location: Location, max_connections: usize) -> Self {
        // Each SQLite connection is a thread, and a few keep up with any load.
        let max_connections = match location {
            Location::Sqlite(_) => max_connections.min(2),
            Location::Postgres(_) => max_connections,
        };
        let writers = Arc::new(Semaphore::new(1));
        let pool = Pool {
            credential_writers: match location {
                Location::Sqlite(_) => Arc::clone(&writers),
                Location::Postgres(_) => Semaphore::new(1).into(),
            },
            writers,
            turns: Semaphore::new(max_connections).into(),
            location,
            connector: Connector::default(),
            idle: Mutex::default(),
        };
        Self { pool: pool.into(), rehearsing: false, announce: |wait| tracing::warn!("{wait}") }
    }

    /// The same store, but it tells of long waits by `announce` and not in the log.
    pub fn announcing(self, announce: fn(&str)) -> Self {
        Self { announce, ..self }
    }

    pub(super) fn announce(&self, wait: &str) {
        (self.announce)(wait);
    }

    /// The same store, but each write is rolled back in place of its commit.
    pub fn rehearsal(&self) -> Self {
        Self { rehearsing: true, ..self.clone() }
    }

    pub fn location(&self) -> &Location {
        &self.pool.location
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self.pool.location, Location::Postgres(_))
    }

    pub async fn read(&self) -> Result<Db> {
        self.turn(&self.pool.turns, TIMEOUT).await
    }

    pub(super) async fn writer(&self) -> Result<Db> {
        self.turn(&self.pool.writers, super::connection::WRITE_TIMEOUT).await
    }

    pub(super) async fn credential_writer(&self) -> Result<Db> {
        self.turn(&self.pool.credential_writers, super::connection::WRITE_TIMEOUT).await
    }

    /// Skips the queue, so that a busy gateway still renews its lease.
    pub fn urgent(&self, timeout: Duration) -> Db {
        Db::new(self.clone(), timeout, None)
    }

    /// Closes the connections that a burst left behind, all but one.
    pub fn trim(&self) {
        let mut idle = self.pool.idle.lock();
        let unused =
            idle.iter().take_while(|(since, _)| since.elapsed() > Duration::from_secs(1)).count();
        let spare = unused.min(idle.len().saturating_sub(1));
        idle.drain(..spare).for_each(|(_, connection)| drop(tokio::spawn(close(connection))));
    }

    /// Says goodbye, which spares Postgres's log and lets SQLite fold its WAL into the file.
    pub async fn close(&self) {
        let idle = std::mem::take(&mut *self.pool.idle.lock());
        for (_, connection) in idle {
            close(connection).await;
        }
    }

    async fn turn(&self, queue: &Arc<Semaphore>, timeout: Duration) -> Result<Db> {
        match tokio::time::timeout(timeout, Arc::clone(queue).acquire_owned()).await {
            Ok(Ok(turn)) => Ok(Db::new(self.clone(), timeout, Some(turn))),
            _ => {
                METRICS.store_errors.inc();
                Err(StoreError::Timeout)
            }
        }
    }

    pub(super) async fn connect(&self) -> Result<Connection> {
        let place = || self.pool.location.to_string();
        let unreachable = |cause: String| StoreError::Unreachable { place: place(), cause };
        let open = async {
            match &self.pool.location {
                Location::Sqlite(path) => Connection::open_file(path).await,
                Location::Postgres(url) => {
                    self.pool.connector.connect(url, TIMEOUT).await.map(Connection::Postgres)
                }
            }
        };
        match tokio::time::timeout(TIMEOUT, open).await {
            Ok(Ok(connection)) => Ok(connection),
            Ok(Err(error)) if is_final(&error) || !self.is_postgres() => {
                Err(StoreError::Refused { place: place(), cause: error.to_string() })
            }
            Ok(Err(error)) => Err(unreachable(error.to_string())),
            Err(_) => Err(unreachable("it did not answer in time".into())),
        }
    }

    pub(super) fn postgres_options(&self) -> Result<PgConnectOptions> {
        Ok(self.pool.connector.last_working()?)
    }

    pub(super) fn take_idle(&self) -> Option<Connection> {
        self.pool.idle.lock().pop().map(|(_, connection)| connection)
    }

    pub(super) fn give_back(&self, connection: Connection) {
        self.pool.idle.lock().push((Instant::now(), connection));
    }

    pub(super) fn close_idle(&self) {
        self.pool.idle.lock().clear();
    }
}

async fn close(connection: Connection) {
    use sqlx::Connection as _;
    let goodbye = match connection {
        Connection::Postgres(connection) => futures_util::future::Either::Left(connection.close()),
        Connection::Sqlite(connection, _) => {
            futures_util::future::Either::Right(connection.close())
        }
    };
    let _ = tokio::time::timeout(Duration::from_secs(1), goodbye).await;
}
