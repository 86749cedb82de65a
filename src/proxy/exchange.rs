//! One request, from its head to its line in the log.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

use http::header::{TRANSFER_ENCODING, UPGRADE};
use http::{HeaderValue, Method, StatusCode};
use parking_lot::Mutex;
use pingora::http::RequestHeader;
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::date::get_cached_date;

use super::front::{Connection, Door};
use super::gateway::Settings;
use super::sink::StreamSink;
use super::timer::Timer;
use super::{client_address, cors};
use crate::access::Denial;
use crate::api::Problem;
use crate::config::Config;
use crate::gate::{Destination, Findings, McpMessage, Occasion, Reading};
use crate::observe::{AccessLine, METRICS, Outcome};
use crate::redact::redact;
use crate::time::Timestamp;

pub const MOST_HEAD_BYTES: usize = 64 << 10;
const MOST_TARGET_BYTES: usize = 16 << 10;
const MOST_HEADERS: usize = 256;

/// What is known of a request. The session that it came on is passed beside it.
pub struct Exchange<'a> {
    pub connection: &'a Connection,
    pub settings: &'a Settings,
    pub head: &'a RequestHeader,
    pub id: HeaderValue,
    pub occasion: Occasion,
    pub has_body: bool,
    pub findings: Findings,
    /// The HTTP/2 stream of an answer that the relay began, once the relay is over.
    pub answer_stream: Mutex<Option<StreamSink>>,
}

/// Why a request was not served in full.
pub enum Failure {
    Refused(Problem),
    /// Refused, and the client has been told by a page.
    Shown(Problem),
    ClientGone,
    /// Its access was taken away while it ran.
    Ended(Denial),
}

impl<P: Into<Problem>> From<P> for Failure {
    fn from(problem: P) -> Self {
        Self::Refused(problem.into())
    }
}

