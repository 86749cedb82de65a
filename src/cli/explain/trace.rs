//! Puts a made-up request through the gate and the endpoints that serve real ones.

use std::collections::BTreeMap;
use std::net::IpAddr;

use http::header::{AUTHORIZATION, CONTENT_TYPE, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::references::Named;
use crate::cli::context::{Result, token_id};
use crate::config::KeyCarrier;
use crate::directory::RecordId;
use crate::endpoints::{ApiContext, ENDPOINTS, Problem, Routers};
use crate::gate::{
    Body, CredentialRule, Decision, Destination, EndpointMatch, Gate, Mode, ParsedRequest, Request,
    Verdict, cost_of, is_tolerated,
};
use crate::input::Size;
use crate::limit::QuotaStatus;
use crate::manage::Manager;
use crate::policy::{Check, Denial, Exposure, Principal, Trail};
use crate::quota::Standing;
use crate::redact::redact;

#[derive(clap::Args)]
#[command(
    after_help = "The token is read from TOLLGATE_TOKEN, or else from stdin. Nothing is spent or changed."
)]
pub struct Arguments {
    /// Such as GET
    pub method: String,
    /// Such as /api/v1/boards/b1
    pub path: String,
    /// Use the stored token with this id, in place of a secret
    #[arg(long, value_name = "ID", value_parser = token_id)]
    pub token_id: Option<RecordId>,
    /// The client's address
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    pub from: IpAddr,
    /// The Host header
    #[arg(long, default_value = "localhost")]
    pub host: String,
    /// The request asks for a WebSocket
    #[arg(long)]
    pub websocket: bool,
    /// The body, for a route that reads it or an endpoint of Tollgate's
    #[arg(long, value_name = "TEXT")]
    pub body: Option<String>,
    /// The body's Content-Type [default: application/json]
    #[arg(long, value_name = "TYPE")]
    pub content_type: Option<HeaderValue>,
    /// A header, as "Name: value"; may be repeated
    #[arg(long, value_name = "HEADER")]
    pub header: Vec<String>,
}

/// How a request fared at each check.
pub struct Trace {
    /// What is worth saying about each check that passed.
    pub notes: BTreeMap<Check, String>,
    pub trail: Trail,
    pub references: Vec<Named>,
    /// The query that the app would get, if the gateway changes it.
    pub query: Option<String>,
    pub refusal: Option<Problem>,
    /// Whether observe mode forwards the request in spite of the refusal.
    pub is_observed: bool,
}

impl Trace {
    pub async fn run(
        manager: &Manager,
        arguments: &Arguments,
        read_token: impl FnOnce() -> Result<Option<String>>,
    ) -> Result<Self> {
        let Manager { config, store, .. } = manager;
        let method = arguments.method.to_ascii_uppercase();
        let upgrade = arguments.websocket.then(|| (UPGRADE, HeaderValue::from_static("websocket")));
        let mut plain_headers = HeaderMap::from_iter(upgrade);
        for line in &arguments.header {
            let header = line.split_once(':').and_then(|(name, value)| {
                Some((name.trim().parse::<HeaderName>().ok()?, value.trim().parse().ok()?))
            });
            let (name, value) = header.ok_or("--header must look like \"X-Project: 12\"")?;
            plain_headers.append(name, value);
        }
        let is_untyped = arguments.body.is_some() && !plain_headers.contains_key(CONTENT_TYPE);
        let json = is_untyped.then(|| HeaderValue::from_static("application/json"));
        plain_headers.extend(arguments.content_type.clone().or(json).map(|it| (CONTENT_TYPE, it)));
        let request = Request {
            client: Some(arguments.from),
            token_id: arguments.token_id.as_ref(),
            body: if arguments.body.is_some() { Body::Readable } else { Body::Absent },
            ..Request::new(&method, &arguments.host, arguments.path.as_bytes(), &plain_headers)
        };
        let mut headers = plain_headers.clone();
        if let Some(id) = request.token_id {
            store.read().await?.token(id).await?.ok_or("no token has that id")?;
        } else if ParsedRequest::parse(config, &ENDPOINTS, &request).is_ok_and(takes_token)
            && let Some(token) = read_token()?
        {
            let unfit = "the token holds a line break or control character";
            let format = config
                .imports
                .iter()
                .find(|format| format.matches(&token) && !config.prefix.starts(&token));
            let (name, value) = match format.map(|format| &format.carrier) {
                Some(KeyCarrier::Header(name)) => (name.clone(), token),
                Some(KeyCarrier::Scheme(scheme)) => (AUTHORIZATION, format!("{scheme} {token}")),
                None => (AUTHORIZATION, format!("Bearer {token}")),
            };
            headers.insert(name, value.parse().map_err(|_| unfit)?);
        }
        let request = Request { headers: &headers, ..request.again() };
        let body = arguments.body.clone().map(bytes::Bytes::from);
        let read = |limit| {
            let body = Some(body.clone().unwrap_or_default()).filter(|body| body.len() <= limit);
            std::future::ready(body.ok_or(Denial::BodyTooLarge(Size(limit))))
        };
        let gate = Gate::new(manager, None, &ENDPOINTS);
        gate.authenticator.lease.trust_empty_caches();
        let verdict = gate.evaluate(config, request, Mode::DryRun, Some(read)).await;

        let mut trace = Self::of(&verdict);
        trace.check_quotas(manager, &verdict).await?;
        if let (Decision::Endpoint(parsed), Some(to)) = (&verdict.decision, verdict.endpoint())
            && verdict.findings.principal().is_some()
        {
            let manager = Manager { store: store.dry_run(), ..manager.clone() };
            let context = ApiContext::for_caller(manager, &gate, &verdict, request.client);
            let context = ApiContext { same_origin: true, ..context };
            trace.refusal = dry_run(context, &method, to, parsed.target.query, body).await;
            // The endpoint's own rule stands for reach and scopes.
            let status = trace.refusal.as_ref().map(|problem| problem.status);
            if !matches!(status, Some(StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED)) {
                trace.trail.begin(Check::Scopes);
            }
        }
        Ok(trace)
    }

