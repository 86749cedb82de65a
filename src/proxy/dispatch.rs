//! Hands a request for one of Tollgate's own paths to its handler.

use http::StatusCode;

use super::exchange::Exchange;
use super::failure::Failure;
use super::respond::Responder;
use super::watch;
use crate::authn::Carrier;
use crate::endpoints::{ApiContext, Problem, REGISTER_PATH, Reply, Routers, START_PATH, admin};
use crate::gate::{CredentialRule, Decision, Destination, EndpointMatch, ErrorFormat, Verdict};
use crate::limit::RateLimitStatus;
use crate::observe::{METRICS, Outcome};
use crate::policy::{Denial, Route};
use crate::transport::{ClientError, Completion, Downstream, InvalidRequest};

pub async fn call_endpoint(
    exchange: &Exchange<'_>,
    verdict: &Verdict<'_>,
    to: EndpointMatch<'_>,
    client: &mut Downstream<'_>,
) -> Result<Outcome, Failure> {
    let (gateway, errors) = (exchange.gateway, to.endpoint.errors);
    // A page that needs no credential does not look at the verdict.
    let shows_refusals =
        errors == ErrorFormat::Page && to.endpoint.credential != CredentialRule::None;
    let refuse_unless_shown = |verdict: &Verdict<'_>| match verdict.denial() {
        Some(denial) if !shows_refusals => Err(problem(errors, denial.clone())),
        _ => Ok(()),
    };
    refuse_unless_shown(verdict)?;
    let has_caller = verdict.denial().is_none() && verdict.findings.principal().is_some();
    exchange.request.seat.take_as_stranger(exchange.client).map_err(Denial::from)?;
    let body = tokio::select! {
        biased;
        body = read_body(client, to, has_caller) => body?,
        denial = watch::access_lost(exchange, &verdict.findings), if has_caller => {
            return Err(Failure::Ended(denial));
        }
    };
    // The body may have been long in coming, so the handler gets the caller as they are now.
    let snapshot = gateway.snapshot.load_full();
    let fresh = match has_caller && exchange.request.has_body {
        true => Some(watch::evaluate_again(exchange, snapshot.config(), &verdict.findings).await),
        false => None,
    };
    let current = fresh.as_ref().unwrap_or(verdict);
    refuse_unless_shown(current)?;
    let manager = snapshot.manager.clone();
    let context = ApiContext::for_caller(manager, &gateway.gate, current, exchange.client);
    let reply = call(exchange, context, &to.router_path(), body).await;
    if to.endpoint.credential == CredentialRule::InBody
        && !exchange.config().rate_limit.anonymous.is_off()
        && reply.as_ref().map_or(true, Reply::is_to_stranger)
    {
        return answer_stranger(exchange, verdict, reply, client).await;
    }
    let reply = reply?;
    // A handler may have waited for the store. One that writes checks its caller itself.
    let reads = Route::reads(exchange.request.head.method.as_str());
    if reads && current.denial().is_none() && !gateway.gate.is_current(&current.findings) {
        watch::recheck(exchange, &current.findings)
            .await
            .map_err(|denial| problem(errors, denial))?;
    }
    Responder::new(exchange, Some(verdict)).send(client, reply).await
}

async fn read_body(
    client: &mut Downstream<'_>,
    to: EndpointMatch<'_>,
    has_caller: bool,
) -> Result<bytes::Bytes, ClientError> {
    let is_registration = to.router_path() == REGISTER_PATH;
    let limit = match (is_registration, has_caller) {
        (true, _) => Routers::MAX_REGISTRATION_BYTES,
        (_, true) => Routers::MAX_BODY_BYTES,
        (_, false) => Routers::MAX_STRANGERS_BYTES,
    };
    match client.read_body(limit).await {
        // Its handler states the limit, in OAuth's form, for whatever is not JSON.
        Err(ClientError::Invalid(InvalidRequest::BodyTooLarge { .. })) if is_registration => {
            Ok(bytes::Bytes::new())
        }
        read => read,
    }
}

