//! Tollgate, a reverse-proxy auth gateway. This library is the `tollgate` program: what is promised
//! is its command line, configuration and HTTP surface, and of the Rust items only [`run`] and
//! those of [`pingora`].
//!
//! `ARCHITECTURE.md` says what each module does, and which others it may use.

#![cfg_attr(
    not(all(feature = "cli", feature = "mysql", feature = "redis", feature = "traces")),
    allow(unused, reason = "each feature uses helpers of the modules below it")
)]

mod app_db;
mod authn;
mod cache;
#[cfg(feature = "cli")]
mod cli;
mod config;
mod directory;
mod endpoints;
mod fetch;
mod gate;
mod identity;
mod input;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod internals;
mod limit;
mod lookup;
mod manage;
mod mcp;
mod oauth;
mod observe;
#[cfg(feature = "cli")]
mod openapi_import;
pub mod pingora;
mod policy;
mod proxy;
mod quota;
#[cfg(feature = "cli")]
mod recipe;
mod redact;
mod room;
mod scan;
mod server;
mod store;
mod string_types;
mod sync;
mod time;
mod token;
mod transport;
mod unescape;
mod usage;
mod webhooks;

#[cfg(feature = "cli")]
pub use cli::run;
