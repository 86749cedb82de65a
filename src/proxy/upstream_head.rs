//! The head that the app is sent: the client's, less what it may not say, plus what we say.

use http::header::{COOKIE, SEC_WEBSOCKET_PROTOCOL};
use http::{HeaderName, HeaderValue};
use pingora::http::{IntoCaseHeaderName, RequestHeader};

use super::exchange::Exchange;
use crate::authn::{EmbedCookie, Extractor};
use crate::config::{Address, Upstream};
use crate::gate::{Edits, Findings, Permit, references_for_app};
use crate::identity::{Identity, Scrubber, add_identity_headers};
use crate::mcp::SESSION_HEADER;
use crate::string_types::canonical;
use crate::transport::{ExtraHeaders, is_hop_by_hop};

const FORWARDED_FOR: &str = "x-forwarded-for";
const FORWARDED_PROTO: &str = "x-forwarded-proto";
const FORWARDED_PREFIX: &str = "x-forwarded-prefix";
const FORWARDED_HOST: &str = "x-forwarded-host";

pub struct UpstreamHead<'a> {
    pub exchange: &'a Exchange<'a>,
    pub permit: &'a Permit<'a>,
    pub findings: &'a Findings,
    pub upstream: &'a Upstream,
    /// The headers that the client meant for its own connection alone.
    pub hop_by_hop: Vec<HeaderName>,
    pub filters_answer: bool,
}

impl<'a> UpstreamHead<'a> {
    /// The relay adds the headers that frame the body.
    pub fn build(&self, to: &Address) -> pingora::Result<(Box<RequestHeader>, ExtraHeaders)> {
        let (from, scrubber) = (&self.exchange.request.head, self.scrubber());
        let mut parts = http::Request::new(()).into_parts().0;
        parts.method = from.method.clone();
        let mut head = Box::new(RequestHeader::from(parts));
        let reading = self.findings.reading.as_ref().filter(|_| self.permit.pass.is_some());
        let (query, filled) = reading.map_or((None, None), |it| {
            let Edits { query, header } = &it.edits;
            (query.as_ref(), header.as_ref())
        });
        let query = self.permit.withheld.query.as_ref().or(query);
        match from.uri.path_and_query() {
            Some(target) if !self.permit.route.mount.is_root() || query.is_some() => {
                let path = self.permit.route.mount.to_app(target.path());
                let query = query.map_or(["", &target.as_str()[target.path().len()..]], |it| {
                    [if it.is_empty() { "" } else { "?" }, it]
                });
                head.set_raw_path([&path, query[0], query[1]].concat().as_bytes())?;
            }
            target => head.set_uri(target.cloned().map(Into::into).unwrap_or_default()),
        }
        let mut extra = ExtraHeaders::with_capacity(640 + 64 * from.headers.len());
        let preserves = self.upstream.preserve_host;
        extra.add("Host", if preserves { self.permit.request.authority } else { &to.authority });
        let mut spellings = from.case_header_iter().map(|(spelling, _)| spelling.as_slice());
        for (header, value) in &from.headers {
            let (spelling, name) = (spellings.next(), canonical(header.as_str()));
            if !self.hop_by_hop.contains(header)
                && self.is_passed_on(&name)
                && scrubber.keeps(header, &name, value)
                && !is_rewritten(&name)
                && filled.is_none_or(|(ours, _)| ours != header)
                && !spelling.is_some_and(|spelling| scrubber.secrets.finds(spelling))
            {
                let remounted = matches!(&*name, "destination" | "if")
                    .then(|| self.remounted(&name, value))
                    .flatten();
                let value = remounted.as_ref().unwrap_or(value);
                match spelling {
                    Some(spelling) => extra.pass_on(spelling, value),
                    None => extra.pass_on(header.into_case_header_name().as_slice(), value),
                }
            }
        }
        if !self.hop_by_hop.contains(&COOKIE)
            && let Some(cookies) = scrubber.cookies(&from.headers)
        {
            extra.pass_on(b"Cookie", &cookies);
        }
        if !self.hop_by_hop.contains(&SEC_WEBSOCKET_PROTOCOL)
            && let Some(protocols) = scrubber.subprotocols(&from.headers)
        {
            extra.pass_on(b"Sec-WebSocket-Protocol", &protocols);
        }

        filled.inspect(|(name, value)| extra.pass_on(name.as_ref(), value));
        self.add_forwarding(&mut extra, &scrubber);
        if let Some(trace) = &self.exchange.trace {
            extra.add_with("traceparent", |value| {
                trace.write_traceparent(value);
                Some(())
            });
        }
        if let Some(session) = self.permit.mcp_session {
            extra.add("Mcp-Session-Id", session);
        }
        if let Some(identity) = self.identity() {
            self.add_identity(&mut extra, identity, |_| ());
        }
        Ok((head, extra))
    }

