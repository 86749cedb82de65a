//! The store's clock, as a gateway knows it.

use crate::cache::BootTime;
use crate::time::Timestamp;

/// The store read `time` at some moment between `asked` and `answered`.
#[derive(Debug, Clone, Copy)]
pub struct StoreClock {
    pub time: Timestamp,
    pub asked: BootTime,
    pub answered: BootTime,
}

impl StoreClock {
    /// Until the store has answered. It only chooses which period to ask about.
    pub fn guess() -> Self {
        let now = BootTime::now();
        Self { time: Timestamp::now(), asked: now, answered: now }
    }

    /// What it shows by now, or a little less.
    pub fn at(self, now: BootTime) -> Timestamp {
        self.time.plus(now.since(self.answered))
    }

    /// Until when it surely shows less than `end`, if it runs within 1% of our clock's rate.
    pub fn surely_before(self, end: Timestamp) -> BootTime {
        self.asked + end.since(self.time).mul_f64(0.99)
    }
}
