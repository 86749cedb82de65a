//! The head that the app is sent: the client's, less what it may not say, plus what we say.

use std::sync::Once;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, COOKIE, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderName, HeaderValue, Version};
use pingora::http::{RequestHeader, header_value_from_raw};

use super::Trip;
use super::scrub::{
    canonical, describes_the_client, is_hop_by_hop, is_our_authorization, is_our_cookie,
    redirects_the_app,
};
use crate::auth::Form;
use crate::config::Address;
use crate::proxy::additions::Additions;
use crate::proxy::upstream::Protocol;

const FOR: &str = "x-forwarded-for";
const PROTO: &str = "x-forwarded-proto";
const FORWARDED_HOST: &str = "x-forwarded-host";

impl Trip<'_> {
    pub(super) fn request_head(
        &self,
        to: &Address,
    ) -> pingora::Result<(Box<RequestHeader>, Additions)> {
        let (exchange, from) = (self.exchange, self.exchange.head);
        let size = Some(from.headers.len() + 1);
        let mut head = Box::new(RequestHeader::build(from.method.clone(), b"/", size)?);
        head.set_uri(from.uri.path_and_query().cloned().map(Into::into).unwrap_or_default());
        match (self.upstream.preserve_host, from.headers.get(HOST)) {
            (true, Some(host)) => head.append_header("Host", host)?,
            (true, None) => head.append_header("Host", self.reading.authority)?,
            (false, _) => head.append_header("Host", &to.authority)?,
        };

        let trusted = exchange.config().server.trusted_proxies.contains(exchange.connection.peer);
        let named = &self.hop_headers;
        let mut spellings = from.case_header_iter().map(|(spelling, _)| spelling);
        for (name, value) in &from.headers {
            let spelling = spellings.next().map(|spelling| spelling.as_slice());
            if !named.contains(name)
                && self.keeps(name, value, trusted)
                && !spelling.is_some_and(|s| self.secrets.finds(s))
            {
                match spelling {
                    Some(spelling) => {
                        head.append_header(Bytes::copy_from_slice(spelling), value)?
                    }
                    None => head.append_header(name, value)?,
                };
            }
        }
        if !named.contains(&COOKIE) {
            self.add_cookies(&mut head)?;
        }
        self.add_framing(&mut head)?;
        let mut additions = Additions::with_capacity(768);
        self.add_forwarding(&mut additions, trusted);
        if let Some(session) = self.mcp_session {
            additions.add("Mcp-Session-Id", session);
        }
        if let Some(access) = self.access {
            self.add_identity(&mut additions, &access.pass);
        }
        Ok((head, additions))
    }

    fn keeps(&self, header: &HeaderName, value: &HeaderValue, trusted: bool) -> bool {
        let name = canonical(header.as_str());
        let respelled = name != header.as_str();
        if describes_the_client(&name) && !trusted {
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                tracing::warn!(
                    peer = self.exchange.connection.peer_text,
                    "removed forwarding headers such as X-Forwarded-For from a peer outside server.trusted_proxies; add it there if it is your proxy"
                );
            });
            return false;
        }
        let kept = match &*name {
            "authorization" => return self.keeps_authorization(value),
            // These are written afresh.
            "host" | "content-length" | "expect" | "cookie" | "x-request-id" | FOR | PROTO
            | FORWARDED_HOST => false,
            // A request's trailers are not passed on.
            "trailer" => false,
            // Only these methods had it judged.
            "destination" => self.reading.second.is_some(),
            "mcp-session-id" => self.route.mcp.is_none(),
            // A list of tools must be readable, to be filtered.
            "accept-encoding" => !self.filters_tools(),
            name if describes_the_client(name) && respelled => false,
            name => {
                !name.starts_with("x-tollgate-") && !is_hop_by_hop(name) && !redirects_the_app(name)
            }
        };
        kept && !self.exchange.settings.mapped.iter().any(|mapped| *mapped == name)
            && !self.secrets.finds(value.as_bytes())
    }

    /// The app's own JWT goes through, unless the upstream maps the header.
    fn keeps_authorization(&self, value: &HeaderValue) -> bool {
        match self.access {
            Some(access) => {
                access.credential.form == Form::Jwt
                    && !self.upstream.headers.iter().any(|(name, _)| name == "authorization")
            }
            None => !is_our_authorization(self.secrets, value.as_bytes()),
        }
    }

    /// One header, as HTTP/1.1 needs it, and as it was sent if nothing has to be taken out.
    fn add_cookies(&self, head: &mut RequestHeader) -> pingora::Result<()> {
        let lines = self.exchange.head.headers.get_all(COOKIE);
        let Some(first) = lines.iter().next() else { return Ok(()) };
        let crumbs = || {
            lines
                .iter()
                .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
                .map(<[u8]>::trim_ascii)
        };
        if lines.iter().count() == 1 && !crumbs().any(|crumb| is_our_cookie(self.secrets, crumb)) {
            return head.insert_header("Cookie", first);
        }
        let kept: Vec<&[u8]> = crumbs()
            .filter(|crumb| !crumb.is_empty() && !is_our_cookie(self.secrets, crumb))
            .collect();
        if kept.is_empty() {
            Ok(())
        } else {
            head.insert_header("Cookie", header_value_from_raw(kept.join(&b"; "[..])))
        }
    }

    fn add_framing(&self, head: &mut RequestHeader) -> pingora::Result<()> {
        let (exchange, from) = (self.exchange, self.exchange.head);
        let read =
            self.access.and_then(|access| access.body.as_ref()).map(|body| body.len() as u64);
        // HTTP/2 needs no length for an empty POST, but many HTTP/1.1 servers do.
        let implied = from.version == Version::HTTP_2
            && !exchange.has_body
            && matches!(self.reading.method, "POST" | "PUT" | "PATCH");
        match read.or(exchange.content_length()).or(implied.then_some(0)) {
            Some(length) => head.insert_header(CONTENT_LENGTH, length)?,
            None if exchange.has_body && self.protocol == Protocol::Http1 => {
                head.insert_header(TRANSFER_ENCODING, "chunked")?
            }
            None => {}
        }
        if self.protocol == Protocol::Http2
            && from.headers.get(TE).is_some_and(|accepted| accepted == "trailers")
        {
            head.insert_header(TE, "trailers")?;
        }
        if self.websocket {
            head.insert_header(CONNECTION, "Upgrade")?;
            head.insert_header(UPGRADE, "websocket")?;
        }
        Ok(())
    }

    fn add_forwarding(&self, additions: &mut Additions, trusted: bool) {
        let (exchange, connection) = (self.exchange, self.exchange.connection);
        let claimed = |name| {
            let values = trusted.then(|| exchange.head.headers.get_all(name)).into_iter().flatten();
            values
                .map(HeaderValue::as_bytes)
                .filter(|value| !value.is_empty() && !self.secrets.finds(value))
        };
        let scheme = if connection.secure { "https" } else { "http" };
        additions.add("X-Request-Id", &exchange.id);
        additions.add_if("X-Forwarded-For", |chain| {
            claimed(FOR).for_each(|hops| chain.extend(hops.iter().chain(b", ")));
            chain.extend_from_slice(connection.peer_text.as_bytes());
            true
        });
        additions.add("X-Forwarded-Proto", claimed(PROTO).next_back().unwrap_or(scheme.as_bytes()));
        additions.add(
            "X-Forwarded-Host",
            claimed(FORWARDED_HOST).next_back().unwrap_or(self.reading.authority.as_bytes()),
        );
    }
}
