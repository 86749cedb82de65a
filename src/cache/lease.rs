//! How long the caches may be trusted: for one lease from the last time that this gateway
//! confirmed it had seen every change.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

use super::clock::BootTime;
use super::generations::{Expiry, Generations, Slot};
use crate::config::StoreSettings;
use crate::policy::Denial;
use crate::store::{ChangedRecord, Cursor, Db, SQLITE_TRUST, Store, StoreError};

/// A gateway trusts its cache a little less long than a writer waits: their clocks may run apart.
const CLOCK_MARGIN: f64 = 0.99;

pub struct Lease {
    pub(super) store: Store,
    pub(super) settings: StoreSettings,
    /// This gateway's row.
    pub id: i64,
    /// How long it asks writers to wait for it.
    pub(super) term: Duration,
    generations: Arc<Generations>,
    cursor: Mutex<Cursor>,
    expiry: parking_lot::Mutex<Expiry>,
    /// The [`BootTime`] of the last confirmation; 0 before the first.
    confirmed: AtomicU64,
    given_up: AtomicBool,
    pub(super) is_failing: AtomicBool,
    trust: Duration,
}

impl Lease {
    pub fn new(store: Store, settings: &StoreSettings, generations: Arc<Generations>) -> Self {
        // A twentieth of the lease is left for the write, so that the whole call fits into one.
        let term = settings.lease.mul_f64(0.95);
        let trust = if store.is_postgres() { term } else { SQLITE_TRUST }.mul_f64(CLOCK_MARGIN);
        Self {
            store,
            settings: settings.clone(),
            id: rand::random_range(1..i64::MAX),
            term,
            generations,
            cursor: Mutex::new(Cursor::NOWHERE),
            expiry: Expiry::new(settings.cache_max_age, BootTime::now()).into(),
            confirmed: AtomicU64::new(0),
            given_up: AtomicBool::new(false),
            is_failing: AtomicBool::new(false),
            trust,
        }
    }

    fn confirmed_at(&self) -> Option<BootTime> {
        let nanos = self.confirmed.load(SeqCst);
        (nanos > 0 && !self.given_up.load(SeqCst)).then_some(BootTime(nanos))
    }

    /// The time since the last confirmation. It is `None` before the first, or after giving up.
    pub fn age(&self) -> Option<Duration> {
        self.confirmed_at().map(|at| BootTime::now().since(at))
    }

    fn length(&self) -> Duration {
        self.term.mul_f64(CLOCK_MARGIN)
    }

    pub fn is_held(&self) -> bool {
        self.age().is_some_and(|age| age < self.length())
    }

    /// When requests under way must be judged again, unless the lease is renewed first.
    pub fn lapses_at(&self) -> Option<Instant> {
        let left = (self.length() + self.settings.serve_stale).saturating_sub(self.age()?);
        Some(Instant::now() + left)
    }

    /// Whether the caches reflect every change whose call has returned.
    pub fn is_confirmed(&self) -> bool {
        self.covers(BootTime::now(), Duration::ZERO)
    }

    /// Succeeds if the caches reflect every change whose call returned before this one began.
    pub async fn confirm(&self) -> Result<(), Denial> {
        let asked = BootTime::now();
        if self.covers(asked, Duration::ZERO) {
            return Ok(());
        }
        if !self.store.is_postgres() {
            let _ = Box::pin(tokio::time::timeout(Duration::from_secs(5), self.read_again(asked)))
                .await;
        }
        self.covers(asked, self.settings.serve_stale).then_some(()).ok_or(Denial::StoreUnavailable)
    }

    fn covers(&self, time: BootTime, grace: Duration) -> bool {
        self.confirmed_at().is_some_and(|at| time < at + self.trust + grace)
    }

    /// SQLite's way to renew. Requests that come meanwhile share the one read.
    pub(super) async fn read_again(&self, needed_by: BootTime) -> Result<(), StoreError> {
        let mut cursor = self.cursor.lock().await;
        if !self.covers(needed_by, Duration::ZERO) {
            let noted = BootTime::now();
            self.apply(&mut self.store.urgent(Duration::from_secs(5)), &mut cursor).await?;
            self.extend(noted);
        }
        Ok(())
    }

    /// Reads the log and invalidates what it names. Returns the place reached.
    pub(super) async fn catch_up(&self, db: &mut Db) -> Result<Cursor, StoreError> {
        let mut cursor = self.cursor.lock().await;
        self.apply(db, &mut cursor).await.map(|()| *cursor)
    }

    async fn apply(&self, db: &mut Db, cursor: &mut Cursor) -> Result<(), StoreError> {
        let (end, touched) = db.changes_since(*cursor).await?;
        if !touched.is_empty() {
            let has_board = touched.iter().any(|record| matches!(record, ChangedRecord::Board(_)));
            self.generations.invalidate(
                touched.iter().map(Slot::of).chain(has_board.then_some(Slot::ANY_BOARD)),
            );
        }
        *cursor = end;
        // Only while the store answers: in an outage the lease bounds a record's life.
        self.expiry.lock().advance(&self.generations, BootTime::now());
        Ok(())
    }

    /// `noted` is the time taken before the row was committed and the log was read.
    pub(super) fn extend(&self, noted: BootTime) {
        self.confirmed.fetch_max(noted.0, SeqCst);
    }

    /// For one question with nothing cached yet, which needs no row and no log.
    pub fn trust_empty_caches(&self) {
        self.extend(BootTime::now());
    }

    /// Timers stand still in a suspension, so after one nothing else would tell the requests under
    /// way that the lease is gone.
    pub(super) async fn announce_lapses(&self) -> std::convert::Infallible {
        let mut was_held = false;
        loop {
            tokio::time::sleep(Duration::from_millis(500)).await;
            if std::mem::replace(&mut was_held, self.is_held()) && !was_held {
                self.generations.invalidate([]);
            }
        }
    }

    /// Stops admitting, then removes the row so that no writer waits for it.
    pub async fn give_up(&self) {
        self.given_up.store(true, SeqCst);
        if self.store.is_postgres() {
            let _ = self.store.urgent(Duration::from_secs(2)).release_lease(self.id).await;
        }
    }
}
