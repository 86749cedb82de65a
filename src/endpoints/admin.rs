//! The admin listener: probes and metrics for anyone, and the operator API for its key.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Response, StatusCode, Uri};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::problem::Problem;
use crate::authn::{Authenticator, bearer};
use crate::observe::METRICS;
use crate::policy::Denial;
use crate::token::Secret;

/// Returns `None` for a path that is no probe, and so belongs to the operator API.
pub fn probe(
    authenticator: &Authenticator,
    stopping: bool,
    uri: &Uri,
) -> Result<Option<Response<Bytes>>, Problem> {
    let lease = &authenticator.lease;
    let not_ready =
        |why| Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, why).coded("NOT_READY"));
    let mut query = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let asks_store = query.any(|(name, _)| name == "store");
    let (content_type, body) = match uri.path() {
        "/readyz" if stopping => return not_ready("The gateway is shutting down"),
        "/readyz" if lease.age().is_none() => {
            return not_ready("The gateway has not yet reached its store");
        }
        "/readyz" if asks_store && !lease.is_held() => return Err(Denial::StoreUnavailable.into()),
        "/healthz" | "/readyz" => ("text/plain", "ok\n".into()),
        "/metrics" => {
            METRICS.lease_age.set(lease.age().map_or(f64::INFINITY, |age| age.as_secs_f64()));
            METRICS.lease_held.set(lease.is_held().into());
            authenticator.report_caches();
            ("text/plain; version=0.0.4", METRICS.render().into())
        }
        _ => return Ok(None),
    };
    let mut response = Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    Ok(Some(response))
}

pub fn check_operator(
    authenticator: &Authenticator,
    admin_key: Option<&Secret>,
    headers: &HeaderMap,
) -> Result<(), Problem> {
    let off = "The operator API is off: TOLLGATE_ADMIN_KEY switches it on";
    let key = admin_key.ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, off))?;
    let given = bearer(headers)?.ok_or(Denial::NoCredential)?;
    // They are hashed first, so that the comparison does not even reveal the key's length.
    if !bool::from(Sha256::digest(given)[..].ct_eq(&Sha256::digest(key.expose())[..])) {
        return Err(Denial::BadCredential("it is not the admin key").into());
    }
    // Until the store has been reached, the master key is not known to match it.
    Ok(authenticator.lease.age().map(drop).ok_or(Denial::StoreUnavailable)?)
}
