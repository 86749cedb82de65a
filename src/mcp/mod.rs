//! The Model Context Protocol: reading a message, tying a session to its principal, and cutting a
//! list of tools down to what the caller may call.

mod message;
mod mirrors;
mod session;
mod strict_json;
mod tools;

pub use message::{Message, access_request};
pub use session::{SESSION_HEADER, SessionSeal};
pub use tools::ToolFilter;
