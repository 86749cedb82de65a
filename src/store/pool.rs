//! The store, its idle connections, and the loan of one.
//!
//! sqlx's own pool pings a connection that is handed back, with no deadline, so a link that
//! stalls silently would keep its slot for as long as TCP takes to give up.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sqlx::postgres::PgConnectOptions;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout_at;

use super::connection::Connection;
use super::postgres::{Connector, is_final};
use super::sql::{BATCH, Row, Sql, Value};
use super::url_file::UrlFile;
use super::{Location, PostgresUrl, Result, StoreError, cause_of};
use crate::observe::METRICS;
use crate::room::LIMITS;

/// How long a request or a command waits for a turn, and then for an answer.
const TIMEOUT: Duration = Duration::from_secs(5);
/// A write that waits for this long says why.
pub(super) const ANNOUNCE_AFTER: Duration = Duration::from_secs(1);

/// How long a writer waits for another, such as a large `apply`.
pub(super) const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

const ROLLBACK: Duration = Duration::from_secs(5);

/// Makes this transaction's commit wait for the disk, also where Postgres is set not to. A
/// stricter setting stays. It gives no row.
pub(super) const DURABLY: &str = "SELECT WHERE CASE current_setting('synchronous_commit')
    WHEN 'off' THEN set_config('synchronous_commit', 'on', true) IS NULL END; ";

#[derive(Clone)]
pub struct Store {
    pool: Arc<Pool>,
    pub(super) is_dry_run: bool,
    announce: fn(&str),
}

struct Pool {
    location: Location,
    url_file: Option<UrlFile>,
    is_read_only: AtomicBool,
    turns: Arc<Semaphore>,
    /// Writers queue here and not on the store's lock, where each would hold a connection.
    writers: Arc<Semaphore>,
    /// A queue of their own, so that a revocation does not stand behind a write that waits.
    credential_writers: Arc<Semaphore>,
    /// For writes that take none of the store's locks, and that strangers may cause.
    side_writers: Arc<Semaphore>,
    /// When a reader last had an answer.
    read_at: Mutex<Option<Instant>>,
    connector: Connector,
    idle: Mutex<Vec<(Instant, Connection)>>,
}

