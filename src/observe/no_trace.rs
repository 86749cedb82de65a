//! Takes the place of `trace.rs` without the feature `traces`, where no request has a trace.

pub enum RequestTrace {}

impl RequestTrace {
    pub fn start(_: &http::HeaderMap) -> Option<Self> {
        None
    }

    pub fn id(&self) -> String {
        match *self {}
    }

    pub fn replaces(&self, _: &str) -> bool {
        match *self {}
    }

    pub fn enter(&self) {}

    pub fn call_upstream(&self, _: &str) {}

    pub fn write_traceparent(&self, _: &mut Vec<u8>) {}

    pub fn finish(&self, _: &super::SpanEnd<'_>) {}
}

pub fn cache_load_span(_: &'static str) -> Option<RequestTrace> {
    None
}
