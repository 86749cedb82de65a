//! The Helm chart, by itself and as a dependency, in the real Helm.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use super::{ALERTS, DASHBOARD, SIDECAR, STANDALONE, documents, named, object, read, validate};
use crate::rig::{ADMIN_KEY, Engine, MASTER_KEY, Ran, Rig, project};

const MONITORED: &str = "serviceMonitor: { enabled: true, labels: { release: watch } }
prometheusRule: { enabled: true, labels: { release: watch } }
dashboard: { enabled: true }";

const EVERY_OPTION: &str = r#"
fullnameOverride: gate
image: { repository: registry.example/tollgate, tag: "7", pullPolicy: Always }
existingSecret:
  name: ours
  keys: { databaseUrl: db, masterKey: new, adminKey: admin, previousMasterKeys: old }
env: [{ name: REDIS_PASSWORD, valueFrom: { secretKeyRef: { name: ours, key: redis } } }]
volumes: [{ name: tls, secret: { secretName: tls } }]
volumeMounts: [{ name: tls, mountPath: /tls }]
standalone:
  replicas: 5
  terminationGracePeriodSeconds: 91
  service: { type: LoadBalancer, port: 443, annotations: { a: b } }
  podDisruptionBudget: { maxUnavailable: 25% }
  podLabels: { team: api }
  podAnnotations: { c: d }
  imagePullSecrets: [{ name: pull }]
  nodeSelector: { pool: edge }
  tolerations: [{ key: edge, operator: Exists }]
  affinity: { nodeAffinity: {} }
config: |
  server = { listen = "[::]:8443", admin_listen = "0.0.0.0:9191", drain_timeout = "90s" }
  store.max_connections = 4
  rate_limit.redis_url = "redis://:${REDIS_PASSWORD}@redis"
  upstreams.app.url = "http://app:3000"
  routes = [{ path = "/boards/{boardId}/**", read = "boards:read", write = "boards:write" }]
"#;

/// What needs no change to `config`, so that it can be given with the example's.
const EXTRAS: &str = "
image: { tag: 20240131 }
probes: { startup: { failureThreshold: 5 }, liveness: { tcpSocket: { port: http } } }
migrate: { enabled: true, grant: serving, existingSecret: { name: owner, key: url } }
jobs: { podLabels: { team: api }, podSpec: { priorityClassName: low } }
adminNetworkPolicy: { enabled: true, from: [{ podSelector: { matchLabels: { app: watch } } }] }
standalone:
  priorityClassName: high
  serviceAccount: { create: true, annotations: { a: b } }
  autoscaling: { enabled: true, maxReplicas: 6 }
  ingress: { enabled: true, className: edge, hosts: [app.example.com], tls: [{ secretName: tls }] }
  httpRoute: { enabled: true, parentRefs: [{ name: edge }], hostnames: [app.example.com] }
";

/// A copy of the chart and its examples, since Helm writes beside a chart that has a dependency.
struct Helm {
    home: tempfile::TempDir,
    /// The chart, and its example's values.
    chart: &'static str,
}

impl Helm {
    fn standalone() -> Self {
        let home = tempfile::tempdir().unwrap();
        let mut copy = Command::new("cp");
        copy.current_dir(project("")).args(["-R", "charts", "examples"]).arg(home.path());
        Ran::of(&mut copy, b"").ok();
        Self { home, chart: "charts/tollgate --values examples/helm/standalone.yaml" }
    }

    fn sidecar() -> Self {
        let helm = Self { chart: "examples/helm/boards", ..Self::standalone() };
        helm.run("dependency update --skip-refresh examples/helm/boards", "").ok();
        helm
    }

    fn run(&self, words: &str, stdin: &str) -> Ran {
        let mut command = Command::new(project("target/tools/helm/bin/helm"));
        command.env_clear().env("HOME", self.home.path()).current_dir(&self.home);
        Ran::of(command.args(words.split(' ')), stdin.as_bytes())
    }

    fn template(&self, values: &str) -> Ran {
        self.run(&format!("template tollgate {} --values -", self.chart), values)
    }

