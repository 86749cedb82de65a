//! The admin listener: probes and metrics for anyone, and the operator API for its key.

use http::StatusCode;
use pingora::protocols::http::ServerSession;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::endpoints::{MAX_BODY_BYTES, plain};
use super::exchange::{Exchange, Failure};
use super::timer::Timer;
use crate::access::Denial;
use crate::api::{Problem, Visit};
use crate::auth::bearer;
use crate::manage::Actor;
use crate::observe::{METRICS, Outcome};

impl Exchange<'_> {
    pub async fn serve_admin(
        &self,
        session: &mut ServerSession,
        timer: &mut Timer,
    ) -> Result<Outcome, Failure> {
        let gateway = &self.connection.gateway;
        let lease = &gateway.gate.auth.lease;
        let not_ready =
            |why| Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, why).coded("NOT_READY").into());
        let asks_store =
            form_urlencoded::parse(self.head.uri.query().unwrap_or_default().as_bytes())
                .any(|(name, _)| name == "store");
        let response = match self.head.uri.path() {
            "/readyz" if gateway.is_stopping() => return not_ready("The gateway is shutting down"),
            "/readyz" if lease.age().is_none() => {
                return not_ready("The gateway has not yet reached its store");
            }
            "/readyz" if asks_store && !lease.is_held() => {
                return Err(Denial::StoreUnavailable.into());
            }
            "/healthz" | "/readyz" => plain(StatusCode::OK, "text/plain", "ok\n"),
            "/metrics" => {
                METRICS.lease_age.set(lease.age().map_or(f64::INFINITY, |age| age.as_secs_f64()));
                METRICS.lease_held.set(lease.is_held().into());
                gateway.gate.auth.report_cache_sizes();
                plain(StatusCode::OK, "text/plain; version=0.0.4", METRICS.render())
            }
            path => {
                self.check_admin_key()?;
                // Until then the master key is not known to match the store.
                lease.age().ok_or(Denial::StoreUnavailable)?;
                let visit = Visit {
                    manager: self.settings.manager.clone(),
                    actor: Ok(Actor::Operator),
                    same_origin: false,
                    board_name: None,
                };
                let body = self.read_body(session, timer, MAX_BODY_BYTES).await?;
                let response = self.dispatch(&gateway.api.operator, path, visit, body).await?;
                return self.answer_from_router(session, timer, response).await;
            }
        };
        self.answer(session, timer, response).await
    }

    fn check_admin_key(&self) -> Result<(), Problem> {
        let off = || {
            Problem::new(
                StatusCode::NOT_FOUND,
                "The operator API is off: TOLLGATE_ADMIN_KEY switches it on",
            )
        };
        let key = self.connection.gateway.admin_key.as_ref().ok_or_else(off)?;
        let given = bearer(&self.head.headers)?.ok_or(Denial::NoCredential)?;
        // Hashed first, so that the comparison does not even reveal the key's length.
        match Sha256::digest(given)[..].ct_eq(&Sha256::digest(key.expose())[..]).into() {
            true => Ok(()),
            false => Err(Denial::BadCredential("it is not the admin key").into()),
        }
    }
}
