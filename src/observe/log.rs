//! The log: readable on a terminal, JSON elsewhere.

use std::io::IsTerminal;
use std::sync::LazyLock;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::sink::{self, Sink};

pub(super) static ON_TERMINAL: LazyLock<bool> = LazyLock::new(|| std::io::stderr().is_terminal());

/// `RUST_LOG` sets Tollgate's level. Libraries stay silent at any level: their messages quote
/// request heads and queries, and what matters in them reaches us as errors.
pub fn start_logging(default: Level) {
    let asked = std::env::var("RUST_LOG").ok().filter(|text| !text.is_empty());
    let asked = asked.map(|text| text.parse::<Targets>());
    let is_unreadable = matches!(asked, Some(Err(_)));
    let level = asked.and_then(Result::ok).map_or(default, |asked| {
        let mut levels = [Level::TRACE, Level::DEBUG, Level::INFO, Level::WARN].into_iter();
        levels.find(|level| asked.would_enable("tollgate", level)).unwrap_or(Level::ERROR)
    });
    let layer = tracing_subscriber::fmt::layer().with_writer(|| Sink).with_target(false);
    let layer = if *ON_TERMINAL { layer.boxed() } else { layer.json().flatten_event(true).boxed() };
    let ours = Targets::new().with_target("tollgate", level);
    let subscriber = tracing_subscriber::registry().with(layer).with(ours);
    // A program that hosts us may have its own subscriber. The access log needs the sink even so.
    let _ = tracing::subscriber::set_global_default(subscriber);
    sink::start();
    if is_unreadable {
        tracing::warn!("RUST_LOG is ignored: set it to error, warn, info or debug");
    }
}
