//! The one task that talks to the store about counts. It has one statement under way at a time,
//! and puts into it whatever is due, so that many callers share a round trip.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::clock::StoreClock;
use super::count::{Count, Wish};
use super::holding::Step;
use crate::cache::BootTime;
use crate::limit::Window;
use crate::observe::METRICS;
use crate::store::{Notice, QuotaCount, QuotaRound, Store};

const REVIEW_EVERY: Duration = Duration::from_secs(1);
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(50);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(200);
/// A holder that misses an older recall meets it at its next report.
const RECENT_RECALL: Duration = Duration::from_secs(5);
const MAX_URGENT_ROWS: usize = 500;
/// Fewer, since a request that comes meanwhile waits for them.
const MAX_ROUTINE_ROWS: usize = 100;

pub struct Bookkeeper {
    store: Store,
    calls: mpsc::UnboundedReceiver<Arc<Count>>,
    clock: StoreClock,
    /// The counts that have a holding, by name.
    open: HashMap<Arc<str>, Arc<Count>>,
    urgent: VecDeque<Arc<Count>>,
    routine: VecDeque<Arc<Count>>,
    /// Those that wait for another gateway's units.
    recalling: Vec<Arc<Count>>,
    next_look: Instant,
    next_review: Instant,
    /// Whether the next statement asks if another gateway wants what this one holds.
    polls: bool,
    is_closing: bool,
    is_failing: bool,
    notices: Vec<Notice>,
    has_reviewed: bool,
}

/// A count's part in one statement.
struct Part {
    count: Arc<Count>,
    window: Window,
    write: Option<QuotaCount>,
}

impl Bookkeeper {
    pub fn new(store: Store, calls: mpsc::UnboundedReceiver<Arc<Count>>) -> Self {
        let (open, urgent, routine, recalling, polls, is_closing, is_failing, notices) =
            Default::default();
        let (clock, now) = (StoreClock::guess(), Instant::now());
        Self {
            store,
            calls,
            clock,
            open,
            urgent,
            routine,
            recalling,
            next_look: now,
            next_review: now,
            polls,
            is_closing,
            is_failing,
            notices,
            has_reviewed: false,
        }
    }

    /// Ends when it was told to close, and has returned all that it held.
    pub async fn run(mut self, mut closing: watch::Receiver<bool>) {
        loop {
            if self.is_idle() && !*closing.borrow() {
                tokio::select! {
                    Some(count) = self.calls.recv() => self.urgent.push_back(count),
                    () = sleep_until(self.next_review), if !self.open.is_empty() => {}
                    () = sleep_until(self.next_look), if !self.recalling.is_empty() => {}
                    changed = closing.changed() => if changed.is_err() { return },
                }
            }
            self.is_closing = *closing.borrow();
            self.gather();
            self.write_notices().await;
            if self.is_closing && self.is_idle() {
                return;
            }
            self.round().await;
        }
    }

    fn is_idle(&self) -> bool {
        self.urgent.is_empty() && self.routine.is_empty() && !self.polls
    }

    fn gather(&mut self) {
        self.urgent.extend(std::iter::from_fn(|| self.calls.try_recv().ok()));
        let now = Instant::now();
        if now >= self.next_look {
            self.urgent.extend(self.recalling.drain(..));
            self.next_look = now + LOOK_AGAIN_AFTER;
        }
        if now >= self.next_review || (self.is_closing && self.is_idle()) {
            self.next_review = now + REVIEW_EVERY;
            self.review();
            self.has_reviewed = true;
        }
    }

    fn review(&mut self) {
        // With a backlog, the same counts would only be queued twice. With the store away, a block
        // that we tried to return could be neither spent nor returned.
        if !self.routine.is_empty() || (self.is_failing && !self.is_closing) {
            self.polls = true;
            return;
        }
        self.open.retain(|_, count| {
            self.notices.extend(count.take_notice());
            let Some(review) = count.review(self.clock, self.is_closing) else { return false };
            self.polls |= review.has_spare;
            self.routine.extend(review.has_work.then(|| Arc::clone(count)));
            true
        });
        METRICS.quota_counts.set(self.open.len() as i64);
    }

