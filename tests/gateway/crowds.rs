//! The caps on connections and bytes, and a sidecar's limits under callers that want more.

use bytes::Bytes;
use serde_json::{Value, json};

use crate::rig::{
    Connection, Engine, Gateway, Http2, RUNTIME, Rig, Sidecar, Token, claims, does_not_load,
    eventually, in_parallel, jwt, scripted_app, signed,
};

const BOARD: &str = "GET /boards/b1";

fn used(gateway: &Gateway, what: &str) -> usize {
    gateway.metric(&format!("tollgate_room_used{{of=\"{what}\"")) as usize
}

#[test]
fn past_the_cap_on_connections_a_request_gets_503_unless_it_is_being_shut_out() {
    let rig = Rig::sqlite("server.max_connections = 4");
    let (gateway, token, other) = (rig.serve(), rig.board_token("b1"), rig.board_token("b1"));
    assert!(gateway.process.log().contains(r#""max_connections":4"#));
    assert!(gateway.process.log().contains("max_buffered"));
    let _kept = [(); 4].map(|()| {
        let mut connection = gateway.request(BOARD).bearer(&token).open();
        connection.reply().unwrap().is(200);
        connection
    });
    let refused = gateway.call(BOARD, &token).refused(503, "OVERLOADED");
    assert_eq!(
        (refused.header("retry-after"), refused.header("connection")),
        (Some("1"), Some("close"))
    );
    assert_eq!(gateway.call(BOARD, &other).is(200).header("connection"), Some("close"));
    gateway.comes_to_count(r#"tollgate_requests_total{outcome="overloaded""#, 1.0);
}

#[test]
fn a_token_with_more_than_half_makes_room_when_another_needs_it() {
    let rig = Rig::sqlite("server = { max_connections = 16, h2c = true }");
    let (gateway, hog, other) = (rig.serve(), rig.board_token("b1"), rig.board_token("b1"));
    let mut client = Http2::to(gateway.address);
    let mut open = |token: &Token, count| {
        let answers = (0..count)
            .map(|_| RUNTIME.block_on(client.send(BOARD, token, "events", Bytes::new())).unwrap());
        Vec::from_iter(answers.filter(|answer| answer.status() == 200))
    };
    let (hogs, mut others) = (open(&hog, 20), open(&other, 2));
    assert_eq!((hogs.len(), others.len()), (14, 2));
    eventually("the other has its half", || {
        others.extend(open(&other, 1));
        others.len() == 8
    });
    assert_eq!(open(&hog, 1).len(), 0);
}

#[test]
fn a_body_that_is_read_counts_for_what_has_come_and_is_given_back() {
    let rig = Rig::sqlite("server.max_buffered = '2MiB'\nroutes = [{ path = '/mcp', mcp = {} }]");
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let ping = |size| {
        gateway
            .request("POST /mcp")
            .bearer(&token)
            .json(&json!({ "id": 1, "method": "ping", "x": "x".repeat(size) }))
    };
    let promised = gateway.request("POST /mcp").bearer(&token).header("Content-Length", "4000000");
    let _silent = [(); 5].map(|()| promised.open());
    for _ in 0..3 {
        assert!(ping(1_500_000).send().is(200).json()["length"].as_u64() > Some(1_500_000));
    }
    ping(3_000_000).send().refused(503, "OVERLOADED");
    eventually("all is given back", || used(&gateway, "bytes") == 0);
}

/// Sends a long head that does not end, until its address is told that there is no room for one more.
fn unfinished_heads(gateway: &Gateway) -> Vec<Connection> {
    let head = format!("GET / HTTP/1.1\r\nX: {}", "x".repeat(5000));
    let open = |_| {
        let mut connection = Connection::to(gateway.address).unwrap();
        connection.write(head.as_bytes());
        connection
    };
    let held = Vec::from_iter((0..14).map(open));
    eventually("they are counted", || used(gateway, "bytes") == 14 << 17);
    open(14).reply().unwrap().refused(503, "OVERLOADED");
    held
}

#[test]
fn an_address_with_most_of_the_bytes_makes_room_for_a_token_over_either_protocol() {
    for by_http2 in [false, true] {
        let rig = Rig::sqlite(
            "server = { max_buffered = '2MiB', h2c = true, header_timeout = '1m' }
             routes = [{ path = '/mcp', mcp = {} }]",
        );
        let (gateway, token) = (rig.serve(), rig.board_token("b1"));
        let _held = unfinished_heads(&gateway);
        let ping = json!({ "id": 1, "method": "ping", "x": "x".repeat(400_000) });
        let mut client = Http2::to(gateway.address);
        eventually("the token's message passes", || match by_http2 {
            true => {
                let answer = client.send("POST /mcp", &token, "", ping.to_string().into());
                RUNTIME.block_on(answer).is_ok_and(|answer| answer.status() == 200)
            }
            false => {
                let answer = gateway.request("POST /mcp").bearer(&token).json(&ping).try_send();
                answer.is_ok_and(|answer| answer.status == 200)
            }
        });
        eventually("the address has half", || used(&gateway, "bytes") <= 1 << 20);
    }
}

#[test]
fn a_websocket_counts_by_the_largest_chunk_that_it_has_sent() {
    let rig = Rig::sqlite(&scripted_app(|mut app| {
        app.head().unwrap();
        app.write(b"HTTP/1.1 101 X\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n");
        let _ = std::io::copy(&mut app.0, &mut std::io::sink());
    }));
    let gateway = rig.serve();
    let request = gateway.request(BOARD).bearer(&rig.board_token("b1"));
    let mut socket = request.header("Connection", "Upgrade").header("Upgrade", "websocket").open();
    socket.head().unwrap().is(101);
    assert_eq!(used(&gateway, "bytes"), 0);
    socket.write(&[0; 10_000]);
    eventually("a little is counted", || (20_000..40_000).contains(&used(&gateway, "bytes")));
    socket.write(&vec![0; 1 << 20]);
    eventually("more is counted", || used(&gateway, "bytes") > 100_000);
    drop(socket);
    eventually("all is given back", || used(&gateway, "bytes") == 0);
}

#[test]
fn what_an_endpoint_would_parse_is_refused_past_its_bound() {
    let rig = Rig::sqlite("");
    let gateway = rig.serve();
    let report = |body: Value| gateway.request("POST /_tollgate/v1/revoke").json(&body).send();
    report(json!({ "tokens": ["x".repeat(128 << 10)] })).is(413);
    let many = json!({ "name": "x", "scopes": vec![0; 10_000] });
    gateway.post("/_tollgate/v1/tokens", &jwt("member"), many).is(400).says("JSON values");
    let crowded = signed(&claims("member", json!({ "x": vec![0; 10_000] })));
    gateway.call("GET /me", &crowded).is(401);
}

#[test]
fn a_cap_that_could_serve_nothing_does_not_load() {
    does_not_load("server.max_connections = 0", "server.max_connections must be");
    does_not_load("server.max_buffered = '1KiB'", "at least 1MiB");
}

#[test]
#[ignore = "needs linux"]
fn a_sidecar_survives_large_messages_on_one_http2_connection() {
    let sidecar = Sidecar::start(Engine::Sqlite, "routes = [{ path = '/mcp', mcp = {} }]");
    let message =
        Bytes::from(json!({ "id": 1, "method": "ping", "x": "x".repeat(4_000_000) }).to_string());
    let mut client = Http2::to(sidecar.gateway.address);
    let answers = Vec::from_iter(
        (0..250).map(|_| client.send("POST /mcp", &sidecar.token, "sleep 1000", message.clone())),
    );
    sidecar.is_well();
    let statuses = Vec::from_iter(
        answers.into_iter().map(|it| RUNTIME.block_on(it).unwrap().status().as_u16()),
    );
    assert!(
        statuses.contains(&503) && statuses.iter().all(|it| matches!(it, 200 | 503)),
        "{statuses:?}"
    );
    sidecar.is_well();
}

#[test]
#[ignore = "needs linux"]
fn a_sidecar_survives_unfinished_bodies_and_heads_of_strangers() {
    let sidecar = Sidecar::start(Engine::Sqlite, "oauth.registration = true");
    let post = |path, length: usize| {
        let head = sidecar
            .gateway
            .request(&format!("POST {path}"))
            .header("Content-Length", &length.to_string());
        [head.bytes(), vec![b' '; length - 1]].concat()
    };
    let mut registrations = sidecar.connections(150, &post("/_tollgate/oauth/register", 1 << 20));
    registrations[0].reply().unwrap().is(400).says("16 KiB");
    sidecar.is_well();
    drop(registrations);
    let head = format!("GET / HTTP/1.1\r\nX: {}", "x".repeat(60_000)).into_bytes();
    for unfinished in [post("/_tollgate/oauth/token", 120_000), post("/public/x", 1 << 20), head] {
        let _held = sidecar.connections(380, &unfinished);
        sidecar.is_well();
    }
}

#[test]
#[ignore = "needs linux"]
fn a_sidecar_survives_more_connections_than_it_has_files() {
    let sidecar = Sidecar::start(Engine::Sqlite, "");
    let silent = sidecar.connections(1500, b"");
    sidecar.is_well();
    drop(silent);
    let mut kept =
        sidecar.connections(1500, &sidecar.gateway.request(BOARD).bearer(&sidecar.token).bytes());
    kept.last_mut().unwrap().reply().unwrap().refused(503, "OVERLOADED");
    sidecar.is_well();
    let probes =
        Vec::from_iter((0..1500).map(|_| Connection::to(sidecar.gateway.admin_address).unwrap()));
    sidecar.is_well();
    drop(probes);
}

#[test]
fn a_caller_who_splits_up_their_connections_shuts_nobody_out() {
    let rig = Rig::sqlite("server.max_connections = 6");
    let (gateway, token, other) = (rig.serve(), rig.board_token("b1"), rig.board_token("b1"));
    let requests = [gateway.request(BOARD).bearer(&token), gateway.request("GET /public/a")];
    let _kept = Vec::from_iter(requests.iter().cycle().take(4).map(|request| {
        let mut connection = request.open();
        connection.reply().unwrap().is(200);
        connection
    }));
    let _silent = [(); 2].map(|()| Connection::to(gateway.address).unwrap());
    assert_eq!(requests.map(|request| request.send().status), [503; 2]);
    gateway.call(BOARD, &other).is(200);
}

#[test]
#[ignore = "needs linux"]
fn a_sidecar_survives_requests_that_hang_and_answers_that_are_not_read() {
    let sidecar = Sidecar::start(Engine::Sqlite, "");
    for asks in ["hold", "mebibytes 64"] {
        let request = sidecar.gateway.request(BOARD).bearer(&sidecar.token).header("X-App", asks);
        let (before, mut hanging) =
            (sidecar.rig.app.hits(), sidecar.connections(600, &request.bytes()));
        eventually("the app has them", || sidecar.rig.app.hits() > before + 100);
        assert!(matches!(hanging.last_mut().unwrap().head().unwrap().status, 200 | 503));
        sidecar.is_well();
        drop(hanging);
        eventually("they have left", || used(&sidecar.gateway, "connections") == 0);
    }
}

#[test]
#[ignore = "needs postgres"]
fn requests_and_streams_wait_their_turn_for_a_store_that_answers() {
    let rig = Rig::with(Engine::Postgres, "store.max_connections = 1");
    let gateway = rig.serve();
    let mint = |_| {
        gateway
            .operator("POST /v1/tokens")
            .json(&json!({ "kind": "bat", "boardId": "b1", "name": "x" }))
            .send()
    };
    let tokens = Vec::from_iter((0..14).map(mint).map(|reply| Token::of(&reply.json())));
    // Each look-up now takes half a second, so the last is longer in coming than any one may take.
    rig.sql(
        "ALTER TABLE tollgate_quotas RENAME TO slow;
         CREATE VIEW tollgate_quotas AS SELECT kind, id, quota FROM slow
             UNION ALL SELECT 'token', (SELECT pg_sleep(0.5))::text, NULL",
    );
    let began = std::time::Instant::now();
    let mut streams =
        in_parallel(tokens.len(), |index| gateway.request(BOARD).bearer(&tokens[index]).stream());
    assert!(began.elapsed().as_secs() >= 6, "the look-ups were not slow");

    // As after a large apply, every stream's token is looked up again.
    let before = gateway.lookups();
    rig.sql("INSERT INTO tollgate_changes SELECT revision + 1, 1, '[\"everything\"]', 0 FROM tollgate_state; UPDATE tollgate_state SET revision = revision + 1");
    eventually("they are judged again", || gateway.lookups() >= before + 14.0);
    tokens.iter().for_each(|token| drop(gateway.call(BOARD, token).is(200)));
    rig.app.nudge();
    streams.iter_mut().for_each(|stream| drop(stream.chunk().unwrap()));
}
