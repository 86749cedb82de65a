//! Answers that Tollgate writes itself, and the headers that it adds to every answer.

use std::time::Duration;

use bytes::Bytes;
use http::header::{
    CACHE_CONTROL, CONTENT_LENGTH, CONTENT_SECURITY_POLICY, CONTENT_TYPE, EXPECT, RETRY_AFTER,
    WWW_AUTHENTICATE,
};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, Version};
use percent_encoding::utf8_percent_encode;
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;

use super::additions::Additions;
use super::cors;
use super::exchange::{Exchange, Failure};
use super::forward::ESCAPED;
use super::timer::Timer;
use super::wire::Wire;
use crate::api::Problem;
use crate::config::LimitHeaders;
use crate::limit::Standing;
use crate::observe::Outcome;

/// For sending one of our own answers.
pub const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// An unread body up to this size is read and dropped, which keeps the connection.
const MOST_DISCARDED: u64 = 64 << 10;

impl Exchange<'_> {
    pub async fn answer(
        &self,
        session: &mut ServerSession,
        timer: &mut Timer,
        response: Response<Bytes>,
    ) -> Result<Outcome, Failure> {
        let (parts, body) = response.into_parts();
        let write = async {
            let mut head = ResponseHeader::from(parts);
            if head.status != StatusCode::NO_CONTENT && !self.is_grpc() {
                head.insert_header(CONTENT_LENGTH, body.len())?;
            }
            let short = self.content_length().is_some_and(|length| length <= MOST_DISCARDED);
            session.set_close_on_response_before_downstream_finish(
                !short || self.head.headers.contains_key(EXPECT),
            );
            let bodiless = body.is_empty() || self.head.method == http::Method::HEAD;
            self.send_head(session, head.into(), bodiless).await?;
            if bodiless { Ok(()) } else { session.write_response_body(body, true).await }
        };
        match timer.within(WRITE_TIMEOUT, write).await {
            Some(Ok(())) => Ok(Outcome::Answered),
            _ => Err(Failure::ClientGone),
        }
    }

    /// Gives whether the client got a whole answer. Once one has `begun`, only gRPC has a way.
    pub async fn refuse(
        &self,
        session: &mut ServerSession,
        timer: &mut Timer,
        problem: &Problem,
        begun: bool,
    ) -> bool {
        if begun {
            return self.cut_answer(self.is_grpc().then(|| grpc_status(problem)));
        }
        let mut response = Response::new(Bytes::new());
        let content_type = if self.is_grpc() {
            *response.headers_mut() = grpc_status(problem);
            "application/grpc"
        } else {
            *response.status_mut() = problem.status;
            *response.body_mut() = problem.body(self.request_id()).into();
            "application/json"
        };
        let headers = response.headers_mut();
        headers.reserve(12);
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.extend(problem.challenge.clone().map(|challenge| (WWW_AUTHENTICATE, challenge)));
        headers.extend(problem.retry_after.map(|seconds| (RETRY_AFTER, seconds.into())));
        headers.extend(problem.allow.clone().map(|methods| (http::header::ALLOW, methods)));
        self.answer(session, timer, response).await.is_ok()
    }

    /// Gives whether the trailers went out in place of a reset.
    pub fn cut_answer(&self, trailers: Option<HeaderMap>) -> bool {
        self.answer_stream.lock().take().is_some_and(|stream| stream.cut(trailers))
    }

    /// Every final answer's head leaves through here, the app's and our own.
    pub async fn send_head(
        &self,
        session: &mut ServerSession,
        mut head: Box<ResponseHeader>,
        end: bool,
    ) -> pingora::Result<()> {
        let config = self.config();
        head.set_version(Version::HTTP_11);
        let standing =
            self.findings.standing().filter(|_| config.limit_headers != LimitHeaders::Off);
        // Ours take the place of the app's own.
        let is_ours = |name: &&HeaderName| match (name.as_str(), config.limit_headers) {
            (
                "x-ratelimit-limit" | "x-ratelimit-remaining" | "x-ratelimit-reset",
                LimitHeaders::XRateLimit,
            )
            | ("ratelimit" | "ratelimit-policy", LimitHeaders::Ietf) => standing.is_some(),
            (name, _) => name == "x-request-id",
        };
        while let Some(name) = head.headers.keys().find(is_ours).cloned() {
            head.remove_header(&name);
        }
        let mut additions = Additions::with_capacity(192);
        additions.add("X-Request-Id", &self.id);
        if let Some(standing) = standing {
            add_limit_headers(&mut additions, config.limit_headers, standing);
        }
        if let Some(rules) = &config.cors {
            cors::decorate(rules, self.head, &mut head)?;
        }
        let embedded = config
            .embed
            .as_ref()
            .filter(|_| self.findings.principal().is_some_and(|p| p.session().is_some()));
        if let Some(ancestors) = embedded.and_then(|embed| embed.frame_ancestors.as_ref()) {
            let sources = if ancestors.is_empty() { "'none'".into() } else { ancestors.join(" ") };
            head.append_header(CONTENT_SECURITY_POLICY, format!("frame-ancestors {sources}"))?;
        }
        if self.connection.gateway.is_stopping() {
            session.set_keepalive(None);
        }
        if let ServerSession::H2(stream) = session {
            additions
                .into_map()
                .iter()
                .try_for_each(|(name, value)| head.insert_header(name, value))?;
            return stream.write_response_header(head, end);
        }
        if let Some(wire) = session.stream().and_then(Wire::of) {
            wire.add_to_head(additions);
        }
        session.write_response_header(head).await
    }

    pub fn is_grpc(&self) -> bool {
        let rest =
            || self.head.headers.get(CONTENT_TYPE)?.as_bytes().strip_prefix(b"application/grpc");
        self.head.version == Version::HTTP_2 && rest().is_some_and(|rest| !rest.starts_with(b"-"))
    }
}

fn add_limit_headers(additions: &mut Additions, style: LimitHeaders, standing: Standing) {
    let Standing { quota, remaining, reset, retry_after } = standing;
    if style == LimitHeaders::Ietf {
        let window = quota.period.as_millis().div_ceil(1000);
        additions.add("RateLimit-Policy", format!("\"default\";q={};w={window}", quota.count));
        // The draft has `t` agree with `Retry-After`.
        return additions.add(
            "RateLimit",
            format!("\"default\";r={remaining};t={}", retry_after.unwrap_or(reset)),
        );
    }
    for (name, number) in [
        ("X-RateLimit-Limit", quota.count),
        ("X-RateLimit-Remaining", remaining),
        ("X-RateLimit-Reset", reset),
    ] {
        additions.add(name, itoa::Buffer::new().format(number));
    }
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
    fields.extend(
        HeaderValue::try_from(message)
            .map(|message| (HeaderName::from_static("grpc-message"), message)),
    );
    fields
}
