//! Tollgate, a reverse-proxy auth gateway. This library is the `tollgate` program: what is promised
//! is its command line, configuration and HTTP surface, and of the Rust items only [`run`].
//!
//! `ARCHITECTURE.md` says what each module does, and which others it may use.

mod access;
mod api;
mod app;
mod auth;
mod cli;
mod config;
mod console;
mod directory;
mod gate;
mod import;
mod input;
#[doc(hidden)]
pub mod internals;
mod limit;
mod manage;
mod observe;
mod proxy;
mod redact;
mod store;
mod textual;
mod time;
mod token;
mod unescape;

pub use cli::run;
