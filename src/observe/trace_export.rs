//! Sending spans over OTLP/HTTP, as the standard `OTEL_*` variables say.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use opentelemetry::trace::TracerProvider;
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tokio::runtime::Handle;

use super::sampling::{SampledIds, TRACING, Tracing};

pub struct TraceExport(SdkTracerProvider);

impl TraceExport {
    /// Returns `None` without an endpoint. Settings that cannot work are logged, and stop nothing else.
    pub fn start() -> Option<Self> {
        let endpoint = exporter_setting("ENDPOINT")?;
        let is = |name, value: &str| {
            variable(name).is_some_and(|given| given.eq_ignore_ascii_case(value))
        };
        if is("OTEL_SDK_DISABLED", "true") || is("OTEL_TRACES_EXPORTER", "none") {
            return None;
        }
        let exporter = exporter(&endpoint)
            .inspect_err(|cause| tracing::error!("tracing is off: {cause}"))
            .ok()?;
        let is_named = variable("OTEL_SERVICE_NAME").is_some()
            || variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|all| {
                all.split(',')
                    .any(|pair| pair.split('=').next().map(str::trim) == Some("service.name"))
            });
        let resource = if is_named {
            Resource::builder()
        } else {
            Resource::builder().with_service_name("tollgate")
        };
        // The batches have a thread and a bounded queue of their own, so no request waits for them.
        let provider = SdkTracerProvider::builder()
            .with_resource(resource.build())
            .with_id_generator(SampledIds)
            .with_batch_exporter(exporter)
            .build();
        TRACING.get_or_init(|| Tracing::new(provider.tracer("tollgate")));
        Some(Self(provider))
    }

    /// Sends the last spans, unless the collector is slow.
    pub async fn stop(self) {
        let _ = tokio::task::spawn_blocking(move || {
            self.0.shutdown_with_timeout(Duration::from_secs(2))
        })
        .await;
    }
}

/// No message repeats a value, which may hold a key.
fn exporter(endpoint: &str) -> Result<SpanExporter, &'static str> {
    let url = url::Url::parse(endpoint).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or("OTEL_EXPORTER_OTLP_ENDPOINT must be an http or https URL")?;
    let protocol = match exporter_setting("PROTOCOL").as_deref() {
        None | Some("http/protobuf") => Protocol::HttpBinary,
        Some("http/json") => Protocol::HttpJson,
        Some(_) => return Err("OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf or http/json"),
    };
    // Zero means no limit.
    let timeout = match exporter_setting("TIMEOUT").and_then(|millis| millis.parse::<u32>().ok()) {
        Some(0) => Duration::from_millis(u32::MAX.into()),
        millis => Duration::from_millis(millis.unwrap_or(10_000).into()),
    };
    let client = reqwest::Client::builder().timeout(timeout);
    // A machine with no certificate authorities can still send over plain HTTP.
    let client = if url.scheme() == "http" { client.tls_certs_only([]) } else { client };
    let client =
        client.build().map_err(|_| "no certificate authorities were found for the collector")?;
    let collector =
        Collector { client, runtime: Handle::current(), is_failing: AtomicBool::new(false) };
    let exporter = SpanExporter::builder()
        .with_http()
        .with_protocol(protocol)
        .with_timeout(timeout)
        .with_http_client(collector)
        .build();
    exporter.map_err(|_| "an OTEL_EXPORTER_OTLP_ variable has a value that is not supported")
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn exporter_setting(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

/// The exporter's thread has no runtime, so this lends it ours. It also logs each outage once.
#[derive(Debug)]
struct Collector {
    client: reqwest::Client,
    runtime: Handle,
    is_failing: AtomicBool,
}

#[async_trait::async_trait]
impl HttpClient for Collector {
    async fn send_bytes(
        &self,
        request: http::Request<Bytes>,
    ) -> Result<http::Response<Bytes>, HttpError> {
        let (client, request) = (self.client.clone(), request.try_into()?);
        let answer = self
            .runtime
            .spawn(async move { client.execute(request).await })
            .await?
            .map_err(reqwest::Error::without_url);
        let failure = match &answer {
            Ok(answer) => {
                (!answer.status().is_success()).then(|| format!("it answered {}", answer.status()))
            }
            Err(error) => Some(error.to_string()),
        };
        match (self.is_failing.swap(failure.is_some(), Relaxed), failure) {
            (false, Some(error)) => {
                tracing::warn!(error, "the collector takes no spans, so some are lost")
            }
            (true, None) => tracing::info!("the collector takes spans again"),
            _ => {}
        }
        let (answer, mut response) = (answer?, http::Response::new(Bytes::new()));
        (*response.status_mut(), *response.headers_mut()) =
            (answer.status(), answer.headers().clone());
        Ok(response)
    }
}
