//! One request on its way to the app: finding it a connection, retrying it, and timing it out.

use std::pin::pin;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::Method;

use super::duplex::{Relay, Reuse};
use super::hooks::Hooks;
use super::idle_timer::{Awaiting, IdleTimer};
use super::plan::Plan;
use crate::config::Upstream;
use crate::transport::downstream::Downstream;
use crate::transport::error::{ClientError, InvalidRequest, RelayError, UpstreamError};
use crate::transport::upstream::{Protocol, UpstreamPool};

/// An app may close an idle connection just as we use it. A request that cannot be repeated
/// therefore takes only one that was in use a moment ago.
const SURELY_OPEN: Duration = Duration::from_millis(400);
const MAX_TRIES: usize = 3;

pub struct UpstreamRequest<'a> {
    pub upstream: &'a Upstream,
    pub pool: &'a UpstreamPool,
    /// Whether the client's wish for a WebSocket is passed on.
    pub websocket: bool,
    /// The body, if it has been read already.
    pub body: Option<Bytes>,
    pub hooks: &'a dyn Hooks,
}

impl UpstreamRequest<'_> {
    /// If `interrupt` ends first, its output is the outer error. It is not polled at all for a
    /// request that is over within a moment.
    pub async fn relay<T>(
        self,
        client: &mut Downstream<'_>,
        interrupt: impl Future<Output = T>,
    ) -> Result<Result<(), RelayError>, T> {
        let Self { upstream, pool, websocket, body, hooks } = self;
        let (request, timer) = (client.request, client.timer);
        let websocket = websocket && !request.has_body && client.session.is_upgrade_req();
        let grpc = request.is_grpc();
        let http2 = (upstream.http2 || grpc) && !websocket;
        let protocol = if http2 { Protocol::Http2 } else { Protocol::Http1 };
        // A gRPC stream sends its head only with its first message.
        let first_wait = if grpc { upstream.idle_timeout } else { upstream.response_timeout };
        let idle_timer = IdleTimer::new(request.arrived, first_wait);
        let plan = Plan { request, upstream, protocol, websocket, body, hooks, idle_timer };
        let mut relaying = pin!(run_with_retries(&plan, pool, client));
        if let Some(relayed) = timer.briefly(request.arrived, relaying.as_mut()).await {
            return Ok(relayed);
        }
        // The relay comes last: if it never had to wait, it would use up the task's turn.
        tokio::select! {
            biased;
            interrupted = interrupt => Err(interrupted),
            awaiting = Box::pin(plan.idle_timer.stalled()) => Ok(Err(match awaiting {
                Awaiting::Sender => ClientError::from(InvalidRequest::BodyTooSlow).into(),
                Awaiting::Reader => RelayError::CLIENT_GONE,
                Awaiting::App => UpstreamError::IdleTimeout.into(),
            })),
            relayed = relaying => Ok(relayed),
        }
    }
}

async fn run_with_retries(
    plan: &Plan<'_>,
    pool: &UpstreamPool,
    client: &mut Downstream<'_>,
) -> Result<(), RelayError> {
    let (request, worker) = (plan.request, plan.request.connection.worker);
    let is_safe = matches!(request.head.method, Method::GET | Method::HEAD | Method::OPTIONS);
    let repeatable = is_safe && !request.has_body;
    let mut max_idle = if repeatable { Duration::MAX } else { SURELY_OPEN };
    let (mut relay, mut tries) = (Relay::new(plan, client)?, 0);
    loop {
        let (backend, mut stream) =
            pool.open(worker, plan.protocol, max_idle, Instant::now()).await?;
        let error = match relay.run(&mut stream, &backend.address).await {
            Ok(reuse) => {
                if reuse == Reuse::Possible
                    && let Some(idle) = stream.into_idle()
                {
                    pool.keep(&backend, worker, idle);
                }
                return Ok(());
            }
            Err(RelayError::Upstream(error)) => error,
            Err(error) => return Err(error),
        };
        tries += 1;
        let may_repeat = (repeatable && stream.reused) || error.was_not_begun();
        if !may_repeat || !relay.can_start_over() || tries == MAX_TRIES {
            return Err(error.into());
        }
        // An app that sheds load must not get a new connection for each request.
        if !error.was_not_begun() {
            max_idle = Duration::ZERO;
        }
    }
}
