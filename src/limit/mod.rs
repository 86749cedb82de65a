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
    /// This outlives the caches, so that an eviction refills no budget. A warm request never locks
    /// it, because the cached caller holds its budget.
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

    /// Spends one request. Returns `None` if the limit is off.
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
        let status = Box::pin(shared.spend(&budget.key, limit)).await;
        if status.is_some_and(|status| status.retry_after.is_some()) {
            budget.set_limit(limit, self.nanos(now));
            return status;
        }
        // The request is also counted locally, so that losing Redis or its data refills no budget.
        let local = budget.spend(limit, self.nanos(now));
        local.filter(|local| local.retry_after.is_some()).or(status).or(local)
    }

    /// Forgets the budgets that are full and that no cached caller holds.
    pub fn sweep(&self) {
        let now = self.nanos(Instant::now());
        self.budgets
            .lock()
            .retain(|_, budget| Arc::strong_count(budget) > 1 || !budget.is_full(now));
    }

    fn nanos(&self, now: Instant) -> u64 {
        now.duration_since(self.epoch).as_nanos() as u64
    }
}