/// Spends the limit that the gate put off until the handler had looked for a credential.
async fn answer_stranger(
    exchange: &Exchange<'_>,
    verdict: &Verdict<'_>,
    reply: Result<Reply, Problem>,
    client: &mut Downstream<'_>,
) -> Result<Outcome, Failure> {
    let (gate, request) = (&exchange.gateway.gate, exchange.for_gate());
    let status = gate.spend_as_stranger(exchange.config(), &request).await;
    let responder = Responder::new(exchange, Some(verdict)).reporting(status);
    let problem = match (status.filter(RateLimitStatus::is_refusal), reply) {
        (None, Ok(reply)) => return responder.send(client, reply).await,
        (None, Err(problem)) => problem,
        (Some(status), _) => Denial::RateLimited(status).into(),
    };
    match responder.refuse(client, &problem).await {
        Completion::Whole => Err(Failure::Shown(problem)),
        _ => Err(Failure::ClientGone),
    }
}

/// Whether the refusal is of a person who has only to sign in. Returns the way to do so, or an empty
/// text for any.
pub fn way_to_sign_in(exchange: &Exchange<'_>, verdict: &Verdict<'_>) -> Option<&'static str> {
    let Decision::Refusal(refusal) = &verdict.decision else { return None };
    let is_signed_out = match refusal.denial {
        Denial::NoCredential => true,
        Denial::BadCredential(_) => refusal.carrier == Some(Carrier::Cookie),
        _ => false,
    };
    let request =
        refusal.request.as_ref().filter(|request| is_signed_out && request.is_navigation())?;
    match &request.destination {
        Destination::Route(matched) if matched.route.sign_in => Some("oidc"),
        Destination::Endpoint(to)
            if to.endpoint.errors == ErrorFormat::Page && exchange.config().sign_in.is_on() =>
        {
            Some("")
        }
        _ => None,
    }
}

/// For the page that starts a sign-in: which way to take, and where to come back to.
pub fn sign_in_query(exchange: &Exchange<'_>, way: &str) -> String {
    let page = exchange.request.head.uri.path_and_query().map_or("/", |target| target.as_str());
    form_urlencoded::Serializer::new(String::new())
        .extend_pairs([("by", way), ("return", page)])
        .finish()
}

/// Answers in place of the page that was asked for, to which the person then comes back.
pub async fn start_sign_in(
    exchange: &Exchange<'_>,
    verdict: &Verdict<'_>,
    way: &str,
    client: &mut Downstream<'_>,
) -> Result<Outcome, Failure> {
    let (gateway, head) = (exchange.gateway, &exchange.request.head);
    let query = sign_in_query(exchange, way);
    let context =
        ApiContext::for_caller(gateway.manager(), &gateway.gate, verdict, exchange.client);
    let reply = gateway
        .routers
        .call(context, "GET", START_PATH, &query, head.headers.clone(), bytes::Bytes::new())
        .await?;
    Responder::new(exchange, Some(verdict)).send(client, reply).await
}

pub async fn call_admin(
    exchange: &Exchange<'_>,
    client: &mut Downstream<'_>,
) -> Result<Outcome, Failure> {
    let (gateway, head) = (exchange.gateway, &exchange.request.head);
    let authenticator = &gateway.gate.authenticator;
    METRICS.set_room(&gateway.room);
    let reply = match admin::probe(authenticator, gateway.is_stopping(), &head.uri)? {
        Some(response) => response.into(),
        None => {
            admin::check_operator(authenticator, gateway.admin_key.as_ref(), &head.headers)?;
            exchange.request.seat.take_as_stranger(exchange.client).map_err(Denial::from)?;
            let body = client.read_body(Routers::MAX_BODY_BYTES).await?;
            let context = ApiContext::for_operator(gateway.manager(), &gateway.gate);
            call(exchange, context, head.uri.path(), body).await?
        }
    };
    Responder::new(exchange, None).send(client, reply).await
}

async fn call(
    exchange: &Exchange<'_>,
    context: ApiContext,
    path: &str,
    body: bytes::Bytes,
) -> Result<Reply, Problem> {
    let head = &exchange.request.head;
    let query = head.uri.query().unwrap_or_default();
    let mut headers = head.headers.clone();
    // HTTP/2 has the host in its target.
    if let Some(host) = head.uri.authority().and_then(|authority| authority.as_str().parse().ok()) {
        headers.entry(http::header::HOST).or_insert(host);
    }
    exchange.gateway.routers.call(context, head.method.as_str(), path, query, headers, body).await
}

fn problem(format: ErrorFormat, denial: Denial) -> Problem {
    match (format, Problem::from(denial)) {
        (ErrorFormat::JsonSaying(message), problem)
            if problem.status == StatusCode::UNAUTHORIZED =>
        {
            problem.saying(message)
        }
        (_, problem) => problem,
    }
}
