//! One budget in this process. It uses GCRA, with one atomic per rate and no lock.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};

use arc_swap::{ArcSwap, Guard};
use smallvec::SmallVec;

use super::{BudgetKind, Limit, Rate, RateLimitStatus};
use crate::room::Share;

pub struct Budget {
    pub(super) key: Arc<str>,
    state: ArcSwap<State>,
    /// Counted only under a cap.
    pub(super) under_way: AtomicU32,
    share: Share,
}

#[derive(Default)]
struct State {
    limit: Limit,
    /// There is one meter for each of the limit's rates.
    meters: SmallVec<[Meter; 1]>,
    /// The latest arrival time of any request. Requests get here out of order, and an earlier
    /// time would make the budget look emptier than it is.
    clock: AtomicU64,
}

#[derive(Default)]
struct Meter {
    /// The time at which the rate will be full again.
    full_at: AtomicU64,
    /// The same for all gateways together, as Redis last told it. It is kept apart from `full_at`
    /// while Redis counts, since one reply includes requests that are yet to be counted here.
    shared_full_at: AtomicU64,
    /// Spent requests that did not fit when the limit was lowered run out at `overflow_until`, one
    /// every `overflow_interval`. They block no request, but count again if the limit is raised.
    overflow_until: u64,
    overflow_interval: u64,
}

/// For each rate, when it will be full again for all gateways together.
#[derive(Clone, Copy)]
pub(super) struct Known([u64; Limit::MAX_RATES]);

/// One of the budgets that a request spends from, with the limit that it has now.
#[derive(Clone, Copy)]
pub struct Charge<'a> {
    pub budget: &'a Budget,
    pub limit: &'a Limit,
    pub kind: Option<BudgetKind>,
}

impl Charge<'_> {
    pub(super) fn name(self, status: RateLimitStatus) -> RateLimitStatus {
        RateLimitStatus { budget: self.kind, ..status }
    }
}

/// Takes one request from every budget, or from none. `now` is in nanoseconds.
///
/// What an earlier budget gave is handed back if a later one refuses, so the budget that most
/// callers share must come last.
pub(super) fn spend<'a>(
    mut charges: impl Iterator<Item = Charge<'a>>,
    now: u64,
) -> Option<RateLimitStatus> {
    let first = charges.next()?;
    let state = first.budget.state_for(first.limit, now);
    let status = first.name(state.spend(now)?);
    if status.is_refusal() {
        let standing = |other: Charge<'_>| {
            Some(other.name(other.budget.state_for(other.limit, now).refusal(now)?))
        };
        return RateLimitStatus::tightest([status].into_iter().chain(charges.filter_map(standing)));
    }
    match spend(charges, now) {
        None => Some(status),
        Some(later) if later.is_refusal() => {
            state.hand_back(state.meters.len());
            Some(later)
        }
        Some(later) => RateLimitStatus::tightest([status, later]),
    }
}

impl AsRef<Share> for Budget {
    fn as_ref(&self) -> &Share {
        &self.share
    }
}

impl Budget {
    pub(super) fn new(key: Arc<str>) -> Self {
        Self {
            key,
            state: ArcSwap::default(),
            under_way: AtomicU32::new(0),
            share: Share::default(),
        }
    }

    /// What Redis has told of this budget so far.
    pub(super) fn last_known(&self, limit: &Limit, now: u64) -> Known {
        let mut known = [0; Limit::MAX_RATES];
        for (full_at, meter) in known.iter_mut().zip(&self.state_for(limit, now).meters) {
            *full_at = meter.shared_full_at.load(SeqCst);
        }
        Known(known)
    }

    /// Notes a reply of Redis's, which it made at some time during `call`. If it has forgotten what
    /// was known `before` the call, the count here goes on from that.
    pub(super) fn learn(&self, limit: &Limit, until_full: &[u64], before: Known, call: Range<u64>) {
        let state = self.state_for(limit, call.start);
        for (((rate, meter), &nanos), before) in state.rates().zip(until_full).zip(before.0) {
            let nanos = nanos.min(rate.capacity());
            meter.shared_full_at.fetch_max(call.start + nanos, SeqCst);
            if call.end + nanos + rate.interval() / 2 < before {
                meter.full_at.fetch_max(before, SeqCst);
            }
        }
    }

    /// Redis gave no reply, so the count here goes on from what it last told.
    pub(super) fn fall_back(&self, limit: &Limit, now: u64) {
        let state = self.state_for(limit, now);
        state.clock.fetch_max(now, SeqCst);
        for meter in &state.meters {
            meter.full_at.fetch_max(meter.shared_full_at.load(SeqCst), SeqCst);
        }
    }

    fn state_for(&self, limit: &Limit, now: u64) -> Guard<Arc<State>> {
        let state = self.state.load();
        if state.limit == *limit {
            return state;
        }
        self.state.rcu(|old| match old.limit == *limit {
            true => Arc::clone(old),
            false => Arc::new(old.carry_over(limit, now)),
        });
        self.state.load()
    }

    pub(super) fn is_full(&self, now: u64) -> bool {
        self.state.load().rates().all(|(rate, meter)| meter.spent(rate, now) == 0.0)
    }
}

impl State {
    fn rates(&self) -> impl Iterator<Item = (Rate, &Meter)> {
        self.limit.rates().iter().copied().zip(&self.meters)
    }

