//! What is known of a request before the gate has seen it.

use std::net::IpAddr;
use std::pin::Pin;

use http::HeaderValue;

use super::client_address::client_address;
use super::gateway::{Gateway, Snapshot};
use crate::config::Config;
use crate::observe::RequestTrace;
use crate::redact::redact;
use crate::time::Timestamp;
use crate::transport::ListenerKind;
use crate::{gate, transport};

pub struct Exchange<'a> {
    pub gateway: &'a Gateway,
    /// The configuration that the request began with.
    pub snapshot: &'a Snapshot,
    pub request: &'a transport::Request<'a>,
    pub id: HeaderValue,
    /// Whether the peer is one of `server.trusted_proxies`.
    pub trusts_peer: bool,
    pub client: Option<IpAddr>,
    pub began_at: Timestamp,
    pub trace: Option<RequestTrace>,
}

impl<'a> Exchange<'a> {
    pub fn new(
        gateway: &'a Gateway,
        snapshot: &'a Snapshot,
        request: &'a transport::Request<'a>,
    ) -> Self {
        let (peer, headers) = (request.connection.peer, &request.head.headers);
        let trusted = &snapshot.config().server.trusted_proxies;
        let trusts_peer = trusted.contains(peer);
        let given_id = trusts_peer.then(|| headers.get("x-request-id")).flatten();
        Self {
            id: given_id.filter(|id| is_plain_id(id)).cloned().unwrap_or_else(new_request_id),
            client: client_address(peer, trusted, headers),
            began_at: Timestamp::now(),
            trace: if request.connection.listener == ListenerKind::Admin {
                None
            } else {
                RequestTrace::start(headers)
            },
            gateway,
            snapshot,
            request,
            trusts_peer,
        }
    }

    pub fn config(&self) -> &'a Config {
        self.snapshot.config()
    }

    pub fn request_id(&self) -> &str {
        self.id.to_str().unwrap_or_default()
    }

    /// Makes the spans that `work` begins children of this request's.
    pub fn in_span<F: Future>(&self, mut work: Pin<&mut F>) -> impl Future<Output = F::Output> {
        std::future::poll_fn(move |waker| {
            let _entered = self.trace.as_ref().map(|trace| trace.enter());
            work.as_mut().poll(waker)
        })
    }

    pub fn for_gate(&self) -> gate::Request<'a> {
        let head = &self.request.head;
        // HTTP/1.0 needs no Host, and some health checkers send none.
        let implied = (head.version == http::Version::HTTP_10).then_some("localhost");
        gate::Request {
            method: head.method.as_str(),
            target: head.raw_path(),
            authority: head.uri.authority().map(http::uri::Authority::as_str).or(implied),
            headers: &head.headers,
            body: match self.request.connection.listener {
                _ if !self.request.has_body => gate::Body::Absent,
                ListenerKind::Hosted | ListenerKind::ForwardAuth => gate::Body::Unseen,
                _ => gate::Body::Readable,
            },
            client: self.client,
            arrived: self.request.arrived,
            now: self.began_at,
            token_id: None,
            seat: Some(&self.request.seat),
        }
    }
}

pub fn new_request_id() -> HeaderValue {
    let id = uuid::Uuid::from_u128(rand::random()).simple();
    HeaderValue::from_str(id.encode_lower(&mut [0; 32])).unwrap_or(HeaderValue::from_static("0"))
}

fn is_plain_id(id: &HeaderValue) -> bool {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:=".contains(&byte);
    id.to_str()
        .is_ok_and(|id| (1..=128).contains(&id.len()) && id.bytes().all(plain) && redact(id) == id)
}
