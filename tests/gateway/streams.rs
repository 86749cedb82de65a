//! Bodies, streams and WebSockets pass through as they come.

use std::io::{Read, Write};
use std::time::Duration;

use crate::live::{echoes, websocket};
use crate::rig::{Connection, Engine, RUNTIME, Rig, eventually, scripted_app};

#[test]
fn a_thousand_websockets_all_echo() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let rig = Rig::sqlite("server.access_log = false");
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let one = async |number: usize| {
        let mut socket = websocket(&gateway, &token).await;
        let size = if number == 0 { 5 << 20 } else { number };
        assert!(
            echoes(&mut socket, vec![7; size].into()).await
                && echoes(&mut socket, "again".into()).await
        );
        socket
    };
    drop(RUNTIME.block_on(futures_util::future::join_all((0..1000).map(one))));
    eventually("all have ended", || gateway.metric("tollgate_requests_total") == 1000.0);
}

#[test]
fn frames_sent_along_with_the_handshake_are_not_lost() {
    let app = scripted_app(|mut connection| {
        connection.head().unwrap();
        connection.write(b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\nfirst\n");
        let line = connection.line().unwrap_or_default();
        connection.write(format!("{line}\n").as_bytes());
    });
    let rig = Rig::sqlite(&app);
    let gateway = rig.serve();
    let mut client = Connection::to(gateway.address).unwrap();
    client.write(
        &[
            gateway
                .request("GET /public/x")
                .header("Connection", "Upgrade")
                .header("Upgrade", "WebSocket")
                .bytes(),
            b"early\n".into(),
        ]
        .concat(),
    );
    client.head().unwrap().is(101);
    assert_eq!([client.line().unwrap(), client.line().unwrap()], ["first", "early"]);
    gateway
        .request("GET /public/x")
        .header("Connection", "Upgrade")
        .header("Upgrade", "h2c")
        .send()
        .is(502);
}

#[test]
fn only_idleness_times_a_stream_out() {
    let rig = Rig::sqlite(
        "server.header_timeout = \"500ms\"\nupstreams.app = { response_timeout = \"1s\", idle_timeout = \"2s\" }",
    );
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let mut stream = gateway.request("GET /boards/b1").bearer(&token).stream();
    for _ in 0..12 {
        std::thread::sleep(Duration::from_millis(250));
        rig.app.nudge();
        assert_eq!(stream.chunk().unwrap(), b"data: event\n\n");
    }
    let mut unanswered = gateway.request("GET /public/x").header("X-App", "hold").open();
    let mut unfinished = gateway.request("PUT /public/x").header("Content-Length", "10").open();
    let _unread = gateway.request("GET /public/x").header("X-App", "mebibytes 1000").open();
    stream.is_cut();
    unanswered.reply().unwrap().refused(504, "GATEWAY_TIMEOUT");
    unfinished.reply().unwrap().refused(408, "REQUEST_TIMEOUT");
    eventually("the client that reads nothing is dropped", || {
        gateway.metric("tollgate_requests_total") == 4.0
    });
}

#[test]
#[ignore = "needs linux"]
fn a_large_put_waits_for_leave_and_is_streamed() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    let put = |token: &str| {
        gateway
            .request("PUT /boards/b1")
            .bearer(token)
            .header("Expect", "100-continue")
            .header("Content-Length", &(200 << 20).to_string())
            .open()
    };
    put("wrong").reply().unwrap().is(401);
    let mut upload = put(&rig.board_token("b1"));
    upload.head().unwrap().is(100);
    let peak = || {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", gateway.process.id())).unwrap();
        status
            .split("VmHWM:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<usize>()
            .unwrap()
            << 10
    };
    let before = peak();
    (0..200).for_each(|_| upload.write(&vec![b'x'; 1 << 20]));
    assert_eq!(upload.reply().unwrap().json()["length"], 200 << 20);
    assert_eq!(
        upload
            .ask(&gateway.request("GET /public/x").header("X-App", "mebibytes 200"))
            .unwrap()
            .body
            .len(),
        200 << 20
    );
    assert!(peak() - before < 20 << 20);
}

#[test]
fn both_directions_move_at_once() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    let mut client = gateway
        .request("POST /public/x")
        .header("X-App", "mirror")
        .header("Content-Length", &(5 + (64 << 20)).to_string())
        .open();
    client.write(b"first");
    client.head().unwrap().is(200);
    let mut first = [0; 5];
    client.0.read_exact(&mut first).unwrap();
    let mut writer = client.0.get_ref().try_clone().unwrap();
    std::thread::spawn(move || writer.write_all(&vec![b'x'; 64 << 20]));
    assert_eq!(
        std::io::copy(&mut client.0.take(64 << 20), &mut std::io::sink()).unwrap(),
        64 << 20
    );
}