    pub fn identity(&self) -> Option<Identity<'a>> {
        Some(Identity { principal: self.findings.principal()?, pass: self.permit.pass.as_ref()? })
    }

    fn remounted(&self, name: &str, value: &HeaderValue) -> Option<HeaderValue> {
        references_for_app(
            self.exchange.config(),
            self.permit.request.authority,
            name,
            value.to_str().ok()?,
        )?
        .try_into()
        .ok()
    }

    pub fn scrubber(&self) -> Scrubber<'_> {
        let (exchange, withheld) = (self.exchange, &self.permit.withheld);
        let (config, keyring) = (exchange.config(), &*exchange.gateway.gate.keyring);
        Scrubber {
            secrets: withheld.secrets(config, keyring),
            credential: withheld.credential.as_ref(),
            upstream: self.upstream,
            extractor: Extractor {
                config,
                keyring,
                headers: self.permit.request.headers,
                query: "",
                embed: EmbedCookie::None,
            },
            imported_key: withheld.imported_key.as_ref(),
            invalid_cookies: &withheld.cookies,
            mapped: &exchange.snapshot.mapped_headers,
            trusts_peer: exchange.trusts_peer,
            peer: &exchange.request.connection.peer_text,
        }
    }

    fn is_passed_on(&self, name: &str) -> bool {
        match name {
            // These belong to the client's connection, and a request's trailers are not passed on.
            "host" | "content-length" | "expect" | "trailer" => false,
            "cookie" | "sec-websocket-protocol" => false,
            FORWARDED_PREFIX => self.permit.route.mount.prefix.is_empty(),
            // The gate looks at it only for COPY and MOVE.
            "destination" => self.permit.request.transfer_to.is_some(),
            SESSION_HEADER => !self.permit.request.speaks_mcp(),
            // A list of tools must be readable, to be filtered.
            "accept-encoding" => !self.filters_answer,
            name if self.exchange.trace.as_ref().is_some_and(|trace| trace.replaces(name)) => false,
            name => !is_hop_by_hop(name),
        }
    }

    fn add_forwarding(&self, extra: &mut ExtraHeaders, scrubber: &Scrubber<'_>) {
        let connection = self.exchange.request.connection;
        let claimed = |name| {
            let values = scrubber.trusts_peer.then(|| self.permit.request.headers.get_all(name));
            let values = values.into_iter().flatten().map(HeaderValue::as_bytes);
            values.filter(|value| !value.is_empty() && !scrubber.secrets.finds(value))
        };
        let scheme = if connection.secure { "https" } else { "http" }.as_bytes();
        let host = self.permit.request.authority.as_bytes();
        extra.add("X-Request-Id", &self.exchange.id);
        extra.add_with("X-Forwarded-For", |chain| {
            claimed(FORWARDED_FOR).for_each(|hops| chain.extend(hops.iter().chain(b", ")));
            chain.extend_from_slice(connection.peer_text.as_bytes());
            Some(())
        });
        extra.add("X-Forwarded-Proto", claimed(FORWARDED_PROTO).next_back().unwrap_or(scheme));
        extra.add("X-Forwarded-Host", claimed(FORWARDED_HOST).next_back().unwrap_or(host));
        if !self.permit.route.mount.prefix.is_empty() {
            let outer = claimed(FORWARDED_PREFIX).next_back().unwrap_or_default();
            extra.add(
                "X-Forwarded-Prefix",
                [
                    outer.strip_suffix(b"/").unwrap_or(outer),
                    self.permit.route.mount.prefix.as_bytes(),
                ]
                .concat(),
            );
        }
    }

    /// `absent` is told the name of each header that has no value.
    pub fn add_identity(
        &self,
        extra: &mut ExtraHeaders,
        identity: Identity<'_>,
        mut absent: impl FnMut(&'a str),
    ) {
        add_identity_headers(extra, identity, self.upstream, &mut absent);
        if self.upstream.assertion {
            let Exchange { gateway, began_at, .. } = self.exchange;
            let public_url = self.exchange.config().server.public_url.as_ref();
            let issuer = public_url.map_or("tollgate", |url| url.as_str());
            let signed = gateway.signer.sign(issuer, &self.upstream.name, identity, *began_at);
            extra.add("X-Tollgate-Assertion", signed.as_bytes());
        } else {
            absent("X-Tollgate-Assertion");
        }
    }
}

/// These are written afresh, by [`UpstreamHead::add_forwarding`].
fn is_rewritten(name: &str) -> bool {
    matches!(name, "x-request-id" | FORWARDED_FOR | FORWARDED_PROTO | FORWARDED_HOST)
}
