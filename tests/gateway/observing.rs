//! Observe mode: what would be refused is forwarded without identity, and counted.

use serde_json::json;

use crate::rig::{Rig, made_up_token};

const OBSERVED: &str = r#"
    access.mode = "observe"
    upstreams.app.headers.X-Key = "the app's own"
    routes = [{ path = "/strict/**", mode = "enforce", read = [], write = "strict:write" }, { path = "/mcp", mcp = {} }]"#;

#[test]
fn a_refusal_is_waived_and_counted_and_the_app_is_told_nothing() {
    let rig = Rig::sqlite(OBSERVED);
    let (mut gateway, reader) = (rig.serve(), rig.mint("--kind bat --board b1 --rate-limit 3/1h"));
    gateway.logs("more are in observe mode");
    assert_eq!(gateway.call("GET /boards/b1", &reader).app_saw("x-tollgate-board-id"), ["b1"]);
    for (line, token, code) in [
        ("POST /boards/b1", &*reader, "FORBIDDEN"),
        ("GET /boards/b2", &reader, "RESOURCE_NOT_FOUND"),
        ("GET /boards/b1", &reader, "RATE_LIMITED"),
        ("GET /boards/b1", &made_up_token(1), "INVALID_API_TOKEN"),
    ] {
        let seen = gateway
            .request(line)
            .bearer(token)
            .header("X-Tollgate-User-Id", "admin")
            .send()
            .is(200)
            .text();
        assert!(!["x-tollgate-", "x-key", token].iter().any(|part| seen.contains(part)), "{seen}");
        gateway.logs(&format!("\"wouldRefuse\":\"{code}\""));
        assert_eq!(
            gateway.metric(&format!(
                "tollgate_would_refuse_total{{code=\"{code}\",route=\"/boards/{{boardId}}\"}}"
            )),
            1.0
        );
    }
    assert_eq!(
        gateway.call("GET /boards/b1", "the-apps-own").app_saw("authorization"),
        ["Bearer the-apps-own"]
    );
    assert!(rig.run("explain GET /me").stdout.contains("but would be denied: 401"));
}

#[test]
fn some_things_always_enforce_and_a_reload_enforces_the_rest() {
    let rig = Rig::sqlite(OBSERVED);
    let gateway = rig.serve();
    for (line, status) in [
        ("GET /strict/a", 401),
        ("GET /nowhere", 401),
        ("GET /api/v1/whoami", 401),
        ("GET /jobs/../me", 400),
    ] {
        gateway.request(line).send().is(status);
    }
    gateway.request("POST /mcp").json(&json!({ "id": 1, "method": "ping" })).send().is(401);
    gateway.request("COPY /jobs/a").header("Destination", "/strict/a").send().is(401);
    gateway.request(&format!("GET /jobs/a?t={}", &*rig.board_token("b1"))).send().is(400);
    assert_eq!(rig.app.hits(), 0);

    let mut stream = gateway.request("GET /jobs/a").stream();
    gateway.request("GET /jobs/a").header("X-App", "sleep 500").send().is(200);
    rig.revoke(&rig.board_token("b1"));
    rig.app.nudge();
    assert!(!stream.chunk().unwrap().is_empty());
    rig.configure("");
    gateway.reload();
    stream.is_cut();
}

#[test]
fn a_stream_that_began_with_an_identity_ends_with_its_token() {
    let rig = Rig::sqlite(OBSERVED);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let mut stream = gateway.request("GET /boards/b1").bearer(&token).stream();
    rig.revoke(&token);
    stream.is_cut();
}
