//! How a request's budgets stand after it.

use std::cmp::Reverse;

use super::{Limit, Rate};
use crate::string_types::words;

words! {
    /// What a budget counts.
    BudgetKind {
        Credential = "token",
        Route = "route",
        Owner = "owner",
        Anonymous = "anonymous",
    }
}

/// The status of the tightest rate after a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RateLimitStatus {
    /// It is `None` if only the credential's own budget applied.
    pub budget: Option<BudgetKind>,
    pub rate: Rate,
    pub remaining: u64,
    /// Seconds until the budget is full, rounded up.
    pub reset: u64,
    /// If the request was refused, this is the seconds to wait, rounded up and never 0.
    pub retry_after: Option<u64>,
}

impl RateLimitStatus {
    pub fn is_refusal(&self) -> bool {
        self.retry_after.is_some()
    }

    /// Of budgets that are used up, the one with the longest wait.
    pub(super) fn tightest(statuses: impl IntoIterator<Item = Self>) -> Option<Self> {
        statuses
            .into_iter()
            .min_by_key(|status| (status.remaining, Reverse((status.retry_after, status.reset))))
    }

    /// `until_full` holds, for each rate, the nanoseconds until it is full.
    pub(super) fn new(limit: &Limit, until_full: &[u64], admitted: bool) -> Option<Self> {
        let seconds = |nanos: u64| nanos.div_ceil(1_000_000_000);
        let statuses = limit.rates().iter().zip(until_full).map(|(&rate, &nanos)| {
            let wait = (nanos + rate.interval()).saturating_sub(rate.capacity());
            let status = Self {
                budget: None,
                rate,
                remaining: rate.capacity().saturating_sub(nanos) / rate.interval(),
                reset: seconds(nanos),
                retry_after: (!admitted).then(|| seconds(wait).max(1)),
            };
            (status, wait)
        });
        statuses
            .min_by_key(|(status, wait)| (status.remaining, Reverse(*wait)))
            .map(|(status, _)| status)
    }
}
