//! Tollgate inside your own Pingora proxy, with the decisions, scrubbing, identity headers and
//! endpoints of `tollgate serve`.
//!
//! Start a [`Tollgate`], wrap your proxy with [`Tollgate::protect`], and call [`request_filter`] and
//! [`response_filter`] from the `ProxyHttp` methods of those names. `examples/own_proxy.rs` is a
//! complete program, and `docs/pingora.md` is the manual.
//!
//! # Pingora's version
//!
//! Pingora's types in this module follow Pingora's version. Your program must use the version that
//! Tollgate pins, and a release of Tollgate may move to a newer one, with whatever that changes.
//! Tollgate switches on Pingora's `rustls` feature, which excludes its other TLS libraries.
//!
//! # What it does not do
//!
//! - **It checks nothing unless you call [`request_filter`].**
//! - It does not listen or connect for you. TLS, timeouts, retries, the choice of peer, and the
//!   answers to a malformed head or a failed app are Pingora's and yours.
//! - It does not load a configuration with an MCP route, more than one upstream, `server.tls` or
//!   `server.proxy_protocol`.
//! - It does not say why it ends a request under way. When access is taken away, the connection is
//!   closed or the HTTP/2 stream is reset, and your `logging` is not called.
//! - It does not separate callers in Pingora's cache, and it refuses Pingora's subrequests.
//! - It sends no traces, and passes `traceparent` on as it came.
//! - It does not mask secrets in Pingora's own log, which can quote a request's head.
//! - It does not work with Pingora's `daemon` setting, since its threads do not survive a fork.

use std::error::Error;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use pingora::ErrorType::InternalError;
use pingora::apps::{HttpServerApp, HttpServerOptions, ReusedHttpStream};
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v2::server::H2Options;
use pingora::server::ShutdownWatch;
use tokio::sync::SetOnce;

use crate::proxy::{Gateway, HostedRequest, admit};
use crate::server::Hosted;

/// A running gateway without its main listener. On threads of its own it keeps the lease, writes
/// usage, syncs, reloads its configuration and serves `server.admin_listen`.
///
/// Keep it until the server has stopped. Dropping it gives up the lease and writes the last usage,
/// which can block for some seconds; after that no credential is accepted. So prefer `Server::run`
/// to `run_forever`, which exits without dropping it.
#[must_use = "dropping it stops the gateway"]
pub struct Tollgate(Hosted);

impl Tollgate {
    /// Starts from the file and the environment variables that `tollgate serve` reads. It does not
    /// wait for the store: until `/readyz` passes, a request with a credential gets 503.
    ///
    /// It handles SIGHUP, as a reload. It also installs a `tracing` subscriber and a rustls
    /// provider, unless you have installed your own before.
    ///
    /// # Errors
    ///
    /// If the configuration or a key is missing or invalid, the configuration asks for
    /// [what cannot hold here](self#what-it-does-not-do), or the admin port is taken.
    pub fn start(config_file: impl AsRef<Path>) -> Result<Self, Box<dyn Error + Send + Sync>> {
        Hosted::start(config_file.as_ref()).map(Self)
    }

    /// Wraps what `pingora::proxy::http_proxy` returns, for a listening `Service`. The wrapper ends a
    /// request when its access is taken away, which no `ProxyHttp` method can do to an idle one.
    pub fn protect<A>(&self, proxy: A) -> impl HttpServerApp + Send + Sync + use<A>
    where
        A: HttpServerApp + Send + Sync + 'static,
    {
        Protected { gateway: Arc::clone(&self.0.gateway), proxy: Arc::new(proxy) }
    }
}

/// Decides on the request. Call it once, first in `ProxyHttp::request_filter`, and return at once
/// unless it gives `Ok(false)`.
///
/// With `true`, Tollgate has answered: with a refusal, a CORS preflight or one of its own endpoints.
/// The session then has a blank head, so that you log no secret.
///
/// With `false`, the request may pass. The session's head is now the one that the app is to get:
/// scrubbed, and with the identity headers, which you may read. The decision holds for that method,
/// host and path, so do not change them to reach another resource.
///
/// # Errors
///
/// If the client has left, or the proxy was not wrapped with [`Tollgate::protect`].
pub async fn request_filter(session: &mut ServerSession) -> pingora::Result<bool> {
    let current = current()?;
    let Some(admitted) = admit(&current.gateway, session).await? else { return Ok(true) };
    current.admitted.set(admitted).map_err(|_| misuse("request_filter was called twice"))?;
    Ok(false)
}

/// Adapts the app's answer: the request id, rate-limit and CORS headers, `Location`, an embedded
/// page's `frame-ancestors` and `drop_cookies`. Call it in `ProxyHttp::response_filter`.
///
/// # Errors
///
/// If [`request_filter`] has not let this request pass.
pub fn response_filter(response: &mut ResponseHeader) -> pingora::Result<()> {
    let current = current()?;
    let admitted = current.admitted.get().ok_or_else(|| misuse("request_filter was not called"))?;
    admitted.adapt_answer(response)
}

/// What the wrapper shares with the filters that run inside it.
struct Current {
    gateway: Arc<Gateway>,
    admitted: SetOnce<HostedRequest>,
}

tokio::task_local! {
    static CURRENT: Arc<Current>;
}

fn current() -> pingora::Result<Arc<Current>> {
    CURRENT.try_with(Arc::clone).map_err(|_| misuse("the request is outside Tollgate::protect"))
}

fn misuse(what: &str) -> Box<pingora::Error> {
    tracing::error!("tollgate::pingora: {what}");
    pingora::Error::explain(InternalError, format!("tollgate::pingora: {what}"))
}

struct Protected<A> {
    gateway: Arc<Gateway>,
    proxy: Arc<A>,
}

#[async_trait]
impl<A: HttpServerApp + Send + Sync + 'static> HttpServerApp for Protected<A> {
    async fn process_new_http(
        self: &Arc<Self>,
        session: ServerSession,
        shutdown: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        let current =
            Arc::new(Current { gateway: Arc::clone(&self.gateway), admitted: SetOnce::new() });
        let proxying =
            CURRENT.scope(Arc::clone(&current), self.proxy.process_new_http(session, shutdown));
        // The proxy comes last: if it never had to wait, it would use up the task's turn.
        let (reused, ended_by) = tokio::select! {
            biased;
            denial = async { current.admitted.wait().await.access_lost().await } => (None, Some(denial)),
            reused = proxying => (reused, None),
        };
        if let Some(admitted) = current.admitted.get() {
            admitted.record(ended_by);
        }
        reused
    }

    fn h2_options(&self) -> Option<H2Options> {
        self.proxy.h2_options()
    }

    fn server_options(&self) -> Option<&HttpServerOptions> {
        self.proxy.server_options()
    }

    async fn http_cleanup(&self) {
        self.gateway.begin_stopping();
        self.proxy.http_cleanup().await;
    }
}
