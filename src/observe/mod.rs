//! What an operator sees: metrics, logs and traces.

mod access_log;
mod log;
mod metrics;
mod sampling;
mod sink;
mod trace;
mod trace_export;

pub use access_log::AccessLine;
pub use log::start_logging;
pub use metrics::{CacheCounters, METRICS, Outcome, RouteCounters};
pub use sink::flush_log;
pub use trace::{RequestTrace, SpanEnd, cache_load_span};
pub use trace_export::TraceExport;
