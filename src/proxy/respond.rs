//! Answers that Tollgate writes itself, and the headers that it adds to every answer.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Response};
use percent_encoding::utf8_percent_encode;
use pingora::http::ResponseHeader;

use super::budget_headers::BudgetHeaders;
use super::challenge::add_challenges;
use super::cors;
use super::exchange::Exchange;
use super::failure::Failure;

use crate::config::Config;
use crate::endpoints::{Problem, Reply, Visit};
use crate::gate::{Findings, ParsedRequest, Verdict, opens_page};
use crate::identity::ESCAPED;
use crate::limit::{QuotaStatus, RateLimitStatus};
use crate::mcp;
use crate::observe::Outcome;

use crate::policy::Denial;
use crate::transport::{Completion, Downstream, ExtraHeaders, ListenerKind};

pub struct Responder<'a> {
    exchange: &'a Exchange<'a>,
    request: Option<&'a ParsedRequest<'a>>,
    findings: Option<&'a Findings>,
    rate_limit: Option<RateLimitStatus>,
    /// The quota that refused the request.
    exceeded: Option<QuotaStatus>,
}

/// How a request ended, for its connection and for the log.
pub struct Ending {
    pub completion: Completion,
    pub status: u16,
    pub outcome: Outcome,
    pub problem: Option<Problem>,
}

impl<'a> Responder<'a> {
    pub fn new(exchange: &'a Exchange<'a>, verdict: Option<&'a Verdict<'a>>) -> Self {
        let (request, findings) =
            (verdict.and_then(Verdict::request), verdict.map(|it| &it.findings));
        let exceeded = match verdict.and_then(Verdict::denial) {
            Some(Denial::QuotaExceeded(status)) => Some(*status),
            _ => None,
        };
        Self {
            exchange,
            request,
            findings,
            rate_limit: findings.and_then(|it| it.rate_limit),
            exceeded,
        }
    }

    /// For an answer that the app wrote.
    pub fn for_app(exchange: &'a Exchange<'a>, findings: &'a Findings) -> Self {
        Self {
            exchange,
            request: None,
            findings: Some(findings),
            rate_limit: findings.rate_limit,
            exceeded: None,
        }
    }

    /// For a limit that was spent after the verdict.
    pub fn reporting(self, rate_limit: Option<RateLimitStatus>) -> Self {
        Self { rate_limit, ..self }
    }

    pub async fn send(self, client: &mut Downstream<'_>, reply: Reply) -> Result<Outcome, Failure> {
        // Now, so that the headers and the client's next request see it.
        self.findings.and_then(Findings::charge).inspect(|charge| charge.refund());
        let (head, body) = reply.response.into_parts();
        let mut head = Box::new(ResponseHeader::from(head));
        let mut extra = ExtraHeaders::with_capacity(192);
        self.decorate(&mut head, &mut extra).map_err(|_| Failure::ClientGone)?;
        client.respond(head, extra, body).await?;
        reply.problem.map_or(Ok(Outcome::Answered), |problem| Err(Failure::Shown(problem)))
    }

    /// Sends the refusal, if there is one and it can still be sent.
    pub async fn finish(
        self,
        client: &mut Downstream<'_>,
        served: Result<Outcome, Failure>,
    ) -> Ending {
        let sent = client.status_sent();
        let (outcome, problem) = match served {
            Ok(outcome) => {
                let (completion, status) = (Completion::Whole, sent.unwrap_or(0));
                return Ending { completion, status, outcome, problem: None };
            }
            Err(Failure::ClientGone) => {
                // 499 is the customary status for a client that left first.
                let (completion, status) = (client.abort(None), sent.unwrap_or(499));
                return Ending { completion, status, outcome: Outcome::ClientGone, problem: None };
            }
            Err(Failure::Shown(problem)) => {
                let (completion, status) = (Completion::Whole, problem.status.as_u16());
                return Ending {
                    completion,
                    status,
                    outcome: problem.outcome(),
                    problem: Some(problem),
                };
            }
            Err(Failure::Refused(problem)) => (problem.outcome(), problem),
            Err(Failure::Ended(denial)) => (Outcome::Ended, denial.into()),
        };
        let begun = sent.filter(|status| !(102..200).contains(status));
        let completion = match begun {
            // Only gRPC has a way to report an error once the answer has begun.
            Some(_) => client.abort(self.exchange.request.is_grpc().then(|| grpc_status(&problem))),
            None => Box::pin(self.refuse(client, &problem)).await,
        };
        let status = begun.unwrap_or(problem.status.as_u16());
        Ending { completion, status, outcome, problem: Some(problem) }
    }

