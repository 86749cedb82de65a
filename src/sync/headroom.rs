//! Stops a run before it takes the memory that the gateway needs to serve.

use super::SyncError;
use crate::room::LIMITS;

/// The longest rows add about 3 MB between two looks.
const ROWS_PER_LOOK: usize = 256;
/// The allocator maps up to 4 MiB at a time, and several threads may ask at once.
const LEAST_UNMAPPED: u64 = 16 << 20;

#[derive(Default)]
pub struct Headroom {
    rows: usize,
}

impl Headroom {
    /// To be called for each row that is read from `source`.
    pub fn row(&mut self, source: &'static str) -> Result<(), SyncError> {
        self.rows += 1;
        match self.rows.is_multiple_of(ROWS_PER_LOOK) {
            true => Self::reserve(0, "reading", source),
            false => Ok(()),
        }
    }

    /// To be called before a step that takes up to `bytes`. What is left is for requests.
    pub fn reserve(bytes: usize, doing: &'static str, what: &'static str) -> Result<(), SyncError> {
        let left = match LIMITS.counts_unwritten {
            // Some of what is counted is empty, and requests can use that too.
            true => (LIMITS.memory / 8).max(LEAST_UNMAPPED),
            false => LIMITS.memory / 4,
        };
        match LIMITS.in_use().is_some_and(|used| used + bytes as u64 + left > LIMITS.memory) {
            true => Err(SyncError::TooLarge { doing, what, limit_mib: LIMITS.memory >> 20 }),
            false => Ok(()),
        }
    }
}
