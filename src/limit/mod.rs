//! Rate limits by GCRA: exact, per caller, in memory or shared through Redis.

mod budget;
mod quota;
mod resolver;
mod shared;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

pub use budget::Budget;
use parking_lot::Mutex;
pub use quota::{Limit, Quota, RateLimitStatus};
pub use shared::SharedLimits;

pub struct Limiter {
    epoch: Instant,
    /// Outlives the caches, so that an eviction refills nothing. A warm request never locks it:
    /// the cached caller holds its budget.
    budgets: Mutex<HashMap<Arc<str>, Arc<Budget>>>,
    shared: Option<Arc<SharedLimits>>,
}

impl Limiter {
    pub fn new(shared: Option<Arc<SharedLimits>>) -> Self {
        Self { epoch: Instant::now(), budgets: Mutex::default(), shared }
    }

    pub fn budget(&self, key: Arc<str>) -> Arc<Budget> {
        let mut budgets = self.budgets.lock();
        let entry = budgets.entry(key);
        Arc::clone(entry.or_insert_with_key(|key| Arc::new(Budget::new(Arc::clone(key)))))
    }

    /// Spends one request. There is no standing when the limit is off.
    pub async fn spend(
        &self,
        budget: &Budget,
        limit: &Limit,
        now: Instant,
    ) -> Option<RateLimitStatus> {
        if limit.quotas().is_empty() {
            return None;
        }
        let Some(shared) = &self.shared else { return budget.spend(limit, self.nanos(now)) };
        let standing = Box::pin(shared.spend(&budget.key, limit)).await;
        if standing.is_some_and(|standing| standing.retry_after.is_some()) {
            budget.adopt(limit, self.nanos(now));
            return standing;
        }
        // Counted here too, so that losing Redis, or what it held, refills no gateway's own count.
        let own = budget.spend(limit, self.nanos(now));
        own.filter(|own| own.retry_after.is_some()).or(standing).or(own)
    }

    /// Forgets the budgets that are full and that no cached caller holds.
    pub fn sweep(&self) {
        let now = self.nanos(Instant::now());
        self.budgets.lock().retain(|_, held| Arc::strong_count(held) > 1 || !held.is_full(now));
    }

    fn nanos(&self, now: Instant) -> u64 {
        now.duration_since(self.epoch).as_nanos() as u64
    }
}
