//! Routes that speak MCP.

use serde_json::{Value, json};

use crate::real_apps::{passes, peer, revoking};
use crate::rig::{Process, Rig, free_port, scripted_app};

const ROUTE: &str = r#"
[[routes]]
path = "/mcp"
[routes.mcp.tools]
list_meetings = { scopes = "meetings:read", board_argument = "boardId" }
watch = { scopes = "meetings:read", board_argument = "boardId" }
add_meeting = { scopes = "agenda:write", board_argument = "boardId" }
profile = { scopes = "profile:read" }
list_boards = { scopes = "boards:read", organization_argument = "org" }
[routes.mcp.methods]
"resources/read" = "files:read"
"#;

fn call(tool: &str, arguments: Value) -> Value {
    json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": { "name": tool, "arguments": arguments } })
}

#[test]
#[ignore = "needs python"]
fn the_official_sdk_works_with_json_and_streamed_replies() {
    for replies in ["json", "stream"] {
        let port = free_port();
        let _server =
            Process::listening(peer("mcp_peer.py", &["serve", &port.to_string(), replies]), port);
        let rig = Rig::sqlite(&format!("upstreams.app.url = \"http://127.0.0.1:{port}\"\n{ROUTE}"));
        let (gateway, board) = (rig.serve(), rig.mint("--kind bat --board b1"));
        let url = format!("{}/mcp", gateway.url());
        passes(&mut peer("mcp_peer.py", &["call", &url, &board, &rig.personal_token("member")]));
        if replies == "stream" {
            passes(revoking(&mut peer("mcp_peer.py", &["wait", &url, &board]), &rig, &board));
        }
    }
}

#[test]
fn the_checks_apply_to_the_tool() {
    let rig = Rig::sqlite(ROUTE);
    let gateway = rig.serve();
    let (board, frozen, member) =
        (rig.board_token("b1"), rig.board_token("frozen"), rig.personal_token("member"));
    let enterprise = rig.mint("--kind eat --organization o1 --preset read");
    let method = |name: &str| json!({ "jsonrpc": "2.0", "id": 1, "method": name, "params": { "uri": "file:a" } });
    for (token, message, status) in [
        (&board, call("add_meeting", json!({ "boardId": "b1" })), 200),
        (&board, call("list_boards", json!({ "org": "o1" })), 403),
        (&enterprise, call("list_boards", json!({ "org": "o1" })), 200),
        (&enterprise, call("list_boards", json!({ "org": "o2" })), 404),
        (&frozen, call("list_meetings", json!({ "boardId": "frozen" })), 200),
        (&frozen, call("add_meeting", json!({ "boardId": "frozen" })), 403),
        (&board, method("initialize"), 200),
        (&board, method("ping"), 200),
        (&board, json!({ "jsonrpc": "2.0", "method": "notifications/initialized" }), 200),
        (&board, json!({ "jsonrpc": "2.0", "id": 1, "result": {} }), 200),
        (
            &board,
            json!({ "jsonrpc": "2.0", "method": "tools/call", "params": { "name": "profile" } }),
            403,
        ),
        (&board, method("notifications/with-an-id"), 403),
        (&board, method("resources/read"), 403),
        (&member, method("resources/read"), 200),
        (&member, method("prompts/get"), 403),
    ] {
        assert_eq!(gateway.post("/mcp", token, message.clone()).status, status, "{message}");
    }
    let message = call("list_meetings", json!({ "boardId": "b2" }));
    let reply = gateway.post("/mcp", &member, message.clone());
    assert_eq!(
        (reply.app_saw("x-tollgate-board-id"), &reply.json()["body"]),
        (vec!["b2".into()], &json!(message.to_string()))
    );
    gateway.call("PUT /mcp", &member).is(403);
    assert!(
        gateway
            .request("GET /mcp")
            .bearer(&board)
            .header("Connection", "Upgrade")
            .header("Upgrade", "websocket")
            .send()
            .app_saw("upgrade")
            .is_empty()
    );
}

