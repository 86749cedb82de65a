//! Prometheus metrics. No label grows with tokens or raw paths.

use std::sync::{LazyLock, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{
    Gauge, GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge,
    IntGaugeVec, Opts, Registry, TextEncoder,
};

use crate::room::{Caps, Room};
use crate::string_types::words;

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

const BUCKETS: [f64; 14] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];

pub struct Metrics {
    registry: Registry,
    requests: IntCounterVec,
    cache_lookups: IntCounterVec,
    pub duration: Histogram,
    cache_entries: IntGaugeVec,
    pub store_queries: IntCounter,
    pub store_errors: IntCounter,
    pub lease_age: Gauge,
    pub lease_held: IntGauge,
    /// With no labels: unlike a plain gauge, it has no series until it is set.
    redis_up: IntGaugeVec,
    pub redis_fallbacks: IntCounter,
    /// It has no series without `[sync]`.
    sync_age: GaugeVec,
    /// The age, and when it was read. It goes on rising while the store is away.
    last_sync: Mutex<Option<(Duration, Instant)>>,
    pub reloads: IntCounter,
    pub reload_failed: IntGauge,
    pub log_dropped: IntCounter,
    pub would_refuse: IntCounterVec,
    lookups: IntCounterVec,
    lookup_duration: HistogramVec,
    room_used: IntGaugeVec,
    room_cap: IntGaugeVec,
    pub quota_statements: IntCounter,
    pub quota_waits: Histogram,
    pub quota_counts: IntGauge,
    pub webhook_lag: IntGaugeVec,
    pub webhook_gone: IntGaugeVec,
    pub quota_units_lost: IntCounter,
}

words! {
    /// How a request ended.
    Outcome {
        Forwarded = "forwarded",
        Answered = "answered",
        BadRequest = "bad_request",
        Unauthenticated = "unauthenticated",
        Forbidden = "forbidden",
        NotFound = "not_found",
        RateLimited = "rate_limited",
        TooManyConcurrent = "too_many_concurrent",
        QuotaExceeded = "quota_exceeded",
        QuotaUnavailable = "quota_unavailable",
        Overloaded = "overloaded",
        StoreUnavailable = "store_unavailable",
        LookupUnavailable = "lookup_unavailable",
        UpstreamError = "upstream_error",
        InternalError = "internal_error",
        ClientGone = "client_gone",
        /// Cut short because its access was taken away.
        Ended = "ended",
    }
}

/// One route's counters, looked up once and not per request.
pub struct RouteCounters {
    pub label: String,
    by_outcome: [OnceLock<IntCounter>; Outcome::Ended as usize + 1],
}

impl RouteCounters {
    pub fn new(label: String) -> Self {
        Self { label, by_outcome: Default::default() }
    }

    pub fn count(&self, outcome: Outcome) {
        let labels = [self.label.as_str(), outcome.as_str()];
        self.by_outcome[outcome as usize]
            .get_or_init(|| METRICS.requests.with_label_values(&labels))
            .inc();
    }
}

pub struct CacheCounters {
    pub hits: IntCounter,
    pub misses: IntCounter,
    pub entries: IntGauge,
}

impl CacheCounters {
    pub fn new(cache: &str) -> Self {
        let counter = |result| METRICS.cache_lookups.with_label_values(&[cache, result]);
        Self {
            hits: counter("hit"),
            misses: counter("miss"),
            entries: METRICS.cache_entries.with_label_values(&[cache]),
        }
    }
}

pub struct LookupMeters {
    pub found: IntCounter,
    pub missing: IntCounter,
    pub cached: IntCounter,
    pub failed: IntCounter,
    pub duration: Histogram,
}

impl LookupMeters {
    pub fn new(lookup: &str) -> Self {
        let [found, missing, cached, failed] = ["found", "missing", "cached", "failed"]
            .map(|result| METRICS.lookups.with_label_values(&[lookup, result]));
        Self {
            found,
            missing,
            cached,
            failed,
            duration: METRICS.lookup_duration.with_label_values(&[lookup]),
        }
    }
}

