//! How long the caches may be trusted: for one lease from the last time that this gateway
//! confirmed it had seen every change.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

use super::stamps::{Slot, Stamps};
use crate::access::Denial;
use crate::config::StoreSettings;
use crate::store::{Cursor, Db, SQLITE_TRUST, Store, StoreError};

/// A gateway trusts its cache a little less long than a writer waits: their clocks may run apart.
const CLOCK_MARGIN: f64 = 0.99;

pub struct Lease {
    pub(super) store: Store,
    pub(super) settings: StoreSettings,
    /// This gateway's row.
    pub(super) id: i64,
    /// How long it asks writers to wait for it.
    pub(super) term: Duration,
    stamps: Arc<Stamps>,
    cursor: Mutex<Cursor>,
    epoch: Instant,
    /// Nanoseconds from `epoch` to the last confirmation; 0 before the first.
    confirmed: AtomicU64,
    given_up: AtomicBool,
    trust: Duration,
}

impl Lease {
    pub(super) fn new(store: Store, settings: &StoreSettings, stamps: Arc<Stamps>) -> Self {
        // A twentieth of the lease is left for the write, so that the whole call fits into one.
        let term = settings.lease.mul_f64(0.95);
        let trust = if store.is_postgres() { term } else { SQLITE_TRUST }.mul_f64(CLOCK_MARGIN);
        Self {
            store,
            settings: settings.clone(),
            id: rand::random_range(1..i64::MAX),
            term,
            stamps,
            cursor: Mutex::new(Cursor::NOWHERE),
            epoch: Instant::now(),
            confirmed: AtomicU64::new(0),
            given_up: AtomicBool::new(false),
            trust,
        }
    }

    pub fn confirmed_at(&self) -> Option<Instant> {
        let nanos = self.confirmed.load(SeqCst);
        (nanos > 0 && !self.given_up.load(SeqCst)).then(|| self.epoch + Duration::from_nanos(nanos))
    }

    pub fn is_held(&self) -> bool {
        self.confirmed_at().is_some_and(|at| at.elapsed() < self.term.mul_f64(CLOCK_MARGIN))
    }

    /// When requests under way must be judged again, unless the lease is renewed first.
    pub fn lapses_at(&self) -> Option<Instant> {
        Some(self.confirmed_at()? + self.term.mul_f64(CLOCK_MARGIN) + self.settings.serve_stale)
    }

    /// Succeeds if the caches reflect every change whose call returned before `arrived`.
    pub(super) async fn confirm(&self, arrived: Instant) -> Result<(), Denial> {
        if self.covers(arrived, Duration::ZERO) {
            return Ok(());
        }
        if !self.store.is_postgres() {
            let _ =
                Box::pin(tokio::time::timeout(Duration::from_secs(5), self.read_again(arrived)))
                    .await;
        }
        if self.covers(arrived, self.settings.serve_stale) {
            Ok(())
        } else {
            Err(Denial::StoreUnavailable)
        }
    }

    fn covers(&self, arrived: Instant, grace: Duration) -> bool {
        self.confirmed_at().is_some_and(|at| arrived < at + self.trust + grace)
    }

    /// SQLite's way to renew. Requests that come meanwhile share the one read.
    pub(super) async fn read_again(&self, needed_by: Instant) -> Result<(), StoreError> {
        let mut cursor = self.cursor.lock().await;
        if !self.covers(needed_by, Duration::ZERO) {
            let noted = Instant::now();
            self.apply(&mut self.store.urgent(Duration::from_secs(5)), &mut cursor).await?;
            self.extend(noted);
        }
        Ok(())
    }

    /// Reads the log and outdates what it names. Gives the place reached.
    pub(super) async fn catch_up(&self, db: &mut Db) -> Result<Cursor, StoreError> {
        let mut cursor = self.cursor.lock().await;
        self.apply(db, &mut cursor).await.map(|()| *cursor)
    }

    async fn apply(&self, db: &mut Db, cursor: &mut Cursor) -> Result<(), StoreError> {
        let (end, touched) = db.changes_since(*cursor).await?;
        if !touched.is_empty() {
            self.stamps.outdate(touched.iter().map(Slot::of));
        }
        *cursor = end;
        Ok(())
    }

    /// `noted` is the time taken before the row was committed and the log was read.
    pub(super) fn extend(&self, noted: Instant) {
        self.confirmed
            .fetch_max((noted.duration_since(self.epoch).as_nanos() as u64).max(1), SeqCst);
    }

    /// For one question with nothing cached yet, which needs no row and no log.
    pub fn trust_empty_caches(&self) {
        self.extend(Instant::now());
    }

    /// Stops admitting, then removes the row so that no writer waits for it.
    pub async fn give_up(&self) {
        self.given_up.store(true, SeqCst);
        if self.store.is_postgres() {
            let _ = self.store.urgent(Duration::from_secs(2)).resign(self.id).await;
        }
    }
}
