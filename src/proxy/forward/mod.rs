//! Forwarding a request that may pass: what the app is sent, and what comes back.

mod assertion;
mod download;
mod identity;
mod mcp;
mod pace;
mod relay;
mod request;
mod response;
mod scrub;
mod tools;
mod upload;

use std::pin::pin;
use std::time::Duration;

pub use assertion::Signer;
use bytes::Bytes;
use http::{HeaderName, StatusCode};
pub use identity::ESCAPED;
use pace::{Awaiting, Pace};
use pingora::protocols::http::ServerSession;
use relay::{Fault, Relay};
pub use scrub::canonical;

use super::exchange::{Exchange, Failure};
use super::timer::Timer;
use super::upstream::{AppError, Protocol};
use crate::access::{Admitted, Denial, Pass, Route};
use crate::api::Problem;
use crate::auth::Credential;
use crate::config::Upstream;
use crate::gate::{McpMessage, Reading};
use crate::observe::Outcome;
use crate::token::SecretFinder;

/// An app may close an idle connection just as we use it. A request that cannot be repeated
/// therefore takes only one that was in use a moment ago.
const SURELY_OPEN: Duration = Duration::from_millis(400);
const MOST_TRIES: usize = 3;

/// A request that passed all nine checks.
pub struct Access<'a> {
    pub credential: Credential<'a>,
    pub admitted: Admitted<'a>,
    pub pass: Pass<'a>,
    pub message: Option<&'a McpMessage>,
    /// The body, if it had to be read to judge the request.
    pub body: Option<Bytes>,
}

/// One request on its way to the app.
struct Trip<'a> {
    exchange: &'a Exchange<'a>,
    reading: &'a Reading<'a>,
    route: &'a Route,
    upstream: &'a Upstream,
    access: Option<&'a Access<'a>>,
    secrets: SecretFinder<'a>,
    protocol: Protocol,
    websocket: bool,
    /// The headers that the client meant for its own connection alone.
    hop_headers: Vec<HeaderName>,
    /// The app's own id for the MCP session that the client named.
    mcp_session: Option<&'a str>,
    pace: Pace,
}

impl Exchange<'_> {
    pub async fn forward(
        &self,
        session: &mut ServerSession,
        timer: &mut Timer,
        reading: &Reading<'_>,
        access: Option<&Access<'_>>,
    ) -> Result<Outcome, Failure> {
        let config = self.config();
        let route = reading.route().ok_or(Denial::NoRoute)?;
        let upstream = &config.upstreams[route.upstream];
        let gate = &self.connection.gateway.gate;
        let secrets = gate.secret_finder(config, access.map(|access| access.credential));
        reading.check_url(secrets)?;
        let (grpc, websocket) = (
            self.is_grpc(),
            reading.wants_websocket() && !self.has_body && session.is_upgrade_req(),
        );
        let mut trip = Trip {
            exchange: self,
            reading,
            route,
            upstream,
            access,
            secrets,
            protocol: if (upstream.http2 || grpc) && !websocket {
                Protocol::Http2
            } else {
                Protocol::Http1
            },
            websocket,
            hop_headers: scrub::named_in_connection(&self.head.headers).ok_or_else(|| {
                Problem::bad_request("The Connection header is over the limit of 64 names")
            })?,
            mcp_session: None,
            // A gRPC stream sends its head only with its first message.
            pace: Pace::new(
                self.occasion.arrived,
                if grpc { upstream.idle_timeout } else { upstream.response_timeout },
            ),
        };
        if route.mcp.is_some() {
            trip.mcp_session = trip.open_mcp_session()?;
        }
        let mut relaying = pin!(trip.run(session));
        match timer.briefly(self.occasion.arrived, relaying.as_mut()).await {
            Some(relayed) => relayed?,
            None => Box::pin(trip.supervise(relaying)).await?,
        }
        Ok(Outcome::Forwarded)
    }
}

impl Trip<'_> {
    async fn run(&self, session: &mut ServerSession) -> Result<(), Failure> {
        let exchange = self.exchange;
        let (app, worker) =
            (&exchange.settings.apps[self.route.upstream], exchange.connection.worker);
        let repeatable = !exchange.has_body && Route::reads(self.reading.method);
        let mut most_idle = if repeatable { Duration::MAX } else { SURELY_OPEN };
        let (mut relay, mut tries) = (Relay::new(self, session), 0);
        loop {
            let link = app.link(worker, self.protocol, most_idle, std::time::Instant::now()).await;
            let mut link = link.map_err(|error| self.app_failed(&error))?;
            let error = match relay.run(&mut link).await {
                Ok(reusable) => {
                    if reusable {
                        link.release(worker).await;
                    }
                    return Ok(());
                }
                Err(Fault::App(error)) => error,
                Err(Fault::Client(failure)) => return Err(failure),
            };
            tries += 1;
            let safe = (repeatable && link.reused) || error.was_not_begun();
            if !safe || !relay.can_start_over() || tries == MOST_TRIES {
                return Err(self.app_failed(&error).into());
            }
            // An app that sheds load must not get a new connection for each request.
            if !error.was_not_begun() {
                most_idle = Duration::ZERO;
            }
        }
    }

    async fn supervise(
        &self,
        relaying: impl Future<Output = Result<(), Failure>>,
    ) -> Result<(), Failure> {
        let message = self.access.and_then(|access| access.message);
        // The watchers come first: a relay that never waits would use up the task's turn.
        tokio::select! {
            biased;
            denial = self.exchange.access_lost(message) => Err(Failure::Ended(denial)),
            awaiting = self.pace.stalled() => Err(match awaiting {
                Awaiting::Sender => Problem::body_too_slow().into(),
                Awaiting::Reader => Failure::ClientGone,
                Awaiting::App => self.timed_out("nothing moved within its timeout").into(),
            }),
            relayed = relaying => relayed,
        }
    }

    fn app_failed(&self, error: &AppError) -> Problem {
        if matches!(error, AppError::ConnectTimeout) {
            return self.timed_out(error);
        }
        Problem::new(StatusCode::BAD_GATEWAY, "The app behind the gateway failed to answer")
            .caused_by(format!("upstream {}: {error}", self.upstream.name))
    }

    fn timed_out(&self, cause: impl std::fmt::Display) -> Problem {
        Problem::new(
            StatusCode::GATEWAY_TIMEOUT,
            "The app behind the gateway took too long to answer",
        )
        .caused_by(format!("upstream {}: {cause}", self.upstream.name))
    }
}
