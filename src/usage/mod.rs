//! `lastUsedAt`, written in batches: a request only notes the time.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::directory::RecordId;
use crate::store::{Store, StoreError};
use crate::time::Timestamp;

/// Each cached token has one.
pub struct LastUse {
    token: RecordId,
    /// The time of its last use since the last flush, or 0.
    at: AtomicI64,
}

impl LastUse {
    pub fn new(token: RecordId) -> Self {
        Self { token, at: AtomicI64::new(0) }
    }
}

pub struct Usage {
    store: Store,
    /// A token joins once between flushes, so a busy one does not take this lock.
    used: Mutex<Vec<Arc<LastUse>>>,
    unwritten: tokio::sync::Mutex<Vec<(RecordId, Timestamp)>>,
}

pub enum Flushed {
    All,
    /// Another process held some of the rows. They are kept for the next flush.
    Some,
}

impl Usage {
    pub fn new(store: Store) -> Self {
        Self { store, used: Mutex::default(), unwritten: Default::default() }
    }

    /// Only tokens have a last use.
    pub fn record(&self, last_use: Option<&Arc<LastUse>>, now: Timestamp) {
        if let Some(last) = last_use
            && last.at.load(Relaxed) != now.millis()
            && last.at.swap(now.millis(), Relaxed) == 0
        {
            self.used.lock().push(Arc::clone(last));
        }
    }

    /// What could not be written is kept for the next time, also after an error.
    pub async fn flush(&self) -> Result<Flushed, StoreError> {
        let mut unwritten = self.unwritten.lock().await;
        for last in std::mem::take(&mut *self.used.lock()) {
            unwritten.push((last.token.clone(), Timestamp::from_millis(last.at.swap(0, Relaxed))));
        }
        if unwritten.is_empty() {
            return Ok(Flushed::All);
        }
        // Sorted by id, since neighbouring rows share pages. Of one token's uses, the latest stays.
        unwritten.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(b.1.cmp(&a.1)));
        unwritten.dedup_by(|later, kept| later.0 == kept.0);
        let busy: HashSet<RecordId> =
            self.store.read().await?.record_uses(&unwritten).await?.into_iter().collect();
        *unwritten = unwritten.drain(..).filter(|(id, _)| busy.contains(id)).collect();
        Ok(if unwritten.is_empty() { Flushed::All } else { Flushed::Some })
    }
}
