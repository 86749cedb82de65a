//! The cap on a credential's requests under way.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::budget::Budget;

/// A client can have its answer a moment before the slot is freed, and send its next request on
/// another connection. So one that finds no slot looks again after each of these.
const GRACE: [Duration; 3] =
    [Duration::from_millis(2), Duration::from_millis(8), Duration::from_millis(40)];

/// One request under way. Dropping it frees the slot.
pub struct Slot(Arc<Budget>);

impl Slot {
    pub async fn take(budget: Arc<Budget>, most: NonZeroU32) -> Option<Self> {
        let one_more = |count| (count < most.get()).then_some(count + 1);
        let mut pauses = GRACE.into_iter();
        while budget.under_way.fetch_update(Relaxed, Relaxed, one_more).is_err() {
            tokio::time::sleep(pauses.next()?).await;
        }
        Some(Self(budget))
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.under_way.fetch_sub(1, Relaxed);
    }
}
