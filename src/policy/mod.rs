//! The rules for who may do what, and where. They do no I/O, and take the time as an argument.

mod affixes;
mod check;
mod cost;
mod decision;
mod delegation;
mod denial;
mod effective_scopes;
mod embedding;
#[cfg(test)]
pub mod fixtures;
mod fold;
mod grant;
mod matcher;
mod mount;
mod pattern;
mod principal;
mod readings;
mod redirect;
mod references;
mod request;
mod route;
mod route_match;
mod router;
mod rules;
mod target;
mod tree;

pub use check::{Check, Trail};
pub use cost::Cost;
pub use decision::{Pass, Verified, check_validity, could_hold, verify};
pub use denial::Denial;
pub use embedding::{check_embed_creator, may_embed};
pub use grant::{Authority, RequestedScopes, ScopeError};
pub use mount::Mount;
pub use pattern::PathPattern;
pub use principal::{
    Principal, Proof, ScopeLimit, Service, Subject, TokenTerms, Viewer, owner_budget_key,
    trust_budget_key,
};
pub use references::{
    BodyKind, Few, Place, Pointer, Reader, Reference, References, ReferencesDraft, Step, Value,
    ValuePattern,
};
pub use request::{AccessRequest, Resource};
pub use route::{
    Challenge, Enforcement, Exposure, Mcp, McpRefusals, RequiredScopes, Route, RouteKind, Tool,
};
pub use route_match::RouteMatch;
pub use router::Router;
pub use rules::{Membership, Rules, RulesDraft};
pub use target::{Target, host_matches, host_name};

pub use delegation::{Delegation, ResourceUrl, TrustStamp, TrustTerms};

pub use redirect::{Recipient, is_usable_redirect, redirect_matches};
