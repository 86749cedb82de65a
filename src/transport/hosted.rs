//! A request on another program's Pingora listener: borrowing its head, and handing one back.

use std::net::Ipv4Addr;

use http::Version;
use pingora::http::RequestHeader;
use pingora::protocols::http::ServerSession;
use tokio::sync::watch;

use super::connection::{Connection, ListenerKind, Phase};
use super::downstream::Downstream;
use super::extra_headers::ExtraHeaders;
use super::request::Request;
use super::upstream::Protocol;

impl Connection {
    pub fn hosted(session: &ServerSession) -> Self {
        // A peer on a Unix socket has no address.
        let peer = session.client_addr().and_then(|peer| peer.as_inet()).copied();
        let peer = peer.unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into());
        let mut connection =
            Self::new(ListenerKind::Hosted, 0, peer, None, watch::channel(Phase::Serving).1);
        connection.secure = session.digest().is_some_and(|digest| digest.ssl_digest.is_some());
        connection
    }
}

impl Downstream<'_> {
    /// Gives the session the head that the app is to get, so that no later filter, cache or log of
    /// the host's sees the client's own.
    pub fn hand_back(
        &mut self,
        (ours, extra): (Box<RequestHeader>, ExtraHeaders),
        wants_websocket: bool,
    ) -> pingora::Result<()> {
        let Request { head: from, has_body, .. } = self.request;
        // A new head, because only one that is built remembers how its names are spelled.
        let mut head = RequestHeader::build(ours.method.clone(), ours.raw_path(), None)?;
        for (name, value) in &ours.headers {
            head.append_header(name, value)?;
        }
        for (spelling, value) in extra.into_fields() {
            head.append_header(spelling, value)?;
        }
        let websocket = wants_websocket && !has_body && self.session.is_upgrade_req();
        // Pingora frames it anew if the app speaks the other protocol.
        let protocol =
            if from.version == Version::HTTP_2 { Protocol::Http2 } else { Protocol::Http1 };
        self.request.frame(&mut head, None, protocol, websocket)?;
        head.set_version(from.version);
        *self.session.req_header_mut() = head;
        Ok(())
    }
}
