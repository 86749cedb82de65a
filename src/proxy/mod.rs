//! The data path, on Pingora's HTTP sessions: read a request, ask the gate, forward or refuse.

mod additions;
mod admin;
mod answer;
mod body;
mod client;
mod cors;
mod endpoints;
mod exchange;
mod forward;
mod front;
mod gateway;
mod request_line;
mod sink;
mod timer;
mod upstream;
mod watch;
mod wire;

pub use client::client_address;
pub use front::{Door, Workers, bind};
pub use gateway::Gateway;
