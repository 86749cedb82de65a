//! Deciding whether a request is traced before the SDK makes a span, which costs as much for one
//! that it then drops.

use std::cell::Cell;
use std::sync::OnceLock;

use opentelemetry::trace::{SpanKind, TraceContextExt, Tracer};
use opentelemetry::{Context, SpanId, TraceId};
use opentelemetry_sdk::trace::{
    Config, IdGenerator, RandomIdGenerator, SamplingDecision, SdkTracer, ShouldSample,
};

/// It stays empty while tracing is off.
pub(super) static TRACING: OnceLock<Tracing> = OnceLock::new();

pub(super) struct Tracing {
    pub tracer: SdkTracer,
    /// The same as the tracer's, since both follow `OTEL_TRACES_SAMPLER`.
    sampler: Box<dyn ShouldSample>,
}

impl Tracing {
    /// The tracer must take its ids from [`SampledIds`].
    pub fn new(tracer: SdkTracer) -> Self {
        Self { tracer, sampler: Config::default().sampler }
    }

    /// Returns the context of the request's span, if it is sampled.
    pub fn start_request(&self, id: TraceId, parent: Option<Context>) -> Option<Context> {
        let (name, kind) = ("request", SpanKind::Server);
        let sampled = self.sampler.should_sample(parent.as_ref(), id, name, &kind, &[], &[]);
        (sampled.decision == SamplingDecision::RecordAndSample).then(|| {
            SAMPLED_ID.set(id);
            let (parent, span) =
                (parent.unwrap_or_default(), self.tracer.span_builder(name).with_kind(kind));
            parent.with_span(self.tracer.build_with_context(span, &parent))
        })
    }
}

thread_local! {
    static SAMPLED_ID: Cell<TraceId> = const { Cell::new(TraceId::INVALID) };
}

/// Gives a new trace the id that it was sampled by. Only a request's span ever begins one.
#[derive(Debug)]
pub(super) struct SampledIds;

impl IdGenerator for SampledIds {
    fn new_trace_id(&self) -> TraceId {
        SAMPLED_ID.get()
    }

    fn new_span_id(&self) -> SpanId {
        RandomIdGenerator::default().new_span_id()
    }
}
