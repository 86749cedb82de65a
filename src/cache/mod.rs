//! Stored records in memory, and the lease that says for how long they may be trusted.

mod clock;
mod copies;
mod follower;
mod generations;
mod lease;
mod records;

pub use clock::BootTime;
pub use copies::Copies;
pub use generations::{Generations, Slot, Version};
pub use lease::Lease;
pub use records::{Cache, Cached, Loaded};