impl Exchange<'_> {
    /// Gives whether the answer is whole, so that the connection may go on.
    pub async fn run(
        connection: &Connection,
        session: &mut ServerSession,
        timer: &mut Timer,
    ) -> bool {
        let (arrived, now) = (Instant::now(), Timestamp::now());
        let settings: Arc<Settings> = connection.gateway.settings.load_full();
        let has_body = !session.is_body_done();
        let Some(head) = take_head(session) else { return false };
        let trusted = &settings.config().server.trusted_proxies;
        let given_id =
            trusted.contains(connection.peer).then(|| head.headers.get("x-request-id")).flatten();
        let exchange = Exchange {
            connection,
            settings: &settings,
            head: &head,
            id: given_id.filter(|id| is_plain_id(id)).cloned().unwrap_or_else(new_id),
            occasion: Occasion {
                client: client_address(connection.peer, trusted, &head.headers),
                arrived,
                now,
                counts: true,
            },
            has_body,
            findings: Findings::default(),
            answer_stream: Mutex::default(),
        };
        if connection.door == Door::Admin {
            let served = Box::pin(exchange.serve_admin(session, timer)).await;
            return exchange.conclude(session, timer, served).await.whole;
        }
        let (served, counters) = match exchange.read(settings.config()) {
            Ok(reading) => {
                let counters = match &reading.destination {
                    Destination::Route(matched) => &settings.counters[matched.index],
                    Destination::Own(_) => &connection.gateway.own,
                    Destination::Nowhere => &connection.gateway.unrouted,
                };
                (exchange.serve(session, timer, &reading).await, counters)
            }
            Err(problem) => (Err(problem.into()), &connection.gateway.unrouted),
        };
        let ending = exchange.conclude(session, timer, served).await;
        let duration = arrived.elapsed();
        counters.count(ending.outcome);
        METRICS.duration.observe(duration.as_secs_f64());
        if settings.config().server.access_log {
            exchange.log(&counters.label, &ending, duration);
        }
        ending.whole
    }

    pub fn config(&self) -> &Config {
        self.settings.config()
    }

    pub fn request_id(&self) -> &str {
        self.id.to_str().unwrap_or_default()
    }

    /// Check 1, with the limits on a request's head.
    pub fn read<'r>(&'r self, config: &'r Config) -> Result<Reading<'r>, Problem> {
        let head = self.head;
        if head.raw_path().len() > MOST_TARGET_BYTES {
            return Err(Problem::new(
                StatusCode::URI_TOO_LONG,
                "The target is longer than the limit of 16 KiB",
            ));
        }
        if head.headers.len() > MOST_HEADERS {
            return Err(Problem::head_too_large());
        }
        let mut codings = head.headers.get_all(TRANSFER_ENCODING).iter();
        if codings.next().is_some_and(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked"))
            || codings.next().is_some()
        {
            return Err(Problem::bad_request("The only transfer coding accepted is chunked"));
        }
        // HTTP/1.0 needs no Host, and some health checkers send none.
        let implied = (head.version == http::Version::HTTP_10).then_some("localhost");
        let authority = head.uri.authority().map(http::uri::Authority::as_str).or(implied);
        Ok(Reading::of(config, head.method.as_str(), head.raw_path(), authority, &head.headers)?)
    }

    async fn serve(
        &self,
        session: &mut ServerSession,
        timer: &mut Timer,
        reading: &Reading<'_>,
    ) -> Result<Outcome, Failure> {
        let (gate, config) = (&self.connection.gateway.gate, self.config());
        if let Some(preflight) =
            config.cors.as_ref().and_then(|rules| cors::preflight(rules, self.head))
        {
            return Box::pin(self.answer(session, timer, preflight?)).await;
        }
        if let Destination::Own(own) = reading.destination {
            return Box::pin(self.serve_own(session, timer, reading, own)).await;
        }
        let Some(credential) = gate.credential(config, reading)? else {
            return self.forward(session, timer, reading, None).await;
        };
        let admitted = gate.identify(config, credential, self.occasion, &self.findings).await?;
        let message = match reading.route().is_some_and(|route| route.mcp.is_some()) {
            true => Box::pin(self.read_mcp(session, timer)).await?,
            false => None,
        };
        let (body, message) = message.unzip();
        let pass =
            gate.authorize(config, admitted, reading, message.as_ref(), &self.findings).await?;
        if !gate.still_holds(&self.findings) {
            Box::pin(self.judge_again(message.as_ref())).await?;
        }
        let access =
            super::forward::Access { credential, admitted, pass, message: message.as_ref(), body };
        self.forward(session, timer, reading, Some(&access)).await
    }

    async fn read_mcp(
        &self,
        session: &mut ServerSession,
        timer: &mut Timer,
    ) -> Result<Option<(bytes::Bytes, McpMessage)>, Failure> {
        if self.head.method != Method::POST {
            return if self.has_body {
                Err(Denial::Ambiguous("an MCP message is sent by POST").into())
            } else {
                Ok(None)
            };
        }
        let body = self.read_body(session, timer, McpMessage::MOST_BYTES).await?;
        let message = McpMessage::parse(&self.head.headers, &body)?;
        // The body may have been long in coming, and nothing has reached the app yet.
        self.judge_again(Some(&message)).await?;
        Ok(Some((body, message)))
    }

    /// Sends the refusal, if there is one and it can still be sent.
    async fn conclude(
        &self,
        session: &mut ServerSession,
        timer: &mut Timer,
        served: Result<Outcome, Failure>,
    ) -> Ending {
        let status = |session: &ServerSession| {
            session.response_written().map(|head| head.status.as_u16()).filter(|s| *s > 100)
        };
        let (outcome, problem) = match served {
            Ok(outcome) => {
                return Ending {
                    whole: true,
                    status: status(session).unwrap_or(0),
                    outcome,
                    problem: None,
                };
            }
            // 499 is the customary status for a client that left first.
            Err(Failure::ClientGone) => {
                self.cut_answer(None);
                return Ending {
                    whole: false,
                    status: status(session).unwrap_or(499),
                    outcome: Outcome::ClientGone,
                    problem: None,
                };
            }
            Err(Failure::Shown(problem)) => {
                let (status, outcome) = (problem.status.as_u16(), problem.outcome());
                return Ending { whole: true, status, outcome, problem: Some(problem) };
            }
            Err(Failure::Refused(problem)) => (problem.outcome(), problem),
            Err(Failure::Ended(denial)) => (Outcome::Ended, denial.into()),
        };
        let begun = status(session).filter(|status| !(102..200).contains(status));
        let whole = Box::pin(self.refuse(session, timer, &problem, begun.is_some())).await;
        Ending {
            whole,
            status: begun.unwrap_or(problem.status.as_u16()),
            outcome,
            problem: Some(problem),
        }
    }

    fn log(&self, route: &str, ending: &Ending, duration: std::time::Duration) {
        let principal = self.findings.principal();
        let client: Cow<'_, str> = match self.occasion.client {
            Some(client) if client == self.connection.peer => {
                self.connection.peer_text.as_str().into()
            }
            Some(client) => client.to_string().into(),
            None => "unknown".into(),
        };
        let path = self.head.raw_path().split(|byte| *byte == b'?').next().unwrap_or_default();
        AccessLine {
            at: self.occasion.now,
            request_id: self.request_id(),
            client: &client,
            method: self.head.method.as_str(),
            path,
            route,
            status: ending.status,
            outcome: ending.outcome,
            duration,
            auth_type: principal.map(|principal| principal.auth_type()),
            token_id: principal
                .and_then(|principal| principal.credential_id())
                .map(|id| id.as_str()),
            user_id: principal.and_then(|principal| principal.user_id()).map(|id| id.as_str()),
            cause: ending.problem.as_ref().map(Problem::cause).as_deref().map(redact).as_deref(),
        }
        .write();
    }
}

