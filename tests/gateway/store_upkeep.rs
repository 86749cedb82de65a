//! Whose store it is, who holds leases on it, its password, and how long it keeps events.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::rig::{
    Engine, Gateway, Postgres, Ran, Rig, does_not_load, eventually, in_parallel, query, unix_time,
};

on_both_engines!(a_store_belongs_to_the_first_app_that_names_it, old_events_go_only_when_asked);

fn a_store_belongs_to_the_first_app_that_names_it(engine: Engine) {
    let rig = Rig::new(engine);
    let names = ["boards", "wiki"];
    for name in names {
        rig.write(name, rig.config(&format!("store.app = '{name}'")));
    }
    let codes = in_parallel(2, |turn| rig.run(&format!("migrate -c {}", names[turn])).code);
    assert!(codes == [0, 1] || codes == [1, 0], "{codes:?}");
    rig.run("migrate --rename -c boards").ok();

    let refusal = r#"belongs to the app "boards", but store.app is "wiki""#;
    rig.run("apply change.toml --prune -c wiki").fails(1, refusal);
    rig.run("serve -c wiki").fails(1, "belongs to the app");
    rig.run("token list").fails(0, "warning: the store belongs to the app");
    rig.serve().logs("store.app is not set");
    assert_eq!(rig.run("token list -c boards").stderr, "");

    rig.run("migrate --rename").fails(1, "--rename needs the new name");
    let mut stranger = rig.command("migrate --rename -c wiki");
    stranger.env("TOLLGATE_MASTER_KEY", "the master key of some other app's store");
    Ran::of(&mut stranger, b"").fails(1, "does not match");
    rig.run("token list -c wiki").fails(1, refusal);
    assert_eq!(rig.run("migrate --rename --json -c wiki").json()["app"], "wiki");
    rig.run("token list -c boards").fails(1, r#"belongs to the app "wiki""#);
}

fn old_events_go_only_when_asked(engine: Engine) {
    let rig = Rig::new(engine);
    rig.board_token("b1");
    let count = |table: &str| rig.sql(&format!("SELECT id FROM tollgate_{table}")).len();
    let (recent, old) = (count("events"), (unix_time() - 31 * 86_400) * 1000);
    // More than two steps' worth.
    rig.sql(&format!(
        "INSERT INTO tollgate_events (id, at, action, source, actor, details)
        WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 4500)
        SELECT '00' || i, {old}, 'token.exchanged', 'oauth', '{{}}', '{{}}' FROM n;
        UPDATE tollgate_audit SET at = {old};
        INSERT INTO tollgate_gateway_details VALUES (1, 'gone', NULL, 0)"
    ));
    let mut gateway = rig.serve();
    eventually("it prunes", || {
        rig.sql("SELECT version FROM tollgate_gateway_details WHERE id = 1").is_empty()
    });
    gateway.process.stop();
    assert_eq!(count("events"), recent + 4500);
    rig.configure("store.keep_events = '30d'");
    let _gateway = rig.serve();
    eventually("the old events go", || count("events") <= recent);
    assert_eq!((count("events"), count("audit"), recent > 0), (recent, 1, true));
}

#[test]
fn check_knows_the_stores_settings() {
    does_not_load("store.app = ' '", "store.app must be a name");
    does_not_load("store.keep_events = '30m'", "at least 1h");
    let rig = Rig::sqlite("store = { lease = '1h', keep_events = 'off' }");
    rig.run("check").fails(0, "store.lease is 1h");
    rig.configure("store.lease = '1m'");
    assert!(!rig.run("check").stderr.contains("store.lease"));
}

