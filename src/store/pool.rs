//! The store and its idle connections.
//!
//! sqlx's own pool pings a connection that is handed back, with no deadline, so a link that
//! stalls silently would keep its slot for as long as TCP takes to give up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::link::Link;
use super::{Db, Location, Result, StoreError};
use crate::observe::METRICS;

/// How long a request or a command waits for a turn, and then for an answer.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Store {
    pool: Arc<Pool>,
    pub(super) rehearsing: bool,
}

struct Pool {
    location: Location,
    turns: Arc<Semaphore>,
    /// Writers queue here and not on the store's lock, where each would hold a connection.
    writers: Arc<Semaphore>,
    idle: Mutex<Vec<(Instant, Link)>>,
}

impl Store {
    /// Connects only when first asked something.
    pub fn new(location: Location, max_connections: usize) -> Self {
        // Each SQLite connection is a thread, and a few keep up with any load.
        let max_connections = match location {
            Location::Sqlite(_) => max_connections.min(2),
            Location::Postgres(_) => max_connections,
        };
        let (turns, writers) = (Semaphore::new(max_connections).into(), Semaphore::new(1).into());
        let pool = Pool { location, turns, writers, idle: Mutex::default() }.into();
        Self { pool, rehearsing: false }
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
        self.turn(&self.pool.turns, PATIENCE).await
    }

    pub(super) async fn writer(&self) -> Result<Db> {
        self.turn(&self.pool.writers, super::link::WRITE_PATIENCE).await
    }

    /// Skips the queue, so that a busy gateway still renews its lease.
    pub fn urgent(&self, patience: Duration) -> Db {
        Db::new(self.clone(), patience, None)
    }

    /// Closes the connections that a burst left behind, all but one.
    pub fn trim(&self) {
        let mut idle = self.pool.idle.lock();
        let unused =
            idle.iter().take_while(|(since, _)| since.elapsed() > Duration::from_secs(1)).count();
        let spare = unused.min(idle.len().saturating_sub(1));
        idle.drain(..spare).for_each(|(_, link)| drop(tokio::spawn(close(link))));
    }

    /// Says goodbye, which spares Postgres's log and lets SQLite fold its WAL into the file.
    pub async fn close(&self) {
        let idle = std::mem::take(&mut *self.pool.idle.lock());
        for (_, link) in idle {
            close(link).await;
        }
    }

    async fn turn(&self, queue: &Arc<Semaphore>, patience: Duration) -> Result<Db> {
        match tokio::time::timeout(patience, Arc::clone(queue).acquire_owned()).await {
            Ok(Ok(turn)) => Ok(Db::new(self.clone(), patience, Some(turn))),
            _ => {
                METRICS.store_errors.inc();
                Err(StoreError::Timeout)
            }
        }
    }

    pub(super) async fn connect(&self) -> Result<Link> {
        let place = || self.pool.location.to_string();
        let unreachable = |cause: String| StoreError::Unreachable { place: place(), cause };
        match tokio::time::timeout(PATIENCE, Link::open(&self.pool.location)).await {
            Ok(Ok(link)) => Ok(link),
            Ok(Err(error)) if is_final(&error) || !self.is_postgres() => {
                Err(StoreError::Refused { place: place(), cause: error.to_string() })
            }
            Ok(Err(error)) => Err(unreachable(error.to_string())),
            Err(_) => Err(unreachable("it did not answer in time".into())),
        }
    }

    pub(super) fn take_idle(&self) -> Option<Link> {
        self.pool.idle.lock().pop().map(|(_, link)| link)
    }

    pub(super) fn give_back(&self, link: Link) {
        self.pool.idle.lock().push((Instant::now(), link));
    }

    pub(super) fn close_idle(&self) {
        self.pool.idle.lock().clear();
    }
}

async fn close(link: Link) {
    use sqlx::Connection;
    let goodbye = match link {
        Link::Postgres(link) => futures_util::future::Either::Left(link.close()),
        Link::Sqlite(link) => futures_util::future::Either::Right(link.close()),
    };
    let _ = tokio::time::timeout(Duration::from_secs(1), goodbye).await;
}

/// A wrong password, or a certificate that is not trusted.
fn is_final(error: &sqlx::Error) -> bool {
    match error {
        sqlx::Error::Database(error) => error.code().is_some_and(|code| code.starts_with("28")),
        sqlx::Error::Io(error) => error.kind() == std::io::ErrorKind::InvalidData,
        error => matches!(error, sqlx::Error::Tls(_) | sqlx::Error::Configuration(_)),
    }
}
