//! What an operator sees: metrics, logs and traces.

mod access_log;
mod log;
mod metrics;
#[cfg(feature = "traces")]
mod sampling;
mod sink;
#[cfg_attr(not(feature = "traces"), path = "no_trace.rs")]
mod trace;
#[cfg(feature = "traces")]
mod trace_export;

pub use access_log::AccessLine;
pub use log::start_logging;
pub use metrics::{CacheCounters, LookupMeters, METRICS, Outcome, RouteCounters};
pub use sink::flush_log;
pub use trace::{RequestTrace, cache_load_span};
#[cfg(feature = "traces")]
pub use trace_export::TraceExport;

/// How a request ended.
pub struct SpanEnd<'a> {
    pub method: &'a http::Method,
    pub route: &'a str,
    pub status: u16,
    pub outcome: Outcome,
    pub request_id: &'a str,
    pub auth_type: Option<&'a str>,
    pub token_id: Option<&'a str>,
}
