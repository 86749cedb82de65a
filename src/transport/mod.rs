//! Moving HTTP: listeners, client connections, upstream pools and the relay between them. It knows
//! nothing of tokens. Pingora parses and frames; `workarounds` has all that leans on its internals.

mod batching;
mod connection;
mod downstream;
mod error;
mod extra_headers;
mod framing;
mod hosted;
mod http1;
mod http2;
mod listener;
mod lobby;
mod proxy_protocol;
mod relay;
mod request;
mod service;
mod sink;
mod stream;
mod timer;

mod upstream;
mod workarounds;

pub use connection::{Connection, ListenerKind};
pub use downstream::{Completion, Downstream};
pub use error::{ClientError, InvalidRequest, RelayError, UpstreamError};
pub use extra_headers::ExtraHeaders;
pub use framing::{connection_options, is_hop_by_hop, list_items};
pub use listener::{Workers, bind};
pub use relay::{BodyFilter, Hooks, UpstreamRequest};
pub use request::Request;
pub use service::{ListenerOptions, Service};
pub use timer::{MOMENT, Timer};
pub use upstream::UpstreamPool;

pub use workarounds::request_line::check_request_line;
