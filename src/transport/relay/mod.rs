//! Moves a request's body to the app and its answer to the client, a chunk at a time. Neither
//! direction waits for the other, and the request lasts until both have ended. Pingora's general
//! proxy loop does this with two channels per request; this is cheaper.

mod buffers;
mod download;
mod duplex;
mod hooks;
mod idle_timer;
mod plan;
mod request;
mod upload;

pub use hooks::{BodyFilter, Hooks};
pub use request::UpstreamRequest;
