//! Puts a made-up request through the gate and the endpoints that serve real ones.

use std::collections::BTreeMap;
use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};
use tower::ServiceExt;

use super::Arguments;
use crate::access::{Check, Denial, Exposure, Principal, admit};
use crate::api::{Api, Problem, Visit};
use crate::cli::Result;
use crate::config::Endpoint;
use crate::gate::{Destination, Findings, Gate, McpMessage, Occasion, Own, Reading};
use crate::manage::{Actor, Manager};
use crate::redact::redact;
use crate::store::Lookup;

pub struct Trial {
    /// What is worth saying about each check that passed.
    pub notes: BTreeMap<Check, String>,
    /// The last check that applies to the request.
    pub last: Check,
    pub refusal: Option<(Check, Problem)>,
}

impl Trial {
    pub async fn run(
        manager: &Manager,
        arguments: &Arguments,
        read_token: impl FnOnce() -> Result<Option<String>>,
    ) -> Result<Self> {
        let mut trial = Self { notes: BTreeMap::new(), last: Check::Billing, refusal: None };
        let (method, mut headers) = (arguments.method.to_ascii_uppercase(), HeaderMap::new());
        let mut stored = None;
        if let Some(id) = &arguments.token_id {
            let found = manager.store.read().await?.token_principal(Lookup::Id(id)).await?;
            stored = Some(found.ok_or("no token has that id")?);
        }
        if !read(manager, arguments, &method, &headers).is_ok_and(|reading| takes_token(&reading)) {
            stored = None;
        } else if stored.is_none()
            && let Some(token) = read_token()?
        {
            let bearer = format!("Bearer {token}").parse();
            let unfit = "the token holds a line break or control character";
            headers.insert(AUTHORIZATION, bearer.map_err(|_| unfit)?);
        }
        let judged = match read(manager, arguments, &method, &headers) {
            Ok(reading) => trial.judge(manager, arguments, &reading, stored.as_ref()).await,
            Err(denial) => Err(denial),
        };
        if let Err(denial) = judged {
            trial.refusal = Some((denial.check(), denial.into()));
        }
        Ok(trial)
    }

    async fn judge(
        &mut self,
        manager: &Manager,
        arguments: &Arguments,
        reading: &Reading<'_>,
        stored: Option<&Principal>,
    ) -> Result<(), Denial> {
        let config = &*manager.config;
        let gate = Gate::new(config, manager.store.clone(), Arc::clone(&manager.keyring), None);
        gate.auth.lease.trust_empty_caches();
        let (occasion, findings) =
            (Occasion::second_look(Some(arguments.from)), Findings::default());
        let place = match &reading.destination {
            Destination::Route(to) => format!("{} route {}", to.route.kind(), to.route.label()),
            Destination::Own(_) => "an endpoint of Tollgate's".into(),
            Destination::Nowhere => String::new(),
        };
        self.notes.insert(Check::Target, place.clone());
        if matches!(reading.destination, Destination::Own(own) if !own.needs_credential()) {
            self.last = Check::Target;
            return Ok(());
        }
        let admitted = match stored {
            Some(principal) => admit(&config.rules, principal, occasion.client, occasion.now)?,
            None => {
                let Some(credential) = gate.credential(config, reading)? else {
                    self.notes.insert(Check::Target, place + ", forwarded without identity");
                    self.last = Check::Target;
                    return reading.check_url(gate.secret_finder(config, None));
                };
                gate.identify(config, credential, occasion, &findings).await?
            }
        };
        let principal = stored.or(findings.principal()).ok_or(Denial::NoCredential)?;
        self.notes.insert(Check::Validity, describe(principal));
        if let Destination::Own(own) = reading.destination {
            self.last = Check::Scopes;
            let actor =
                Actor::Caller { principal: principal.clone().into(), client: occasion.client };
            self.refusal = rehearse(manager, actor, reading, own, arguments.body.clone()).await;
            return Ok(());
        }
        let body =
            arguments.body.as_ref().filter(|_| reading.route().is_some_and(|to| to.mcp.is_some()));
        let message =
            body.map(|body| McpMessage::parse(reading.headers, body.as_bytes())).transpose()?;
        let pass = gate.authorize(config, admitted, reading, message.as_ref(), &findings).await?;
        self.notes.insert(Check::Scopes, format!("holds {}", redact(&pass.scopes())));
        reading.check_url(gate.secret_finder(config, None))
    }
}

fn read<'a>(
    manager: &'a Manager,
    arguments: &'a Arguments,
    method: &'a str,
    headers: &'a HeaderMap,
) -> Result<Reading<'a>, Denial> {
    Reading::of(&manager.config, method, arguments.path.as_bytes(), Some(&arguments.host), headers)
}

fn takes_token(reading: &Reading<'_>) -> bool {
    match &reading.destination {
        Destination::Route(matched) => matched.route.exposure != Exposure::Public,
        Destination::Own(Own::Endpoint(Endpoint::Embed, _)) => false,
        Destination::Own(own) => own.needs_credential(),
        Destination::Nowhere => true,
    }
}

fn describe(principal: &Principal) -> String {
    let token = principal.credential_id().map(|id| id.as_str());
    let user = principal.user_id().map(|id| id.as_str());
    Vec::from_iter([Some(principal.auth_type()), token, user].into_iter().flatten()).join(", ")
}

/// Runs the endpoint itself, on a store that commits nothing. Its rule stands for checks 7 and 8.
async fn rehearse(
    manager: &Manager,
    actor: Actor,
    reading: &Reading<'_>,
    own: Own<'_>,
    body: Option<String>,
) -> Option<(Check, Problem)> {
    let manager = Manager { store: manager.store.rehearsal(), ..manager.clone() };
    let request = http::Request::builder()
        .method(reading.method)
        .uri(format!("{}?{}", own.router_path(), reading.target.query))
        .extension(Visit { manager, actor: Ok(actor), same_origin: true, board_name: None })
        .body(axum::body::Body::from(body.unwrap_or_default()));
    let Ok(request) = request else {
        return Some((Check::Target, Problem::bad_request("The method or target is not valid")));
    };
    let Ok(response) = Api::new(crate::console::routes()).main.oneshot(request).await;
    let (mut head, _) = response.into_parts();
    let problem = Problem::of(&mut head)?;
    let unreached =
        matches!(problem.status, StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED);
    Some((if unreached { Check::Reach } else { Check::Scopes }, problem))
}
