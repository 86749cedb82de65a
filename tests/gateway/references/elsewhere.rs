//! The same references in MCP tools, `explain`, forward auth, `tollgate::pingora` and `init`.

use serde_json::{Value, json};

use super::lookups::{ISSUE, ROUTES, by_sql, with_issues};
use super::{board, typed};
use crate::rig::{Proxy, Ran, Request, Rig, does_not_load, free_port};
use crate::sync::app::{Database, Synced};

#[test]
fn a_tool_takes_board_and_also() {
    let Synced { rig, url } = with_issues(Database::Sqlite);
    rig.configure(&format!(r#"[[routes]]
        path = "/mcp"
        mcp.tools.move = {{ scopes = "issues:write", board = {{ body = "/issue/id", via = "issue" }}, also = {{ body = "/to/*" }} }}
        mcp.tools.show = {{ scopes = "issues:read", board = {{ body = "/name", pattern = "boards/(.+)" }} }}
        mcp.tools.find = {{ scopes = "issues:read", also = {{ body = "/in" }} }}
        {}"#, by_sql("issue", &url, ISSUE)));
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let tool = |bearer: &str, name: &str, arguments: Value| {
        let params = json!({ "name": name, "arguments": arguments });
        gateway
            .request("POST /mcp")
            .bearer(bearer)
            .json(&json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params }))
    };
    let call = |arguments| tool(&token, "move", arguments);
    assert_eq!(
        board(call(json!({ "issue": { "id": 1 }, "to": ["b1"], "_method": 1 })).send()),
        "b1"
    );
    call(json!({ "issue": { "id": 3 } })).send().is(404);
    call(json!({ "issue": { "id": 1 }, "to": ["b1", "b2"] })).send().is(404);
    call(json!({ "issue": { "id": 1, "ID": 3 } })).send().is(400);
    call(json!({ "issue": { "id": 1 } })).header("Mcp-Param-To", "b2").send().is(400);
    call(json!({ "to": ["b1"] })).send().is(400).says("/issue/id");

    let show = tool(&token, "show", json!({ "name": "boards/b1", "x": { "name": "boards/b2" } }));
    show.clone().header("Mcp-Param-Name", "boards/b1").send().is(200);
    show.header("Mcp-Param-Name", "boards/b2").send().is(400);

    let person = rig.personal_token("member");
    tool(&person, "find", Value::Null).send().is(200);
    for arguments in [json!(r#"{"in":"b9"}"#), json!(["b9"])] {
        tool(&person, "find", arguments).send().is(400).says("a JSON object");
    }
}

#[test]
fn explain_shows_each_reference_with_its_value_and_its_board() {
    let Synced { rig, url } = with_issues(Database::Sqlite);
    let header = r#"routes = [{ path = "/h", read = "issues:read", board = { header = "X-Board" }, force = { f = 1 } },"#;
    rig.configure(&(ROUTES.replace("routes = [", header) + &by_sql("issue", &url, ISSUE)));
    let token = rig.board_token("b1");
    let explain = |words: &str| rig.run(&format!("explain --token-id {} {words}", token.id));
    let form = "PUT /issues/1.json --content-type application/x-www-form-urlencoded --body parent";
    let shown = [format!("{form}=3"), format!("{form}=9"), "GET /h?f=2 --header X-Board:b1".into()];
    insta::assert_snapshot!(
        shown.map(|words| explain(&words).stdout.replace(&token.id, "ID")).join("\n")
    );
    assert_eq!(
        explain("GET /issues/1.json --json").json()["references"],
        json!([
            { "reference": "the path's {issue} via issue", "value": "1", "boards": ["b1"], "filled": false },
            { "reference": "the body's /parent via issue", "value": null, "boards": [], "filled": false },
        ])
    );
}

const IN_THE_QUERY: &str = r#"routes = [{ path = "/cards", read = "cards:read", write = "cards:write", board = { query = "b" } }]"#;

#[test]
fn under_forward_auth_only_the_head_can_be_read() {
    let address = std::net::SocketAddr::from(([127, 0, 0, 1], free_port()));
    let asking = format!("forward_auth = {{ listen = '{address}', proxy = 'nginx' }}\n");
    for keys in [
        "board.body = '/b'",
        "board = { query = 'b', fill = true }",
        "force.f = 1",
        "fields = ['/a']",
    ] {
        does_not_load(
            &format!("{asking}[[routes]]\npath = '/x'\nread = []\n{keys}"),
            "can neither see a body",
        );
    }
    let rig = Rig::sqlite(&(asking + IN_THE_QUERY));
    let (_gateway, token) = (rig.serve(), rig.board_token("b1"));
    let about = |method, target| {
        let question =
            Request::new(address, "GET /").bearer(&token).header("X-Forwarded-Host", "h");
        question.header("X-Forwarded-Method", method).header("X-Forwarded-Uri", target)
    };
    assert_eq!(about("GET", "/cards?b=b1").send().is(200).all("x-tollgate-board-id"), ["b1"]);
    about("GET", "/cards?b=b2").send().is(404);
    about("GET", "/cards?b=b1").header("Content-Type", "application/json").send().is(400);
    about("POST", "/cards?b=b1").send().is(400).says("cannot have a body");
}

#[test]
fn in_another_pingora_proxy_no_body_is_read() {
    let rig = Rig::sqlite(IN_THE_QUERY);
    let (mut gateway, token) = (rig.serve_by(Proxy::Pingora), rig.board_token("b1"));
    gateway.call("POST /cards?b=b1", &token).is(200);
    typed(gateway.request("POST /cards?b=b1").bearer(&token), "application/json", "{}")
        .send()
        .is(400);
    rig.configure(&IN_THE_QUERY.replace(r#"query = "b""#, r#"body = "/b""#));
    gateway.logs("cannot have a body reference");
}

const API: &str = r##"
openapi: 3.0.0
paths:
  /cards:
    get: { parameters: [{ name: board_id, in: query, required: true }, { name: q, in: query }] }
    post: { requestBody: { content: { application/json: { schema: { $ref: "#/components/schemas/New" } } } } }
    delete: {}
  /cards/{cardId}: { get: {} }
  /stats: { get: { parameters: [{ name: X-Board-Id, in: header, required: true }] } }
  /search:
    post: { requestBody: { content: { application/json: { schema: { required: [board_ids], properties: { board_ids: { items: {} } } } } } } }
  /boards/{board_id}/copies:
    post: { requestBody: { content: { application/json: { schema: { properties: { boardId: {} } } } } } }
components:
  schemas:
    New: { properties: { card: { allOf: [{ $ref: "#/components/schemas/Card" }] }, notify: {} } }
    Card: { properties: { board_id: {}, description: {}, list_id: {}, tags: { items: { $ref: "#/components/schemas/Tag" } } } }
    Tag: { properties: { parent: { $ref: "#/components/schemas/Tag" } } }
"##;

#[test]
fn init_finds_the_board_in_queries_headers_and_bodies() {
    let rig = Rig::empty(String::new(), "");
    std::fs::remove_file(rig.path("tollgate.toml")).unwrap();
    rig.write("api.yaml", API);
    let init = format!(
        "init --upstream http://{} --openapi api.yaml --board-param board_id",
        rig.app.address
    );
    let summary = Ran::of(&mut rig.command(&init), b"").ok();
    let written = std::fs::read_to_string(rig.path("tollgate.toml")).unwrap();
    insta::assert_snapshot!(summary + &written[written.find("[[routes]]").unwrap()..]);
    rig.write(
        "tollgate.toml",
        format!("{written}\n[server]\nlisten = '127.0.0.1:0'\nadmin_listen = '127.0.0.1:0'"),
    );
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    gateway.call("GET /cards?board_id=b1&q=x", &token).is(200);
    gateway.post("/cards", &token, json!({ "card": { "board_id": "b1", "tags": [{}] } })).is(200);
    gateway.post("/cards", &token, json!({ "card": { "board_id": "b1", "other": 1 } })).is(400);
    gateway.post("/boards/b1/copies", &token, json!({ "boardId": "b2" })).is(404);
    gateway.call("DELETE /cards?board_id=b1", &token).is(403);
}