struct Ending {
    whole: bool,
    status: u16,
    outcome: Outcome,
    problem: Option<Problem>,
}

/// Moves the head out, so that it can be read while the session is in use. The session keeps what
/// it needs to frame an answer.
fn take_head(session: &mut ServerSession) -> Option<RequestHeader> {
    let head = session.req_header();
    let mut stub = RequestHeader::from(http::Request::new(()).into_parts().0);
    stub.set_method(head.method.clone());
    stub.set_version(head.version);
    if let Some(upgrade) = head.headers.get(UPGRADE) {
        stub.insert_header(UPGRADE, upgrade).ok()?;
    }
    Some(std::mem::replace(session.req_header_mut(), stub))
}

fn new_id() -> HeaderValue {
    let id = uuid::Uuid::from_u128(rand::random()).simple();
    HeaderValue::from_str(id.encode_lower(&mut [0; 32])).unwrap_or(HeaderValue::from_static("0"))
}

fn is_plain_id(id: &HeaderValue) -> bool {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:=".contains(&byte);
    id.to_str()
        .is_ok_and(|id| (1..=128).contains(&id.len()) && id.bytes().all(plain) && redact(id) == id)
}

/// The bytes that answer a head which could not be accepted, and its line in the log.
pub fn refuse_unread(
    connection: &Connection,
    problem: &Problem,
    head: Option<&RequestHeader>,
) -> Vec<u8> {
    let id = new_id();
    let (request_id, gateway) = (id.to_str().unwrap_or_default(), &connection.gateway);
    gateway.unrouted.count(problem.outcome());
    let settings = gateway.settings.load();
    if settings.config().server.access_log {
        AccessLine {
            at: Timestamp::now(),
            request_id,
            client: &connection.peer_text,
            method: "-",
            path: b"-",
            route: &gateway.unrouted.label,
            status: problem.status.as_u16(),
            outcome: problem.outcome(),
            duration: Default::default(),
            auth_type: None,
            token_id: None,
            user_id: None,
            cause: Some(&problem.message),
        }
        .write();
    }
    let (status, body) = (problem.status, problem.body(request_id));
    let date = get_cached_date();
    let date = date.to_str().unwrap_or_default();
    let cors = settings.config().cors.as_ref().zip(head);
    let cors = cors.and_then(|(rules, head)| cors::lines(rules, head).ok()).unwrap_or_default();
    let head = format!(
        "HTTP/1.1 {status}\r\nDate: {date}\r\nContent-Type: application/json\r\nContent-Length: {}\r\nX-Request-Id: {request_id}\r\nConnection: close\r\n",
        body.len()
    );
    [head.as_bytes(), &cors, b"\r\n", &body].concat()
}
