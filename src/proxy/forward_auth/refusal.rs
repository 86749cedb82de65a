//! The answers that a proxy gives to its client in place of the app's.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, Entry, LOCATION, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};

use crate::config::FrontProxy;
use crate::endpoints::{Problem, Reply, START_PATH};
use crate::gate::Verdict;
use crate::proxy::challenge::add_challenges;
use crate::proxy::dispatch::sign_in_query;
use crate::proxy::exchange::Exchange;
use crate::proxy::respond::{Responder, error_response};

pub fn error(
    proxy: FrontProxy,
    exchange: &Exchange<'_>,
    verdict: Option<&Verdict<'_>>,
    problem: Problem,
) -> Reply {
    // nginx's recipe takes the body from a header, and labels it as JSON.
    let page =
        (proxy != FrontProxy::Nginx).then(|| Responder::new(exchange, verdict).as_page(&problem));
    let mut response =
        page.flatten().unwrap_or_else(|| error_response(&problem, exchange.request_id()));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if let Some(verdict) = verdict
        && let Some(request) = verdict.request()
    {
        add_challenges(
            response.headers_mut(),
            exchange.config(),
            request,
            &verdict.findings,
            &problem,
        );
    }
    if proxy == FrontProxy::Nginx {
        repeat_for_nginx(&mut response);
    }
    Reply { response, problem: Some(problem) }
}

/// nginx drops the body, and can be trusted to pass on only the first challenge of a 401. Its
/// recipe takes the rest from these headers.
fn repeat_for_nginx(response: &mut Response<Bytes>) {
    let passed_on = usize::from(response.status() == StatusCode::UNAUTHORIZED);
    let body = HeaderValue::from_maybe_shared(response.body().clone());
    let headers = response.headers_mut();
    if let Ok(body) = body {
        headers.insert("x-tollgate-error", body);
    }
    if let Some(lost) = headers.get_all(WWW_AUTHENTICATE).iter().nth(passed_on).cloned() {
        headers.insert("x-tollgate-challenge", lost);
    }
    if let Entry::Occupied(mut challenges) = headers.entry(WWW_AUTHENTICATE) {
        challenges.insert(challenges.get().clone());
    }
}

/// Sends a person to the main listener, which starts the sign-in and then sends them back.
pub fn to_sign_in(exchange: &Exchange<'_>, way: &str) -> Result<Reply, Problem> {
    let query = sign_in_query(exchange, way);
    // Traefik would resolve a relative link against this listener.
    let link = exchange.config().link(&format!("{START_PATH}?{query}"));
    let link = link.map_err(|error| Problem::internal(&error.0))?;
    let response = Response::builder()
        .status(StatusCode::SEE_OTHER)
        .header(LOCATION, link)
        .header(CACHE_CONTROL, "no-store")
        .body(Bytes::new());
    response.map(Reply::from).map_err(|_| Problem::internal("the sign-in link is not a header"))
}
