//! When a body is read, and what reaches the app.

use serde_json::json;

use super::{FORM, board, typed};
use crate::rig::{Rig, eventually, made_up_token};

const ROUTES: &str = r#"server.access_log = true
routes = [
    { path = "/runs", write = "runs:write", board = { body = "/board" }, max_body = "2KiB" },
    { path = "/large", write = "runs:write", board = { body = "/board" }, max_body = "10MiB" },
    { path = "/files", read = "runs:read", write = "runs:write", board = { query = "board" }, unread_bodies = ["application/octet-stream"] },
    { path = "/watched", mode = "observe", write = "runs:write", board = { query = "board", fill = true }, force = { f = 1 }, max_body = "2KiB" },
    { path = "/mixed", optional = true, write = "runs:write", board = { body = "/board" } },
]"#;
const JSON: &str = "application/json";

fn chunked(
    gateway: &crate::rig::Gateway,
    line: &str,
    token: &str,
    chunks: &[&str],
) -> crate::rig::Reply {
    let request = gateway.request(line).bearer(token).header("Content-Type", JSON);
    let mut connection = request.header("Transfer-Encoding", "chunked").open();
    let framed =
        chunks.iter().chain(&[""]).map(|chunk| format!("{:x}\r\n{chunk}\r\n", chunk.len()));
    connection.write(String::from_iter(framed).as_bytes());
    connection.reply().unwrap()
}

#[test]
fn the_bytes_that_were_judged_go_on_and_no_others() {
    let rig = Rig::sqlite(ROUTES);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let post = |line, media_type, body: &str| {
        typed(gateway.request(line).bearer(&token), media_type, body).send()
    };
    let odd = "{ \"x\" : 1.50,\n\"bo\\u0061rd\":\"b1\" } ";
    assert_eq!(post("POST /runs", JSON, odd).is(200).json()["body"], odd);
    assert_eq!(
        chunked(&gateway, "POST /runs", &token, &["{\"board\":\"b", "1\"}"]).json()["length"],
        14
    );
    assert_eq!(board(post("PUT /runs", FORM, "board=b1")), "b1");
    let large = json!({ "x": "y".repeat(9 << 20), "board": "b1" }).to_string();
    assert_eq!(post("POST /large", JSON, &large).is(200).json()["length"], large.len());
    assert_eq!(
        post("PUT /files?board=b1", "application/octet-stream", &large).json()["length"],
        large.len()
    );

    let hits = rig.app.hits();
    post("POST /runs", JSON, r#"{"board": "b2"}"#).is(404);
    post("POST /runs", "text/plain", r#"{"board": "b1"}"#).refused(415, "UNSUPPORTED_MEDIA_TYPE");
    post("POST /runs", JSON, &" ".repeat(2049)).refused(413, "PAYLOAD_TOO_LARGE").says("2 KiB");
    chunked(&gateway, "POST /runs", &token, &[&" ".repeat(2000), &" ".repeat(49)]).is(413);
    post("GET /files?board=b1", JSON, r#"{"board": "b2"}"#).is(400);
    post("PUT /files?board=b1", &format!("application/octet-stream; x={}", &*token), "board=b2")
        .is(400);
    assert_eq!(rig.app.hits(), hits);
}

#[test]
fn a_body_is_asked_for_only_from_a_valid_credential() {
    let rig = Rig::sqlite(ROUTES);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let announce = |bearer: &str| {
        let request = gateway.request("POST /runs").bearer(bearer).header("Content-Type", JSON);
        request.header("Expect", "100-continue").header("Content-Length", "14").open()
    };
    announce(&made_up_token(1)).head().unwrap().is(401);
    typed(gateway.request("POST /mixed"), "text/plain", "anything").send().is(200);

    let (mut slow, hits) = (announce(&token), rig.app.hits());
    slow.head().unwrap().is(100);
    rig.revoke(&token);
    slow.write(br#"{"board":"b1"}"#);
    slow.reply().unwrap().is(401);
    assert_eq!(rig.app.hits(), hits);
}

#[test]
fn a_request_under_way_is_read_again_when_its_route_changes() {
    let rig = Rig::sqlite(ROUTES);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let request = gateway.request("POST /runs").bearer(&token).header("X-App", "events");
    let mut stream = request.json(&json!({ "board": "b1", "other": "b2" })).stream();
    rig.configure(&ROUTES.replace("\"2KiB\"", "\"3KiB\""));
    gateway.reload();
    std::thread::sleep(std::time::Duration::from_millis(400));
    rig.app.nudge();
    assert!(!stream.chunk().unwrap().is_empty());
    rig.configure(&ROUTES.replace("\"/board\"", "\"/other\""));
    gateway.reload();
    stream.is_cut();
}

#[test]
fn observe_mode_counts_each_refusal_and_forwards_the_request_whole() {
    let rig = Rig::sqlite(ROUTES);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let post = |line, media_type, body: &str| {
        typed(gateway.request(line).bearer(&token), media_type, body).send()
    };
    let long = " ".repeat(100_000);
    for (reply, target, length) in [
        (post("POST /watched?board=b2&f=2", JSON, "{}"), "/watched?board=b2&f=2", 2),
        (post("POST /watched", JSON, "{,}"), "/watched", 3),
        (post("POST /watched", "text/xml", "<a/>"), "/watched", 4),
        (post("POST /watched", JSON, &long), "/watched", 100_000),
        (chunked(&gateway, "POST /watched", &token, &[&long, &long, &long]), "/watched", 300_000),
        (chunked(&gateway, "POST /watched", &token, &[&long[..3000]]), "/watched", 3000),
    ] {
        assert_eq!(
            json!([reply.json()["target"], reply.json()["length"]]),
            json!([target, length])
        );
        assert_eq!(board(reply), "");
    }
    for (code, count) in
        [("BAD_REQUEST", 1.0), ("UNSUPPORTED_MEDIA_TYPE", 1.0), ("PAYLOAD_TOO_LARGE", 3.0)]
    {
        eventually(code, || {
            gateway.metric(&format!("tollgate_would_refuse_total{{code=\"{code}\"")) == count
        });
    }
}

#[test]
fn a_secret_that_is_sent_as_a_name_is_not_repeated() {
    let rig = Rig::sqlite(
        "server.access_log = true\nroutes = [{ path = '/f', write = [], fields = [] }]",
    );
    let (mut gateway, token) = (rig.serve(), rig.personal_token("member"));
    let reply = gateway.post("/f", &token, json!({ &*token: 1 })).is(400);
    gateway.logs("not among");
    assert!(!(reply.text() + &gateway.process.log()).contains(&*token));
}
