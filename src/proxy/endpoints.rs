//! Hands a request for one of Tollgate's own paths to its axum router, after checks 2 to 6.

use axum::Router;
use bytes::Bytes;
use http::{Response, StatusCode};
use http_body_util::BodyExt;
use pingora::protocols::http::ServerSession;
use tower::ServiceExt;

use super::exchange::{Exchange, Failure};
use super::timer::Timer;
use crate::access::{Denial, Principal, Route};
use crate::api::{Problem, Visit};
use crate::config::Endpoint;
use crate::gate::{Own, Reading, comes_from_us};
use crate::manage::Actor;
use crate::observe::Outcome;
use crate::token::Owner;

pub const MAX_BODY_BYTES: usize = 1 << 20;

impl Exchange<'_> {
    pub async fn serve_own(
        &self,
        session: &mut ServerSession,
        timer: &mut Timer,
        reading: &Reading<'_>,
        own: Own<'_>,
    ) -> Result<Outcome, Failure> {
        let gateway = &self.connection.gateway;
        if own == Own::KEYS && matches!(reading.method, "GET" | "HEAD") {
            let keys = gateway.signer.as_ref().ok_or(Denial::NoRoute)?.published();
            return self
                .answer(session, timer, plain(StatusCode::OK, "application/json", keys))
                .await;
        }
        let shown = |denial| match (own, Problem::from(denial)) {
            (Own::Endpoint(Endpoint::EmbedSessions, _), problem)
                if problem.status == StatusCode::UNAUTHORIZED =>
            {
                problem.saying("Invalid or missing API key")
            }
            (_, problem) => problem,
        };
        // The console turns a refusal into a page.
        let unless_refused = |actor: Result<Actor, Denial>| match actor {
            Err(denial) if own.needs_credential() && !own.is_console() => Err(shown(denial)),
            actor => Ok(actor),
        };
        let mut actor = match own.needs_credential() {
            true => unless_refused(self.actor(reading).await)?,
            false => Err(Denial::NoCredential),
        };
        let body = tokio::select! {
            biased;
            body = self.read_body(session, timer, MAX_BODY_BYTES) => body?,
            denial = self.access_lost(None), if actor.is_ok() => return Err(Failure::Ended(denial)),
        };
        if actor.is_ok() && (self.has_body || !gateway.gate.still_holds(&self.findings)) {
            let client = self.occasion.client;
            let principal = self.principal_now().await.map(Box::new);
            actor = unless_refused(principal.map(|principal| Actor::Caller { principal, client }))?;
        }
        let is_caller = actor.is_ok();
        let board_name = match (
            own,
            self.findings.principal().and_then(Principal::token).map(|token| &token.owner),
        ) {
            (Own::Endpoint(Endpoint::Whoami, _), Some(Owner::Board(id))) => {
                gateway.gate.auth.board(id.as_str()).await?.and_then(|board| board.name.clone())
            }
            _ => None,
        };
        let same_origin = comes_from_us(self.config(), reading);
        let visit = Visit { manager: gateway.manager(), actor, same_origin, board_name };
        let response = self.dispatch(&gateway.api.main, &own.router_path(), visit, body).await?;
        // A handler may have waited for the store. One that writes checks its caller itself.
        if is_caller && Route::reads(reading.method) && !gateway.gate.still_holds(&self.findings) {
            self.judge_again(None).await.map_err(shown)?;
        }
        self.answer_from_router(session, timer, response).await
    }

    async fn actor(&self, reading: &Reading<'_>) -> Result<Actor, Denial> {
        let (gate, config) = (&self.connection.gateway.gate, self.config());
        let credential = gate.credential(config, reading)?.ok_or(Denial::NoCredential)?;
        gate.identify(config, credential, self.occasion, &self.findings).await?;
        let principal = self.findings.principal().ok_or(Denial::NoCredential)?;
        Ok(Actor::Caller { principal: principal.clone().into(), client: self.occasion.client })
    }

    pub async fn dispatch(
        &self,
        router: &Router,
        path: &str,
        visit: Visit,
        body: Bytes,
    ) -> Result<axum::response::Response, Problem> {
        let mut request =
            http::Request::from_parts(self.head.as_owned_parts(), axum::body::Body::from(body));
        let target = format!("{path}?{}", self.head.uri.query().unwrap_or_default());
        *request.uri_mut() =
            target.parse().map_err(|_| Problem::bad_request("The target is not a valid URI"))?;
        request.extensions_mut().insert(visit);
        run_handler(&self.connection.gateway.control, router, request).await
    }

    pub async fn answer_from_router(
        &self,
        session: &mut ServerSession,
        timer: &mut Timer,
        response: axum::response::Response,
    ) -> Result<Outcome, Failure> {
        let (mut parts, body) = response.into_parts();
        let mut problem = Problem::of(&mut parts);
        let is_page = parts.headers.contains_key(http::header::CONTENT_TYPE);
        if let Some(unwritten) = problem.take_if(|_| !is_page) {
            return Err(unwritten.into());
        }
        let body = body.collect().await.map(|whole| whole.to_bytes()).unwrap_or_default();
        parts
            .headers
            .entry(http::header::CACHE_CONTROL)
            .or_insert(http::HeaderValue::from_static("no-store"));
        parts.headers.insert(
            http::header::X_CONTENT_TYPE_OPTIONS,
            http::HeaderValue::from_static("nosniff"),
        );
        let outcome = self.answer(session, timer, Response::from_parts(parts, body)).await?;
        problem.map_or(Ok(outcome), |problem| Err(Failure::Shown(problem)))
    }
}

/// In a task of its own, so that a write finishes even if its client leaves.
async fn run_handler(
    runtime: &tokio::runtime::Handle,
    router: &Router,
    request: axum::extract::Request,
) -> Result<axum::response::Response, Problem> {
    match runtime.spawn(router.clone().oneshot(request)).await {
        Ok(Ok(response)) => Ok(response),
        Err(error) if error.is_panic() => Err(Problem::internal("its handler panicked")),
        Err(_) => Err(Problem::internal("its handler was stopped")),
    }
}

pub fn plain(
    status: StatusCode,
    content_type: &'static str,
    body: impl Into<Bytes>,
) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(http::header::CONTENT_TYPE, http::HeaderValue::from_static(content_type));
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_handler_that_panics_is_an_internal_error() {
        let router = Router::new().fallback(async || -> () { panic!("a bug") });
        let runtime = tokio::runtime::Handle::current();
        let problem = run_handler(&runtime, &router, Default::default()).await.unwrap_err();
        assert_eq!((problem.code, &*problem.cause()), ("INTERNAL_ERROR", "its handler panicked"));
    }
}
