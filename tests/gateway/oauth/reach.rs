//! Where a grant works, and where it does not.

use serde_json::json;

use super::{AT_MCP, MEETINGS, READ, WRITE, rig, tool_call};
use crate::rig::oauth::authorize_path;
use crate::rig::{Engine, Ran};

on_both_engines!(chosen_boards_and_read_only_hold_on_routes_and_tools);

fn chosen_boards_and_read_only_hold_on_routes_and_tools(engine: Engine) {
    let rig = rig(engine, "");
    let gateway = rig.serve();
    let ticked = format!("{MEETINGS}&scope=profile:read&scope=boards:read");
    let all = gateway.grant("member", &[], &ticked);
    let chosen = gateway.grant("member", &[], &format!("{ticked}&board=b1&board=frozen"));
    let reader = gateway.grant("member", &[], &format!("{ticked}&board=b1&read_only=on"));
    assert_eq!(reader.scope, "boards:read meetings:read");
    let call = |tool, board| ("POST /mcp", tool_call(tool, board));
    for ((line, body), statuses) in [
        ((READ, json!({})), [200, 200, 200]),
        ((WRITE, json!({})), [200, 200, 403]),
        (("GET /boards/b2/meetings", json!({})), [200, 404, 404]),
        (("GET /boards/b3/meetings", json!({})), [404, 404, 404]),
        (("POST /boards/frozen/meetings", json!({})), [403, 403, 404]),
        (("GET /boards/b1/documents", json!({})), [403, 403, 403]),
        (("GET /boards", json!({})), [200, 403, 403]),
        (("GET /orgs/o1/boards", json!({})), [200, 403, 403]),
        (call("list_meetings", "b1"), [200, 200, 200]),
        (call("add_meeting", "b1"), [200, 200, 403]),
        (call("list_meetings", "b2"), [200, 404, 404]),
        (call("profile", "b1"), [200, 403, 403]),
    ] {
        let status = |tokens| gateway.with_tokens(line, tokens).json(&body).send().status;
        assert_eq!([&all, &chosen, &reader].map(status), statuses, "{line} {body}");
    }
    gateway.put("/v1/organizations/o1/members/member", json!({ "role": "viewer" }));
    gateway.with_tokens(WRITE, &chosen).send().is(403);
    gateway.delete("/v1/organizations/o1/members/member");
    gateway.with_tokens(READ, &chosen).send().is(404);
}

#[test]
fn where_the_app_knows_the_members_a_board_is_typed() {
    let rig = rig(Engine::Sqlite, "access.membership = 'upstream'");
    let gateway = rig.serve();
    gateway.consent_page("newcomer", &[]).is(200).says("typed_boards");
    let tokens =
        gateway.grant("newcomer", &[], &format!("{MEETINGS}&typed_boards=x1%0D%0A+x2+%0D%0A"));
    let status = |board| {
        gateway.with_tokens(&format!("GET /boards/{board}/meetings"), &tokens).send().status
    };
    assert_eq!(["x1", "x2", "b1"].map(status), [200, 200, 404]);
}

#[test]
fn a_token_works_only_under_its_resource() {
    let rig = rig(
        Engine::Sqlite,
        r#"[[routes]]
        host = "files.example"
        path = "/files/**"
        read = "meetings:read""#,
    );
    let gateway = rig.serve();
    let at = |resource| gateway.grant("member", &[("resource", resource)], MEETINGS);
    let grants =
        ["", "https://GATE.example/boards/b1/", AT_MCP.1, "https://files.example/files"].map(at);
    for (host, path, statuses) in [
        ("gate.example", "/boards/b1/meetings", [200, 200, 401, 401]),
        ("Gate.example:8443", "/boards/b1/meetings", [200, 200, 401, 401]),
        ("gate.example", "/boards/b2/meetings", [200, 401, 401, 401]),
        ("gate.example", "/boards/b12/meetings", [404, 401, 401, 401]),
        ("gate.example", "/mcp", [200, 401, 200, 401]),
        ("other.example", "/boards/b1/meetings", [401, 401, 401, 401]),
        ("files.example", "/files/a", [401, 401, 401, 200]),
    ] {
        let request = gateway.request(&format!("GET {path}")).header("Host", host);
        let found = grants.each_ref().map(|it| request.clone().bearer(&it.access).send().status);
        assert_eq!(found, statuses, "{host}{path}");
    }
    for detour in ["../b2", "%2e%2e/b2", "..%2fb2"] {
        let line = format!("GET /boards/b1/{detour}/meetings");
        assert_ne!(gateway.with_tokens(&line, &grants[1]).send().status, 200, "{detour}");
    }
    let refusal = gateway.with_tokens(READ, &grants[2]).send();
    assert!(refusal.header("www-authenticate").unwrap().contains("invalid_token"));
}

#[test]
fn of_our_own_endpoints_it_reaches_only_whoami() {
    let rig = rig(Engine::Sqlite, "");
    let gateway = rig.serve();
    let tokens = gateway.grant("admin", &[AT_MCP], MEETINGS);
    let whoami = gateway.with_tokens("GET /api/v1/whoami", &tokens).send().is(200).json();
    let told = ["authType", "userId", "clientId", "resource"].map(|name| &whoami[name]);
    assert_eq!(told, ["oauth", "admin", "agent", AT_MCP.1]);
    let tokens = gateway.grant("owner", &[], MEETINGS);
    for line in [
        "GET /_tollgate/v1/tokens",
        "POST /_tollgate/v1/boards/b1/tokens",
        "GET /_tollgate/v1/grants",
        "GET /v1/api-tokens",
        "POST /api/embed/sessions",
        "GET /_tollgate/console/grants",
        &format!("GET {}", authorize_path(&[])),
    ] {
        assert_eq!(
            gateway.with_tokens(line, &tokens).json(&json!({})).send().status,
            403,
            "{line}"
        );
    }
    let as_bearer = gateway.request(READ).header("Host", "gate.example").bearer(&tokens.refresh);
    as_bearer.send().is(401);
    for secret in [&tokens.access, &tokens.refresh] {
        gateway.request(&format!("GET /public/x?token={secret}")).send().is(400);
        let passed_on = gateway.call("GET /public/x", secret);
        assert!(!passed_on.text().contains(secret));
    }
}

#[test]
fn the_resource_holds_for_basic_for_a_move_and_in_explain() {
    let route = "[[routes]]\npath = '/dav/**'\nread = 'dav:read'\nwrite = 'dav:write'";
    let rig = rig(Engine::Sqlite, route);
    let gateway = rig.serve();
    let at = [("resource", "https://gate.example/dav/a")];
    let tokens = gateway.grant("member", &at, "scope=dav:read&scope=dav:write");
    for (path, status, verdict) in
        [("/dav/a/y", 200, "dav:read"), ("/dav/b/y", 401, "another resource")]
    {
        let request = gateway.request(&format!("GET {path}")).header("Host", "gate.example");
        request.basic("any", &tokens.access).send().is(status);
        gateway.with_tokens("MOVE /dav/a/x", &tokens).header("Destination", path).send().is(status);
        let mut explain = rig.command(&format!("explain GET {path} --host gate.example"));
        let trace = Ran::of(&mut explain, tokens.access.as_bytes()).stdout;
        assert!(trace.contains(verdict), "{trace}");
    }
}
