//! The path of one request, from its head to its line in the log.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use pingora::http::{RequestHeader, ResponseHeader};

use super::dispatch::{call_admin, call_endpoint, start_sign_in, way_to_sign_in};
use super::exchange::{Exchange, new_request_id};
use super::failure::Failure;
use super::forward::forward;
use super::gateway::Gateway;
use super::record::{record, record_unparsed};
use super::respond::{Responder, error_response};
use super::{cors, forward_auth, watch};
use crate::config::Server;
use crate::endpoints::Problem;
use crate::gate::{Decision, Mode, Verdict};
use crate::input::Size;
use crate::observe::Outcome;
use crate::policy::Denial;
use crate::room::Room;
use crate::transport::{
    ClientError, Completion, Connection, Downstream, InvalidRequest, ListenerKind, ListenerOptions,
    Request, Service,
};

/// The gateway as the listeners see it.
pub struct Proxy(pub Arc<Gateway>);

impl Service for Proxy {
    fn options(&self) -> ListenerOptions {
        let snapshot = self.0.snapshot.load();
        let Server { tls, h2c, header_timeout, .. } = &snapshot.config().server;
        ListenerOptions { tls: tls.clone(), h2c: *h2c, header_timeout: *header_timeout }
    }

    fn room(&self, listener: ListenerKind) -> &Arc<Room> {
        if listener == ListenerKind::Admin { &self.0.admin_room } else { &self.0.room }
    }

    fn expects_proxy_header(&self, peer: std::net::IpAddr) -> bool {
        let snapshot = self.0.snapshot.load();
        let server = &snapshot.config().server;
        server.proxy_protocol && server.trusted_proxies.contains(peer)
    }

    fn stopping(&self) -> &AtomicBool {
        &self.0.stopping
    }

    async fn serve(&self, request: &Request<'_>, client: &mut Downstream<'_>) -> Completion {
        let snapshot = self.0.snapshot.load_full();
        if request.connection.listener == ListenerKind::ForwardAuth {
            return forward_auth::serve(&self.0, &snapshot, request, client).await;
        }
        let exchange = &Exchange::new(&self.0, &snapshot, request);
        if request.connection.listener == ListenerKind::Admin {
            let served = Box::pin(call_admin(exchange, client)).await;
            return Responder::new(exchange, None).finish(client, served).await.completion;
        }
        let mut verdict = None;
        let served = handle(exchange, client, &mut verdict).await;
        let ending = Responder::new(exchange, verdict.as_ref()).finish(client, served).await;
        record(exchange, verdict.as_ref(), &ending);
        ending.completion
    }

    fn refuse_head(
        &self,
        connection: &Connection,
        error: InvalidRequest,
        request: Option<&RequestHeader>,
    ) -> (ResponseHeader, Bytes) {
        let (snapshot, problem, id) = (self.0.snapshot.load(), error.into(), new_request_id());
        let request_id = id.to_str().unwrap_or_default();
        record_unparsed(&self.0, snapshot.config(), connection, request_id, &problem);
        let (head, body) = error_response(&problem, request_id).into_parts();
        let mut head = ResponseHeader::from(head);
        let _ = head.insert_header("X-Request-Id", &id);
        if let Some((rules, request)) = snapshot.config().cors.as_ref().zip(request) {
            let _ = cors::decorate(rules, request, &mut head);
        }
        (head, body)
    }
}

/// Leaves the verdict in `evaluated`, for the answer's headers and for the log.
pub(super) async fn handle<'a>(
    exchange: &Exchange<'a>,
    client: &mut Downstream<'_>,
    evaluated: &mut Option<Verdict<'a>>,
) -> Result<Outcome, Failure> {
    exchange.request.check_limits().map_err(Problem::from)?;
    let (gate, mut body_error) = (&exchange.gateway.gate, None);
    let read = Some(body_reader(client, &mut body_error));
    let verdict = exchange
        .in_span(pin!(gate.evaluate(exchange.config(), exchange.for_gate(), Mode::Live, read)))
        .await;
    let verdict = &*evaluated.insert(verdict);
    if let Some(error) = body_error {
        return Err(error.into());
    }
    if let Some(way) = way_to_sign_in(exchange, verdict) {
        return Box::pin(start_sign_in(exchange, verdict, way, client)).await;
    }
    if watch::may_have_lapsed(exchange, verdict) {
        Box::pin(watch::recheck(exchange, &verdict.findings)).await?;
    }
    match (&verdict.decision, verdict.endpoint()) {
        (Decision::Permit(_), _)
            if exchange.request.connection.listener == ListenerKind::Hosted =>
        {
            Ok(Outcome::Forwarded)
        }
        (Decision::Permit(permit), _) => forward(exchange, permit, &verdict.findings, client).await,
        (Decision::Preflight(_), _) => {
            let response = cors::preflight(exchange.config(), &exchange.request.head)?;
            Box::pin(Responder::new(exchange, None).send(client, response.into())).await
        }
        (_, Some(endpoint)) => Box::pin(call_endpoint(exchange, verdict, endpoint, client)).await,
        (_, None) => Err(verdict.denial().cloned().unwrap_or(Denial::NoRoute).into()),
    }
}

/// The gate can only deny, so any other failure to read the body is left in `body_error`.
fn body_reader<'c>(
    client: &'c mut Downstream<'_>,
    body_error: &'c mut Option<ClientError>,
) -> impl FnOnce(usize) -> BoxFuture<'c, Result<Bytes, Denial>> {
    move |limit| {
        Box::pin(async move {
            client.read_body(limit).await.map_err(|error| match error {
                ClientError::Invalid(InvalidRequest::BodyTooLarge { limit }) => {
                    Denial::BodyTooLarge(Size(limit))
                }
                ClientError::Invalid(InvalidRequest::Overloaded) => Denial::Overloaded,
                error => {
                    *body_error = Some(error);
                    Denial::Ambiguous("the body could not be read")
                }
            })
        })
    }
}
