//! Where one HTTP/1 message ends and the next begins, as RFC 9112 has it.

use std::io::{ErrorKind, Read};
use std::time::Duration;

use crate::rig::{Connection, Engine, Gateway, Rig, scripted_app};

fn sent(gateway: &Gateway, bytes: &str) -> Connection {
    let mut client = Connection::to(gateway.address).unwrap();
    client.write(bytes.as_bytes());
    client
}

/// It answers with the request's `X-Answer`, where `|` ends a line, and closes.
fn dictated_app() -> String {
    scripted_app(|mut connection| {
        let answer = connection.head().unwrap().header("x-answer").unwrap().replace('|', "\r\n");
        connection.write(answer.as_bytes());
    })
}

#[test]
fn the_rest_of_a_malformed_body_is_never_taken_for_a_request() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    for path in ["/public/x", "/_tollgate/console/login"] {
        for body in ["ZZ\r\n", "1\r\naXX"] {
            let head = format!("POST {path} HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n");
            let mut client = sent(&gateway, &format!("{head}\r\n{body}"));
            let reply = client.reply().unwrap().is(400);
            assert!(reply.header("connection") == Some("close") && reply.header("date").is_some());
            assert!(client.ask(&gateway.request("GET /public/second")).is_err());
        }
    }
}

#[test]
fn a_target_is_refused_rather_than_repaired() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    for rest in ["a b", "a\tb", "a\rb", "a#b", "a b#c", "a?q=1#b", "a?q=a b", "<a>"] {
        let reply = gateway.request(&format!("GET /public/{rest}")).send();
        assert!(reply.refused(400, "BAD_REQUEST").header("date").is_some(), "{rest:?}");
    }
    assert_eq!(rig.app.hits(), 0);
    let mut client = sent(&gateway, "\r\n\r\nGET /pub");
    for piece in ["lic/x HTTP/1.1\r", "\nHost: a\r\n\r\n\r\nGET /public/y HTTP/1.1\nHost: a\n\n"] {
        std::thread::sleep(Duration::from_millis(20));
        client.write(piece.as_bytes());
    }
    client.reply().unwrap().says("/public/x");
    client.reply().unwrap().says("/public/y");
}

#[test]
fn an_empty_line_after_a_body_begins_no_request() {
    let rig = Rig::sqlite("server.header_timeout = \"100ms\"");
    let gateway = rig.serve();
    let post = "POST /public/x HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\na\r\n";
    let mut client = sent(&gateway, post);
    client.reply().unwrap().is(200);
    // Longer than a head may take.
    gateway.request("GET /public/x").header("X-App", "sleep 600").send().is(200);
    client.ask(&gateway.request("GET /public/x")).unwrap().is(200);
}

#[test]
fn a_pipelined_request_holds_back_no_part_of_the_answer_before_it() {
    let rig = Rig::sqlite(&scripted_app(|mut connection| {
        connection.head().unwrap();
        std::thread::sleep(Duration::from_millis(200));
        connection.write(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nfirst\n");
        let _ = connection.line();
    }));
    let gateway = rig.serve();
    let mut client = gateway.request("GET /public/x").open();
    std::thread::sleep(Duration::from_millis(50));
    client.write(b"\r\n");
    client.head().unwrap().is(200);
    assert_eq!(client.line().unwrap(), "first");
}

#[test]
fn every_connection_line_counts() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    let reply = gateway
        .request("GET /public/x")
        .header("Connection", "cookie")
        .header("Connection", "x, Close")
        .header("Cookie", "a=1")
        .header("Trailer", "X-Sum")
        .send();
    assert_eq!(reply.header("connection"), Some("close"));
    assert!(reply.app_saw("cookie").is_empty() && reply.app_saw("trailer").is_empty());
}

#[test]
fn a_connection_list_is_followed_to_its_end_or_refused() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    let names = |count| Vec::from_iter((1..=count).map(|number| format!("x-{number}"))).join(",");
    let get = || gateway.request("GET /public/x");
    let asked = |count| get().header("Connection", &names(count)).header("X-64", "1").send();
    assert!(asked(64).app_saw("x-64").is_empty());
    asked(65).refused(400, "BAD_REQUEST").says("64 names");
    let answered = |count| {
        let list = format!("Connection: {}", names(count));
        get().header("X-Answer-With", &list).header("X-Answer-With", "X-64: 1").send()
    };
    assert_eq!(answered(64).is(200).header("x-64"), None);
    answered(65).refused(502, "BAD_GATEWAY");
    let closing = get().header("Connection", &format!("{},close", names(40))).send();
    assert_eq!(closing.header("connection"), Some("close"));
}

#[test]
fn the_apps_framing_is_made_plain_or_refused() {
    let rig = Rig::sqlite(&dictated_app());
    let gateway = rig.serve();
    let answered = |rest: &str| {
        gateway.request("GET /public/x").header("X-Answer", &format!("HTTP/1.1 {rest}")).send()
    };
    for lengths in ["2, 2", "2|Content-Length: 2"] {
        let reply = answered(&format!("200 OK|Content-Length: {lengths}||ab"));
        assert_eq!(reply.all("content-length"), ["2"]);
    }
    assert_eq!(answered("204 No Content|Content-Length: 5||").header("content-length"), None);
    answered("200 OK|Transfer-Encoding: gzip, chunked||1|a|0||").refused(502, "BAD_GATEWAY");
    let required = answered("426 Upgrade Required|Upgrade: websocket|Content-Length: 0||");
    assert_eq!(required.header("upgrade"), Some("websocket"));
}

#[test]
fn an_http_1_0_client_can_tell_a_cut_answer_from_a_whole_one() {
    let rig = Rig::sqlite(&dictated_app());
    let gateway = rig.serve();
    let read = |chunks: &str| {
        let answer = format!("HTTP/1.1 200 OK|Transfer-Encoding: chunked||{chunks}");
        let head = "GET /public/x HTTP/1.0\r\nConnection: keep-alive";
        let (mut client, mut text) =
            (sent(&gateway, &format!("{head}\r\nX-Answer: {answer}\r\n\r\n")), String::new());
        client.0.read_to_string(&mut text).map(|_| text).map_err(|error| error.kind())
    };
    assert!(
        read("2|ab|0||").is_ok_and(|text| text.ends_with("ab") && !text.contains("keep-alive"))
    );
    assert_eq!(read("2|ab|"), Err(ErrorKind::ConnectionReset));
}