impl Metrics {
    fn new() -> Self {
        let registry = Registry::new();
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("tollgate");
        let counter = |name, help| add(&registry, IntCounter::with_opts(opts(name, help)));
        let gauge = |name, help| add(&registry, IntGauge::with_opts(opts(name, help)));
        let counters =
            |name, help, labels| add(&registry, IntCounterVec::new(opts(name, help), labels));
        let gauges =
            |name, help, labels| add(&registry, IntGaugeVec::new(opts(name, help), labels));
        let duration = opts("request_duration_seconds", "From a request's head to its end");
        let duration = HistogramOpts::from(duration).buckets(BUCKETS.into());
        let lookup_duration =
            opts("lookup_duration_seconds", "Lookups that asked the app or its database");
        let lookup_duration = HistogramOpts::from(lookup_duration).buckets(BUCKETS[..12].into());
        let quota_waits = opts("quota_wait_seconds", "Requests that waited for units of a quota");
        let quota_waits = HistogramOpts::from(quota_waits).buckets(BUCKETS[..12].into());
        let lease_age =
            opts("lease_age_seconds", "Time since every change was last known to be applied");
        let sync_age = opts("sync_age_seconds", "Time since a sync last went through whole");
        let requests = counters(
            "requests_total",
            "Requests by route pattern and outcome",
            &["route", "outcome"],
        );
        let cache_lookups =
            counters("cache_lookups_total", "Cache hits and misses", &["cache", "result"]);
        let lease_held =
            gauge("lease_held", "1 while the cache is trusted, 0 once the lease has lapsed");
        let redis_fallbacks = counter(
            "redis_fallbacks_total",
            "Requests limited locally because Redis could not say",
        );
        let reloads =
            counter("config_reloads_total", "Configurations taken into use after the first");
        let reload_failed =
            gauge("config_reload_failed", "1 while the file on disk is one that was refused");
        let log_dropped =
            counter("log_lines_dropped_total", "Log lines dropped because the reader was too slow");
        Self {
            would_refuse: counters(
                "would_refuse_total",
                "Requests that observe mode let through",
                &["route", "code"],
            ),
            lookups: counters(
                "lookups_total",
                "Lookups of an object's board",
                &["lookup", "result"],
            ),
            lookup_duration: add(&registry, HistogramVec::new(lookup_duration, &["lookup"])),
            room_used: gauges(
                "room_used",
                "Connections, requests under way and their bytes",
                &["of"],
            ),
            room_cap: gauges("room_cap", "The cap on each of those", &["of"]),
            webhook_lag: gauges(
                "webhook_lag_seconds",
                "The oldest undelivered event's age",
                &["webhook"],
            ),
            webhook_gone: gauges("webhook_gone", "1 once it has answered 410", &["webhook"]),
            quota_waits: add(&registry, Histogram::with_opts(quota_waits)),
            quota_statements: counter("quota_statements_total", "Statements that count quotas"),
            quota_counts: gauge("quota_counts", "Quotas that this gateway is counting"),
            quota_units_lost: counter(
                "quota_units_lost_total",
                "Units written off with a silent gateway",
            ),
            requests,
            log_dropped,
            reload_failed,
            reloads,
            redis_fallbacks,
            lease_held,
            sync_age: add(&registry, GaugeVec::new(sync_age, &[])),
            last_sync: Mutex::default(),
            cache_lookups,
            duration: add(&registry, Histogram::with_opts(duration)),
            cache_entries: gauges("cache_entries", "Records in each cache", &["cache"]),
            store_queries: counter("store_queries_total", "Statements sent to the store"),
            store_errors: counter("store_errors_total", "Store calls that failed or timed out"),
            lease_age: add(&registry, Gauge::with_opts(lease_age)),

            redis_up: gauges("redis_up", "1 while limits are shared, 0 while Redis is down", &[]),

            registry,
        }
    }

    pub fn set_room(&self, room: &Room) {
        let Caps { connections, bytes, .. } = room.caps;
        let caps = [("connections", connections), ("requests", connections), ("bytes", bytes)];
        for ((of, cap), used) in caps.into_iter().zip(room.in_use()) {
            self.room_used.with_label_values(&[of]).set(used as i64);
            self.room_cap.with_label_values(&[of]).set(cap as i64);
        }
    }

    pub fn set_redis_up(&self, up: bool) {
        self.redis_up.with_label_values::<&str>(&[]).set(up.into());
    }

    pub fn set_sync_age(&self, age: Option<Duration>) {
        *self.last_sync.lock() = age.map(|age| (age, Instant::now()));
    }

    pub fn render(&self) -> String {
        match *self.last_sync.lock() {
            Some((age, read)) => self
                .sync_age
                .with_label_values::<&str>(&[])
                .set((age + read.elapsed()).as_secs_f64()),
            None => self.sync_age.reset(),
        }
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

#[expect(clippy::expect_used, reason = "the names are constants, and every test registers them")]
fn add<C: Collector + Clone + 'static>(registry: &Registry, made: prometheus::Result<C>) -> C {
    let metric = made.expect("a valid metric");
    registry.register(Box::new(metric.clone())).expect("a metric of its own name");
    metric
}
