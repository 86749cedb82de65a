//! `lastUsedAt`, written in batches: a request only notes the time.

use std::collections::{HashMap, HashSet};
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
    unwritten: tokio::sync::Mutex<HashMap<RecordId, Timestamp>>,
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
            if let Some(token) = caller.principal.token() {
                let latest = unwritten.entry(token.id.clone()).or_insert(at);
                *latest = at.max(*latest);
            }
        }
        if unwritten.is_empty() {
            return Ok(true);
        }
        let mut uses: Vec<_> = unwritten.iter().map(|(id, at)| (id.clone(), *at)).collect();
        // Neighbouring rows share pages, so a sorted batch dirties fewer.
        uses.sort_unstable();
        let busy: HashSet<RecordId> =
            self.store.read().await?.record_uses(&uses).await?.into_iter().collect();
        *unwritten = uses.into_iter().filter(|(id, _)| busy.contains(id)).collect();
        Ok(unwritten.is_empty())
    }
}
