//! One request: evaluate it, then call an endpoint of ours or forward it, then record how it ended.
//! Start reading at `service.rs`.

mod budget_headers;
mod challenge;
mod client_address;
mod cors;
mod dispatch;
mod exchange;
mod failure;
mod forward;
mod forward_auth;
mod gateway;
mod hosted;
mod location;
mod record;
mod respond;
mod service;
mod upstream_head;
mod watch;

pub use client_address::client_address;
pub use gateway::Gateway;
pub use hosted::{HostedRequest, admit};
pub use service::Proxy;
