//! What one gateway holds of one quota in one period: the protocol, with no I/O. `model/quota.pml`
//! checks its rules:
//!
//! - A gateway spends only up to `allowed`, which is never more than its stored entry.
//! - It lowers `allowed` before it sends a write, and raises it only on a write's answer. By then
//!   the row's version has moved past every statement that it has sent, so none can land any more.
//! - What a silent gateway held stays taken.

use std::time::Duration;

use super::clock::StoreClock;
use crate::cache::BootTime;
use crate::limit::{Reset, Window};
use crate::store::{Holder, QuotaCount};
use crate::time::Timestamp;

/// How long holders have to return their units. They look once a second.
const PATIENCE: Duration = Duration::from_millis(1900);
/// For how long a reading is reason enough to refuse.
const FRESH_FOR: Duration = Duration::from_secs(2);
/// A holder says this often what it has left. One that has spent nothing returns it all.
const REPORT_EVERY: Duration = Duration::from_secs(8);
/// A holder that has said nothing for this long is taken for dead.
pub const WRITE_OFF_AFTER: Duration = Duration::from_secs(30);
/// A block is at most this many times what was spent of the last one.
const GROWTH: u64 = 4;
/// A gateway holds at most this part of a quota, which is all that its death can lose.
const BLOCKS_IN_QUOTA: u64 = 100;

pub struct Holding {
    pub window: Window,
    /// It is new whenever the counts below start from 0.
    pub id: u64,
    limit: u64,
    spent: u64,
    allowed: u64,
    /// The row as it was last read, without this holder's entry.
    row: QuotaCount,
    entry: Option<Holder>,
    seen: StoreClock,
    usable_until: BootTime,
    /// A write was sent and not answered, so it may yet land.
    is_unsure: bool,
    novelty: Novelty,
}

/// How new the limit is. Others may have spent under the old one since the last reading, so only a
/// write that was sent after the change can tell what is left.
#[derive(Clone, Copy, PartialEq)]
enum Novelty {
    Changed,
    Sent,
    Answered,
}

/// What stands between a request and its units.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Outlook {
    Covered,
    /// The last reading is too old to tell.
    Unknown,
    Reservable,
    HeldByOthers,
    /// Their holder was asked, and has not answered.
    HeldBySilent,
    Exceeded,
}

#[derive(Debug, PartialEq)]
pub enum Step {
    Read,
    Write(QuotaCount),
}

fn is_alive(holder: &Holder, now: Timestamp) -> bool {
    now.since(holder.at) < WRITE_OFF_AFTER
}

/// The units of `count` that are spent or lost, as far as their holders have said.
pub fn used(count: &QuotaCount, now: Timestamp) -> u64 {
    let alive = count.holders.iter().filter(|holder| is_alive(holder, now));
    alive.fold(count.taken, |used, holder| used.saturating_sub(holder.unspent))
}

impl Holding {
    pub fn new(window: Window, row: QuotaCount, seen: StoreClock) -> Self {
        let mut holding = Self {
            window,
            id: rand::random(),
            limit: 0,
            spent: 0,
            allowed: 0,
            row: QuotaCount::default(),
            entry: None,
            seen,
            usable_until: seen.asked,
            is_unsure: false,
            novelty: Novelty::Changed,
        };
        holding.read(row, seen);
        holding
    }

    /// What was reserved under another limit may not be spent under this one.
    pub fn set_limit(&mut self, limit: u64) {
        if std::mem::replace(&mut self.limit, limit) != limit {
            (self.allowed, self.novelty) = (self.spent, Novelty::Changed);
        }
    }

    pub fn outlook(&self, cost: u64, now: BootTime) -> Outlook {
        if now >= self.usable_until {
            return Outlook::Unknown;
        }
        if cost <= self.balance() {
            return Outlook::Covered;
        }
        let is_overdue = |since| self.seen.time.since(since) >= PATIENCE;
        if cost <= self.remaining() {
            Outlook::Reservable
        } else if now.since(self.seen.answered) > FRESH_FOR {
            Outlook::Unknown
        } else if cost > self.left_after(used(&self.row, self.seen.time)) {
            Outlook::Exceeded
        } else if self.row.wanted_at.is_some_and(is_overdue) {
            Outlook::HeldBySilent
        } else {
            Outlook::HeldByOthers
        }
    }

