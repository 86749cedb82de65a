//! Reaching the app: its addresses, its connections, and one request on either protocol.

mod backend;
mod pool;
mod stream;

pub use pool::UpstreamPool;
pub use stream::{Protocol, ResponsePart, ResponseReader, UpstreamStream, is_interim};