    #[track_caller]
    fn render(&self, values: &str) -> Vec<Value> {
        serde_saphyr::from_str_multiple(&self.template(values).ok()).unwrap()
    }
}

/// As a parent chart gives them.
fn for_dependency(values: &str) -> String {
    format!("tollgate:\n  {}", values.replace('\n', "\n  "))
}

#[track_caller]
fn find<'a>(objects: &'a [Value], kind: &str, name: &str) -> &'a Value {
    let found = objects.iter().find(|it| it["kind"] == kind && it["metadata"]["name"] == name);
    found.unwrap_or_else(|| panic!("no {kind} {name} in {objects:#?}"))
}

fn is_hook(object: &Value) -> bool {
    object["metadata"]["annotations"]["helm.sh/hook"].is_string()
}

#[track_caller]
fn pod_of<'a>(objects: &'a [Value], kind: &str, name: &str) -> &'a Value {
    &find(objects, kind, name)["spec"]["template"]["spec"]
}

fn mounted_config(pod: &Value) -> &str {
    named(&pod["volumes"], "tollgate-config")["configMap"]["name"].as_str().unwrap()
}

#[test]
#[ignore = "needs python, helm"]
fn both_charts_pass_lint_and_fit_the_schemas_of_kubernetes() {
    let mut objects = Vec::new();
    for (helm, values) in [
        (Helm::standalone(), format!("{MONITORED}{EVERY_OPTION}")),
        (Helm::standalone(), EXTRAS.to_owned()),
        (Helm::sidecar(), for_dependency(MONITORED)),
    ] {
        helm.run(&format!("lint --strict {} --values -", helm.chart), &values).ok();
        objects.extend(helm.render(&values));
    }
    // The Prometheus Operator's two kinds and the HTTPRoute are not in those schemas.
    objects.retain(|it| it["apiVersion"] != "monitoring.coreos.com/v1");
    objects.retain(|it| it["kind"] != "HTTPRoute");
    assert_eq!(objects.len(), 30);
    let file = tempfile::Builder::new().suffix(".yaml").tempfile().unwrap();
    fs::write(&file, String::from_iter(objects.iter().map(|it| format!("---\n{it}\n")))).unwrap();
    let report = validate(file.path()).ok();
    assert_eq!(report.matches(" passed ").count(), 2 * objects.len(), "{report}");
}

/// So all that is tested of the plain manifests holds for the chart too.
#[test]
#[ignore = "needs helm"]
fn the_plain_manifests_are_what_the_chart_renders() {
    let sidecar = Helm::sidecar().render("");
    // Without Helm there are no hooks, and the app's code is put into its ConfigMap by a command.
    assert_eq!(
        pod_of(&sidecar, "Job", "tollgate-sidecar-migrate")["containers"],
        object(SIDECAR, "Job")["spec"]["template"]["spec"]["containers"]
    );
    let app = find(&sidecar, "ConfigMap", "example-app");
    assert_eq!(app["data"]["app.py"], read("examples/app.py"));
    for (file, mut rendered) in [(STANDALONE, Helm::standalone().render("")), (SIDECAR, sidecar)] {
        rendered.retain(|it| !is_hook(it) && it["metadata"]["name"] != "example-app");
        let mut plain = documents(file);
        plain.retain(|it| it["kind"] != "Job");
        assert_eq!(rendered.len(), plain.len(), "{file}");
        for mut object in rendered {
            let metadata = object["metadata"].as_object_mut().unwrap();
            metadata.retain(|key, _| key != "labels" && key != "namespace");
            let name = object["metadata"]["name"].as_str().unwrap();
            assert_eq!(&object, find(&plain, object["kind"].as_str().unwrap(), name), "{file}");
        }
    }
}

