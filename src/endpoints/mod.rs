//! Tollgate's own HTTP: axum routers, called in process. By the time a handler runs, the gate has
//! checked the credential that its endpoint asks for, and the body has been read.

pub mod admin;
mod api;
mod console;
mod context;
mod fields;
mod keys;
mod oauth;
mod problem;
mod routers;

pub use api::{AuditEntry, AuditRecord, EventRecord, GrantRecord, List, TokenRecord, UsageRecord};
pub use console::{LOGIN_PATH, START_PATH, Visit};
pub use context::ApiContext;
pub use oauth::REGISTER_PATH;
pub use problem::Problem;
pub use routers::{ENDPOINTS, Reply, Routers};