#[test]
fn apply_reads_stdin() {
    let rig = Rig::sqlite("");
    let apply = |flags: &str, input: &str| {
        Ran::of(&mut rig.command(&format!("apply - {flags}")), input.as_bytes())
    };
    apply("", "[[users]]\nid = 'piped-toml'").ok();
    apply("", r#"{"users": [{"id": "piped-json"}]}"#).ok();
    apply("", "[[users]]\nid = ").fails(1, "stdin:2:");
    apply("--prune", "").fails(1, "stdin lists nothing");
    let piped = "SELECT id FROM tollgate_users WHERE id LIKE 'piped%' AND deleted = 0 ORDER BY id";
    assert_eq!(rig.sql(piped), ["piped-json", "piped-toml"]);
}

#[test]
#[ignore = "needs postgres"]
fn gateway_list_shows_whom_a_change_would_wait_for() {
    let rig = Rig::with(Engine::Postgres, "store.lease = '1h'");
    let list = || rig.run("gateway list --json").json()["data"].take();
    assert_eq!(list(), json!([]));
    let start = |host: &str| {
        let mut command = rig.command("serve");
        command.env("HOSTNAME", host);
        Gateway::start(command).ready()
    };
    let (well, mut killed) = (start("pod-a"), start("pod-b"));
    killed.process.signal(Signal::SIGKILL);
    killed.process.exit_code();
    // All that release 0.2 writes.
    rig.sql("INSERT INTO tollgate_gateways VALUES (7, 3420000, 0, 1)");

    let (listed, version) = (list(), env!("CARGO_PKG_VERSION"));
    let facts = |it: &Value| json!([it["host"], it["version"], it["role"], it["waitedFor"]]);
    assert_eq!(
        Vec::from_iter(listed.as_array().unwrap().iter().map(facts)),
        [
            json!(["pod-a", version, "full", false]),
            json!(["pod-b", version, "full", true]),
            json!([null, null, null, true]),
        ]
    );
    assert!(well.process.log().contains(listed[0]["id"].as_str().unwrap()));
    assert_eq!(rig.run("gateway list").ok().matches("waits up to 57m").count(), 2);
}

#[test]
#[ignore = "needs postgres"]
fn a_rotated_password_is_read_from_its_file() {
    let server = Postgres::start("-c fsync=off");
    let rules = "host all gate 127.0.0.1/32 scram-sha-256\nhost all all 127.0.0.1/32 trust\n";
    std::fs::write(server.folder.join("data/pg_hba.conf"), rules).unwrap();
    server.control("restart");
    query(&server.url, "CREATE ROLE gate LOGIN SUPERUSER PASSWORD 'first-secret'");
    let rig = Rig::on(server.url.clone(), "");
    let url = |password: &str| server.url.replace("postgres@", &format!("gate:{password}@"));
    rig.write("url", url("first-secret"));
    let mut command = rig.command("serve");
    command.env("TOLLGATE_DATABASE_URL_FILE", rig.path("url"));
    let mut gateway = Gateway::start(command).ready();
    let sessions = "FROM pg_stat_activity WHERE usename = 'gate'";
    let listener = || rig.sql(&format!("SELECT pid::text {sessions} AND query LIKE 'LISTEN%'"));
    eventually("it listens", || !listener().is_empty());

    // Only the listener loses its connection, so nothing else finds the password for it.
    let before = listener();
    rig.sql("ALTER ROLE gate PASSWORD 'second-secret'");
    rig.write("url", url("second-secret"));
    rig.sql(&format!("SELECT pg_terminate_backend({})::text", before[0]));
    eventually("it listens again", || listener().iter().any(|pid| !before.contains(pid)));

    // The file comes late, and at first names another database.
    rig.sql("ALTER ROLE gate PASSWORD 'third-secret'");
    rig.write("url", url("third-secret") + "_other");
    rig.sql(&format!("SELECT pg_terminate_backend(pid)::text {sessions}"));
    // A background job may meet the refusal first, and then there is no outage to end.
    gateway.logs("cannot follow the store");
    gateway.logs("password authentication failed");
    rig.write("url", url("third-secret"));
    gateway.logs("following the store again");
    gateway.call("GET /boards/b1", &rig.board_token("b1")).is(200);
    gateway.reload();
    gateway.logs("reloaded the configuration");
    let log = gateway.process.log();
    assert!(!["next start", "-secret", "_other"].iter().any(|part| log.contains(part)), "{log}");
}
