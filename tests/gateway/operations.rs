//! Probes, metrics, logs, reloading and stopping.

use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::rig::{Connection, Engine, Gateway, Request, Rig, eventually, free_port, in_parallel};

on_both_engines!(last_use_is_written_in_batches_and_at_shutdown);

fn last_use_is_written_in_batches_and_at_shutdown(engine: Engine) {
    let rig = Rig::new(engine);
    let (first, second, _unused) =
        (rig.board_token("b1"), rig.board_token("b2"), rig.board_token("b3"));
    let last_used = |board| rig.listed(&format!("--board {board}"))[0]["lastUsedAt"].is_string();
    let mut gateway = rig.serve();
    gateway.call("GET /boards/b1", &first).is(200);
    eventually("the use is written", || last_used("b1"));
    gateway.call("GET /boards/b1", &second).is(404);
    assert_eq!(gateway.process.stop(), Some(0));
    assert!(last_used("b2") && !last_used("b3"));
}

#[test]
#[ignore = "needs redis"]
fn metrics_and_the_access_log_describe_each_request() {
    let redis = crate::rig::Redis::start();
    let rig = Rig::sqlite(&format!("rate_limit.redis_url = {:?}", redis.url));
    let (mut gateway, token) = (rig.serve(), rig.personal_token("viewer"));
    let id = gateway
        .call("GET /boards/b1/meetings/%22a%0A?secret=1", &token)
        .header("x-request-id")
        .unwrap()
        .to_owned();
    for board in ["b2", "b3"] {
        gateway.call(&format!("GET /boards/{board}"), &token);
        gateway.call(&format!("GET /made/up/{board}"), &token);
    }
    gateway.logs("/made/up/b3");
    assert_eq!(
        gateway.metric(
            r#"tollgate_requests_total{outcome="forwarded",route="/boards/{boardId}/meetings/**"}"#
        ),
        1.0
    );
    assert_eq!(
        gateway.metric(r#"tollgate_requests_total{outcome="not_found",route="/boards/{boardId}"}"#),
        2.0
    );
    assert_eq!(
        (
            gateway.metric("tollgate_request_duration_seconds_count"),
            gateway.metric("tollgate_lease_held")
        ),
        (5.0, 1.0)
    );
    let metrics = gateway.probe("/metrics").text();
    assert!(!metrics.contains("made") && !metrics.contains(&token.id));
    insta::assert_snapshot!(
        Vec::from_iter(metrics.lines().filter(|line| line.starts_with("# TYPE"))).join("\n")
    );

    gateway.process.stop();
    let lines: Vec<Value> =
        gateway.process.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(lines.iter().filter(|line| line["message"] == "request").count(), 5);
    let mut line = lines.into_iter().find(|line| line["requestId"] == id).unwrap();
    assert!(line["timestamp"].take().is_string() && line["durationUs"].take().is_u64());
    assert_eq!(
        line,
        json!({ "timestamp": null, "level": "INFO", "message": "request", "requestId": id, "client": "127.0.0.1", "outcome": "forwarded", "status": 200, "durationUs": null,
                "authType": "api_token", "tokenId": token.id, "method": "GET", "path": "/boards/b1/meetings/\"a\n", "route": "/boards/{boardId}/meetings/**", "userId": "viewer" })
    );
}

#[test]
fn a_log_that_nobody_reads_holds_up_no_request() {
    let (port, admin) = (free_port(), free_port());
    let rig = Rig::sqlite(&format!(
        "server = {{ listen = \"127.0.0.1:{port}\", admin_listen = \"127.0.0.1:{admin}\" }}"
    ));
    let mut child = rig.command("serve").stderr(Stdio::piped()).spawn().unwrap();
    let address = ([127, 0, 0, 1], port).into();
    let served = std::panic::catch_unwind(|| {
        eventually("it listens", || Connection::to(address).is_ok());
        let (mut connection, request) = (
            Connection::to(address).unwrap(),
            Request::new(address, &format!("GET /{}", "%01".repeat(1000))),
        );
        (0..1500).for_each(|_| drop(connection.ask(&request).unwrap().is(401)));
        Request::new(([127, 0, 0, 1], admin).into(), "GET /metrics").send().text()
    });
    child.kill().and_then(|()| child.wait()).unwrap();
    let metrics = served.unwrap();
    let dropped =
        metrics.lines().find_map(|line| line.strip_prefix("tollgate_log_lines_dropped_total "));
    assert_ne!(dropped.unwrap(), "0");
}

#[test]
fn a_port_in_use_is_said_plainly() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    rig.run(&format!("health --ready --address {}", gateway.admin_address)).ok();
    rig.run(&format!("health --address 127.0.0.1:{}", free_port())).fails(1, "does not answer");
    for key in ["listen", "admin_listen"] {
        rig.write("second.toml", rig.config(&format!("server.{key} = \"{}\"", gateway.address)));
        rig.run("serve -c second.toml").fails(
            1,
            &format!("cannot listen on {} (server.{key}): Address already in use", gateway.address),
        );
    }
}

