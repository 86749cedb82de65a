//! The directory from the app's own database, which is only ever read.
//!
//! A run reads a snapshot of the app's directory, compares the stored one with it, and plans the
//! difference with no lock held. Only a plan with something in it takes the directory's lock.

mod app;
mod headroom;
mod plan;
mod report;
mod run;
mod schedule;
mod snapshot;

pub use report::Report;
pub use run::{RunOptions, run};
pub use schedule::keep_in_sync;

use crate::store::StoreError;

/// Why a run stopped. No message holds a password.
#[derive(Debug, thiserror::Error)]
pub enum SyncError {
    #[error("cannot read the app's database at {place}: {cause}")]
    Unreachable { place: String, cause: String },
    #[error("sync.{query}: {cause}")]
    Query { query: &'static str, cause: String },
    #[error("other syncs kept changing the directory during this one; try again")]
    Overtaken,
    #[error(
        "the directory does not fit in memory: while {doing} {what}, this process came too near its limit of {limit_mib} MiB; nothing was changed. Give it more, or run `tollgate sync` where there is more"
    )]
    TooLarge { doing: &'static str, what: &'static str, limit_mib: u64 },
    #[error(transparent)]
    Store(#[from] StoreError),
}
