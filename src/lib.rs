//! Tollgate, a reverse-proxy auth gateway. This library is the `tollgate` program: what is promised
//! is its command line, configuration and HTTP surface, and of the Rust items only [`run`] and
//! those of [`pingora`].
//!
//! `ARCHITECTURE.md` says what each module does, and which others it may use.

mod authn;
mod cli;
mod config;
mod directory;
mod endpoints;
mod gate;
mod identity;
mod input;
#[doc(hidden)]
pub mod internals;
mod limit;
mod manage;
mod mcp;
mod oauth;
mod observe;
mod openapi_import;
pub mod pingora;
mod policy;
mod proxy;
mod recipe;
mod redact;
mod server;
mod store;
mod string_types;
mod sync;
mod time;
mod token;
mod transport;
mod unescape;
mod usage;

pub use cli::run;
