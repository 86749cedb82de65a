//! One quota's count on this gateway: its holding, and the requests that wait for units.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{mpsc, oneshot};

use super::clock::StoreClock;
use super::holding::{Holding, Outlook, Step};
use crate::cache::BootTime;
use crate::limit::{BudgetKind, Period, Quota, QuotaStatus, Window};
use crate::policy::Denial;
use crate::store::{Notice, NoticeType, QuotaCount};
use crate::time::Timestamp;

pub struct Count {
    /// The period's length and who spends.
    pub(super) name: Arc<str>,
    period: Period,
    bookkeeper: mpsc::UnboundedSender<Arc<Count>>,
    /// While a request may still be refunded, the holding stays.
    debits: AtomicU32,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    holding: Option<Holding>,
    /// While there are any, the bookkeeper has this count in one of its queues.
    waiters: VecDeque<(Claim, oneshot::Sender<Answer>)>,
    has_refused: bool,
    /// Refusals rest on the last reading, so it is renewed before it gets too old.
    wants_reading: bool,
    /// The period whose exhaustion has been announced, and the notice until the store has it.
    announced: Option<Window>,
    notice: Option<Box<Notice>>,
}

/// What a request asks of one quota.
#[derive(Clone, Copy)]
pub struct Claim {
    pub of: BudgetKind,
    pub quota: Quota,
    pub cost: u64,
    /// It is answered once its cost is known to be there, and spends nothing.
    pub only_asks: bool,
}

pub type Answer = Result<Debit, Denial>;

/// Units that a request has spent. They are refunded when this is dropped, unless they were kept.
pub struct Debit {
    count: Arc<Count>,
    holder: u64,
    cost: u64,
    is_open: AtomicBool,
    pub status: QuotaStatus,
}

/// What the bookkeeper finds at its look once a second.
pub struct Review {
    pub has_work: bool,
    pub has_spare: bool,
}

impl Count {
    pub fn new(
        name: Arc<str>,
        period: Period,
        bookkeeper: mpsc::UnboundedSender<Arc<Self>>,
    ) -> Self {
        Self { name, period, bookkeeper, debits: AtomicU32::new(0), state: Mutex::default() }
    }

    /// The answer if it needs no statement, or else where it will come.
    pub fn take(
        self: &Arc<Self>,
        claim: Claim,
        now: BootTime,
    ) -> Result<Answer, oneshot::Receiver<Answer>> {
        let mut state = self.state.lock();
        // Those that wait come first, or a costly request might never get its units.
        if (state.waiters.is_empty() || claim.cost == 0)
            && let Some(answer) = self.answer(&mut state, claim, now)
        {
            return Ok(answer);
        }
        let (sender, receiver) = oneshot::channel();
        if state.waiters.is_empty() {
            self.call_bookkeeper();
        }
        state.waiters.push_back((claim, sender));
        Err(receiver)
    }

    fn answer(self: &Arc<Self>, state: &mut State, claim: Claim, now: BootTime) -> Option<Answer> {
        let holding = state.holding.as_mut()?;
        holding.set_limit(claim.quota.limit);
        let (outlook, cost) = match holding.outlook(claim.cost, now) {
            Outlook::Covered | Outlook::Reservable if claim.only_asks => (Outlook::Covered, 0),
            outlook => (outlook, claim.cost),
        };
        let denial = match outlook {
            Outlook::Covered => {
                if holding.spend(cost) {
                    self.call_bookkeeper();
                }
                self.debits.fetch_add(1, Relaxed);
                let (count, status) = (Arc::clone(self), status(holding, claim, now));
                let holder = holding.id;
                return Some(Ok(Debit { count, holder, cost, is_open: (cost > 0).into(), status }));
            }
            Outlook::Exceeded => Denial::QuotaExceeded(status(holding, claim, now)),
            Outlook::HeldBySilent => Denial::QuotaUnavailable,
            Outlook::Unknown | Outlook::Reservable | Outlook::HeldByOthers => return None,
        };
        state.has_refused = true;
        Some(Err(denial))
    }

    /// Has webhooks told that the quota is spent, once in a period.
    pub fn announce(&self, data: impl FnOnce() -> Option<serde_json::Value>) {
        let State { holding, announced, notice, .. } = &mut *self.state.lock();
        let window = holding.as_ref().map(|it| it.window).filter(|it| Some(*it) != *announced);
        if let Some(window) = window
            && let Some(mut data) = data()
        {
            data["resetsAt"] = serde_json::json!(window.end);
            let (kind, subject) = (NoticeType::QuotaExhausted, Self::row_id(&self.name, window));
            (*announced, *notice) =
                (Some(window), Some(Notice { kind, subject, data, keep_until: window.end }.into()));
        }
    }

    pub fn take_notice(&self) -> Option<Notice> {
        self.state.lock().notice.take().map(|notice| *notice)
    }

    fn call_bookkeeper(self: &Arc<Self>) {
        // It is gone only when the gateway has stopped.
        let _ = self.bookkeeper.send(Arc::clone(self));
    }

    /// Answers the waiters that can be answered, and unlocks.
    fn serve(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        let (now, mut answers) = (BootTime::now(), Vec::new());
        state.waiters.retain(|(_, waiter)| !waiter.is_closed());
        while let Some(&(claim, _)) = state.waiters.front()
            && let Some(answer) = self.answer(&mut state, claim, now)
        {
            answers.extend(state.waiters.pop_front().map(|(_, waiter)| (waiter, answer)));
        }
        // An answer that nobody takes is refunded, which needs the lock.
        drop(state);
        answers.into_iter().for_each(|(waiter, answer)| drop(waiter.send(answer)));
    }