#[test]
#[ignore = "needs helm"]
fn a_gateway_loads_the_rendered_configuration_and_secrets() {
    let (standalone, sidecar) = (Helm::standalone(), Helm::sidecar());
    for (objects, deployment, list) in [
        (standalone.render(""), "tollgate", "containers"),
        (standalone.render(EVERY_OPTION), "gate", "containers"),
        (sidecar.render(""), "boards", "initContainers"),
    ] {
        let pod = &find(&objects, "Deployment", deployment)["spec"]["template"]["spec"];
        let map = mounted_config(pod);
        let mut rig = Rig::empty(Rig::store_for(Engine::Sqlite), "");
        let config = &find(&objects, "ConfigMap", map)["data"]["tollgate.toml"];
        rig.write("tollgate.toml", config.as_str().unwrap());

        // The rig's folder stands for the mounted Secret.
        rig.env.clear();
        for (key, text) in [
            ("database-url", "sqlite://from-the-secret.db"),
            ("db", "sqlite://from-the-secret.db"),
            ("master-key", MASTER_KEY),
            ("new", MASTER_KEY),
            ("old", "the master key that was in use before"),
            ("admin", ADMIN_KEY),
        ] {
            rig.write(key, text);
        }
        let gateway = named(&pod[list], "tollgate");
        let mount = named(&gateway["volumeMounts"], "tollgate-secrets")["mountPath"].as_str();
        let run = |words| {
            let mut command = rig.command(words);
            for variable in gateway["env"].as_array().unwrap() {
                let value = variable["value"].as_str().unwrap_or("from-a-secret");
                command.env(variable["name"].as_str().unwrap(), value.replace(mount.unwrap(), "."));
            }
            Ran::of(&mut command, b"")
        };
        assert_eq!(run("check --json").json()["warnings"], json!([]), "{config}");
        rig.write("directory.toml", read("tests/fixtures/directory.toml"));
        run("apply directory.toml").ok();
        assert!(rig.path("from-the-secret.db").exists());
        assert!(!rig.path("from-the-secret.db.key").exists(), "the master key was not read");
    }
}

#[test]
#[ignore = "needs helm"]
fn each_option_reaches_its_object_and_ports_follow_the_configuration() {
    let objects = Helm::standalone().render(EVERY_OPTION);
    let deployment = &find(&objects, "Deployment", "gate")["spec"];
    let (pod, service) = (&deployment["template"], find(&objects, "Service", "gate"));
    let gateway = &pod["spec"]["containers"][0];
    let variable = |name| &named(&gateway["env"], name)["value"];
    for (got, wanted) in [
        (&deployment["replicas"], json!(5)),
        (&pod["metadata"]["labels"], json!({ "app": "gate", "team": "api" })),
        (&pod["metadata"]["annotations"]["c"], json!("d")),
        (&pod["metadata"]["annotations"]["prometheus.io/port"], json!("9191")),
        (&pod["spec"]["terminationGracePeriodSeconds"], json!(91)),
        (&pod["spec"]["imagePullSecrets"][0]["name"], json!("pull")),
        (&pod["spec"]["nodeSelector"]["pool"], json!("edge")),
        (&pod["spec"]["tolerations"][0]["key"], json!("edge")),
        (&pod["spec"]["affinity"], json!({ "nodeAffinity": {} })),
        (&pod["spec"]["volumes"][1]["secret"]["secretName"], json!("ours")),
        (&pod["spec"]["volumes"][2]["name"], json!("tls")),
        (&gateway["volumeMounts"][2]["mountPath"], json!("/tls")),
        (&gateway["image"], json!("registry.example/tollgate:7")),
        (&gateway["imagePullPolicy"], json!("Always")),
        (variable("TOLLGATE_ADMIN_KEY_FILE"), json!("/run/tollgate/admin")),
        (variable("TOLLGATE_PREVIOUS_MASTER_KEYS_FILE"), json!("/run/tollgate/old")),
        (&named(&gateway["ports"], "admin")["containerPort"], json!(9191)),
        (&service["metadata"]["annotations"]["a"], json!("b")),
        (&service["spec"]["type"], json!("LoadBalancer")),
        (&service["spec"]["ports"], json!([{ "name": "http", "port": 443, "targetPort": 8443 }])),
        (&find(&objects, "PodDisruptionBudget", "gate")["spec"]["maxUnavailable"], json!("25%")),
    ] {
        assert_eq!(got, &wanted);
    }
}

