//! Quotas: counted in the store, and spent from blocks that each gateway reserves.

mod bookkeeper;
mod charge;
mod clock;
mod count;
mod holding;
mod standing;
mod terms;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bookkeeper::Bookkeeper;
pub use charge::Charge;
use count::{Answer, Claim, Count};
use futures_util::future::join_all;
use parking_lot::Mutex;
pub use standing::Standing;
pub use terms::Terms;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;

use crate::cache::BootTime;
use crate::limit::{BudgetKind, Period};
use crate::observe::METRICS;
use crate::policy::Denial;
use crate::store::Store;

/// As long as a request waits for any other answer of the store's.
const MAX_WAIT: Duration = Duration::from_secs(5);

pub struct Ledger {
    store: Store,
    /// By name. A warm request never locks this, because the cached caller holds its counts.
    counts: Mutex<HashMap<Arc<str>, Arc<Count>>>,
    calls: mpsc::UnboundedSender<Arc<Count>>,
    /// Until it is started.
    bookkeeper: Mutex<Option<Bookkeeper>>,
    closing: watch::Sender<bool>,
}

/// A caller's counts: its own and its owner's, for each length of period. They are made at their
/// first use, since most callers have no quota.
#[derive(Default)]
pub struct Counts(OnceLock<Box<[CountsByPeriod; 2]>>);

type CountsByPeriod = [OnceLock<Arc<Count>>; Period::ALL.len()];

impl Ledger {
    pub fn new(store: Store) -> Self {
        let (calls, called) = mpsc::unbounded_channel();
        let bookkeeper = Some(Bookkeeper::new(store.clone(), called)).into();
        Self {
            store,
            counts: Mutex::default(),
            calls,
            bookkeeper,
            closing: watch::Sender::new(false),
        }
    }

    /// Nothing can be charged before this. The task sleeps until a request has a quota.
    pub fn start(&self) {
        if let Some(bookkeeper) = self.bookkeeper.lock().take() {
            tokio::spawn(bookkeeper.run(self.closing.subscribe()));
        }
    }

    /// Returns what this gateway holds, so that stopping it loses nothing.
    pub async fn close(&self) {
        self.closing.send_replace(true);
        if timeout(MAX_WAIT, self.closing.closed()).await.is_err() {
            tracing::warn!(
                "the unspent units of some quotas could not be returned, and count as spent"
            );
        }
    }

    /// Spends `cost` from every quota of `terms`, or from none.
    pub async fn charge(
        &self,
        terms: Terms<'_>,
        counts: &Counts,
        cost: u64,
    ) -> Result<Charge, Denial> {
        let charged = self.take_all(terms, counts, cost).await;
        if let Err(Denial::QuotaExceeded(status)) = &charged {
            self.count(terms, counts, status.of, status.quota.period)
                .announce(|| terms.notice(status));
        }
        charged
    }

    async fn take_all(
        &self,
        terms: Terms<'_>,
        counts: &Counts,
        cost: u64,
    ) -> Result<Charge, Denial> {
        let claims = terms.list().map(|(of, quota)| {
            (
                self.count(terms, counts, of, quota.period),
                Claim { of, quota, cost, only_asks: false },
            )
        });
        if terms.list().nth(1).is_some() && cost > 0 {
            forecast(claims.clone()).await?;
        }
        let mut now = BootTime::now();
        let mut charge = Charge::default();
        for (count, claim) in claims {
            let answer = match count.take(claim, now) {
                Ok(answer) => answer,
                Err(later) => {
                    let answer = Box::pin(wait_for(later)).await;
                    now = BootTime::now();
                    answer
                }
            };
            match answer {
                Ok(debit) => charge.debits.push(debit),
                // A free request only wanted to know what is left.
                Err(_) if cost == 0 => return Ok(Charge::default()),
                Err(denial) => return Err(denial),
            }
        }
        Ok(charge)
    }

    fn count<'c>(
        &self,
        terms: Terms<'_>,
        counts: &'c Counts,
        of: BudgetKind,
        period: Period,
    ) -> &'c Arc<Count> {
        let by_period = &counts.0.get_or_init(Box::default)[usize::from(of == BudgetKind::Owner)];
        by_period[period as usize].get_or_init(|| {
            let new =
                |name: &Arc<str>| Count::new(Arc::clone(name), period, self.calls.clone()).into();
            let name = terms.count_name(of, period).into();
            Arc::clone(self.counts.lock().entry(name).or_insert_with_key(new))
        })
    }

    /// Forgets the counts that no caller, request or holding needs.
    pub fn sweep(&self) {
        self.counts.lock().retain(|_, count| Arc::strong_count(count) > 1);
    }
}

/// Asks all of a request's quotas at once, and spends nothing. So their recalls share one wait, a
/// refusal names the quota that resets last, and one that is spent has no other reserved in vain.
async fn forecast(claims: impl Iterator<Item = (&Arc<Count>, Claim)>) -> Result<(), Denial> {
    let (now, mut denials, mut awaited) = (BootTime::now(), Vec::new(), Vec::new());
    for (count, claim) in claims {
        match count.take(Claim { only_asks: true, ..claim }, now) {
            Ok(answer) => denials.extend(answer.err()),
            Err(later) => awaited.push(wait_for(later)),
        }
    }
    if !awaited.is_empty() {
        denials.extend(join_all(awaited).await.into_iter().filter_map(Result::err));
    }
    let wait = |denial: &Denial| match denial {
        Denial::QuotaExceeded(status) => Some(status.wait()),
        _ => None,
    };
    denials.into_iter().max_by_key(wait).map_or(Ok(()), Err)
}

async fn wait_for(answer: oneshot::Receiver<Answer>) -> Answer {
    let _timer = METRICS.quota_waits.start_timer();
    timeout(MAX_WAIT, answer).await.ok().and_then(Result::ok).ok_or(Denial::StoreUnavailable)?
}
