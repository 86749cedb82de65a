//! The list of our endpoints, and the one way to call them.

use axum::Router;
use axum::middleware::map_response;
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderValue, Response};
use http_body_util::BodyExt;
use tokio::runtime::Handle;
use tower::ServiceExt;

use super::context::ApiContext;
use super::problem::Problem;
use super::{api, console, keys, oauth};
use crate::gate::BuiltinEndpoint;

/// Every path of the main listener that is ours and not the app's.
pub static ENDPOINTS: [BuiltinEndpoint; 20] = [
    api::RESERVED,
    api::WHOAMI,
    api::REVOKE_FOUND,
    api::SERVICE_TOKENS,
    api::EMBED_SESSIONS,
    api::EMBED_LINK,
    api::OPENAPI,
    console::PAGES,
    console::LOGIN,
    console::ASSETS,
    console::CONSENT,
    oauth::CALLS,
    oauth::TOKEN,
    oauth::REVOKE,
    oauth::SERVER_METADATA,
    oauth::RESOURCE_METADATA,
    console::START,
    console::CALLBACK,
    console::SIGNED_OUT,
    keys::ENDPOINT,
];

pub struct Routers {
    main: Router,
    operator: Router,
    /// Where handlers run, away from the proxy's workers.
    runtime: Handle,
}

/// A handler's answer. A refusal that is yet to be written is the `Err` beside it.
pub struct Reply {
    pub response: Response<Bytes>,
    /// The refusal that the response shows as a page.
    pub problem: Option<Problem>,
}

/// Marks a success that no valid credential earned.
#[derive(Clone)]
pub(super) struct FromStranger;

impl Reply {
    /// For an endpoint that finds its credential in the body: whether it found no valid one.
    pub fn is_to_stranger(&self) -> bool {
        self.response.status().is_client_error()
            || self.response.extensions().get::<FromStranger>().is_some()
    }
}

impl From<Response<Bytes>> for Reply {
    fn from(response: Response<Bytes>) -> Self {
        Self { response, problem: None }
    }
}

impl Routers {
    pub const MAX_BODY_BYTES: usize = 1 << 20;
    /// For a request with no credential in its head.
    pub const MAX_STRANGERS_BYTES: usize = 128 << 10;
    pub const MAX_REGISTRATION_BYTES: usize = 16 << 10;

    /// Handlers run on the current runtime, whichever thread calls them.
    pub fn start() -> Self {
        let private = console::routes()
            .merge(api::routes())
            .merge(oauth::routes())
            .layer(map_response(keep_private));
        Self {
            main: private.merge(keys::routes()),
            operator: api::operator_routes().layer(map_response(keep_private)),
            runtime: Handle::current(),
        }
    }

    /// `path` is the one by which the router knows the endpoint.
    pub async fn call(
        &self,
        context: ApiContext,
        method: &str,
        path: &str,
        query: &str,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Reply, Problem> {
        let is_operator = context.actor.as_ref().is_ok_and(|actor| actor.principal().is_none());
        let router = if is_operator { &self.operator } else { &self.main };
        let request = http::Request::builder().method(method).uri(format!("{path}?{query}"));
        let request = request.extension(context).body(body.into());
        let mut request =
            request.map_err(|_| Problem::bad_request("The target is not a valid URI"))?;
        *request.headers_mut() = headers;
        run(&self.runtime, router, request).await
    }
}

/// The handler gets a task of its own, so that a write finishes even if its client leaves.
async fn run(
    runtime: &Handle,
    router: &Router,
    request: axum::extract::Request,
) -> Result<Reply, Problem> {
    let (mut head, body) = match runtime.spawn(router.clone().oneshot(request)).await {
        Ok(Ok(response)) => response.into_parts(),
        Err(error) if error.is_panic() => return Err(Problem::internal("its handler panicked")),
        Err(_) => return Err(Problem::internal("its handler was stopped")),
    };
    match Problem::of(&mut head) {
        Some(problem) if !head.headers.contains_key(CONTENT_TYPE) => Err(problem),
        problem => {
            let body = body.collect().await.map(|whole| whole.to_bytes()).unwrap_or_default();
            Ok(Reply { response: Response::from_parts(head, body), problem })
        }
    }
}

async fn keep_private(mut response: axum::response::Response) -> axum::response::Response {
    let headers = response.headers_mut();
    headers.entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_handler_that_panics_is_an_internal_error() {
        let router = Router::new().fallback(async || -> () { panic!("a bug") });
        let problem = run(&Handle::current(), &router, Default::default()).await.err().unwrap();
        assert_eq!((problem.code, &*problem.cause()), ("INTERNAL_ERROR", "its handler panicked"));
    }

    #[test]
    fn every_fixed_path_starts_as_the_gate_expects() {
        use crate::gate::EndpointPath::{Exact, Prefix, WithOAuth};
        for endpoint in &super::ENDPOINTS {
            if let Exact(path) | Prefix(path) | WithOAuth(path) = endpoint.path {
                assert!(path.starts_with("/_") || path.starts_with("/."), "{path}");
            }
        }
    }
}
