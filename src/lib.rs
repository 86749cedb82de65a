//! Tollgate, a reverse-proxy auth gateway. This library is the `tollgate` program: what is promised
//! is its command line, configuration and HTTP surface, and of the Rust items only [`run`].
//!
//! Modules use only those below them: `cli`, `app`, `proxy`, `console`, `api`, `gate`, `manage`,
//! `auth`, `config`, `store`, `access`, `token`, `directory`. `ARCHITECTURE.md` tells the story.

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

pub use cli::run;
