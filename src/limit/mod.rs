//! Rate limits by GCRA: exact, in memory or shared through Redis. Also the cap on requests under
//! way, and the terms of quotas, which the module `quota` counts.

mod budget;
#[cfg(feature = "redis")]
mod patience;
mod quota;
mod rate;
#[cfg(feature = "redis")]
mod redis_link;
#[cfg(feature = "redis")]
mod redis_url;
#[cfg(feature = "redis")]
mod resolver;
#[cfg_attr(not(feature = "redis"), path = "unshared.rs")]
mod shared;
mod slot;
mod status;
mod strangers;

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

pub use budget::{Budget, Charge};
use parking_lot::Mutex;
pub use quota::{Period, Quota, QuotaStatus, Quotas, Reset, Window};
pub use rate::{Limit, Rate};
#[cfg(feature = "redis")]
pub use redis_url::RedisUrl;
pub use shared::SharedLimits;
pub use slot::Slot;
pub use status::{BudgetKind, RateLimitStatus};
use strangers::Strangers;

pub struct Limiter {
    epoch: Instant,
    /// This outlives the caches, so that an eviction refills no budget. A warm request never locks
    /// it, because the cached caller holds its budgets.
    budgets: Mutex<HashMap<Arc<str>, Arc<Budget>>>,
    pub strangers: LazyLock<Strangers>,
    shared: Option<Arc<SharedLimits>>,
}

/// What Redis says of one request.
struct Reply {
    is_admitted: bool,
    /// For each rate of each budget in turn, the nanoseconds until it is full.
    until_full: Vec<u64>,
}

impl Limiter {
    pub fn new(shared: Option<Arc<SharedLimits>>) -> Self {
        Self {
            epoch: Instant::now(),
            budgets: Mutex::default(),
            strangers: LazyLock::new(Strangers::new),
            shared,
        }
    }

    pub fn budget(&self, key: Arc<str>) -> Arc<Budget> {
        let mut budgets = self.budgets.lock();
        let entry = budgets.entry(key);
        Arc::clone(entry.or_insert_with_key(|key| Arc::new(Budget::new(Arc::clone(key)))))
    }

    /// Spends one request from one budget. Returns `None` if the limit is off.
    pub async fn spend_one(&self, charge: Charge<'_>, now: Instant) -> Option<RateLimitStatus> {
        self.spend(&[Some(charge)], || Arc::clone(&charge.budget.key), now).await
    }

    /// Spends one request from all of these budgets, or from none. `group` is the same for all
    /// budgets that are ever spent together, so that a cluster keeps them on one node.
    pub async fn spend(
        &self,
        charges: &[Option<Charge<'_>>],
        group: impl FnOnce() -> Arc<str>,
        now: Instant,
    ) -> Option<RateLimitStatus> {
        let (charges, now) = (charges.iter().flatten().copied().filter(is_on), self.nanos(now));
        let Some(shared) = &self.shared else { return budget::spend(charges, now) };
        let charges = Some(Vec::from_iter(charges)).filter(|charges| !charges.is_empty())?;
        let status = Box::pin(self.spend_shared(shared, &charges, group)).await;
        if status.is_some_and(|status| status.is_refusal()) {
            return status;
        }
        // The request is also counted locally, so that losing Redis or its data refills no budget.
        let local = budget::spend(charges.into_iter(), now);
        local.filter(RateLimitStatus::is_refusal).or(status).or(local)
    }

    /// Returns `None` if Redis does not answer. Either way, each budget keeps what is known of it.
    async fn spend_shared(
        &self,
        shared: &Arc<SharedLimits>,
        charges: &[Charge<'_>],
        group: impl FnOnce() -> Arc<str>,
    ) -> Option<RateLimitStatus> {
        let asked = self.nanos(Instant::now());
        let known = Vec::from_iter(charges.iter().map(|it| it.budget.last_known(it.limit, asked)));
        let reply = shared.spend(charges, group).await;
        let answered = self.nanos(Instant::now());
        let Some(Reply { is_admitted, until_full }) = reply else {
            charges.iter().for_each(|charge| charge.budget.fall_back(charge.limit, answered));
            return None;
        };
        let mut rest = &until_full[..];
        RateLimitStatus::tightest(charges.iter().zip(known).filter_map(|(charge, known)| {
            let until_full = rest.split_off(..charge.limit.rates().len())?;
            charge.budget.learn(charge.limit, until_full, known, asked..answered);
            Some(charge.name(RateLimitStatus::new(charge.limit, until_full, is_admitted)?))
        }))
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

fn is_on(charge: &Charge<'_>) -> bool {
    !charge.limit.is_off()
}
