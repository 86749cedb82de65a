//! Stops a run before it takes the memory that the gateway needs to serve.

use super::SyncError;
use crate::room::{LIMITS, memory_in_use};

/// The longest rows add about 3 MB between two looks.
const ROWS_PER_LOOK: usize = 256;

#[derive(Default)]
pub struct Headroom {
    rows: usize,
}

impl Headroom {
    /// To be called for each row that is read from `source`.
    pub fn row(&mut self, source: &'static str) -> Result<(), SyncError> {
        self.rows += 1;
        if self.rows.is_multiple_of(ROWS_PER_LOOK) { self.reserve(0, source) } else { Ok(()) }
    }

    /// To be called before one large allocation. A quarter of the limit is left for writing the
    /// changes, and for requests.
    pub fn reserve(&self, bytes: usize, source: &'static str) -> Result<(), SyncError> {
        let most = (LIMITS.memory / 4 * 3)
            .min(LIMITS.memory.saturating_sub(LIMITS.unwritten() + LIMITS.memory / 8));
        match memory_in_use().is_some_and(|used| used + bytes as u64 > most) {
            true => Err(SyncError::TooLarge { reading: source, limit_mib: LIMITS.memory >> 20 }),
            false => Ok(()),
        }
    }
}
