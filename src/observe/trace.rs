//! A request's spans. They hold nothing that the client wrote, except its trace's id.

use std::sync::OnceLock;

use http::{HeaderMap, Method};
use opentelemetry::propagation::{Extractor, TextMapPropagator};
use opentelemetry::trace::{SpanKind, Status, TraceContextExt, Tracer};
use opentelemetry::{Context, ContextGuard, KeyValue};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::Span;

use super::Outcome;
use super::trace_export::TRACER;

pub struct RequestTrace {
    request: Context,
    upstream: OnceLock<Context>,
    is_sampled: bool,
    /// Whether the client sent a valid `traceparent`.
    has_parent: bool,
}

/// How a request ended.
pub struct SpanEnd<'a> {
    pub method: &'a Method,
    pub route: &'a str,
    pub status: u16,
    pub outcome: Outcome,
    pub request_id: &'a str,
    pub auth_type: Option<&'a str>,
    pub token_id: Option<&'a str>,
}

/// It hides `tracestate`, which is free text and would be exported.
struct Traceparent<'a>(&'a HeaderMap);

impl Extractor for Traceparent<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        let mut values = self.0.get_all("traceparent").iter();
        values.next().filter(|_| name == "traceparent" && values.next().is_none())?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        vec!["traceparent"]
    }
}

impl RequestTrace {
    /// Returns `None` while tracing is off.
    pub fn start(headers: &HeaderMap) -> Option<Box<Self>> {
        let tracer = TRACER.get()?;
        let parent = TraceContextPropagator::new()
            .extract_with_context(&Context::new(), &Traceparent(headers));
        let span = tracer.build_with_context(
            tracer.span_builder("request").with_kind(SpanKind::Server),
            &parent,
        );
        let request = parent.with_span(span);
        let (is_sampled, has_parent) = (request.span().is_recording(), parent.has_active_span());
        Some(Box::new(Self { request, upstream: OnceLock::new(), is_sampled, has_parent }))
    }

    pub fn id(&self) -> String {
        self.request.span().span_context().trace_id().to_string()
    }

    /// Whether ours takes the place of this header of the client's.
    pub fn replaces(&self, name: &str) -> bool {
        name == "traceparent" || (name == "tracestate" && !self.has_parent)
    }

    /// Until the guard is dropped, [`cache_load_span`] on this thread is a child of this request.
    pub fn enter(&self) -> Option<ContextGuard> {
        self.is_sampled.then(|| self.request.clone().attach())
    }

    /// Begins the span of the call to the app, which ends with the request's.
    pub fn call_upstream(&self, name: &str) {
        let Some(tracer) = TRACER.get().filter(|_| self.is_sampled) else { return };
        let span = tracer
            .span_builder("upstream")
            .with_kind(SpanKind::Client)
            .with_attributes([KeyValue::new("tollgate.upstream", name.to_owned())]);
        self.upstream
            .get_or_init(|| self.request.with_span(tracer.build_with_context(span, &self.request)));
    }

    /// The header for the app.
    pub fn traceparent(&self) -> String {
        let span = self.upstream.get().unwrap_or(&self.request).span();
        let ids = span.span_context();
        format!("00-{}-{}-{:02x}", ids.trace_id(), ids.span_id(), u8::from(ids.is_sampled()))
    }

    pub fn finish(&self, end: &SpanEnd<'_>) {
        if !self.is_sampled {
            return;
        }
        let (method, span) = (known_method(end.method), self.request.span());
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
        for context in self.upstream.get().into_iter().chain([&self.request]) {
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
    let tracer = TRACER.get()?;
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
