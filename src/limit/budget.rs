//! One caller's budget in this process: GCRA, one atomic per quota and no lock.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};

use super::{Limit, RateLimitStatus};

pub struct Budget {
    pub(super) key: Arc<str>,
    meters: ArcSwap<Meters>,
}

#[derive(Default)]
struct Meters {
    limit: Limit,
    /// For each quota, the time at which it will be full again.
    full_at: Box<[AtomicU64]>,
    /// The latest time that any request has brought. Requests get here out of order, and by an
    /// earlier clock the debt would look larger than it is.
    clock: AtomicU64,
    /// For each quota, after a limit was lowered.
    overflow: Option<Box<[Debt; Limit::MAX_QUOTAS]>>,
}

/// Spent requests that are earned back one `interval` at a time.
#[derive(Clone, Copy, Default)]
struct Debt {
    paid_at: u64,
    interval: u64,
}

#[derive(Default)]
struct Owed {
    spent: Debt,
    set_aside: Debt,
}

impl Debt {
    /// The time that the requests still owed would take at another interval.
    fn at(self, interval: u64, now: u64) -> u128 {
        let left = u128::from(self.paid_at.saturating_sub(now));
        (left * u128::from(interval)).checked_div(self.interval.into()).unwrap_or(0)
    }
}

impl Budget {
    pub(super) fn new(key: Arc<str>) -> Self {
        Self { key, meters: ArcSwap::default() }
    }

    /// Takes one request from every quota, or from none. `now` is in nanoseconds.
    pub(super) fn spend(&self, limit: &Limit, now: u64) -> Option<RateLimitStatus> {
        self.under(limit, now).spend(now)
    }

    /// Moves to `limit`, if that has changed.
    pub(super) fn adopt(&self, limit: &Limit, now: u64) {
        self.under(limit, now);
    }

    fn under(&self, limit: &Limit, now: u64) -> Guard<Arc<Meters>> {
        let meters = self.meters.load();
        if meters.limit == *limit {
            return meters;
        }
        self.meters.rcu(|old| match old.limit == *limit {
            true => Arc::clone(old),
            false => Arc::new(old.carried_to(limit, now)),
        });
        self.meters.load()
    }

    pub(super) fn is_full(&self, now: u64) -> bool {
        let meters = self.meters.load();
        meters.full_at.iter().all(|full_at| full_at.load(SeqCst) <= now)
            && meters.overflow.iter().flat_map(|debts| &**debts).all(|debt| debt.paid_at <= now)
    }
}

impl Meters {
    fn spend(&self, arrived: u64) -> Option<RateLimitStatus> {
        self.clock.fetch_max(arrived, SeqCst);
        let meters = || self.limit.quotas().iter().zip(&self.full_at);
        let mut debts = [0; Limit::MAX_QUOTAS];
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
        RateLimitStatus::of(&self.limit, &debts, admitted)
    }

    /// A changed limit starts from the requests already spent, not from a full budget. What a
    /// lower one cannot hold is set aside: it locks nobody out, but counts if the limit rises.
    fn carried_to(&self, limit: &Limit, now: u64) -> Self {
        let (mut full_at, mut overflow) = (Vec::new(), [Debt::default(); Limit::MAX_QUOTAS]);
        for (index, quota) in limit.quotas().iter().enumerate() {
            let Owed { spent, set_aside } = self.debts_for(quota.period, now).unwrap_or_default();
            let owed = spent.at(quota.interval(), now) + set_aside.at(quota.interval(), now);
            let kept = owed.min(quota.capacity().into());
            full_at.push(AtomicU64::new(now + kept as u64));
            let interval = if set_aside.paid_at > now { set_aside } else { spent }.interval;
            let rest = (owed - kept) * u128::from(interval) / u128::from(quota.interval());
            let paid_at = now.saturating_add(rest.try_into().unwrap_or(u64::MAX));
            overflow[index] = Debt { paid_at, interval };
        }
        Self {
            limit: limit.clone(),
            full_at: full_at.into(),
            clock: AtomicU64::new(now),
            overflow: overflow.iter().any(|debt| debt.paid_at > now).then(|| overflow.into()),
        }
    }

    /// Of the quota with this period, or else of the one that has the most spent.
    fn debts_for(&self, period: Duration, now: u64) -> Option<Owed> {
        let meters = self.limit.quotas().iter().zip(&self.full_at).enumerate();
        let each = meters.map(|(index, (quota, full_at))| {
            let spent = Debt { paid_at: full_at.load(SeqCst), interval: quota.interval() };
            let set_aside = self.overflow.as_ref().map(|debts| debts[index]).unwrap_or_default();
            (quota.period == period, Owed { spent, set_aside })
        });
        // At an interval of one, a debt is a count of requests.
        let requests = |owed: &Owed| owed.spent.at(1, now) + owed.set_aside.at(1, now);
        each.max_by_key(|(same_period, owed)| (*same_period, requests(owed))).map(|(_, owed)| owed)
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

    #[test]
    fn a_lowered_limit_forgives_nothing_and_locks_nobody_out() {
        let budget = Budget::new("b".into());
        assert_eq!(admitted(&budget, "100/100s", 0, 100), 100);
        assert_eq!(admitted(&budget, "2/2s", 0, 10), 0);
        assert_eq!(admitted(&budget, "2/2s", SECOND, 10), 1);
        assert_eq!(admitted(&budget, "100/100s", SECOND, 100), 1);
    }
}
