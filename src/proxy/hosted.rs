//! The path of one request when another program's Pingora proxy does the forwarding.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use http::{HeaderValue, StatusCode};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::ServerSession;
use pingora::{Error, ErrorType};

use super::exchange::Exchange;
use super::failure::Failure;
use super::forward::adapt_answer;
use super::gateway::{Gateway, Snapshot};
use super::record::{record, record_under};
use super::respond::{Ending, Responder};
use super::service::handle;
use super::upstream_head::UpstreamHead;
use super::watch;
use crate::endpoints::Problem;
use crate::gate::{Decision, Findings, Verdict};
use crate::observe::Outcome;
use crate::policy::Denial;
use crate::time::Timestamp;
use crate::transport::{
    Completion, Connection, Downstream, ExtraHeaders, MOMENT, Request, Timer, connection_options,
};

/// A request that the host is forwarding. It owns what an [`Exchange`] borrows, since it outlives
/// the filter that let it in.
pub struct HostedRequest {
    gateway: Arc<Gateway>,
    snapshot: Arc<Snapshot>,
    connection: Connection,
    head: RequestHeader,
    has_body: bool,
    arrived: Instant,
    id: HeaderValue,
    trusts_peer: bool,
    client: Option<IpAddr>,
    began_at: Timestamp,
    findings: Findings,
    target: Target,
    /// Of the app's answer, or 0 until there is one.
    status: AtomicU16,
}

struct Target {
    /// Its index among the configuration's routes.
    route: usize,
    authority: String,
}

/// Returns `None` for a request that has been answered: refused, or served by an endpoint of ours.
pub async fn admit(
    gateway: &Arc<Gateway>,
    session: &mut ServerSession,
) -> pingora::Result<Option<HostedRequest>> {
    // Pingora writes no error page for this error.
    let closed = || Error::new_down(ErrorType::ConnectionClosed);
    let (snapshot, connection) = (gateway.snapshot.load_full(), Connection::hosted(session));
    let (request, timer) = (Request::take(&connection, session).ok_or_else(closed)?, Timer::new());
    let exchange = Exchange::new(gateway, &snapshot, &request);
    let client = &mut Downstream::new(&request, session, &timer, &gateway.stopping);
    let mut verdict = None;
    let served = match (handle(&exchange, client, &mut verdict).await, verdict.take()) {
        (Ok(Outcome::Forwarded), Some(passed)) => match prepare(&exchange, &passed, client).await {
            Ok(target) => {
                let findings = passed.findings;
                let Exchange { id, trusts_peer, client, began_at, .. } = exchange;
                let (head, has_body, arrived) = {
                    let request = request;
                    (request.head, request.has_body, request.arrived)
                };
                let (gateway, status) = (Arc::clone(gateway), AtomicU16::new(0));
                return Ok(Some(HostedRequest {
                    gateway,
                    snapshot,
                    connection,
                    head,
                    has_body,
                    arrived,
                    id,
                    trusts_peer,
                    client,
                    began_at,
                    findings,
                    target,
                    status,
                }));
            }
            Err(failure) => (Err(failure), Some(passed)),
        },
        other => other,
    };
    let (served, verdict) = served;
    let ending = Responder::new(&exchange, verdict.as_ref()).finish(client, served).await;
    record(&exchange, verdict.as_ref(), &ending);
    if ending.completion == Completion::Whole { Ok(None) } else { Err(closed()) }
}

/// Leaves the session as the app may see it.
async fn prepare(
    exchange: &Exchange<'_>,
    verdict: &Verdict<'_>,
    client: &mut Downstream<'_>,
) -> Result<Target, Failure> {
    let Verdict { decision: Decision::Permit(permit), findings } = verdict else {
        return Err(Denial::NoRoute.into());
    };
    let parsed = &permit.request;
    let matched = parsed.matched().ok_or(Denial::NoRoute)?;
    let upstream = &exchange.config().upstreams[matched.route.upstream];
    let address = upstream.addresses.first().ok_or(Denial::NoRoute)?;
    let hop_by_hop = connection_options(parsed.headers).map_err(Problem::from)?;
    UpstreamHead { exchange, permit, findings, upstream, hop_by_hop, filters_answer: false }
        .build(address)
        .and_then(|head| client.hand_back(head, parsed.wants_websocket))
        // Pingora's error may quote a header.
        .map_err(|_| Problem::new(StatusCode::BAD_GATEWAY, "The request could not be passed on"))?;
    client.send_continue().await?;
    findings.charge().inspect(|charge| charge.keep());
    Ok(Target { route: matched.index, authority: parsed.authority.into() })
}

impl HostedRequest {
    pub fn adapt_answer(&self, head: &mut ResponseHeader) -> pingora::Result<()> {
        if !head.status.is_informational() || head.status == StatusCode::SWITCHING_PROTOCOLS {
            self.status.store(head.status.as_u16(), Relaxed);
        }
        let (request, Target { route, authority }) = (self.request(), &self.target);
        let route = &self.snapshot.config().router.routes()[*route];
        let mut extra = ExtraHeaders::with_capacity(192);
        adapt_answer(&self.exchange(&request), &self.findings, authority, route, head, &mut extra)?;
        extra.insert_into(head)
    }

    pub async fn access_lost(&self) -> Denial {
        tokio::time::sleep_until((self.arrived + MOMENT).into()).await;
        Box::pin(async {
            watch::access_lost(&self.exchange(&self.request()), &self.findings).await
        })
        .await
    }

    /// `ended_by` is why the request was cut short, if we did that.
    pub fn record(&self, ended_by: Option<Denial>) {
        let (completion, outcome) = match ended_by {
            Some(_) => (Completion::CutShort, Outcome::Ended),
            None => (Completion::Whole, Outcome::Forwarded),
        };
        let (status, problem) = (self.status.load(Relaxed), ended_by.map(Problem::from));
        let ending = Ending { completion, status, outcome, problem };
        let counters = &self.snapshot.counters[self.target.route];
        record_under(counters, &self.exchange(&self.request()), Some(&self.findings), &ending);
    }

    fn request(&self) -> Request<'_> {
        let Self { ref connection, ref head, has_body, arrived, .. } = *self;
        Request::new(connection, head.clone(), has_body, arrived)
    }

    fn exchange<'a>(&'a self, request: &'a Request<'a>) -> Exchange<'a> {
        let Self { ref gateway, ref snapshot, ref id, trusts_peer, client, began_at, .. } = *self;
        // A hosted gateway starts no exporter: traces are the host's.
        let (id, trace) = (id.clone(), None);
        Exchange { gateway, snapshot, request, id, trusts_peer, client, began_at, trace }
    }
}
