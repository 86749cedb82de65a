//! What a handler knows of its request.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::request::Parts;

use super::problem::Problem;
use crate::authn::Authenticator;
use crate::gate::{Gate, Verdict, is_same_origin};
use crate::manage::{Actor, Manager};
use crate::policy::Denial;

#[derive(Clone)]
pub struct ApiContext {
    pub manager: Manager,
    pub authenticator: Arc<Authenticator>,
    /// Who is calling, or why the gate let nobody in.
    pub actor: Result<Actor, Denial>,
    /// Whether the browser says that it comes from our own origin.
    pub same_origin: bool,
}

impl ApiContext {
    pub fn for_operator(manager: Manager, gate: &Gate) -> Self {
        let authenticator = Arc::clone(&gate.authenticator);
        Self { manager, authenticator, actor: Ok(Actor::Operator), same_origin: false }
    }

    pub fn for_caller(
        manager: Manager,
        gate: &Gate,
        verdict: &Verdict<'_>,
        client: Option<std::net::IpAddr>,
    ) -> Self {
        let actor = match (verdict.denial(), verdict.findings.principal()) {
            (None, Some(caller)) => Ok(Actor::Caller { principal: caller.clone().into(), client }),
            (denial, _) => Err(denial.cloned().unwrap_or(Denial::NoCredential)),
        };
        let request = verdict.request();
        let same_origin = request.is_some_and(|it| is_same_origin(&manager.config, it.headers));
        Self { manager, authenticator: Arc::clone(&gate.authenticator), actor, same_origin }
    }
}

impl<S: Sync> FromRequestParts<S> for ApiContext {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        Ok(parts.extensions.get().cloned().ok_or(Denial::NoCredential)?)
    }
}
