//! OpenTelemetry traces, through a real OTLP receiver.

use std::net::TcpListener;
use std::process::Command;

use serde_json::{Value, json};

use crate::real_apps::peer;
use crate::rig::{Engine, Gateway, Process, Ran, Rig, free_port, python_tool};

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const PARENT: &str = "00f067aa0ba902b7";

/// Rotel, which passes what it has decoded on to a script that prints it.
struct Collector {
    url: String,
    printer: Process,
    _rotel: Process,
}

impl Collector {
    fn start() -> Self {
        let [port, grpc, printing] = [(); 3].map(|()| free_port());
        let printer =
            Process::listening(peer("span_printer.py", &[&printing.to_string()]), printing);
        let folder = Ran::of(
            python_tool("python")
                .args(["-c", "import sysconfig; print(sysconfig.get_path('platlib'))"]),
            b"",
        )
        .ok();
        let mut rotel = Command::new(format!("{}/rotel/rotel-agent", folder.trim()));
        let flags = format!(
            "start --otlp-http-endpoint 127.0.0.1:{port} --otlp-grpc-endpoint 127.0.0.1:{grpc} --exporter otlp --otlp-exporter-protocol http --otlp-exporter-endpoint http://127.0.0.1:{printing}"
        );
        rotel.args(flags.split(' '));
        Self {
            url: format!("http://127.0.0.1:{port}"),
            printer,
            _rotel: Process::listening(rotel, port),
        }
    }

    fn spans(&mut self, count: usize) -> Vec<Value> {
        self.printer.until("the spans arrive", |log| log.matches('\n').count() >= count);
        self.printer.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

fn traced(rig: &Rig, endpoint: &str, variables: &[(&str, &str)]) -> Gateway {
    let mut command = rig.command("serve");
    command.env("OTEL_EXPORTER_OTLP_ENDPOINT", endpoint).envs(variables.iter().copied());
    Gateway::start(command).ready()
}

fn traceparent(flags: &str) -> String {
    format!("00-{TRACE}-{PARENT}-{flags}")
}

#[test]
#[ignore = "needs python"]
fn a_request_is_a_span_with_children_and_holds_no_secret_or_path() {
    let rig = Rig::new(Engine::Sqlite);
    let token = rig.board_token("b1");
    for variables in [
        &[][..],
        &[("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json")],
        &[("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip")],
    ] {
        let mut collector = Collector::start();
        let mut gateway = traced(&rig, &collector.url, variables);
        let request = gateway.request("GET /boards/b1/meetings/private?q=private").bearer(&token);
        let reply = request
            .header("traceparent", &traceparent("01"))
            .header("tracestate", "vendor=private")
            .send();
        gateway.call(&format!("PRIVATE /private/{}", token.secret), &token).is(404);
        gateway.logs(&format!(r#""traceId":"{TRACE}""#));
        // What is still queued is sent at the stop.
        assert_eq!(gateway.process.stop(), Some(0));

        let spans = collector.spans(5);
        let named = |name: &str| Vec::from_iter(spans.iter().filter(|span| span["name"] == name));
        let (root, upstream) =
            (named("GET /boards/{boardId}/meetings/**")[0], named("upstream")[0]);
        let facts = [
            "trace",
            "parent",
            "service.name",
            "http.response.status_code",
            "tollgate.outcome",
            "tollgate.token_id",
        ];
        assert_eq!(
            json!(facts.map(|key| &root[key])),
            json!([TRACE, PARENT, "tollgate", 200, "forwarded", token.id])
        );
        assert_eq!(
            Vec::from_iter(
                named("cache load").iter().chain([&upstream]).map(|child| &child["parent"])
            ),
            [&root["id"]; 3]
        );
        assert_eq!(
            reply.app_saw("traceparent"),
            [format!("00-{TRACE}-{}-01", upstream["id"].as_str().unwrap())]
        );
        assert_eq!(reply.app_saw("tracestate"), ["vendor=private"]);
        assert_eq!((&named("_OTHER (none)")[0]["parent"], spans.len()), (&json!(""), 5));
        let all = collector.printer.log();
        assert!(!all.to_lowercase().contains("private") && !all.contains(&token.secret), "{all}");
    }
}

#[test]
#[ignore = "needs python"]
fn the_standard_variables_choose_the_sampler_and_the_name() {
    let (rig, mut collector) =
        (Rig::sqlite("upstreams.app.url = 'http://127.0.0.1:1'"), Collector::start());
    let variables = [
        ("OTEL_TRACES_SAMPLER", "parentbased_traceidratio"),
        ("OTEL_TRACES_SAMPLER_ARG", "0"),
        ("OTEL_SERVICE_NAME", "front-door"),
    ];
    let mut gateway = traced(&rig, &collector.url, &variables);
    for header in [traceparent("00"), "nonsense".into(), traceparent("01")] {
        gateway.request("GET /public/a").header("traceparent", &header).send().is(502);
    }
    gateway.process.stop();
    let spans = collector.spans(2);
    assert_eq!(
        Vec::from_iter(spans.iter().map(|span| json!([span["service.name"], span["failed"]]))),
        vec![json!(["front-door", true]); 2]
    );
}

#[test]
fn while_tracing_is_off_the_context_just_passes() {
    let rig = Rig::new(Engine::Sqlite);
    let mut gateways = [
        rig.serve(),
        traced(&rig, "http://127.0.0.1:1", &[("OTEL_SDK_DISABLED", "true")]),
        traced(&rig, "http://127.0.0.1:1", &[("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc")]),
        traced(&rig, "hush:4318", &[]),
    ];
    for gateway in &gateways {
        let reply =
            gateway.request("GET /public/a").header("traceparent", &traceparent("01")).send();
        assert_eq!(reply.app_saw("traceparent"), [traceparent("01")]);
    }
    gateways[2].logs("must be http/protobuf or http/json");
    gateways[3].logs("must be an http or https URL");
    assert!(!gateways[3].process.log().contains("hush"));
}

#[test]
fn a_collector_that_never_answers_holds_up_no_request_and_no_stop() {
    let (rig, silent) = (Rig::new(Engine::Sqlite), TcpListener::bind("127.0.0.1:0").unwrap());
    let url = format!("http://{}", silent.local_addr().unwrap());
    // The first batch waits for an hour, and the queue behind it overflows.
    let variables = [
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "3600000"),
        ("OTEL_BSP_SCHEDULE_DELAY", "10"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "8"),
    ];
    let mut gateway = traced(&rig, &url, &variables);
    for _ in 0..100 {
        let reply = gateway
            .request("GET /public/a")
            .header("traceparent", "nonsense")
            .header("tracestate", "a=b")
            .send();
        assert!(
            reply.app_saw("traceparent")[0].ends_with("-01")
                && reply.app_saw("tracestate").is_empty()
        );
    }
    assert_eq!(gateway.process.stop(), Some(0));

    drop(silent);
    let mut gateway = traced(&rig, &url, &variables);
    gateway.request("GET /public/a").send().is(200);
    gateway.logs("the collector takes no spans");
}

#[test]
#[ignore = "needs python"]
fn a_namespace_is_no_name_and_a_timeout_of_zero_is_none() {
    let (rig, mut collector) = (Rig::sqlite(""), Collector::start());
    let variables = [
        ("OTEL_RESOURCE_ATTRIBUTES", "service.namespace=shop"),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "0"),
    ];
    let mut gateway = traced(&rig, &collector.url, &variables);
    gateway.request("GET /public/a").send().is(200);
    gateway.process.stop();
    assert_eq!(collector.spans(2)[0]["service.name"], "tollgate");
}