    /// `cost` must be covered. Returns whether the block has just run low, or out.
    pub fn spend(&mut self, cost: u64) -> bool {
        let before = self.balance();
        self.spent += cost;
        let has_passed = |mark| before > mark && self.balance() <= mark;
        self.reported() > 0 && (has_passed(self.low_mark()) || has_passed(0))
    }

    /// Returns whether the store must be told, since others would not ask for these units.
    pub fn refund(&mut self, cost: u64) -> bool {
        self.spent = self.spent.saturating_sub(cost);
        self.keep_within_limit();
        self.is_misreported()
    }

    /// What other gateways hold counts as spent.
    pub fn remaining(&self) -> u64 {
        self.left_after(self.row.taken)
    }

    pub fn reset(&self, now: BootTime) -> Option<Reset> {
        Reset::new(self.window, self.seen.at(now))
    }

    /// Brings this holder's entry in a later reading up to date.
    pub fn update(&self, count: &mut QuotaCount) {
        if let Some(entry) = count.holders.iter_mut().find(|holder| holder.id == self.id) {
            entry.unspent = entry.taken.saturating_sub(self.spent);
        }
    }

    /// Whether another gateway could be waiting for its units.
    pub fn has_spare(&self) -> bool {
        self.reported() > 0
    }

    /// Whether it can be forgotten with nothing lost.
    pub fn is_over(&self, now: BootTime) -> bool {
        self.is_settled() && now.since(self.seen.answered) > WRITE_OFF_AFTER
    }

    /// `waiting` gives the costs of the requests that wait, of which the first is not covered.
    pub fn next_step(
        &self,
        waiting: impl Iterator<Item = u64>,
        now: BootTime,
        time: Timestamp,
        is_closing: bool,
    ) -> Option<Step> {
        let mut waiting = waiting.peekable();
        let outlook = waiting.peek().map(|&cost| self.outlook(cost, now));
        if outlook == Some(Outlook::Unknown) || now >= self.usable_until {
            return (outlook.is_some() || !self.is_settled()).then_some(Step::Read);
        }
        let is_short = outlook == Some(Outlook::HeldByOthers);
        let wanted_at = match self.row.wanted_at {
            Some(since) if self.rivals() > 0 || time.since(since) < PATIENCE => Some(since),
            _ => is_short.then_some(time),
        };
        let must_return = is_closing || wanted_at.is_some();
        let is_report_due =
            self.entry.is_some_and(|it| time.since(it.at).max(it.at.since(time)) >= REPORT_EVERY);
        let demand = self.demand(waiting);
        let spare = if must_return { 0 } else { self.spare(demand, is_report_due) };
        let balance = self.balance();
        let runs_low = balance == 0 || (balance <= self.low_mark() && spare > balance);
        let must_write = demand > 0
            || self.is_unsure
            || self.is_misreported()
            || self.overdue_units() > 0
            || (is_short && self.row.wanted_at.is_none())
            || (self.has_spare() && (must_return || is_report_due || runs_low));
        if !must_write {
            return is_short.then_some(Step::Read);
        }
        let taken = self.spent + demand + spare;
        let alive = self.row.holders.iter().copied().filter(|it| is_alive(it, self.seen.time));
        Some(Step::Write(QuotaCount {
            version: self.row.version.saturating_add(1),
            taken: self.row.taken.saturating_add(taken),
            holders: alive
                .chain([Holder { id: self.id, taken, unspent: spare, at: time }])
                .collect(),
            wanted_at,
        }))
    }

