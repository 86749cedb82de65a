//! What a request wants of its route.

use std::borrow::Cow;

use super::endpoint::EndpointPath;
use super::inquiry::Inquiry;
use super::request::{Destination, ParsedRequest};
use crate::config::{Config, MovableEndpoint};
use crate::mcp::{self, Message};
use crate::policy::{AccessRequest, Denial, Exposure, Route, RouteMatch};
use crate::token::Scope;

/// It is `None` for an MCP message that names no resource and needs no scope.
pub fn access_request<'a>(
    config: &'a Config,
    parsed: &ParsedRequest<'_>,
    matched: &'a RouteMatch<'_>,
    message: Option<&'a Message>,
) -> Result<Option<AccessRequest<'a>>, Denial> {
    match &matched.route.mcp {
        None if parsed.wants_websocket => Ok(Some(matched.upgrade_request())),
        None => Ok(Some(matched.access_request(parsed.method))),
        Some(rules) => mcp::access_request(&config.rules, rules, parsed.method, message),
    }
}

/// A COPY or MOVE reads one resource and writes another, and a MOVE deletes the first.
pub fn transfer_steps<'a>(
    method: &str,
    from: &'a RouteMatch<'_>,
    to: &'a RouteMatch<'_>,
) -> Vec<(&'a RouteMatch<'a>, AccessRequest<'a>)> {
    let mut steps = vec![(from, "GET"), (to, "PUT"), (to, method)];
    steps.extend((method == "MOVE").then_some((from, "DELETE")));
    steps.retain(|(on, method)| on.route.exposure_for(method, false) != Exposure::Public);
    steps.into_iter().map(|(on, method)| (on, on.access_request(method))).collect()
}

/// The scopes that `route` asks of this request.
pub fn route_needs<'a>(
    route: &'a Route,
    request: &ParsedRequest<'_>,
    message: Option<&Message>,
) -> Option<&'a [Scope]> {
    match &route.mcp {
        Some(mcp) => message?.needs(mcp),
        None if request.wants_websocket && route.upgrade.is_some() => route.upgrade.as_deref(),
        None => route.needs(request.method),
    }
}

impl Inquiry<'_, '_> {
    /// The scopes that a request which was let in has needed.
    pub fn scopes_needed(&self) -> Option<Cow<'_, [Scope]>> {
        let parsed = self.parsed;
        if let Destination::Endpoint(to) = &parsed.destination {
            let scope = endpoint_scope(&to.endpoint.path, parsed.method)?;
            let is_held = self.found.principal()?.listed_scopes()?.contains(scope);
            return is_held.then(|| vec![Scope::known(scope)].into());
        }
        let matched = parsed.matched()?;
        let needs = route_needs(matched.route, parsed, self.found.message.as_deref())?;
        let Some(to) = &parsed.transfer_to else { return Some(needs.into()) };
        let steps = transfer_steps(parsed.method, matched, to).into_iter();
        Some(steps.filter_map(|(_, step)| step.needs).flatten().chain(needs).cloned().collect())
    }
}

fn endpoint_scope(path: &EndpointPath, method: &str) -> Option<&'static str> {
    let EndpointPath::Movable(endpoint) = path else { return None };
    match (endpoint, method) {
        (MovableEndpoint::EmbedSessions, _) => Some(Scope::EMBED),
        (MovableEndpoint::ApiTokens, "POST") => Some(Scope::WRITE_SERVICE_TOKENS),
        (MovableEndpoint::ApiTokens, "DELETE") => Some(Scope::DELETE_SERVICE_TOKENS),
        (MovableEndpoint::ApiTokens, _) => Some(Scope::READ_SERVICE_TOKENS),
        _ => None,
    }
}
