//! Room for callers: caps on connections, requests under way and the bytes held for them, shared
//! out so that nobody can take it all.

mod caps;
mod pools;
mod process;
mod seat;

pub use caps::Caps;
pub use pools::{Room, Share, network};
pub use process::{LIMITS, file_limit};
pub use seat::{Full, Place, Seat};