#[test]
fn a_changed_file_is_taken_up_and_a_bad_one_is_not() {
    let rig = Rig::new(Engine::Sqlite);
    // As the kubelet lays out a ConfigMap: the file is a link into a folder that is itself a link.
    let publish = |version: &str, text: String| {
        std::fs::create_dir(rig.path(version)).unwrap();
        rig.write(&format!("{version}/tollgate.toml"), text);
        std::os::unix::fs::symlink(version, rig.path("..next")).unwrap();
        std::fs::rename(rig.path("..next"), rig.path("..data")).unwrap();
    };
    publish("one", rig.config(""));
    std::fs::remove_file(rig.path("tollgate.toml")).unwrap();
    std::os::unix::fs::symlink("..data/tollgate.toml", rig.path("tollgate.toml")).unwrap();
    let (mut gateway, viewer, member) =
        (rig.serve(), rig.personal_token("viewer"), rig.personal_token("member"));
    let [mut lost, mut kept] =
        [&viewer, &member].map(|token| gateway.request("GET /boards/b1").bearer(token).stream());

    let mut anonymous = gateway.request("GET /public/closing").stream();
    publish(
        "two", rig.config("routes = [{ path = \"/new\", public = true }, { path = \"/public/closing\", read = [] }]\nroles.member = [\"*\"]\nserver.threads = 3"));
    eventually("the new route works", || gateway.request("GET /new").send().status == 200);
    gateway.call("GET /boards/b1", &viewer).is(403);
    lost.is_cut();
    anonymous.is_cut();
    rig.app.nudge();
    kept.chunk().unwrap();
    gateway.logs("server.threads takes effect at the next start");

    publish("three", "[[routes]]\npth = 1".into());
    gateway.logs("tollgate.toml:2: unknown key");
    gateway.request("GET /new").send().is(200);
    assert_eq!(gateway.metric("tollgate_config_reload_failed"), 1.0);
}

/// Keeps clients busy while `disturb` runs. Each reconnects when told to close, and stops when it
/// is refused a connection; any request that was sent must succeed.
fn under_load(gateway: &Gateway, token: &str, disturb: impl Fn() + Sync) {
    let (done, before) = (AtomicBool::new(false), gateway.metric("tollgate_requests_total"));
    in_parallel(7, |client| {
        if client == 0 {
            eventually("the load is on", || {
                gateway.metric("tollgate_requests_total") > before + 50.0
            });
            disturb();
            return done.store(true, Ordering::SeqCst);
        }
        let request =
            gateway.request("POST /boards/b1").bearer(token).header("X-App", "sleep 3").body("x");
        let going = || !done.load(Ordering::SeqCst);
        while going()
            && let Ok(mut connection) = Connection::to(gateway.address)
        {
            while going()
                && connection.ask(&request).unwrap().is(200).header("connection") != Some("close")
            {
            }
        }
    });
}

#[test]
fn a_reload_under_load_fails_no_request() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    under_load(&gateway, &rig.board_token("b1"), || (0..10).for_each(|_| gateway.reload()));
}

#[test]
#[ignore = "needs postgres"]
fn sigterm_under_load_fails_no_request() {
    let rig =
        Rig::with(Engine::Postgres, r#"server = { drain_delay = "5s", drain_timeout = "1h" }"#);
    let (mut gateway, token) = (rig.serve(), rig.board_token("b1"));
    let mut slow = gateway.request("GET /boards/b1").bearer(&token).header("X-App", "hold").open();
    let _idle = Connection::to(gateway.address).unwrap();
    under_load(&gateway, &token, || {
        gateway.process.signal(Signal::SIGTERM);
        eventually("it is not ready", || gateway.probe("/readyz").status == 503);
        gateway.call("GET /boards/b1", &token).is(200);
    });
    eventually("it stops accepting", || Connection::to(gateway.address).is_err());
    gateway.probe("/healthz").is(200);
    rig.app.nudge();
    assert_eq!(slow.reply().unwrap().is(200).header("connection"), Some("close"));
    assert_eq!(gateway.process.exit_code(), Some(0));
}

#[test]
fn a_stream_that_never_ends_is_closed_after_the_drain_timeout() {
    let rig = Rig::sqlite(r#"server.drain_timeout = "300ms""#);
    let mut gateway = rig.serve();
    let mut stream = gateway.request("GET /public/x").stream();
    assert_eq!(gateway.process.stop(), Some(0));
    stream.is_cut();
}
