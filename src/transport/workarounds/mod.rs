//! Everything that leans on how Pingora works inside, and not on what it promises. `tests.rs` shows
//! each behaviour in Pingora itself, so an upgrade that changes one fails there.

pub mod request_line;
mod session;
mod stream_traits;
#[cfg(test)]
mod tests;

pub use session::*;
pub use stream_traits::buffered_stream;
