//! Hands a request for one of Tollgate's own paths to its axum router, after checks 2 to 6.

use axum::Router;
use bytes::Bytes;
use http::{Response, StatusCode};
use http_body_util::BodyExt;
use pingora::protocols::http::ServerSession;
use tower::ServiceExt;

use super::exchange::{Exchange, Failure};
use super::timer::Timer;
use crate::access::{Denial, Principal};
use crate::api::{Problem, Visit};
use crate::config::Endpoint;
use crate::gate::{Own, Reading, comes_from_us};
use crate::manage::Actor;
use crate::observe::Outcome;
use crate::token::Owner;

const MOST_BODY_BYTES: usize = 1 << 20;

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
        let actor = match own {
            _ if !own.needs_credential() => Err(Denial::NoCredential),
            // The console turns a refusal into a page.
            _ if own.is_console() => self.actor(reading).await,
            _ => Ok(self.actor(reading).await.map_err(|denial| {
                match (own, Problem::from(denial)) {
                    (Own::Endpoint(Endpoint::EmbedSessions, _), problem)
                        if problem.status == StatusCode::UNAUTHORIZED =>
                    {
                        problem.saying("Invalid or missing API key")
                    }
                    (_, problem) => problem,
                }
            })?),
        };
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
        let visit =
            Visit { manager: self.settings.manager.clone(), actor, same_origin, board_name };
        self.dispatch(session, timer, &gateway.api.main, &own.router_path(), visit).await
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
        session: &mut ServerSession,
        timer: &mut Timer,
        router: &Router,
        path: &str,
        visit: Visit,
    ) -> Result<Outcome, Failure> {
        let body = self.read_body(session, timer, MOST_BODY_BYTES).await?;
        let mut request =
            http::Request::from_parts(self.head.as_owned_parts(), axum::body::Body::from(body));
        let target = format!("{path}?{}", self.head.uri.query().unwrap_or_default());
        *request.uri_mut() =
            target.parse().map_err(|_| Problem::bad_request("The target is not a valid URI"))?;
        request.extensions_mut().insert(visit);
        let task = self.connection.gateway.control.spawn(router.clone().oneshot(request));
        let Ok(Ok(response)) = task.await else {
            return Err(Problem::from(Denial::StoreUnavailable)
                .caused_by("its handler did not finish".into())
                .into());
        };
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