    pub async fn refuse(self, client: &mut Downstream<'_>, problem: &Problem) -> Completion {
        if problem.outcome() == Outcome::Overloaded {
            client.send_away();
        }
        let mut response = self
            .as_json_rpc(problem)
            .or_else(|| self.as_page(problem))
            .unwrap_or_else(|| error_response(problem, self.exchange.request_id()));
        let headers = response.headers_mut();
        if let Some((request, findings)) = self.request.zip(self.findings) {
            add_challenges(headers, self.exchange.config(), request, findings, problem);
        }
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if self.exchange.request.is_grpc() {
            headers.extend(grpc_status(problem));
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
            (*response.status_mut(), *response.body_mut()) = Default::default();
        }
        match self.send(client, response.into()).await {
            Ok(_) => Completion::Whole,
            Err(_) => Completion::CutShort,
        }
    }

    /// Some MCP clients end their whole session at an HTTP error.
    fn as_json_rpc(&self, problem: &Problem) -> Option<Response<Bytes>> {
        let rules = self.request?.route()?.mcp.as_ref()?;
        let details = serde_json::from_slice(&problem.body(self.exchange.request_id())).ok()?;
        let mut response = Response::new(mcp::refusal(
            rules,
            self.findings?.message.as_deref()?,
            problem.denial()?,
            details,
        )?);
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        Some(response)
    }

    /// The admin listener serves no stylesheet, and nobody browses it.
    pub fn as_page(&self, problem: &Problem) -> Option<Response<Bytes>> {
        let request = self.exchange.request;
        if request.connection.listener == ListenerKind::Admin || !opens_page(&request.head.headers)
        {
            return None;
        }
        let visit = Visit {
            config: self.exchange.config(),
            principal: self.findings.and_then(Findings::principal),
            method: &request.head.method,
            uri: &request.head.uri,
            request_id: Some(self.exchange.request_id()),
        };
        visit.error_page(problem)
    }

    /// Whether [`Self::decorate`] could look at this header.
    pub fn may_replace(config: &Config, name: &str) -> bool {
        matches!(name, "x-request-id" | "x-token-expires-at")
            || BudgetHeaders::may_include(name)
            || (config.cors.is_some() && (name == "vary" || name.starts_with("access-control-")))
    }

    /// Every final answer's head passes through here, the app's and our own.
    pub fn decorate(
        &self,
        head: &mut ResponseHeader,
        extra: &mut ExtraHeaders,
    ) -> pingora::Result<()> {
        let config = self.exchange.config();
        let quota = self.exceeded.or_else(|| self.findings?.charge()?.status());
        let budgets =
            BudgetHeaders { style: config.rate_limit.headers, rate_limit: self.rate_limit, quota };
        // Ours take the place of the app's own.
        let is_ours =
            |name: &&HeaderName| name.as_str() == "x-request-id" || budgets.include(name.as_str());
        while let Some(name) = head.headers.keys().find(is_ours).cloned() {
            head.remove_header(&name);
        }
        extra.add("X-Request-Id", &self.exchange.id);
        budgets.add_to(extra);
        if let Some(end) = self.findings.and_then(|it| it.near_expiry(self.exchange.began_at)) {
            head.remove_header("x-token-expires-at");
            extra.add("X-Token-Expires-At", end.to_string());
        }
        let is_open = || self.request.is_some_and(ParsedRequest::has_open_cors);
        if let Some(rules) = config.cors.as_ref().filter(|_| !is_open()) {
            cors::decorate(rules, &self.exchange.request.head, head)?;
        }
        let session =
            self.findings.and_then(|findings| findings.principal()?.proof.embed_session());
        if let Some(ancestors) =
            session.and(config.embed.as_ref()).and_then(|it| it.frame_ancestors.as_ref())
        {
            let sources = if ancestors.is_empty() { "'none'".into() } else { ancestors.join(" ") };
            head.append_header(CONTENT_SECURITY_POLICY, format!("frame-ancestors {sources}"))?;
        }
        Ok(())
    }
}

pub fn error_response(problem: &Problem, request_id: &str) -> Response<Bytes> {
    let mut response = Response::new(problem.body(request_id).into());
    *response.status_mut() = problem.status;
    let headers = response.headers_mut();
    headers.reserve(12);
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.extend(problem.headers());
    response
}

/// A gRPC client reads no JSON and no HTTP status.
fn grpc_status(problem: &Problem) -> HeaderMap {
    let code: u16 = match problem.status.as_u16() {
        400 => 3,
        408 | 504 => 4,
        404 => 5,
        403 => 7,
        413 | 429 | 431 => 8,
        401 => 16,
        _ => 14,
    };
    let message =
        utf8_percent_encode(&format!("{}: {}", problem.code, problem.message), ESCAPED).to_string();
    let mut fields = HeaderMap::new();
    fields.insert("grpc-status", code.into());
    let name = HeaderName::from_static("grpc-message");
    fields.extend(HeaderValue::try_from(message).map(|message| (name, message)));
    fields
}