    /// Those that fail are tried again after the next review.
    async fn write_notices(&mut self) {
        if self.notices.is_empty() || !std::mem::take(&mut self.has_reviewed) {
            return;
        }
        let write =
            async { self.store.count_writer().await?.add_notices(self.notices.clone()).await };
        if let Ok(Ok(())) = tokio::time::timeout(REVIEW_EVERY, write).await {
            self.notices.clear();
        }
    }

    /// By the ids of their rows.
    fn due_parts(&mut self) -> HashMap<String, Part> {
        let urgent = self.urgent.drain(..self.urgent.len().min(MAX_URGENT_ROWS));
        let routine = self.routine.drain(..self.routine.len().min(MAX_ROUTINE_ROWS));
        let distinct: HashMap<_, _> =
            urgent.chain(routine).map(|it| (Arc::clone(&it.name), it)).collect();
        let parts = distinct.into_values().filter_map(|count| {
            let (window, step) = count.begin_step(self.clock, self.is_closing)?;
            let write = if let Step::Write(write) = step { Some(write) } else { None };
            Some((Count::row_id(&count.name, window), Part { count, window, write }))
        });
        parts.collect()
    }

    async fn round(&mut self) {
        let (parts, polls) = (self.due_parts(), std::mem::take(&mut self.polls));
        if parts.is_empty() && !polls {
            return;
        }
        let asked = BootTime::now();
        let writes = parts
            .iter()
            .filter_map(|(id, it)| Some((id.clone(), it.window.end, it.write.clone()?)));
        let round = QuotaRound {
            writes: writes.collect(),
            reads: parts.keys().cloned().collect(),
            wanted_since: polls.then(|| self.clock.at(asked).minus(RECENT_RECALL)),
        };
        let has_writes = !round.writes.is_empty();
        METRICS.quota_statements.inc();
        let mut answer = match self.store.count_quotas(round).await {
            Ok(answer) => answer,
            Err(error) => {
                if !std::mem::replace(&mut self.is_failing, true) {
                    tracing::warn!(%error, "counting quotas failed");
                }
                parts.values().for_each(|part| part.count.fail_step());
                return sleep(PAUSE_AFTER_FAILURE).await;
            }
        };
        self.is_failing = false;
        self.clock = StoreClock { time: answer.now, asked, answered: BootTime::now() };
        for (id, part) in parts {
            self.take_in(part, answer.counts.remove(&id).unwrap_or_default());
        }
        answer.counts.into_iter().for_each(|(id, row)| self.take_in_recall(&id, row));
        if has_writes {
            self.store.let_others_write().await;
        }
    }

    fn take_in(&mut self, Part { count, window, write }: Part, row: QuotaCount) {
        let is_wanted = row.wanted_at.is_some();
        METRICS.quota_units_lost.inc_by(count.end_step(window, write.as_ref(), row, self.clock));
        self.open.entry(Arc::clone(&count.name)).or_insert_with(|| Arc::clone(&count));
        match count.peek(self.clock, self.is_closing) {
            Some(Wish::LookAgain) => self.recalling.push(count),
            Some(Wish::Soon) if !is_wanted => self.routine.push_front(count),
            Some(Wish::AtOnce | Wish::Soon) => self.urgent.push_back(count),
            None => {}
        }
    }

    /// Most recalls are of counts that this gateway has no part in.
    fn take_in_recall(&mut self, id: &str, row: QuotaCount) {
        let Some(count) = id.split_once(':').and_then(|(_, name)| self.open.get(name)) else {
            return;
        };
        let window = count.window_at(self.clock.time);
        if Count::row_id(&count.name, window) == id {
            self.take_in(Part { count: Arc::clone(count), window, write: None }, row);
        }
    }
}