#[test]
fn a_connection_outlasts_refusals_and_takes_pipelined_requests() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    let mut client = Connection::to(gateway.address).unwrap();
    let smuggled = gateway.request("GET /public/smuggled").bytes();
    let requests = [
        gateway.request("POST /me").body(smuggled),
        gateway.request("POST /public/1").body("a"),
        gateway.request("HEAD /me"),
        gateway.request("GET /public/2"),
    ];
    client.write(&requests.map(|request| request.bytes()).concat());
    client.reply().unwrap().is(401);
    client.reply().unwrap().says("/public/1");
    client.head().unwrap().is(401);
    client.reply().unwrap().says("/public/2");

    client.write(b"GET /public/x HTTP/1.0\r\nX-App: mebibytes 1\r\n\r\n");
    let old = client.reply().unwrap();
    assert_eq!((old.header("transfer-encoding"), old.body.len()), (None, 1 << 20));
}

#[test]
fn limits_on_a_head_are_refused_and_a_slow_client_holds_up_no_other() {
    let rig = Rig::sqlite("server = { threads = 1, header_timeout = \"1s\" }");
    let gateway = rig.serve();
    let begin = |bytes: &[u8]| {
        Connection::to(gateway.address).map(|mut client| (client.write(bytes), client).1).unwrap()
    };
    let mut slow: Vec<_> = (0..50).map(|_| begin(b"GET /public/x HTTP/1.1\r\nHo")).collect();
    let request = gateway.request("GET /public/x");
    request.clone().header("Cookie", &"a".repeat(60_000)).send().is(200);
    gateway.request(&format!("GET /public/{}", "a".repeat(16_000))).send().is(200);
    gateway
        .request(&format!("GET /public/{}", "a".repeat(17_000)))
        .send()
        .refused(414, "URI_TOO_LONG");
    request.clone().header("Cookie", &"a".repeat(70_000)).send().refused(431, "HEADERS_TOO_LARGE");
    (0..300)
        .fold(request.clone(), |request, number| request.header(&format!("X-{number}"), "1"))
        .send()
        .is(431);
    begin(format!("GET / HTTP/1.1\r\nX: {}", "a".repeat(70_000)).as_bytes())
        .reply()
        .unwrap()
        .is(431);
    begin(b"\x16\x03\x01 not HTTP\r\n\r\n").reply().unwrap().is(400);
    slow.iter_mut().for_each(|client| drop(client.reply().unwrap().is(408)));

    // A byte at a time does not restart the clock, on a later request either.
    let mut dripping = Connection::to(gateway.address).unwrap();
    dripping.ask(&request).unwrap().is(200);
    dripping.write(b"GET /public/x HTTP/1.1\r\nX: ");
    eventually("it is refused", || {
        dripping.0.get_mut().write(b"a").is_err()
            || gateway.metric(r#"tollgate_requests_total{outcome="bad_request""#) == 56.0
    });
    dripping.reply().unwrap().is(408);
}
