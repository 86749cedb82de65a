//! Which cached entries are stale.
//!
//! Each record hashes to a slot, and a change stamps that slot with a new generation. An entry is
//! current while none of the slots it rests on is newer than the generation taken *before* it was
//! loaded. So a change needs no search of the cache, reaches everything built from the record,
//! and cannot be undone by a slow load that finishes later. A shared slot costs one extra load.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use foldhash::fast::FixedState;
use tokio::sync::watch;

use super::clock::BootTime;
use crate::store::ChangedRecord;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Slot(u16);

impl Slot {
    /// Every entry rests on this one.
    const EVERYTHING: Self = Self(0);
    pub const SIGNING_KEYS: Self = Self(1);
    /// For an entry that rests on more boards than it has places for.
    pub const ANY_BOARD: Self = Self(2);

    pub fn of(record: &ChangedRecord) -> Self {
        match record {
            ChangedRecord::Everything => Self::EVERYTHING,
            record => {
                Self((FixedState::default().hash_one(record) as u16).max(Expiry::FIRST_SLOT as u16))
            }
        }
    }
}

/// When an entry was loaded, and from which records.
#[derive(Debug, Clone, Copy)]
pub struct Version {
    generation: u64,
    depends_on: [Slot; 4],
}

impl Version {
    pub fn depending_on(mut self, slots: &[Slot]) -> Self {
        match self.depends_on.get_mut(..slots.len()) {
            Some(places) => places.copy_from_slice(slots),
            // Never current: an entry that cannot name all its records must not be trusted.
            None => self.generation = 0,
        }
        self
    }
}

pub struct Generations {
    generation: AtomicU64,
    slots: Box<[AtomicU64]>,
    changed: watch::Sender<()>,
}

impl Generations {
    pub fn new() -> Self {
        let slots = (0..=u16::MAX).map(|_| AtomicU64::new(1)).collect();
        Self { generation: AtomicU64::new(1), slots, changed: watch::Sender::new(()) }
    }

    /// To be taken before the query.
    pub fn now(&self) -> Version {
        Version { generation: self.generation.load(SeqCst), depends_on: [Slot::EVERYTHING; 4] }
    }

    pub fn is_current(&self, version: &Version) -> bool {
        let untouched =
            |slot: &Slot| self.slots[usize::from(slot.0)].load(SeqCst) <= version.generation;
        version.generation == self.generation.load(SeqCst)
            || (untouched(&Slot::EVERYTHING) && version.depends_on.iter().all(untouched))
    }

    pub fn invalidate(&self, slots: impl IntoIterator<Item = Slot>) {
        let generation = self.generation.fetch_add(1, SeqCst) + 1;
        for slot in slots {
            self.slots[usize::from(slot.0)].fetch_max(generation, SeqCst);
        }
        self.changed.send_replace(());
    }

    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }
}

/// A second line of defence: it invalidates every entry within a maximum age, even if no change to
/// its records is ever announced. It goes slot by slot, so that the loads are spread out.
///
/// A round takes half that age, and invalidates what was loaded before the round began.
pub struct Expiry {
    round: Duration,
    began: BootTime,
    generation: u64,
    next_slot: usize,
}

impl Expiry {
    /// The slots before this one stand for no record.
    const FIRST_SLOT: usize = 3;

    pub fn new(max_age: Duration, now: BootTime) -> Self {
        Self { round: max_age / 2, began: now, generation: 0, next_slot: Self::FIRST_SLOT }
    }

    pub fn advance(&mut self, generations: &Generations, now: BootTime) {
        let rounds = now.since(self.began).div_duration_f64(self.round);
        if rounds >= 2.0 {
            // The next round is over too, as after an outage.
            generations.invalidate([Slot::EVERYTHING]);
        }
        let due = (rounds.min(1.0) * generations.slots.len() as f64) as usize;
        for slot in generations.slots.iter().take(due).skip(self.next_slot) {
            slot.fetch_max(self.generation, SeqCst);
        }
        self.next_slot = self.next_slot.max(due);
        if rounds >= 1.0 {
            self.began = if rounds < 2.0 { self.began + self.round } else { now };
            self.generation = generations.generation.fetch_add(1, SeqCst) + 1;
            self.next_slot = Self::FIRST_SLOT;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_entry_expires_within_the_maximum_age_and_not_all_at_once() {
        let (generations, start) = (Generations::new(), BootTime(1));
        let mut expiry = Expiry::new(Duration::from_secs(100), start);
        let entries = [Slot(Expiry::FIRST_SLOT as u16), Slot(u16::MAX)]
            .map(|slot| generations.now().depending_on(&[slot]));
        let mut current_at = |seconds| {
            expiry.advance(&generations, start + Duration::from_secs(seconds));
            entries.map(|entry| generations.is_current(&entry))
        };
        assert_eq!(current_at(50), [true, true]);
        assert_eq!(current_at(75), [false, true]);
        assert_eq!(current_at(100), [false, false]);
    }
}
