//! One caller's budget in this process: GCRA, one atomic per quota and no lock.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use arc_swap::ArcSwap;

use super::{Limit, Standing};

pub struct Budget {
    pub(super) key: Arc<str>,
    meters: ArcSwap<Meters>,
}

struct Meters {
    limit: Limit,
    /// For each quota, the time at which it will be full again.
    full_at: Box<[AtomicU64]>,
    /// The latest time that any request has brought. Requests get here out of order, and by an
    /// earlier clock the debt would look larger than it is.
    clock: AtomicU64,
}

impl Budget {
    pub(super) fn new(key: Arc<str>) -> Self {
        let meters =
            Meters { limit: Limit::default(), full_at: Box::default(), clock: AtomicU64::new(0) };
        Self { key, meters: ArcSwap::from_pointee(meters) }
    }

    /// Takes one request from every quota, or from none. `now` is in nanoseconds.
    pub(super) fn spend(&self, limit: &Limit, now: u64) -> Option<Standing> {
        let mut meters = self.meters.load();
        if meters.limit != *limit {
            self.meters.rcu(|old| match old.limit == *limit {
                true => Arc::clone(old),
                false => Arc::new(old.carried_to(limit, now)),
            });
            meters = self.meters.load();
        }
        meters.spend(now)
    }

    pub(super) fn is_full(&self, now: u64) -> bool {
        self.meters.load().full_at.iter().all(|full_at| full_at.load(SeqCst) <= now)
    }
}

impl Meters {
    fn spend(&self, arrived: u64) -> Option<Standing> {
        self.clock.fetch_max(arrived, SeqCst);
        let meters = || self.limit.quotas().iter().zip(&self.full_at);
        let mut debts = [0; Limit::MOST_QUOTAS];
        let mut taken = 0;
        for (quota, full_at) in meters() {
            let interval = quota.interval();
            let update = full_at.fetch_update(SeqCst, SeqCst, |full_at| {
                let now = self.clock.load(SeqCst);
                debts[taken] = full_at.saturating_sub(now) + interval;
                (debts[taken] <= interval * quota.count).then_some(now + debts[taken])
            });
            if update.is_err() {
                break;
            }
            taken += 1;
        }
        let admitted = taken == self.full_at.len();
        if !admitted {
            for (index, (quota, full_at)) in meters().enumerate() {
                if index < taken {
                    full_at.fetch_sub(quota.interval(), SeqCst);
                }
                debts[index] = full_at.load(SeqCst).saturating_sub(self.clock.load(SeqCst));
            }
        }
        Standing::of(&self.limit, &debts, admitted)
    }

    /// A changed limit starts from the requests already spent, not from a full budget.
    fn carried_to(&self, limit: &Limit, now: u64) -> Self {
        let old = self.limit.quotas();
        let full_at = limit.quotas().iter().enumerate().map(|(index, quota)| {
            let same_period = old.iter().position(|old| old.period == quota.period);
            let from = same_period.unwrap_or(index.min(old.len().saturating_sub(1)));
            let debt = old.get(from).zip(self.full_at.get(from)).map_or(0, |(old, full_at)| {
                let debt = u128::from(full_at.load(SeqCst).saturating_sub(now));
                debt * u128::from(quota.interval()) / u128::from(old.interval())
            });
            AtomicU64::new(now + debt.min(quota.capacity().into()) as u64)
        });
        Self { limit: limit.clone(), full_at: full_at.collect(), clock: AtomicU64::new(now) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;

    fn admitted(budget: &Budget, limit: &str, now: u64, tries: usize) -> usize {
        let limit = limit.parse().unwrap();
        (0..tries).filter(|_| budget.spend(&limit, now).unwrap().retry_after.is_none()).count()
    }

    #[test]
    fn admits_a_burst_then_one_per_interval() {
        let budget = Budget::new("b".into());
        assert_eq!(admitted(&budget, "60/1m", 0, 100), 60);
        assert_eq!(admitted(&budget, "60/1m", SECOND - 1, 5), 0);
        assert_eq!(admitted(&budget, "60/1m", SECOND, 5), 1);
        assert_eq!(admitted(&budget, "60/1m", 600 * SECOND, 100), 60);
    }

    #[test]
    fn requests_that_come_out_of_order_get_the_whole_burst() {
        let budget = Budget::new("b".into());
        assert_eq!([3, 2, 1, 0].map(|now| admitted(&budget, "3/1h", now, 1)), [1, 1, 1, 0]);
    }

    #[test]
    fn a_refusal_by_one_quota_spends_no_other() {
        let budget = Budget::new("b".into());
        assert_eq!(admitted(&budget, "2/1s,5/1d", 0, 50), 2);
        assert_eq!(admitted(&budget, "2/1s,5/1d", SECOND, 50), 2);
        assert_eq!(admitted(&budget, "2/1s,5/1d", 2 * SECOND, 50), 1);
    }

    #[test]
    fn a_changed_limit_keeps_what_was_spent() {
        let budget = Budget::new("b".into());
        assert_eq!(admitted(&budget, "10/1m", 0, 10), 10);
        assert_eq!(admitted(&budget, "10/1h", 0, 10), 0);
        assert_eq!(admitted(&budget, "15/1h", 0, 10), 5);
    }
}
