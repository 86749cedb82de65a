//! A request's metrics, its span, and its line in the access log.

use std::borrow::Cow;

use super::exchange::Exchange;
use super::gateway::Gateway;
use super::respond::Ending;
use crate::authn::{EmbedCookie, Extractor};
use crate::config::Config;
use crate::endpoints::Problem;
use crate::gate::{Destination, Findings, Verdict};
use crate::observe::{AccessLine, METRICS, RouteCounters, SpanEnd};
use crate::redact::redact;
use crate::time::Timestamp;
use crate::transport::Connection;

pub fn record(exchange: &Exchange<'_>, verdict: Option<&Verdict<'_>>, ending: &Ending) {
    let parsed = verdict.and_then(Verdict::request);
    let counters = match parsed.map(|parsed| &parsed.destination) {
        Some(Destination::Route(matched)) => &exchange.snapshot.counters[matched.index],
        Some(Destination::Endpoint(_)) => &exchange.gateway.endpoint_counters,
        Some(Destination::Unmatched) | None => &exchange.gateway.unmatched_counters,
    };
    record_under(counters, exchange, verdict.map(|it| &it.findings), ending);
}

pub fn record_under(
    counters: &RouteCounters,
    exchange: &Exchange<'_>,
    findings: Option<&Findings>,
    ending: &Ending,
) {
    let (request, duration) = (exchange.request, exchange.request.arrived.elapsed());
    counters.count(ending.outcome);
    let would_refuse = findings.and_then(|it| it.waived.clone()).map(Problem::from);
    if let Some(problem) = &would_refuse {
        METRICS.would_refuse.with_label_values(&[&counters.label, problem.code]).inc();
    }
    METRICS.duration.observe(duration.as_secs_f64());
    let principal = findings.and_then(Findings::principal);
    let auth_type = principal.map(|principal| principal.auth_type());
    let token_id = principal.and_then(|principal| principal.proof.id()).map(|id| id.as_str());
    if let Some(trace) = &exchange.trace {
        let (method, route, request_id) =
            (&request.head.method, &counters.label, exchange.request_id());
        trace.finish(&SpanEnd {
            method,
            route,
            status: ending.status,
            outcome: ending.outcome,
            request_id,
            auth_type,
            token_id,
        });
    }
    if !exchange.config().server.access_log {
        return;
    }
    // An imported key has no shape by which the log would know it.
    let (config, keyring, headers) =
        (exchange.config(), &exchange.gateway.gate.keyring, &request.head.headers);
    let key = Extractor {
        config,
        keyring,
        headers,
        query: request.head.uri.query().unwrap_or_default(),
        embed: EmbedCookie::None,
    }
    .imported_keys()
    .next();
    let client: Cow<'_, str> = match exchange.client {
        Some(client) if client == request.connection.peer => (*request.connection.peer_text).into(),
        Some(client) => client.to_string().into(),
        None => "unknown".into(),
    };
    let cause = ending.problem.as_ref().or(would_refuse.as_ref()).map(|problem| {
        let cause = redact(&problem.cause()).into_owned();
        key.iter().fold(cause, |cause, key| cause.replace(&*key.secret, "***"))
    });
    AccessLine {
        at: exchange.began_at,
        request_id: exchange.request_id(),
        client: &client,
        method: request.head.method.as_str(),
        path: request.head.raw_path().split(|byte| *byte == b'?').next().unwrap_or_default(),
        route: &counters.label,
        status: ending.status,
        outcome: ending.outcome,
        duration,
        auth_type,
        token_id,
        trace_id: exchange.trace.as_ref().map(|trace| trace.id()).as_deref(),
        user_id: principal.and_then(|principal| principal.user_id()).map(|id| id.as_str()),
        would_refuse: would_refuse.as_ref().map(|problem| problem.code),
        masked: key.as_ref().map(|key| &*key.secret),
        lookups: findings.and_then(Findings::lookups),
        cause: cause.as_deref(),
    }
    .write();
}

/// For a head that could not be accepted, and so has no method or path to show.
pub fn record_unparsed(
    gateway: &Gateway,
    config: &Config,
    connection: &Connection,
    request_id: &str,
    problem: &Problem,
) {
    gateway.unmatched_counters.count(problem.outcome());
    if config.server.access_log {
        AccessLine {
            at: Timestamp::now(),
            request_id,
            client: &connection.peer_text,
            method: "-",
            path: b"-",
            route: &gateway.unmatched_counters.label,
            status: problem.status.as_u16(),
            outcome: problem.outcome(),
            duration: Default::default(),
            auth_type: None,
            token_id: None,
            trace_id: None,
            user_id: None,
            cause: Some(&problem.message),
            would_refuse: None,
            masked: None,
            lookups: None,
        }
        .write();
    }
}
