//! `lastUsedAt`, written in batches: a request only notes the time.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::{Cached, Caller};
use crate::directory::RecordId;
use crate::store::{Store, StoreError};
use crate::time::Timestamp;

/// The time of a caller's last use since the last flush, or 0.
#[derive(Default)]
pub(super) struct LastUse(AtomicI64);

pub struct Usage {
    store: Store,
    /// A caller joins once per flush, so a busy token does not take this lock.
    used: Mutex<Vec<Arc<Cached<Caller>>>>,
    unwritten: tokio::sync::Mutex<Vec<(RecordId, Timestamp)>>,
}

impl Usage {
    pub(super) fn new(store: Store) -> Self {
        Self { store, used: Mutex::default(), unwritten: Default::default() }
    }

    pub fn note(&self, caller: &Arc<Cached<Caller>>, now: Timestamp) {
        let (last, now) = (&caller.used.0, now.millis());
        if caller.principal.token().is_some()
            && last.load(Relaxed) != now
            && last.swap(now, Relaxed) == 0
        {
            self.used.lock().push(Arc::clone(caller));
        }
    }

    /// What could not be written is kept for the next time. Gives whether all of it was.
    pub async fn flush(&self) -> Result<bool, StoreError> {
        let mut unwritten = self.unwritten.lock().await;
        for caller in std::mem::take(&mut *self.used.lock()) {
            let at = Timestamp::from_millis(caller.used.0.swap(0, Relaxed));
            unwritten.extend(caller.principal.token().map(|token| (token.id.clone(), at)));
        }
        if unwritten.is_empty() {
            return Ok(true);
        }
        // By id, since neighbouring rows share pages; and of one token's uses, the latest stays.
        unwritten.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(b.1.cmp(&a.1)));
        unwritten.dedup_by(|later, kept| later.0 == kept.0);
        let busy: HashSet<RecordId> =
            self.store.read().await?.record_uses(&unwritten).await?.into_iter().collect();
        *unwritten = unwritten.drain(..).filter(|(id, _)| busy.contains(id)).collect();
        Ok(unwritten.is_empty())
    }
}
