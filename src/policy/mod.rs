//! The rules for who may do what, and where. They do no I/O, and take the time as an argument.

mod decision;
mod denial;
mod effective_scopes;
mod embedding;
#[cfg(test)]
mod fixtures;
mod fold;
mod grant;
mod pattern;
mod principal;
mod request;
mod route;
mod router;
mod rules;
mod target;

pub use decision::{Admitted, Pass, admit, could_hold};
pub use denial::{Check, Denial};
pub use embedding::{check_embed_creator, may_embed};
pub use grant::{Authority, GrantError, RequestedScopes};
pub use pattern::PathPattern;
pub use principal::{EmbedPrincipal, Principal};
pub use request::{AccessRequest, Resource};
pub use route::{Exposure, Mcp, RequiredScopes, Route, RouteKind, Tool};
pub use router::{RouteMatch, Router};
pub use rules::{Membership, Rules, RulesDraft};
pub use target::{Target, host_name};
