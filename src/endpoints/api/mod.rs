//! The JSON API: whoami, token management, embedding, and the operator's.

mod embed;
mod extract;
mod found;
mod grants;
mod openapi;
mod operator;
mod records;
mod service_tokens;
mod tokens;
mod usage;
mod whoami;

use axum::Router;
pub use embed::{EMBED_LINK, EMBED_SESSIONS};
pub use extract::Ids;
pub use found::REVOKE_FOUND;
pub use grants::GrantRecord;
pub use openapi::OPENAPI;
pub use records::{AuditEntry, AuditRecord, EventRecord, List, TokenRecord};
pub use service_tokens::SERVICE_TOKENS;
pub use tokens::RESERVED;

pub use usage::UsageRecord;
pub use whoami::WHOAMI;

pub fn routes() -> Router {
    Router::from(openapi::main_routes()).merge(openapi::routes())
}

pub fn operator_routes() -> Router {
    operator::routes().into()
}
