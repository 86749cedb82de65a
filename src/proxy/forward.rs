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
use crate::gate::{Findings, Permit};
use crate::mcp::{AnswerFilter, SESSION_HEADER, SessionSeal, is_filtered};
use crate::observe::Outcome;
use crate::policy::Route;
use crate::transport::{
    BodyFilter, Downstream, ExtraHeaders, Hooks, RelayError, UpstreamError, UpstreamRequest,
    connection_options,
};

pub async fn forward(
    exchange: &Exchange<'_>,
    permit: &Permit<'_>,
    findings: &Findings,
    client: &mut Downstream<'_>,
) -> Result<Outcome, Failure> {
    let (route, message) = (permit.route, findings.message.as_deref());
    let upstream = &exchange.config().upstreams[route.upstream];
    if upstream.addresses.is_empty() {
        let why = "This gateway only answers forward auth; send the request to the proxy";
        return Err(Problem::new(StatusCode::NOT_FOUND, why).into());
    }

    let filters_answer =
        permit.pass.is_some() && route.mcp.as_ref().is_some_and(|mcp| is_filtered(mcp, message));
    let hop_by_hop = connection_options(permit.request.headers).map_err(Problem::from)?;
    let head = UpstreamHead { exchange, permit, findings, upstream, hop_by_hop, filters_answer };
    let request = UpstreamRequest {
        upstream,
        pool: &exchange.snapshot.pools[route.upstream],
        websocket: permit.request.wants_websocket,
        body: findings.body().cloned(),
        hooks: &Forwarding(head),
    };
    if let Some(trace) = &exchange.trace {
        trace.call_upstream(&upstream.name);
    }
    // The watch is boxed, and starts only for a request that lasts.
    let access_lost = async { Box::pin(watch::access_lost(exchange, findings)).await };
    match request.relay(client, access_lost).await {
        Ok(Ok(())) => Ok(Outcome::Forwarded),
        Ok(Err(RelayError::Client(error))) => Err(error.into()),
        Ok(Err(RelayError::Upstream(error))) => Err(upstream_problem(upstream, &error).into()),
        Err(denial) => Err(Failure::Ended(denial)),
    }
}

struct Forwarding<'a>(UpstreamHead<'a>);

impl Hooks for Forwarding<'_> {
    fn request_head(&self, to: &Address) -> pingora::Result<(Box<RequestHeader>, ExtraHeaders)> {
        let head = self.0.build(to)?;
        self.0.findings.charge().inspect(|charge| charge.keep());
        Ok(head)
    }

    fn reads(&self, name: &str) -> bool {
        let UpstreamHead { exchange, permit, upstream, .. } = self.0;
        permit.route.mcp.is_some()
            || name == "location"
            || (upstream.drop_cookies && name == "set-cookie")
            || Responder::may_replace(exchange.config(), name)
    }

    fn response_head(
        &self,
        head: &mut ResponseHeader,
        extra: &mut ExtraHeaders,
    ) -> pingora::Result<()> {
        let UpstreamHead { exchange, permit, findings, .. } = self.0;
        adapt_answer(exchange, findings, permit.request.authority, permit.route, head, extra)
    }

    fn body_filter(
        &self,
        head: &mut ResponseHeader,
    ) -> Result<Option<Box<dyn BodyFilter + '_>>, UpstreamError> {
        let UpstreamHead { exchange, permit, findings, filters_answer, .. } = self.0;
        match (findings.principal(), &permit.route.mcp) {
            (Some(principal), Some(mcp)) if filters_answer && head.status.is_success() => Ok(Some(
                Box::new(AnswerFilter::new(&exchange.config().rules, principal, mcp, head)?),
            )),
            _ => Ok(None),
        }
    }
}

/// `authority` is the request's own. `Forwarding::reads` must name each header that this looks at.
pub fn adapt_answer(
    exchange: &Exchange<'_>,
    findings: &Findings,
    authority: &str,
    route: &Route,
    head: &mut ResponseHeader,
    extra: &mut ExtraHeaders,
) -> pingora::Result<()> {
    let upstream = &exchange.config().upstreams[route.upstream];
    // The app's session would have all of its user's rights, and outlast the credential.
    let is_a_program = || findings.principal().is_some_and(|it| it.person().is_none());
    if upstream.drop_cookies && (findings.has_imported_key || is_a_program()) {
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
        let seal = SessionSeal::new(&exchange.gateway.gate.keyring, findings.principal());
        let sealed = seal.seal(&String::from_utf8_lossy(session.as_bytes()));
        head.insert_header(SESSION_HEADER, sealed.into_bytes())?;
    }
    Responder::for_app(exchange, findings).decorate(head, extra)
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
