//! A request's spans. They hold nothing that the client wrote, except its trace's id.

use std::sync::OnceLock;

use http::{HeaderMap, HeaderName, Method};
use opentelemetry::propagation::{Extractor, TextMapPropagator};
use opentelemetry::trace::{SpanKind, Status, TraceContextExt, Tracer};
use opentelemetry::{Context, ContextGuard, KeyValue, TraceId};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::Span;

use super::sampling::{TRACING, Tracing};
use super::{Outcome, SpanEnd};

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

pub struct RequestTrace {
    trace_id: TraceId,
    /// Whether the client sent a valid `traceparent`.
    has_parent: bool,
    /// Only a sampled request has any.
    spans: Option<Box<Spans>>,
}

struct Spans {
    request: Context,
    upstream: OnceLock<Context>,
}

/// It hides `tracestate`, which is free text and would be exported.
struct Traceparent<'a>(&'a HeaderMap);

impl Extractor for Traceparent<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        let mut values = self.0.get_all(TRACEPARENT).iter();
        values.next().filter(|_| name == "traceparent" && values.next().is_none())?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        vec!["traceparent"]
    }
}

impl RequestTrace {
    /// Returns `None` while tracing is off.
    pub fn start(headers: &HeaderMap) -> Option<Self> {
        let tracing = TRACING.get()?;
        let extract = || {
            TraceContextPropagator::new()
                .extract_with_context(&Context::new(), &Traceparent(headers))
        };
        let parent =
            headers.contains_key(TRACEPARENT).then(extract).filter(Context::has_active_span);
        let trace_id = match &parent {
            Some(parent) => parent.span().span_context().trace_id(),
            None => rand::random_range(1..=u128::MAX).into(),
        };
        let has_parent = parent.is_some();
        let spans = tracing
            .start_request(trace_id, parent)
            .map(|request| Box::new(Spans { request, upstream: OnceLock::new() }));
        Some(Self { trace_id, has_parent, spans })
    }

    pub fn id(&self) -> String {
        self.trace_id.to_string()
    }

    /// Whether ours takes the place of this header of the client's.
    pub fn replaces(&self, name: &str) -> bool {
        name == "traceparent" || (name == "tracestate" && !self.has_parent)
    }

    /// Until the guard is dropped, [`cache_load_span`] on this thread is a child of this request.
    pub fn enter(&self) -> Option<ContextGuard> {
        self.spans.as_ref().map(|spans| spans.request.clone().attach())
    }

    /// Begins the span of the call to the app, which ends with the request's.
    pub fn call_upstream(&self, name: &str) {
        let Some((Tracing { tracer, .. }, spans)) = TRACING.get().zip(self.spans.as_ref()) else {
            return;
        };
        let span = tracer
            .span_builder("upstream")
            .with_kind(SpanKind::Client)
            .with_attributes([KeyValue::new("tollgate.upstream", name.to_owned())]);
        spans.upstream.get_or_init(|| {
            spans.request.with_span(tracer.build_with_context(span, &spans.request))
        });
    }

    /// Appends the value of the header for the app.
    pub fn write_traceparent(&self, value: &mut Vec<u8>) {
        let (span_id, flags) = match &self.spans {
            Some(spans) => {
                (spans.upstream.get().unwrap_or(&spans.request).span().span_context().span_id(), 1)
            }
            None => (rand::random_range(1..=u64::MAX).into(), 0),
        };
        value.extend_from_slice(b"00");
        for field in [&self.trace_id.to_bytes()[..], &span_id.to_bytes(), &[flags]] {
            let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
            value.push(b'-');
            value.extend(field.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]));
        }
    }

    pub fn finish(&self, end: &SpanEnd<'_>) {
        let Some(spans) = &self.spans else { return };
        let (method, span) = (known_method(end.method), spans.request.span());
        span.update_name(format!("{method} {}", end.route));
        let texts = [
            ("http.request.method", Some(method)),
            ("http.route", Some(end.route)),
            ("tollgate.outcome", Some(end.outcome.as_str())),
            ("tollgate.request_id", Some(end.request_id)),
            ("tollgate.auth_type", end.auth_type),
            ("tollgate.token_id", end.token_id),
        ];
        span.set_attributes(
            texts.into_iter().filter_map(|(key, text)| Some(KeyValue::new(key, text?.to_owned()))),
        );
        for context in spans.upstream.get().into_iter().chain([&spans.request]) {
            let span = context.span();
            span.set_attribute(KeyValue::new("http.response.status_code", i64::from(end.status)));
            if end.status >= 500 || end.outcome == Outcome::UpstreamError {
                span.set_status(Status::error(end.outcome.as_str()));
            }
            span.end();
        }
    }
}

/// It ends when it is dropped.
pub fn cache_load_span(cache: &'static str) -> Option<Span> {
    let tracer = &TRACING.get()?.tracer;
    let span = || {
        tracer.span_builder("cache load").with_attributes([KeyValue::new("tollgate.cache", cache)])
    };
    Context::map_current(|request| {
        request.has_active_span().then(|| tracer.build_with_context(span(), request))
    })
}

/// Any other is the client's own text.
fn known_method(method: &Method) -> &str {
    let known = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT"];
    if known.contains(&method.as_str()) { method.as_str() } else { "_OTHER" }
}