    fn spend(&self, arrived: u64) -> Option<RateLimitStatus> {
        self.clock.fetch_max(arrived, SeqCst);
        let mut until_full = [0; Limit::MAX_RATES];
        let mut taken = 0;
        for (rate, meter) in self.rates() {
            let interval = rate.interval();
            let update = meter.full_at.fetch_update(SeqCst, SeqCst, |full_at| {
                let now = self.clock.load(SeqCst);
                until_full[taken] = full_at.saturating_sub(now) + interval;
                (until_full[taken] <= interval * rate.count).then_some(now + until_full[taken])
            });
            if update.is_err() {
                break;
            }
            taken += 1;
        }
        if taken == self.meters.len() {
            return RateLimitStatus::new(&self.limit, &until_full, true);
        }
        self.hand_back(taken);
        self.refusal(arrived)
    }

    /// Undoes one request in the first `rates` meters.
    fn hand_back(&self, rates: usize) {
        for (rate, meter) in self.rates().take(rates) {
            meter.full_at.fetch_sub(rate.interval(), SeqCst);
        }
    }

    /// The status after a request that spent nothing.
    fn refusal(&self, arrived: u64) -> Option<RateLimitStatus> {
        let mut until_full = [0; Limit::MAX_RATES];
        for (nanos, meter) in until_full.iter_mut().zip(&self.meters) {
            *nanos =
                meter.full_at.load(SeqCst).saturating_sub(self.clock.load(SeqCst).max(arrived));
        }
        RateLimitStatus::new(&self.limit, &until_full, false)
    }

    /// Changing a limit must not refill the budget, so each new rate starts with the requests
    /// spent from the old rate of the same period, or else from the most used one.
    fn carry_over(&self, limit: &Limit, now: u64) -> Self {
        let meters = limit.rates().iter().map(|&new| {
            let source = self.rates().max_by_key(|(old, meter)| {
                (old.period == new.period, meter.spent(*old, now) as u64)
            });
            source.map_or_else(Meter::default, |(old, meter)| meter.convert(old, new, now))
        });
        Self { limit: limit.clone(), meters: meters.collect(), clock: now.into() }
    }
}

impl Meter {
    /// Returns how many requests have not been earned back yet, the overflow included.
    fn spent(&self, rate: Rate, now: u64) -> f64 {
        let requests =
            |until: u64, interval: u64| until.saturating_sub(now) as f64 / interval as f64;
        requests(self.full_at.load(SeqCst).max(self.shared_full_at.load(SeqCst)), rate.interval())
            + requests(self.overflow_until, self.overflow_interval.max(1))
    }

    fn convert(&self, old: Rate, new: Rate, now: u64) -> Self {
        let spent = self.spent(old, now);
        let until_full = ((spent * new.interval() as f64) as u64).min(new.capacity());
        // The overflow is earned back at the rate of the rate that it was spent from.
        let overflow_interval =
            if self.overflow_until > now { self.overflow_interval } else { old.interval() };
        let overflow = (spent - new.count as f64).max(0.0) * overflow_interval as f64;
        let overflow_until = now.saturating_add(overflow as u64);
        Self {
            full_at: (now + until_full).into(),
            overflow_until,
            overflow_interval,
            ..Self::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;

    impl Budget {
        fn spend(&self, limit: &Limit, now: u64) -> Option<RateLimitStatus> {
            spend([Charge { budget: self, limit, kind: None }].into_iter(), now)
        }
    }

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
    fn a_refusal_by_one_rate_spends_no_other() {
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

    #[test]
    fn what_redis_told_counts_only_once_redis_is_gone() {
        let limit = "10/10s".parse().unwrap();
        let told = |spent: u64| {
            let budget = Budget::new("b".into());
            budget.learn(&limit, &[spent * SECOND], budget.last_known(&limit, 0), 0..0);
            budget
        };
        assert_eq!(admitted(&told(7), "10/10s", 0, 20), 10);
        let budget = told(7);
        assert!(!budget.is_full(0));
        budget.fall_back(&limit, SECOND);
        assert_eq!(admitted(&budget, "10/10s", SECOND, 20), 4);
        assert_eq!(admitted(&told(7), "20/10s", 0, 20), 13);
    }

    #[test]
    fn a_request_spends_from_all_its_budgets_or_from_none() {
        let (token, owner) = (Budget::new("token".into()), Budget::new("owner".into()));
        let (five, two) = ("5/1h".parse().unwrap(), "2/1d".parse().unwrap());
        let charges = [
            Charge { budget: &token, limit: &five, kind: Some(BudgetKind::Credential) },
            Charge { budget: &owner, limit: &two, kind: Some(BudgetKind::Owner) },
        ];
        let statuses = [(); 4].map(|()| spend(charges.into_iter(), 0).unwrap());
        assert_eq!(
            statuses.map(|it| (it.remaining, it.is_refusal())),
            [(1, false), (0, false), (0, true), (0, true)]
        );
        assert_eq!(statuses.map(|it| it.budget), [Some(BudgetKind::Owner); 4]);
        assert_eq!(admitted(&token, "5/1h", 0, 10), 3);
        // Both are used up now, and the owner's has the longer wait.
        assert_eq!(spend(charges.into_iter(), 0).unwrap().retry_after, Some(43_200));
    }
}