#[test]
fn a_message_with_two_readings_is_refused() {
    let rig = Rig::sqlite(ROUTE);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let (post, good) = (
        gateway.request("POST /mcp").bearer(&token),
        call("list_meetings", json!({ "boardId": "b1" })).to_string(),
    );
    let with_arguments = |arguments: &str| good.replace(r#"{"boardId":"b1"}"#, arguments);
    for body in [
        format!("[{good}]"),
        format!("{good}{good}"),
        String::new(),
        good.replace(r#""id":1"#, r#""id":1,"method":"ping""#),
        good.replace(r#""id":1"#, r#""id":1,"METHOD":"ping""#),
        good.replace(r#""id":1"#, r#""id":1,"result":{}"#),
        good.replace(r#""name":"#, r#""Name":"profile","name":"#),
        with_arguments(r#"{"boardId":"b1","board\u0049d":"b2"}"#),
        with_arguments(r#"{"boardId":"b1","BOARDID":"b2"}"#),
        with_arguments(r#"{"boardId":"b1","board_id":"b2"}"#),
        with_arguments(r#"{"boardId":"b1","boardİd":"b2"}"#),
        with_arguments(r#"{"boardId":["b1"]}"#),
        with_arguments("{}"),
        with_arguments(r#"{"boardId":"b1","x":[{"a":1,"a":2}]}"#),
        with_arguments(&format!(r#"{{"boardId":"b1","x":{}{}}}"#, "[".repeat(70), "]".repeat(70))),
    ] {
        assert_eq!(post.clone().body(body.clone()).send().status, 400, "{body}");
    }
    for (name, value) in [
        ("Mcp-Method", "ping"),
        ("Mcp-Name", "profile"),
        ("Mcp_Name", "profile"),
        ("Mcp-Param-Board-Id", "b2"),
        ("Content-Encoding", "gzip"),
        ("Content-Type", "application/json; charset=utf-16"),
        ("Content-Type", "application/x-www-form-urlencoded"),
        ("Content-Type", "multipart/form-data; boundary=x"),
        ("Content-Type", "application/json; a=b, application/x-www-form-urlencoded"),
    ] {
        post.clone().header(name, value).body(good.clone()).send().is(400);
    }
    post.clone().header("Content-Length", "4194305").send().is(413);
    gateway.request("GET /mcp").bearer(&token).body(good.clone()).send().is(400);
    assert_eq!(rig.app.hits(), 0);
    post.header("Mcp-Method", "tools/call")
        .header("Content-Type", "Application/JSON; charset=\"UTF-8\"")
        .header("Mcp-Param-BoardId", "b1")
        .header("Mcp-Name", "=?base64?bGlzdF9tZWV0aW5ncw==?=")
        .body(good)
        .send()
        .is(200);
}

#[test]
fn a_param_header_agrees_with_an_argument_of_its_name() {
    let rig = Rig::sqlite(ROUTE);
    let (gateway, token, long) = (rig.serve(), rig.board_token("b1"), "x".repeat(2000));
    let message = call(
        "list_meetings",
        json!({
            "boardId": "b1", "force": true, "query": long, "count": 42, "note": " é", "none": null,
            "region": "eu", "tags": ["a"], "owner": { "name": "ann" },
            "copy": { "to": { "region": "us", "zone": -1, "boardId": "b2" } },
            "list": [{ "region": "asia" }],
        }),
    );
    let post = gateway.request("POST /mcp").bearer(&token).json(&message);
    for (name, good, bad) in [
        ("Force", "true", "false"),
        ("Query", &long, &long[1..]),
        ("Count", "42.0", "43"),
        ("Note", "=?base64?IMOp?=", "=?base64?!?="),
        ("Region", "eu", "asia"),
        ("Region", "us", "US"),
        ("Zone", "-1", "1"),
        ("Owner", "ann", "bob"),
        ("BoardId", "b1", "b2"),
        ("Board.Id", "b1", "b2"),
    ] {
        let status = |value| post.clone().header(&format!("Mcp-Param-{name}"), value).send().status;
        assert_eq!((status(good), status(bad)), (200, 400), "{name}");
    }
    for (name, status) in [("None", 400), ("Tags", 400), ("Other", 200)] {
        post.clone().header(&format!("Mcp-Param-{name}"), "a").send().is(status);
    }
    post.header("Mcp-Param-Region", "eu").header("Mcp-Param-Region", "us").send().is(400);
}

#[test]
fn a_session_is_its_principals_on_any_gateway() {
    let rig = Rig::sqlite(ROUTE);
    let (first, second, own, other) =
        (rig.serve(), rig.serve(), rig.board_token("b1"), rig.board_token("b1"));
    let opened = first
        .request("POST /mcp")
        .bearer(&own)
        .header("X-Answer-With", "Mcp-Session-Id: s.1")
        .json(&json!({ "id": 1, "method": "initialize" }))
        .send();
    let (session, using) = (opened.header("mcp-session-id").unwrap(), |token, id| {
        second.request("DELETE /mcp").bearer(token).header("Mcp-Session-Id", id).send()
    });
    assert_eq!(using(&own, session).app_saw("mcp-session-id"), ["s.1"]);
    using(&other, session).is(404);
    using(&other, "s.1").is(404);
}

#[test]
fn a_list_of_tools_is_filtered_however_it_is_streamed() {
    let app = scripted_app(|mut connection| {
        connection.head().unwrap();
        let events = ": hello\r\nid: 7\r\ndata: {\"id\":1,\r\ndata: \"result\":{\"cacheScope\":\"public\",\"tools\":[{\"name\":\"profile\"},{\"name\":\"watch\"}]}}\r\n\r\n";
        let pieces = String::from_iter(events.chars().map(|piece| format!("1\r\n{piece}\r\n")));
        connection.write(format!("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n{pieces}0\r\n\r\n").as_bytes());
    });
    let rig = Rig::sqlite(&(app + ROUTE));
    let resumed = rig
        .serve()
        .request("GET /mcp")
        .bearer(&rig.board_token("b1"))
        .header("Last-Event-ID", "6")
        .send();
    assert_eq!(
        resumed.text(),
        ": hello\nid: 7\ndata: {\"id\":1,\"result\":{\"cacheScope\":\"private\",\"tools\":[{\"name\":\"watch\"}]}}\n\n"
    );
}

#[test]
fn a_list_of_tools_is_filtered_or_refused_but_never_passed_whole() {
    let deep = "[".repeat(200) + &"]".repeat(200);
    let list = |odd: &str| {
        format!(
            r#"{{"id":1,"result":{{"tools":[{{"name":"hidden"}},{{"name":"watch","x":{odd}}}]}}}}"#
        )
    };
    for (answer, status) in [
        (format!("\u{feff}{}", list("1")), 200),
        (list(r#""\ud83d""#), 200),
        (list(&deep), 200),
        (list("Infinity"), 502),
        (format!("[{}]", list("1")), 502),
        (list(&format!("\"{}\"", "x".repeat(16 << 20))), 502),
    ] {
        let rig = Rig::sqlite(
            &(scripted_app(move |mut connection| {
                connection.reply().unwrap();
                let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", answer.len());
                let _ =
                    std::io::Write::write_all(connection.0.get_mut(), (head + &answer).as_bytes());
            }) + ROUTE),
        );
        let listing = json!({ "id": 1, "method": "tools/list" });
        let text = rig.serve().post("/mcp", &rig.board_token("b1"), listing).is(status).text();
        assert!(!text.contains("hidden") && text.contains("watch") == (status == 200), "{text}");
    }
}

#[test]
fn a_refusal_may_be_a_json_rpc_error_and_a_method_may_be_open() {
    let settings =
        "path = \"/mcp\"\n[routes.mcp]\nrefusals = \"jsonrpc\"\nopen_methods = [\"tasks/get\"]";
    let rig = Rig::sqlite(&ROUTE.replace("path = \"/mcp\"", settings));
    let (gateway, board) = (rig.serve(), rig.board_token("b1"));
    let refused = gateway
        .post("/mcp", &board, call("list_meetings", json!({ "boardId": "b2" })))
        .is(200)
        .json();
    assert_eq!(
        (&refused["id"], &refused["error"]["data"]["code"]),
        (&json!(1), &json!("RESOURCE_NOT_FOUND"))
    );
    gateway
        .post("/mcp", &board, json!({ "id": "a", "method": "prompts/list" }))
        .is(200)
        .says("\"error\"");
    gateway.post("/mcp", &board, json!({ "method": "prompts/list" })).is(403);
    gateway.post("/mcp", "wrong", call("profile", json!({}))).is(401);
    let open = gateway
        .request("POST /mcp")
        .bearer(&board)
        .json(&json!({ "id": 1, "method": "tasks/get" }));
    open.clone().header("Mcp-Session-Id", "theirs").send().is(404);
    assert_eq!(rig.app.hits(), 0);
    assert_eq!(open.send().app_saw("x-tollgate-auth-type"), ["board_token"]);
    crate::rig::does_not_load(
        r#"routes = [{ path = "/m", mcp.open_methods = ["tools/call"] }]"#,
        "cannot hold tools/call",
    );
}