impl Store {
    /// Connects only when first asked something. `url_file` is where `location` was read from.
    pub fn new(location: Location, url_file: Option<PathBuf>, max_connections: usize) -> Self {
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
            side_writers: Semaphore::new(if matches!(location, Location::Sqlite(_)) {
                1
            } else {
                4
            })
            .into(),
            writers,
            turns: Semaphore::new(max_connections).into(),
            location,
            read_at: Mutex::default(),
            url_file: url_file.map(UrlFile::new),
            is_read_only: AtomicBool::new(false),
            connector: Connector::default(),
            idle: Mutex::default(),
        };
        Self { pool: pool.into(), is_dry_run: false, announce: |wait| tracing::warn!("{wait}") }
    }

    /// The same store, but it tells of long waits by `announce` and not in the log.
    pub fn announcing(self, announce: fn(&str)) -> Self {
        Self { announce, ..self }
    }

    pub(super) fn announce(&self, wait: &str) {
        (self.announce)(wait);
    }

    /// The same store, but each write is rolled back in place of its commit.
    pub fn dry_run(&self) -> Self {
        Self { is_dry_run: true, ..self.clone() }
    }

    pub fn location(&self) -> &Location {
        &self.pool.location
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self.pool.location, Location::Postgres(_))
    }

    /// Whether this process has the serving role. It is known once the store has been prepared.
    pub fn is_read_only(&self) -> bool {
        self.pool.is_read_only.load(Relaxed)
    }

    pub(super) fn set_read_only(&self, is_read_only: bool) {
        self.pool.is_read_only.store(is_read_only, Relaxed);
    }

    /// Postgres would refuse the write too. This says why, and before any lock is waited for.
    pub fn check_writable(&self) -> Result<()> {
        if self.is_read_only() { Err(StoreError::ReadOnly) } else { Ok(()) }
    }

    /// A reader keeps its place in a long queue for as long as those before it get answers.
    pub async fn read(&self) -> Result<Db> {
        let (mut turn, asked) =
            (std::pin::pin!(Arc::clone(&self.pool.turns).acquire_owned()), Instant::now());
        let mut deadline = asked + TIMEOUT;
        while Instant::now() < deadline {
            if let Ok(Ok(turn)) = timeout_at(deadline.into(), &mut turn).await {
                let mut db = Db::new(self.clone(), TIMEOUT, Some(turn));
                db.is_reader = true;
                return Ok(db);
            }
            deadline = self
                .pool
                .read_at
                .lock()
                .map_or(deadline, |at| at + TIMEOUT)
                .min(asked + WRITE_TIMEOUT);
        }
        METRICS.store_errors.inc();
        Err(StoreError::Timeout)
    }

    pub(super) async fn writer(&self) -> Result<Db> {
        self.check_writable()?;
        self.turn(&self.pool.writers, WRITE_TIMEOUT).await
    }

    pub(super) async fn credential_writer(&self) -> Result<Db> {
        self.check_writable()?;
        self.turn(&self.pool.credential_writers, WRITE_TIMEOUT).await
    }

    /// SQLite has one writer, so there a side write also takes its turn among the others. It has a
    /// queue of its own before that, so that a revocation stands behind one of them at most.
    pub async fn side_writer(&self) -> Result<Db> {
        self.check_writable()?;
        self.count_writer().await
    }

    /// A side writer for counts and notices, which the serving role may write too.
    pub async fn count_writer(&self) -> Result<Db> {
        if self.is_postgres() {
            return self.turn(&self.pool.side_writers, TIMEOUT).await;
        }
        let mut db = self.turn(&self.pool.side_writers, WRITE_TIMEOUT).await?;
        db._turns[1] = self.writer().await?._turns[0].take();
        Ok(db)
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
                Location::Postgres(url) => self.log_in(url).await.map(Connection::Postgres),
            }
        };
        match tokio::time::timeout(TIMEOUT, open).await {
            Ok(Ok(connection)) => Ok(connection),
            Ok(Err(error)) if is_final(&error) || !self.is_postgres() => {
                Err(StoreError::Refused { place: place(), cause: cause_of(&error) })
            }
            Ok(Err(error)) => Err(unreachable(cause_of(&error))),
            Err(_) => Err(unreachable("it did not answer in time".into())),
        }
    }

    /// Any refusal may be of the password: Postgres and its poolers have several codes for that.
    async fn log_in(&self, first: &PostgresUrl) -> sqlx::Result<sqlx::PgConnection> {
        let Pool { connector, url_file, .. } = &*self.pool;
        let Some(file) = url_file else { return connector.connect(first, TIMEOUT).await };
        let url = file.latest().unwrap_or_else(|| first.clone());
        match connector.connect(&url, TIMEOUT).await {
            Err(error) => connector.connect(&file.instead_of(&url).ok_or(error)?, TIMEOUT).await,
            connected => connected,
        }
    }

    pub(super) fn give_back(&self, connection: Connection) {
        self.pool.idle.lock().push((Instant::now(), connection));
    }

    pub(super) fn postgres_options(&self) -> Result<PgConnectOptions> {
        Ok(self.pool.connector.last_working()?)
    }
}

/// Whether the connection failed, and not the statement.
fn is_disconnection(error: &sqlx::Error) -> bool {
    let sqlx::Error::Database(error) = error else { return true };
    // Postgres's classes for a broken connection, and for a server that shuts down.
    error.code().is_some_and(|code| code.starts_with("08") || code.starts_with("57P"))
}

/// A connection on loan from the store. The queries are its methods, a module for each subject.
pub struct Db {
    pub(super) store: Store,
    /// Taken out while a statement runs, so one that fails or is cancelled closes the connection.
    connection: Option<Connection>,
    pub(super) in_transaction: bool,
    pub(super) timeout: Duration,
    is_reader: bool,
    _turns: [Option<OwnedSemaphorePermit>; 2],
}

impl Db {
    pub(super) fn new(store: Store, timeout: Duration, turn: Option<OwnedSemaphorePermit>) -> Self {
        Self {
            store,
            connection: None,
            in_transaction: false,
            timeout,
            is_reader: false,
            _turns: [turn, None],
        }
    }

