//! A real Prometheus scrapes a gateway, and evaluates the dashboard and the alert rules.

use std::net::SocketAddr;
use std::process::Command;

use regex::Regex;
use serde_json::{Value, json};

use super::{ALERTS, DASHBOARD, documents, named, read};
use crate::rig::{Process, Request, Rig, eventually, free_port, project};

struct Prometheus {
    address: SocketAddr,
    _process: Process,
}

impl Prometheus {
    fn scraping(rig: &Rig, target: SocketAddr) -> Self {
        let config = json!({
            "global": { "scrape_interval": "1s", "evaluation_interval": "500ms" },
            // A link to the chart's file, at the path that users of 0.1 were given.
            "rule_files": [project("examples/alerts.yml")],
            "scrape_configs": [{ "job_name": "tollgate", "static_configs": [{ "targets": [target] }] }],
        });
        rig.write("prometheus.yml", config.to_string());
        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let mut command = Command::new(project("target/tools/prometheus/usr/bin/prometheus"));
        command.env_clear().current_dir(&rig.folder).args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=series",
            "--scrape.discovery-reload-interval=100ms",
            &format!("--web.listen-address={address}"),
        ]);
        let mut process = Process::start(command);
        let ready = Request::new(address, "GET /-/ready");
        process.until("it is ready", |_| ready.try_send().is_ok_and(|reply| reply.status == 200));
        Self { address, _process: process }
    }

    #[track_caller]
    fn get(&self, target: &str) -> Value {
        Request::new(self.address, &format!("GET /api/v1/{target}")).send().is(200).json()["data"]
            .take()
    }

    /// With the dashboard's variables as Grafana fills them in when it opens.
    #[track_caller]
    fn query(&self, expression: &str) -> Vec<Value> {
        let filled = expression
            .replace("$job", "tollgate")
            .replace("$instance", ".*")
            .replace("$__rate_interval", "1m");
        let encoded = String::from_iter(form_urlencoded::byte_serialize(filled.as_bytes()));
        self.get(&format!("query?query={encoded}"))["result"].as_array().unwrap().clone()
    }

    /// The selectors that match no series. Prometheus takes those for an empty result, not an error.
    fn unmatched<'a>(&self, expression: &'a str) -> Vec<&'a str> {
        let not_selectors = r"\b(?:by|without|on|ignoring)\s*\([^)]*\)|\b(?:and|or|unless|sum|min|max)\b|\[[^\]]*\]|\w+\(";
        let parts = Regex::new(&format!(r"{not_selectors}|\b([a-zA-Z_]\w*(?:\{{[^}}]*\}})?)"));
        let parts = parts.unwrap();
        let selectors = Vec::from_iter(parts.captures_iter(expression).flat_map(|it| it.get(1)));
        assert!(!selectors.is_empty(), "{expression}");
        selectors.iter().map(|it| it.as_str()).filter(|it| self.query(it).is_empty()).collect()
    }
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

#[test]
#[ignore = "needs prometheus"]
fn each_query_of_the_dashboard_and_each_rule_finds_its_series() {
    // Some series exist only with Redis, a sync or observe mode, or after a request with that outcome.
    let closed = free_port();
    let rig = Rig::sqlite("");
    rig.write("app.db", "");
    rig.configure(&format!(
        r#"upstreams.app.url = "http://127.0.0.1:{closed}"
        rate_limit.redis_url = "redis://127.0.0.1:{closed}"
        sync = {{ url = "sqlite://app.db", every = "1s", users = "SELECT 'synced' AS id" }}
        webhooks.a = {{ url = "http://127.0.0.1:{closed}", secret = "whsec_YSBrZXkgdGhhdCBvbmx5IHRoZSB0ZXN0cyBrbm93" }}
        routes = [{{ path = "/watched", mode = "observe", read = "profile:read" }}]"#
    ));
    let (token, gateway) = (rig.board_token("b1"), rig.serve());
    let prometheus = Prometheus::scraping(&rig, gateway.admin_address);
    let rules = || prometheus.get("rules")["groups"][0]["rules"].take();
    let pending = |name| named(&rules(), name)["state"] == "pending";
    eventually("Prometheus has seen what is wrong", || {
        gateway.request("GET /me").send().is(401);
        gateway.request("GET /watched").send().is(502);
        gateway.call("GET /boards/b1", &token).is(502);
        pending("TollgateRedisDown")
            && pending("TollgateUpstreamErrors")
            && !prometheus.query("tollgate_sync_age_seconds").is_empty()
            && prometheus.query("rate(tollgate_requests_total[1m]) > 0").len() == 3
    });

    let rules = rules();
    assert_eq!(list(&rules).len(), list(&documents(ALERTS)[0]["groups"][0]["rules"]).len());
    for rule in list(&rules) {
        assert_eq!(rule["health"], "ok", "{rule}");
        assert_eq!(prometheus.unmatched(rule["query"].as_str().unwrap()), [""; 0], "{rule}");
    }
    let summary = &named(&rules, "TollgateUpstreamErrors")["alerts"][0]["annotations"]["summary"];
    assert!(summary.as_str().unwrap().starts_with(&gateway.admin_address.to_string()), "{summary}");

    let dashboard: Value = serde_json::from_str(&read(DASHBOARD)).unwrap();
    let in_legend = Regex::new(r"\{\{(\w+)\}\}").unwrap();
    let targets = list(&dashboard["panels"]).iter().flat_map(|panel| list(&panel["targets"]));
    let mut queries = String::new();
    for target in targets {
        let expression = target["expr"].as_str().unwrap();
        assert_eq!(prometheus.unmatched(expression), [""; 0], "{expression}");
        let series = prometheus.query(expression);
        assert!(!series.is_empty(), "{expression}");
        for label in in_legend.captures_iter(target["legendFormat"].as_str().unwrap()) {
            assert!(series[0]["metric"][&label[1]].is_string(), "{target}");
        }
        queries += expression;
    }
    assert!(queries.contains("tollgate_requests_total"));
    for name in ["job", "instance"] {
        let query = named(&dashboard["templating"]["list"], name)["query"].as_str().unwrap();
        let selector = query.strip_prefix("label_values(").unwrap();
        let series = prometheus.query(selector.strip_suffix(&format!(", {name})")).unwrap());
        assert!(series[0]["metric"][name].is_string(), "{query}");
    }

    // The check itself finds a wrong name or label, even where the whole query has a result.
    for wrong in ["tollgate_requests", "tolgate_lease_held", r#"up{job="other"}"#] {
        let expression = format!("sum by (job) (rate({wrong}[1m])) or tollgate_lease_held");
        assert_eq!(prometheus.unmatched(&expression), [wrong]);
    }
}
