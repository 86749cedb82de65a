//! The Kubernetes manifests, the chart, the Compose file, the alert rules and the dashboard agree
//! with the real gateway.

mod chart;
mod monitoring;

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::rig::{Engine, Ran, Rig, project, python_tool};

const SIDECAR: &str = "examples/kubernetes/sidecar.yaml";
const STANDALONE: &str = "examples/kubernetes/standalone.yaml";
const SECRET: &str = "examples/kubernetes/secret.yaml";
const ALERTS: &str = "charts/tollgate/monitoring/alerts.yml";
const DASHBOARD: &str = "charts/tollgate/monitoring/dashboard.json";
const COMPOSE_CONFIG: &str = "examples/compose/config/tollgate.toml";

fn read(file: &str) -> String {
    fs::read_to_string(project(file)).unwrap()
}

fn documents(file: &str) -> Vec<Value> {
    serde_saphyr::from_str_multiple(&read(file)).unwrap()
}

fn object(file: &str, kind: &str) -> Value {
    documents(file).into_iter().find(|object| object["kind"] == kind).unwrap()
}

#[track_caller]
fn named<'a>(list: &'a Value, name: &str) -> &'a Value {
    let found = list.as_array().unwrap().iter().find(|item| item["name"] == name);
    found.unwrap_or_else(|| panic!("no {name} in {list}"))
}

fn config_text(manifest: &str) -> String {
    object(manifest, "ConfigMap")["data"]["tollgate.toml"].as_str().unwrap().into()
}

/// Fails on a listener that cannot be reached from outside its container.
fn port(config: &Value, listener: &str) -> u16 {
    config["server"][listener].as_str().unwrap().strip_prefix("0.0.0.0:").unwrap().parse().unwrap()
}

fn validate(file: &Path) -> Ran {
    // The oldest version that the manifests are for, and a recent one.
    let flags = ["--strict", "-k", "1.30", "-k", "1.36"];
    Ran::of(python_tool("kubernetes-validate").args(flags).arg(file), b"")
}

#[test]
#[ignore = "needs python"]
fn the_manifests_fit_the_schemas_of_kubernetes() {
    for file in [SIDECAR, STANDALONE, SECRET] {
        let report = validate(&project(file)).ok();
        // A kind with no schema is only a warning, so the passes are counted.
        assert_eq!(report.matches(" passed ").count(), 2 * documents(file).len(), "{report}");
    }
}

#[test]
#[ignore = "needs python"]
fn the_schemas_reject_a_misspelt_field() {
    let file = tempfile::Builder::new().suffix(".yaml").tempfile().unwrap();
    fs::write(&file, read(SIDECAR).replace("livenessProbe", "livelinessProbe")).unwrap();
    let ran = validate(file.path());
    assert!(ran.code != 0 && ran.stdout.contains("livelinessProbe"), "{ran:#?}");
}

#[test]
fn each_configuration_passes_check_without_a_warning() {
    let mut rig = Rig::empty(Rig::store_for(Engine::Sqlite), "");
    rig.env.push(("POSTGRES_PASSWORD", "a/b#c".into()));
    for text in [config_text(SIDECAR), config_text(STANDALONE), read(COMPOSE_CONFIG)] {
        rig.write("tollgate.toml", &text);
        assert_eq!(rig.run("check --json").json()["warnings"], json!([]), "{text}");
    }
}

#[test]
fn probes_services_and_scraping_use_the_configured_ports() {
    let rig = Rig::new(Engine::Sqlite);
    let running = rig.serve();
    for (file, list) in [(SIDECAR, "initContainers"), (STANDALONE, "containers")] {
        let config: Value = toml::from_str(&config_text(file)).unwrap();
        let (main, admin) = (port(&config, "listen"), port(&config, "admin_listen"));
        let pod = &object(file, "Deployment")["spec"]["template"];
        let gateway = named(&pod["spec"][list], "tollgate");
        for probe in ["startupProbe", "livenessProbe", "readinessProbe"] {
            let get = &gateway[probe]["httpGet"];
            let asked = named(&gateway["ports"], get["port"].as_str().unwrap());
            assert_eq!(asked["containerPort"], admin, "{probe} in {file}");
            running.probe(get["path"].as_str().unwrap()).is(200);
        }
        assert_eq!(pod["metadata"]["annotations"]["prometheus.io/port"], admin.to_string());
        let service = &object(file, "Service")["spec"];
        assert_eq!(service["ports"][0]["targetPort"], main);
        assert_eq!(service["selector"], pod["metadata"]["labels"]);
    }
}

#[test]
fn the_app_beside_a_sidecar_is_on_loopback_and_probed_through_a_public_route() {
    let config: Value = toml::from_str(&config_text(SIDECAR)).unwrap();
    let pod = &object(SIDECAR, "Deployment")["spec"]["template"]["spec"];
    assert_eq!(named(&pod["initContainers"], "tollgate")["restartPolicy"], "Always");
    let app = named(&pod["containers"], "app");
    let words: Vec<String> = serde_json::from_value(app["command"].clone()).unwrap();
    let url = config["upstreams"]["app"]["url"].as_str().unwrap();
    let app_port = url.strip_prefix("http://127.0.0.1:").unwrap();
    assert_eq!(words[2..], ["--host", "127.0.0.1", "--port", app_port]);

    let get = &app["readinessProbe"]["httpGet"];
    assert_eq!(get["port"], port(&config, "listen"));
    let routes = config["routes"].as_array().unwrap();
    assert!(routes.iter().any(|route| route["path"] == get["path"] && route["public"] == true));
}

#[test]
fn a_sidecar_starts_once_it_can_serve_and_drains_while_its_app_sleeps() {
    let pod = &object(SIDECAR, "Deployment")["spec"]["template"]["spec"];
    let gateway = named(&pod["initContainers"], "tollgate");
    assert_eq!(gateway["startupProbe"]["httpGet"]["path"], "/readyz");
    assert_eq!(gateway["lifecycle"]["preStop"]["exec"]["command"], json!(["tollgate", "drain"]));
    let sleep = &named(&pod["containers"], "app")["lifecycle"]["preStop"]["sleep"]["seconds"];
    let sleep = sleep.as_u64().unwrap();
    assert!(sleep > 2 && sleep + 30 < pod["terminationGracePeriodSeconds"].as_u64().unwrap());
}

#[test]
fn only_the_migrate_job_has_the_owners_url() {
    let [job, app] = ["Job", "Deployment"].map(|kind| object(SIDECAR, kind)["spec"].clone());
    let volume = |of: &Value, name| named(&of["template"]["spec"]["volumes"], name).clone();
    assert_eq!(volume(&job, "tollgate-config"), volume(&app, "tollgate-config"));
    assert_eq!(volume(&job, "tollgate-owner")["secret"]["secretName"], "tollgate-owner");
    assert!(!app.to_string().contains("tollgate-owner"));
}

#[test]
fn compose_publishes_the_main_listener_and_nothing_else() {
    let config: Value = toml::from_str(&read(COMPOSE_CONFIG)).unwrap();
    let compose = &documents("examples/compose/compose.yaml")[0];
    let services = compose["services"].as_object().unwrap().values();
    let published = Vec::from_iter(services.flat_map(|s| s["ports"].as_array()).flatten());
    assert_eq!(published, [&format!("127.0.0.1:8080:{}", port(&config, "listen"))]);
}
