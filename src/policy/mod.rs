//! The rules for who may do what, and where. They do no I/O, and take the time as an argument.

mod affixes;
mod decision;
mod delegation;
mod denial;
mod effective_scopes;
mod embedding;
#[cfg(test)]
mod fixtures;
mod fold;
mod grant;
mod matcher;
mod mount;
mod pattern;
mod principal;
mod readings;
mod redirect;
mod request;
mod route;
mod route_match;
mod router;
mod rules;
mod target;
mod tree;

pub use decision::{Pass, admit, could_hold};
pub use denial::{Check, Denial};
pub use embedding::{check_embed_creator, may_embed};
pub use grant::{Authority, GrantError, RequestedScopes};
pub use mount::Mount;
pub use pattern::PathPattern;
pub use principal::{EmbedPrincipal, Principal};
pub use request::{AccessRequest, Resource};
pub use route::{
    Challenge, Enforcement, Exposure, Mcp, McpRefusals, RequiredScopes, Route, RouteKind, Tool,
};
pub use route_match::RouteMatch;
pub use router::Router;
pub use rules::{Membership, Rules, RulesDraft};
pub use target::{Target, host_matches, host_name};

pub use delegation::{Delegation, ResourceUrl, TrustTerms};

pub use redirect::{Recipient, is_usable_redirect, redirect_matches};