    /// Must be called before `write` is sent.
    pub fn sending(&mut self, write: &QuotaCount) {
        let entry = write.holders.iter().find(|holder| holder.id == self.id);
        self.allowed = self.allowed.min(entry.map_or(0, |it| it.taken)).max(self.spent);
        self.is_unsure = true;
        if self.novelty == Novelty::Changed {
            self.novelty = Novelty::Sent;
        }
    }

    /// What a write would take for lost.
    pub fn overdue_units(&self) -> u64 {
        let dead = self.row.holders.iter().filter(|it| !is_alive(it, self.seen.time));
        dead.fold(0, |sum, holder| sum.saturating_add(holder.unspent))
    }

    /// Takes in the row as it stood after a write, whether that landed or lost to another's.
    pub fn written(&mut self, row: QuotaCount, seen: StoreClock) {
        self.read(row, seen);
        self.is_unsure = false;
        if self.novelty == Novelty::Sent {
            self.novelty = Novelty::Answered;
        }
        self.allowed = self.spent + self.held();
        self.keep_within_limit();
    }

    /// Takes in a reading, which never allows more: an earlier write could still land.
    pub fn read(&mut self, mut row: QuotaCount, seen: StoreClock) {
        let mut entry = row.holders.extract_if(.., |holder| holder.id == self.id).last();
        // It was taken for dead, or the store was restored from a backup.
        if entry.map_or(0, |entry| entry.taken) < self.allowed {
            row.holders.extend(entry.take());
            (self.id, self.spent, self.allowed) = (rand::random(), 0, 0);
        }
        row.taken = row.taken.saturating_sub(entry.map_or(0, |entry| entry.taken));
        self.usable_until =
            self.window.end.map_or(BootTime(u64::MAX), |end| seen.surely_before(end));
        (self.row, self.entry, self.seen) = (row, entry, seen);
    }

    fn keep_within_limit(&mut self) {
        let left = if self.novelty == Novelty::Answered { self.remaining() } else { 0 };
        self.allowed = self.allowed.min(self.spent + left);
    }

    fn balance(&self) -> u64 {
        self.allowed - self.spent
    }

    fn left_after(&self, others: u64) -> u64 {
        self.limit.saturating_sub(others).saturating_sub(self.spent)
    }

    fn reported(&self) -> u64 {
        self.entry.map_or(0, |entry| entry.unspent)
    }

    /// What the store has down for it beyond what it has spent.
    fn held(&self) -> u64 {
        self.entry.map_or(0, |entry| entry.taken.saturating_sub(self.spent))
    }

    /// The next block is fetched here, so that a busy caller does not wait for it.
    fn low_mark(&self) -> u64 {
        self.reported() / 4
    }

    fn is_misreported(&self) -> bool {
        self.held() > self.reported() || self.held() != self.balance()
    }

    fn is_settled(&self) -> bool {
        !self.is_unsure && !self.has_spare() && self.held() == 0
    }

    /// How many other gateways have units to spare.
    fn rivals(&self) -> u64 {
        let has_spare = |it: &&Holder| it.unspent > 0 && is_alive(it, self.seen.time);
        self.row.holders.iter().filter(has_spare).count() as u64
    }

    fn largest_block(&self) -> u64 {
        self.limit / BLOCKS_IN_QUOTA
    }

    /// The cost of as many waiting requests as one block can serve.
    fn demand(&self, waiting: impl Iterator<Item = u64>) -> u64 {
        let mut sum = 0;
        for cost in waiting {
            if sum + cost > self.remaining() || (sum > 0 && sum + cost > self.largest_block()) {
                break;
            }
            sum += cost;
        }
        sum
    }

    /// What to hold for requests that have not come yet.
    fn spare(&self, demand: u64, may_shrink: bool) -> u64 {
        let spent_of_block = self.reported().saturating_sub(self.held());
        let likely = GROWTH.saturating_mul(spent_of_block + demand);
        let share = (self.remaining() - demand) / (1 + self.rivals());
        let wanted = if may_shrink { likely } else { likely.max(self.balance()) };
        wanted.min(share).min(self.largest_block().saturating_sub(demand))
    }
}

#[cfg(test)]
mod tests;