#[test]
#[ignore = "needs helm"]
fn two_releases_keep_apart_and_the_guards_can_be_left_out() {
    let helm = Helm::standalone();
    let values = "standalone: { networkPolicy: { enabled: false }, podDisruptionBudget: { enabled: false } }";
    let text = helm.run(&format!("template shop {} --values -", helm.chart), values).ok();
    let objects: Vec<Value> = serde_saphyr::from_str_multiple(&text).unwrap();
    assert_eq!(objects.iter().filter(|it| !is_hook(it)).count(), 3);
    let selector = &find(&objects, "Service", "shop-tollgate")["spec"]["selector"];
    assert_eq!(selector, &json!({ "app": "shop-tollgate" }));
}

#[test]
#[ignore = "needs helm"]
fn a_changed_configuration_replaces_the_pods() {
    let helm = Helm::standalone();
    let pod =
        |values: &str| find(&helm.render(values), "Deployment", "gate")["spec"]["template"].clone();
    assert_eq!(pod(EVERY_OPTION), pod(EVERY_OPTION));
    assert_ne!(pod(EVERY_OPTION), pod(&EVERY_OPTION.replace("connections = 4", "connections = 5")));

    let reloaded = helm.render("standalone: { restartOnConfigChange: false }");
    assert_eq!(mounted_config(pod_of(&reloaded, "Deployment", "tollgate")), "tollgate");
    assert!(find(&reloaded, "ConfigMap", "tollgate")["immutable"].is_null());
}