    pub(super) async fn all(&mut self, sql: Sql) -> Result<Vec<Row>> {
        METRICS.store_queries.inc();
        let deadline = Instant::now() + self.timeout;
        let rows = timeout_at(deadline.into(), Box::pin(self.attempt(&sql, deadline))).await;
        if self.is_reader && matches!(rows, Ok(Ok(_))) {
            *self.store.pool.read_at.lock() = Some(Instant::now());
        }
        rows.unwrap_or(Err(StoreError::Timeout)).inspect_err(|_| {
            METRICS.store_errors.inc();
            // Whatever broke or stalled this connection has probably done so to the idle ones.
            self.store.pool.idle.lock().clear();
        })
    }

    pub(super) async fn run(&mut self, sql: Sql) -> Result<()> {
        self.all(sql).await.map(drop)
    }

    pub(super) async fn each<T>(
        &mut self,
        sql: Sql,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.all(sql).await?.iter().map(read).collect()
    }

    /// Runs `start (?, ?, …) end` for each batch of `ids`, and reads the rows of them all.
    pub(super) async fn each_in<T>(
        &mut self,
        start: Sql,
        ids: &[impl Display],
        end: &'static str,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        for batch in ids.chunks(LIMITS.rows_at_once(BATCH)) {
            found.extend(self.each(start.clone().list(batch).then(end), &read).await?);
        }
        Ok(found)
    }

    /// Runs `start (?, ?, …)` for each batch of `ids`.
    pub(super) async fn run_in(&mut self, start: Sql, ids: &[impl Display]) -> Result<()> {
        self.each_in(start, ids, "", |_| Ok(())).await.map(drop)
    }

    /// Runs `start (?, ?), (?, ?), … end` for each batch of `rows`.
    pub(super) async fn run_rows<const N: usize>(
        &mut self,
        start: &'static str,
        rows: Vec<[Value; N]>,
        end: &'static str,
    ) -> Result<()> {
        let mut rows = rows.into_iter().peekable();
        while rows.peek().is_some() {
            let batch = rows.by_ref().take(LIMITS.rows_at_once(BATCH));
            self.run(Sql::default().then(start).rows(batch).then(end)).await?;
        }
        Ok(())
    }

    /// Sends `last`, which may be empty and holds no text value, with the commit.
    pub(super) async fn commit_after(&mut self, last: Sql) -> Result<()> {
        let durably = if self.store.is_postgres() { DURABLY } else { "" };
        self.run(last.then(durably).then("COMMIT")).await?;
        self.in_transaction = false;
        Ok(())
    }

    async fn attempt(&mut self, sql: &Sql, deadline: Instant) -> Result<Vec<Row>> {
        if self.connection.is_none() && self.in_transaction {
            return Err(sqlx::Error::BeginFailed.into());
        }
        let idle = || self.store.pool.idle.lock().pop().map(|(_, connection)| connection);
        if let Some(mut connection) = self.connection.take().or_else(idle) {
            let rows = connection.run(sql, self.in_transaction, deadline).await;
            // An idle connection may have died in a restart. But the server may also have got the
            // statement, and may run it at any later time.
            let repeat = !self.in_transaction && sql.can_be_repeated();
            if !(repeat && rows.as_ref().is_err_and(is_disconnection)) {
                return rows.inspect(|_| self.connection = Some(connection)).map_err(Into::into);
            }
            self.store.pool.idle.lock().clear();
        }
        let mut connection = self.store.connect().await?;
        let rows = connection.run(sql, false, deadline).await?;
        self.connection = Some(connection);
        Ok(rows)
    }
}

impl Drop for Db {
    /// Rolls back what was not committed. If that fails, closing the connection does it.
    fn drop(&mut self) {
        let Some(mut connection) = self.connection.take() else { return };
        let store = self.store.clone();
        if !self.in_transaction {
            return store.give_back(connection);
        }
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        runtime.spawn(async move {
            let rollback = Sql::default().then("ROLLBACK");
            let undone = connection.run(&rollback, true, Instant::now() + ROLLBACK);
            if let Ok(Ok(_)) = tokio::time::timeout(ROLLBACK, undone).await {
                store.give_back(connection);
            }
        });
    }
}

async fn close(connection: Connection) {
    use futures_util::future::Either;
    use sqlx::Connection as _;
    let goodbye = match connection {
        Connection::Postgres(connection) => Either::Left(connection.close()),
        Connection::Sqlite(connection, _) => Either::Right(connection.close()),
    };
    let _ = tokio::time::timeout(Duration::from_secs(1), goodbye).await;
}
