//! What one request has been charged.

use std::cmp::Reverse;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::count::Debit;
use crate::limit::QuotaStatus;

/// It is refunded when it is dropped, unless it was kept.
#[derive(Default)]
pub struct Charge {
    pub(super) debits: SmallVec<[Debit; 1]>,
    refunded: AtomicU64,
}

impl Charge {
    /// From here on the app may have got the request.
    pub fn keep(&self) {
        self.debits.iter().for_each(Debit::keep);
    }

    /// Does nothing once it was kept.
    pub fn refund(&self) {
        let refunded = self.debits.iter().map(Debit::refund).min();
        self.refunded.fetch_max(refunded.unwrap_or(0), Relaxed);
    }

    /// Of the quota with the least left.
    pub fn status(&self) -> Option<QuotaStatus> {
        let statuses = self.debits.iter().map(|debit| debit.status);
        let tightest = statuses.min_by_key(|it| (it.remaining, Reverse(it.wait())))?;
        Some(QuotaStatus {
            remaining: tightest.remaining + self.refunded.load(Relaxed),
            ..tightest
        })
    }
}
