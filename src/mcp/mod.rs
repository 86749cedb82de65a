//! The Model Context Protocol: reading a message, tying a session to its principal, and cutting a
//! list of tools down to what the caller may call.

mod envelope;
mod filter;
mod fold;
mod members;
mod message;
mod mirrors;
mod refusal;
mod session;
mod visible;

pub use filter::AnswerFilter;
pub use message::{Message, access_request};
pub use refusal::refusal;
pub use session::{SESSION_HEADER, SessionSeal};
pub use visible::is_filtered;
