//! What an operator sees: metrics and logs.

mod access_log;
mod log;
mod metrics;
mod sink;

pub use access_log::AccessLine;
pub use log::start_logging;
pub use metrics::{CacheCounters, METRICS, Outcome, RouteCounters};
pub use sink::flush_log;
