//! Forwards a request that may pass, and adapts the app's answer.

use std::borrow::Cow;

use http::StatusCode;
use http::header::{LOCATION, SET_COOKIE};
use percent_encoding::{CONTROLS, percent_encode};
use pingora::http::{RequestHeader, ResponseHeader};

use super::exchange::Exchange;
use super::failure::Failure;
use super::location::public_location;
use super::respond::Responder;
use super::upstream_head::UpstreamHead;
use super::watch;
use crate::config::{Address, Upstream};
use crate::endpoints::Problem;
use crate::gate::Verdict;
use crate::mcp::{AnswerFilter, SESSION_HEADER, SessionSeal, is_filtered};
use crate::observe::Outcome;
use crate::policy::{Denial, Principal, Route};
use crate::transport::{
    BodyFilter, Downstream, ExtraHeaders, Hooks, RelayError, UpstreamError, UpstreamRequest,
    connection_options,
};

pub async fn forward(
    exchange: &Exchange<'_>,
    verdict: &Verdict<'_>,
    client: &mut Downstream<'_>,
) -> Result<Outcome, Failure> {
    let parsed = verdict.request.as_ref().ok_or(Denial::NoRoute)?;
    let route = parsed.route().ok_or(Denial::NoRoute)?;
    let upstream = &exchange.config().upstreams[route.upstream];
    if upstream.addresses.is_empty() {
        let why = "This gateway only answers forward auth; send the request to the proxy";
        return Err(Problem::new(StatusCode::NOT_FOUND, why).into());
    }

    let filters_answer = verdict.authorized().is_some()
        && route.mcp.as_ref().is_some_and(|mcp| is_filtered(mcp, verdict.message.as_deref()));
    let hop_by_hop = connection_options(parsed.headers).map_err(Problem::from)?;
    let head = UpstreamHead {
        exchange,
        verdict,
        parsed,
        upstream,
        mount: &route.mount,
        hop_by_hop,
        filters_answer,
    };
    let request = UpstreamRequest {
        upstream,
        pool: &exchange.snapshot.pools[route.upstream],
        websocket: parsed.wants_websocket(),
        body: verdict.message.as_ref().map(|message| message.body.clone()),
        hooks: &Forwarding { head, route },
    };
    if let Some(trace) = &exchange.trace {
        trace.call_upstream(&upstream.name);
    }
    // The watch is boxed, and starts only for a request that lasts.
    let access_lost = async { Box::pin(watch::access_lost(exchange, verdict)).await };
    match request.relay(client, access_lost).await {
        Ok(Ok(())) => Ok(Outcome::Forwarded),
        Ok(Err(RelayError::Client(error))) => Err(error.into()),
        Ok(Err(RelayError::Upstream(error))) => Err(upstream_problem(upstream, &error).into()),
        Err(denial) => Err(Failure::Ended(denial)),
    }
}

struct Forwarding<'a> {
    head: UpstreamHead<'a>,
    route: &'a Route,
}

impl Hooks for Forwarding<'_> {
    fn request_head(&self, to: &Address) -> pingora::Result<(Box<RequestHeader>, ExtraHeaders)> {
        self.head.build(to)
    }

    fn response_head(&self, head: &mut ResponseHeader) -> pingora::Result<ExtraHeaders> {
        let UpstreamHead { exchange, verdict, parsed, .. } = self.head;
        adapt_answer(exchange, verdict, parsed.authority, self.route, head)
    }

    fn body_filter(
        &self,
        head: &mut ResponseHeader,
    ) -> Result<Option<Box<dyn BodyFilter + '_>>, UpstreamError> {
        let UpstreamHead { exchange, verdict, filters_answer, .. } = self.head;
        match (verdict.principal(), &self.route.mcp) {
            (Some(principal), Some(mcp)) if filters_answer && head.status.is_success() => Ok(Some(
                Box::new(AnswerFilter::new(&exchange.config().rules, principal, mcp, head)?),
            )),
            _ => Ok(None),
        }
    }
}

/// Returns the headers to add to the app's answer. `authority` is the request's own.
pub fn adapt_answer(
    exchange: &Exchange<'_>,
    verdict: &Verdict<'_>,
    authority: &str,
    route: &Route,
    head: &mut ResponseHeader,
) -> pingora::Result<ExtraHeaders> {
    let upstream = &exchange.config().upstreams[route.upstream];
    // The app's session would have all of its user's rights, and outlast the credential.
    let is_a_program = |caller: &Principal| !matches!(caller, Principal::Person { .. });
    if upstream.drop_cookies
        && (verdict.imported_key.is_some() || verdict.principal().is_some_and(is_a_program))
    {
        head.remove_header(&SET_COOKIE);
    }
    if let Some(location) = head
        .headers
        .get(LOCATION)
        .map(|value| Cow::from(percent_encode(value.as_bytes(), CONTROLS)))
        && let Some(public) = public_location(exchange, authority, route, upstream, &location)
    {
        head.insert_header(LOCATION, public)?;
    }
    if route.mcp.is_some()
        && let Some(session) = head.remove_header(SESSION_HEADER)
    {
        let seal = SessionSeal::new(&exchange.gateway.gate.keyring, verdict.principal());
        let sealed = seal.seal(&String::from_utf8_lossy(session.as_bytes()));
        head.insert_header(SESSION_HEADER, sealed.into_bytes())?;
    }
    Responder::new(exchange, Some(verdict)).decorate(head)
}

fn upstream_problem(upstream: &Upstream, error: &UpstreamError) -> Problem {
    let problem = match error {
        UpstreamError::ConnectTimeout | UpstreamError::IdleTimeout => Problem::new(
            StatusCode::GATEWAY_TIMEOUT,
            "The app behind the gateway took too long to answer",
        ),
        _ => Problem::new(StatusCode::BAD_GATEWAY, "The app behind the gateway failed to answer"),
    };
    problem.caused_by(format!("upstream {}: {error}", upstream.name))
}