    /// The id of its row in the store.
    pub fn row_id(name: &str, window: Window) -> String {
        format!("{}:{name}", window.start.millis())
    }

    /// What to ask of the store now, and about which period.
    pub fn begin_step(
        self: &Arc<Self>,
        clock: StoreClock,
        is_closing: bool,
    ) -> Option<(Window, Step)> {
        self.serve(self.state.lock());
        let State { holding, waiters, wants_reading, .. } = &mut *self.state.lock();
        let (now, wants_reading) = (BootTime::now(), std::mem::take(wants_reading));
        let present = self.period.around(clock.at(now));
        let Some(holding) = holding else {
            return (!waiters.is_empty()).then_some((present, Step::Read));
        };
        // One that only asks and is not first will find its answer in whatever this step brings.
        let claims = waiters.iter().map(|(claim, _)| claim).enumerate();
        let waiting = claims.filter(|(at, it)| *at == 0 || !it.only_asks).map(|(_, it)| it.cost);
        match holding.next_step(waiting, now, clock.at(now), is_closing) {
            Some(Step::Write(write)) => {
                holding.sending(&write);
                Some((holding.window, Step::Write(write)))
            }
            None if !wants_reading && waiters.is_empty() => None,
            _ => Some((present, Step::Read)),
        }
    }

    /// Takes in the row of `window`. Returns the units that `write` has taken for lost.
    pub fn end_step(
        self: &Arc<Self>,
        window: Window,
        write: Option<&QuotaCount>,
        row: QuotaCount,
        clock: StoreClock,
    ) -> u64 {
        let (mut state, mut lost) = (self.state.lock(), 0);
        state.holding.take_if(|holding| !holding.window.contains(clock.time));
        match &mut state.holding {
            _ if !window.contains(clock.time) => {}
            None => state.holding = Some(Holding::new(window, row, clock)),
            Some(holding) if write.is_none() => holding.read(row, clock),
            Some(holding) => {
                lost = if write == Some(&row) { holding.overdue_units() } else { 0 };
                holding.written(row, clock);
            }
        }
        self.serve(state);
        lost
    }

    /// The store did not answer, so neither can we.
    pub fn fail_step(&self) {
        // A waiter whose sender is dropped takes that for an answer.
        self.state.lock().waiters.clear();
    }

    pub fn window_at(&self, time: Timestamp) -> Window {
        self.period.around(time)
    }

    /// What [`Self::begin_step`] would do.
    pub fn peek(&self, clock: StoreClock, is_closing: bool) -> Option<Wish> {
        let (state, now) = (self.state.lock(), BootTime::now());
        let Some(&(first, _)) = state.waiters.front() else {
            let step =
                state.holding.as_ref()?.next_step([].into_iter(), now, clock.at(now), is_closing);
            return step.map(|_| Wish::Soon);
        };
        let only_looks = state.holding.as_ref().is_some_and(|holding| {
            holding.outlook(first.cost, now) == Outlook::HeldByOthers
                && holding.next_step([first.cost].into_iter(), now, clock.at(now), is_closing)
                    == Some(Step::Read)
        });
        Some(if only_looks { Wish::LookAgain } else { Wish::AtOnce })
    }

    /// Returns `None` once it holds nothing, and need not be looked at again.
    pub fn review(&self, clock: StoreClock, is_closing: bool) -> Option<Review> {
        let (state, now) = (&mut *self.state.lock(), BootTime::now());
        let is_unused = self.debits.load(Relaxed) == 0 && state.waiters.is_empty();
        state
            .holding
            .take_if(|it| !it.window.contains(clock.time) || (is_unused && it.is_over(now)));
        let holding = state.holding.as_ref()?;
        state.wants_reading = std::mem::take(&mut state.has_refused) && !is_closing;
        let step = holding.next_step([].into_iter(), now, clock.at(now), is_closing);
        Some(Review {
            has_work: state.wants_reading || step.is_some(),
            has_spare: holding.has_spare(),
        })
    }

    /// Makes a reading of `window` exact for this gateway's part.
    pub fn update(&self, window: Window, row: &mut QuotaCount) {
        if let Some(holding) = self.state.lock().holding.as_ref().filter(|it| it.window == window) {
            holding.update(row);
        }
    }
}

/// When a count wants its next statement.
pub enum Wish {
    /// A request waits for it.
    AtOnce,
    /// A request waits for another gateway's units.
    LookAgain,
    Soon,
}

fn status(holding: &Holding, Claim { of, quota, .. }: Claim, now: BootTime) -> QuotaStatus {
    QuotaStatus { of, quota, remaining: holding.remaining(), reset: holding.reset(now) }
}

impl Debit {
    pub fn keep(&self) {
        self.is_open.store(false, Relaxed);
    }

    /// Returns the units that went back: none if they were kept, or their holding has ended.
    pub fn refund(&self) -> u64 {
        if !self.is_open.swap(false, Relaxed) {
            return 0;
        }
        let mut state = self.count.state.lock();
        let Some(holding) = state.holding.as_mut().filter(|it| it.id == self.holder) else {
            return 0;
        };
        if holding.refund(self.cost) {
            self.count.call_bookkeeper();
        }
        self.cost
    }
}

impl Drop for Debit {
    fn drop(&mut self) {
        self.refund();
        self.count.debits.fetch_sub(1, Relaxed);
    }
}
