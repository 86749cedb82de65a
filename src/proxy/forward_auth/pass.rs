//! The answer that lets a request pass: the headers that the proxy must put in place of the client's.

use http::header::{CONTENT_LENGTH, COOKIE, SEC_WEBSOCKET_PROTOCOL};
use http::{HeaderName, HeaderValue};
use pingora::http::ResponseHeader;

use super::question::Question;
use crate::config::{ForwardAuth, FrontProxy};
use crate::endpoints::Problem;
use crate::gate::{Findings, ParsedRequest, Permit};
use crate::identity::{Scrubber, identity_header_names};
use crate::proxy::exchange::Exchange;
use crate::proxy::respond::Responder;
use crate::proxy::upstream_head::UpstreamHead;
use crate::string_types::canonical;
use crate::transport::ExtraHeaders;

/// A longer name is not repeated in an error, since it could be a secret.
const MAX_SHOWN_NAME: usize = 32;

pub fn head(
    settings: &ForwardAuth,
    exchange: &Exchange<'_>,
    question: &Question<'_>,
    permit: &Permit<'_>,
    findings: &Findings,
) -> Result<(Box<ResponseHeader>, ExtraHeaders), Problem> {
    let (parsed, upstream) = (&permit.request, &exchange.config().upstreams[permit.route.upstream]);
    let for_app = UpstreamHead {
        exchange,
        permit,
        findings,
        upstream,
        hop_by_hop: Vec::new(),
        filters_answer: false,
    };
    if permit.withheld.query.is_some() {
        return Err(Problem::bad_request(
            "The app must not get the key in this query; send the request without it",
        ));
    }
    let scrubber = for_app.scrubber();
    check_the_rest(settings, question, parsed, &scrubber)?;

    let unwritten = |_| Problem::internal("the answer's head could not be written");
    let mut parts = http::Response::new(()).into_parts().0;
    parts.headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
    let mut head = ResponseHeader::from(parts);
    let mut extra = ExtraHeaders::with_capacity(1024);
    Responder::for_app(exchange, findings).decorate(&mut head, &mut extra).map_err(unwritten)?;
    let mut absent = Vec::with_capacity(16);
    match for_app.identity() {
        Some(identity) => for_app.add_identity(&mut extra, identity, |name| absent.push(name)),
        None => absent
            .extend(identity_header_names().chain(settings.mapped.iter().map(HeaderName::as_str))),
    }
    for name in settings.replaced() {
        match kept(name, parsed, &scrubber) {
            Some(value) => {
                extra.pass_on(name.as_ref(), &value);
                absent.retain(|other| *other != name.as_str());
            }
            // Traefik removes what is missing but passes on what is empty, and WebSocket servers
            // refuse an empty list of subprotocols.
            None if settings.proxy == FrontProxy::Traefik || settings.mapped.contains(name) => {}
            None => absent.push(name.as_str()),
        }
    }
    mark_absent(&mut extra, &absent, settings.proxy);
    Ok((head.into(), extra))
}

/// The proxy passes on every header that it does not replace, so one that must go is a refusal.
fn check_the_rest(
    settings: &ForwardAuth,
    question: &Question<'_>,
    parsed: &ParsedRequest<'_>,
    scrubber: &Scrubber<'_>,
) -> Result<(), Problem> {
    let mut spellings = question.asked.head.case_header_iter().map(|(name, _)| name.as_slice());
    if spellings.any(|spelling| scrubber.secrets.finds(spelling)) {
        return Err(Problem::bad_request("A header's name holds a token"));
    }
    for (header, value) in parsed.headers {
        let is_replaced = || {
            settings.replaced().any(|name| name == header)
                || identity_header_names().any(|name| header == name)
        };
        let may_stay = match header.as_str() {
            // Another tunnel, such as `h2c`, would carry requests past the checks.
            "upgrade" => {
                parsed.wants_websocket && value.as_bytes().eq_ignore_ascii_case(b"websocket")
            }
            // The gate looks at it only for COPY and MOVE.
            "destination" if parsed.transfer_to.is_none() => false,
            // The proxy is trusted, but this one is its client's.
            name if name.starts_with("x-forwarded")
                && !settings.proxy.writes(name)
                && !FrontProxy::DROPPED.contains(&name) =>
            {
                is_replaced()
            }
            name => scrubber.keeps(header, &canonical(name), value) || is_replaced(),
        };
        if !may_stay {
            let name = Some(header.as_str()).filter(|name| name.len() <= MAX_SHOWN_NAME);
            return Err(Problem::bad_request(format!(
                "The app must not get {}; send the request without it",
                name.map_or("one of these headers".into(), |name| format!("the header {name}"))
            )));
        }
    }
    Ok(())
}

/// As much of the client's own header as the app may see.
fn kept(
    name: &HeaderName,
    parsed: &ParsedRequest<'_>,
    scrubber: &Scrubber<'_>,
) -> Option<HeaderValue> {
    let kept = match *name {
        COOKIE => scrubber.cookies(parsed.headers),
        SEC_WEBSOCKET_PROTOCOL => scrubber.subprotocols(parsed.headers),
        _ => {
            let mut values = parsed.headers.get_all(name).iter();
            values.find(|value| scrubber.keeps(name, &canonical(name.as_str()), value)).cloned()
        }
    };
    kept.filter(|value| !value.is_empty())
}

/// Some proxies leave the client's value in place of a header that the answer lacks.
fn mark_absent(extra: &mut ExtraHeaders, absent: &[&str], proxy: FrontProxy) {
    absent.iter().for_each(|name| extra.add_empty(name));
    if proxy == FrontProxy::Envoy {
        extra.add_with("X-Envoy-Auth-Headers-To-Remove", |line| {
            let start = line.len();
            for (index, name) in absent.iter().enumerate() {
                line.extend((index > 0).then_some(b','));
                line.extend_from_slice(name.as_bytes());
            }
            line[start..].make_ascii_lowercase();
            Some(())
        });
    }
}