    /// By a reading of the store, since the gate would spend to find out.
    async fn check_quotas(&mut self, manager: &Manager, verdict: &Verdict<'_>) -> Result<()> {
        let (Decision::Permit(permit), Some(principal), true) =
            (&verdict.decision, verdict.findings.principal(), verdict.findings.is_identified)
        else {
            return Ok(());
        };
        let standings = manager.ledger.standings(principal, &manager.config).await?;

        let cost =
            cost_of(permit.route, permit.request.method, verdict.findings.message.as_deref());
        let statuses = standings.iter().map(Standing::status);
        let exceeded =
            statuses.clone().filter(|it| cost > it.remaining).max_by_key(QuotaStatus::wait);
        let Some(status) = exceeded.or(statuses.min_by_key(|it| it.remaining)) else {
            return Ok(());
        };
        self.trail.begin(Check::Quota);
        self.notes.insert(
            Check::Quota,
            format!(
                "costs {cost}; the {} quota of {} has {} left",
                status.of, status.quota, status.remaining
            ),
        );
        if exceeded.is_some() {
            let denial = Denial::QuotaExceeded(status);
            self.is_observed = is_tolerated(&permit.request, &denial);
            self.refusal = Some(denial.into());
        }
        Ok(())
    }

    fn of(verdict: &Verdict<'_>) -> Self {
        let (findings, mut notes) = (&verdict.findings, BTreeMap::new());
        let mut target = match verdict.request().map(|request| &request.destination) {
            Some(Destination::Route(to)) => {
                format!("{} route {}", to.route.kind(), to.route.label)
            }
            Some(Destination::Endpoint(_)) => "an endpoint of Tollgate's".into(),
            Some(Destination::Unmatched) | None => String::new(),
        };
        let refusal = findings.waived.as_ref().or(verdict.denial()).cloned().map(Problem::from);
        match &verdict.decision {
            Decision::Permit(permit) if let Some(pass) = &permit.pass => {
                notes.insert(Check::Scopes, format!("holds {}", redact(pass.scopes())));
            }
            Decision::Permit(_) if refusal.is_none() => target += ", forwarded without identity",
            _ => {}
        }
        notes.insert(Check::Target, target);
        notes.extend(findings.principal().map(|principal| (Check::Validity, describe(principal))));
        Self {
            references: Named::all(verdict),
            query: findings.reading.as_ref().and_then(|it| it.edits.query.clone()),
            notes,
            trail: findings.trail,
            refusal,
            is_observed: findings.waived.is_some(),
        }
    }
}

/// Nobody is asked for a token that would not be looked at.
fn takes_token(request: ParsedRequest<'_>) -> bool {
    match request.destination {
        Destination::Route(_) => request.exposure() != Exposure::Public,
        Destination::Endpoint(found) => !matches!(
            found.endpoint.credential,
            CredentialRule::None | CredentialRule::EmbedLink | CredentialRule::InBody
        ),
        Destination::Unmatched => true,
    }
}

fn describe(principal: &Principal) -> String {
    let token = principal.proof.id().map(|id| id.as_str());
    let user = principal.user_id().map(|id| id.as_str());
    Vec::from_iter([Some(principal.auth_type()), token, user].into_iter().flatten()).join(", ")
}

/// Runs the endpoint on a store that commits nothing.
async fn dry_run(
    context: ApiContext,
    method: &str,
    to: EndpointMatch<'_>,
    query: &str,
    body: Option<bytes::Bytes>,
) -> Option<Problem> {
    let (path, body) = (to.router_path(), body.unwrap_or_default());
    let reply = Routers::start().call(context, method, &path, query, HeaderMap::new(), body).await;
    reply.map_or_else(Some, |reply| reply.problem)
}