#[test]
#[ignore = "needs helm"]
fn an_upgrade_keeps_the_files_of_running_pods_and_runs_its_jobs_as_they_run() {
    let helm = Helm::standalone();
    // Values stand in for the cluster's answers.
    for (file, lookup, answer) in [
        ("_helpers.tpl", r#"lookup "v1" "Pod" .Release.Namespace """#, ".Values.global.pods"),
        ("config.yaml", r#"lookup "v1" "ConfigMap" $.Release.Namespace"#, "get $.Values.global"),
    ] {
        let file = format!("charts/tollgate/templates/{file}");
        fs::write(helm.home.path().join(&file), read(&file).replace(lookup, answer)).unwrap();
    }
    let values = "
mode: sidecar
global:
  pods:
    items:
      - spec: { volumes: [{ name: tollgate-config, configMap: { name: tollgate } }] }
      - spec: { volumes: [{ name: tollgate-config, configMap: { name: another } }] }
      - spec: {}
      - status: { phase: Running }
        spec:
          imagePullSecrets: [{ name: pull }]
          volumes: [{ name: tollgate-config, configMap: { name: tollgate-0123456789 } }]
  tollgate: &ours
    metadata: { annotations: { meta.helm.sh/release-name: tollgate } }
    data: { tollgate.toml: old }
  tollgate-0123456789: *ours
  tollgate-aaaaaaaaaa: *ours
";
    let words = format!("template tollgate {} --is-upgrade --values -", helm.chart);
    let text = helm.run(&words, values).ok();
    let objects: Vec<Value> = serde_saphyr::from_str_multiple(&text).unwrap();
    assert_eq!(objects.iter().filter(|it| !is_hook(it)).count(), 3);
    for name in ["tollgate", "tollgate-0123456789"] {
        assert_eq!(find(&objects, "ConfigMap", name)["data"]["tollgate.toml"], "old");
    }
    assert_eq!(pod_of(&objects, "Job", "tollgate-check")["imagePullSecrets"][0]["name"], "pull");
}

#[test]
#[ignore = "needs helm"]
fn the_new_configuration_is_checked_before_the_store_is_migrated() {
    let helm = Helm::standalone();
    let objects = helm.render(EXTRAS);
    let gateways = mounted_config(pod_of(&objects, "Deployment", "tollgate"));
    let next = find(&objects, "ConfigMap", "tollgate-next");
    assert_eq!(next["data"], find(&objects, "ConfigMap", gateways)["data"]);
    for (kind, name, when, weight) in [
        ("ConfigMap", "tollgate-next", "pre-install,pre-upgrade", "-3"),
        ("Job", "tollgate-check", "pre-upgrade", "-2"),
        ("Job", "tollgate-migrate", "pre-install,pre-upgrade", "-1"),
    ] {
        let hook = &find(&objects, kind, name)["metadata"]["annotations"];
        assert_eq!([&hook["helm.sh/hook"], &hook["helm.sh/hook-weight"]], [when, weight]);
    }
    for (name, args, url) in [
        ("tollgate-check", json!(["check"]), "/run/tollgate/database-url"),
        ("tollgate-migrate", json!(["migrate", "--grant", "serving"]), "/run/tollgate-owner/url"),
    ] {
        let pod = pod_of(&objects, "Job", name);
        assert_eq!(mounted_config(pod), "tollgate-next");
        assert_eq!(pod["containers"][0]["args"], args);
        assert_eq!(named(&pod["containers"][0]["env"], "TOLLGATE_DATABASE_URL_FILE")["value"], url);
    }
    // A job cannot mount a volume that only a parent chart's pod has.
    let foreign = "{ mode: sidecar, volumeMounts: [{ name: theirs, mountPath: /theirs }] }";
    for values in ["check: { enabled: false }", foreign] {
        assert!(!helm.render(values).iter().any(is_hook), "{values}");
    }
}

#[test]
#[ignore = "needs helm"]
fn each_extra_reaches_its_object() {
    let helm = Helm::standalone();
    let objects = helm.render(EXTRAS);
    let spec = |kind| &find(&objects, kind, "tollgate")["spec"];
    let pod = pod_of(&objects, "Deployment", "tollgate");
    let gateway = &pod["containers"][0];
    let backend = &spec("Ingress")["rules"][0]["http"]["paths"][0]["backend"]["service"];
    let rules = &find(&objects, "NetworkPolicy", "tollgate-admin")["spec"]["ingress"];
    for (got, wanted) in [
        (&gateway["image"], json!("tollgate:20240131")),
        (&gateway["startupProbe"]["failureThreshold"], json!(5)),
        (&gateway["startupProbe"]["httpGet"]["path"], json!("/readyz")),
        (&gateway["livenessProbe"], json!({ "tcpSocket": { "port": "http" } })),
        (&pod["priorityClassName"], json!("high")),
        (&pod_of(&objects, "Job", "tollgate-check")["priorityClassName"], json!("low")),
        (&pod["serviceAccountName"], json!("tollgate")),
        (&find(&objects, "ServiceAccount", "tollgate")["metadata"]["annotations"]["a"], json!("b")),
        (&spec("Deployment")["replicas"], json!(null)),
        (&spec("HorizontalPodAutoscaler")["maxReplicas"], json!(6)),
        (backend, json!({ "name": "tollgate", "port": { "number": 80 } })),
        (&spec("HTTPRoute")["rules"][0]["backendRefs"][0]["name"], json!("tollgate")),
        (&rules[0], json!({ "ports": [{ "port": 8080 }] })),
        (&rules[1]["ports"], json!([{ "port": 9090 }])),
        (&rules[1]["from"][0]["podSelector"]["matchLabels"]["app"], json!("watch")),
    ] {
        assert_eq!(got, &wanted);
    }
    let closed = helm.render("adminNetworkPolicy: { enabled: true }");
    let rules = &find(&closed, "NetworkPolicy", "tollgate-admin")["spec"]["ingress"];
    assert_eq!(rules, &json!([{ "ports": [{ "port": 8080 }] }]));
}

#[test]
#[ignore = "needs helm"]
fn the_service_monitor_finds_the_admin_port_and_the_rules_are_the_one_file() {
    for (objects, name, deployment) in [
        (Helm::standalone().render(MONITORED), "tollgate", "tollgate"),
        (Helm::sidecar().render(&for_dependency(MONITORED)), "tollgate-sidecar", "boards"),
    ] {
        let monitor = find(&objects, "ServiceMonitor", name);
        let service = find(&objects, "Service", &format!("{name}-metrics"));
        let wanted = monitor["spec"]["selector"]["matchLabels"].as_object().unwrap();
        let selected = objects.iter().filter(|object| {
            wanted.iter().all(|(key, value)| &object["metadata"]["labels"][key] == value)
        });
        assert_eq!(Vec::from_iter(selected), [service]);
        let pod = &find(&objects, "Deployment", deployment)["spec"]["template"];
        assert_eq!(service["spec"]["selector"], pod["metadata"]["labels"]);
        assert_eq!(service["spec"]["clusterIP"], "None");
        let port = monitor["spec"]["endpoints"][0]["port"].as_str().unwrap();
        assert_eq!(named(&service["spec"]["ports"], port)["targetPort"], 9090);
        let job = monitor["spec"]["jobLabel"].as_str().unwrap();
        assert_eq!(service["metadata"]["labels"][job], "tollgate");

        let rules = find(&objects, "PrometheusRule", name);
        assert_eq!(rules["spec"], documents(ALERTS)[0]);
        for object in [monitor, rules] {
            assert_eq!(object["metadata"]["labels"]["release"], "watch");
        }
        let dashboard = find(&objects, "ConfigMap", &format!("{name}-dashboard"));
        assert_eq!(dashboard["data"]["tollgate.json"], read(DASHBOARD));
        assert_eq!(dashboard["metadata"]["labels"]["grafana_dashboard"], "1");
    }
    let mut grep = Command::new("grep");
    grep.current_dir(project("")).args(["-rlE", "alert: +Tollgate", "charts", "examples", "docs"]);
    assert_eq!(Ran::of(&mut grep, b"").ok().trim(), ALERTS);
}

#[test]
#[ignore = "needs helm"]
fn wrong_values_are_refused_by_name() {
    let helm = Helm::standalone();
    let too_slow = EVERY_OPTION.replace("\"90s\"", "\"90s\", drain_delay = \"1m\"");
    for (values, message) in [
        ("replicas: 2", "'replicas' not allowed"),
        ("standalone: { replicas: two }", "'/standalone/replicas': got string, want integer"),
        ("standalone: { service: { port: 70000 } }", "'/standalone/service/port': maximum"),
        ("mode: both", "must be one of 'standalone', 'sidecar'"),
        ("existingSecret: { name: '' }", "'/existingSecret/name'"),
        ("existingSecret: { masterKey: secret }", "'masterKey' not allowed"),
        ("serviceMonitor: { interval: soon }", "'/serviceMonitor/interval'"),
        ("config: { server: {} }", "'/config': got object, want string"),
        ("config: ''", "config is empty"),
        ("config: '[server'", "config is not TOML"),
        ("config: server.listen = '0.0.0.0:1'", "must set server.admin_listen to 0.0.0.0:PORT"),
        (&EVERY_OPTION.replace("[::]", "127.0.0.1"), "must set server.listen to 0.0.0.0:PORT"),
        (&too_slow, "terminationGracePeriodSeconds must be above 150"),
        ("standalone: { podLabels: { app: mine } }", "podLabels must not set app"),
        ("standalone: { networkPolicy: { appLabels: null } }", "set standalone.networkPolicy.app"),
        ("{ mode: sidecar, serviceMonitor: { enabled: true } }", "needs sidecar.appLabels"),
        ("{ mode: sidecar, adminNetworkPolicy: { enabled: true } }", "needs sidecar.appLabels"),
        ("migrate: { enabled: true, grant: serving }", "needs migrate.existingSecret.name"),
        ("standalone: { ingress: { enabled: true } }", "ingress needs hosts"),
        ("standalone: { httpRoute: { enabled: true } }", "httpRoute needs parentRefs"),
        ("standalone: { autoscaling: { enabled: true, maxReplicas: 2 } }", "above maxReplicas"),
    ] {
        helm.template(values).fails(1, message);
    }
}

#[test]
#[ignore = "needs helm"]
fn a_parent_chart_is_told_how_it_misuses_the_sidecar() {
    let helm = Helm::sidecar();
    helm.template("tollgate: { sidecar: { cpu: 1 } }").fails(1, "'cpu' not allowed");
    helm.template(
        "tollgate: { mode: standalone, standalone: { networkPolicy: { enabled: false } } }",
    )
    .fails(1, "needs mode: sidecar");
    let file = "examples/helm/boards/templates/app.yaml";
    fs::write(helm.home.path().join(file), read(file).replace(".Subcharts.tollgate", ".")).unwrap();
    helm.template("").fails(1, "with .Subcharts.tollgate");
}
