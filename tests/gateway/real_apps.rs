//! Real servers and clients, unchanged, on both sides of the gateway.

use std::process::Command;

use serde_json::{Value, json};

use crate::rig::{
    Engine, Process, Ran, Reply, Request, Rig, Token, free_port, project, python_tool,
};

pub fn peer(script: &str, arguments: &[&str]) -> Command {
    let mut command =
        if script.ends_with(".py") { python_tool("python") } else { Command::new("node") };
    command.arg(project("tests/peers").join(script)).args(arguments);
    command
}

/// A peer's own assertions do the checking; its last word shows that it got to the end.
#[track_caller]
pub fn passes(peer: &mut Command) {
    assert_eq!(Ran::of(peer, b"").ok().trim(), "done");
}

/// Hands the peer the command that revokes `token`, for it to run midway.
pub fn revoking<'a>(peer: &'a mut Command, rig: &Rig, token: &Token) -> &'a mut Command {
    peer.args([env!("CARGO_BIN_EXE_tollgate"), "token", "revoke", &token.id])
        .envs(rig.env.iter().cloned())
        .current_dir(rig.path(""))
}

#[test]
#[ignore = "needs python"]
fn radicale_serves_a_caldav_client_with_a_bearer_token() {
    radicale_serves_as_the_example_sets_it_up("bearer");
}

#[test]
#[ignore = "needs python"]
fn radicale_serves_a_caldav_client_with_a_password() {
    radicale_serves_as_the_example_sets_it_up("password");
}

fn radicale_serves_as_the_example_sets_it_up(carrier: &str) {
    let (rig, port) = (Rig::empty(String::new(), ""), free_port());
    let example = |name| {
        std::fs::read_to_string(project("examples/radicale").join(name))
            .unwrap()
            .replace("5232", &port.to_string())
    };
    rig.write("radicale.conf", example("radicale.conf"));
    rig.write(
        "tollgate.toml",
        example("tollgate.toml")
            + "[server]\nlisten = \"127.0.0.1:0\"\nadmin_listen = \"127.0.0.1:0\"",
    );
    let mut radicale = python_tool("radicale");
    radicale.args(["--config", "radicale.conf"]).current_dir(rig.path(""));
    let (_radicale, gateway) = (Process::listening(radicale, port), rig.serve());
    let [writer, reader, stranger] =
        ["user-1 --preset read_write", "user-1 --preset read_only", "user-2 --preset read_write"]
            .map(|flags| rig.mint(&format!("--kind pat --user {flags}")));
    gateway.call("MKCALENDAR /user-2/work/", &stranger).is(201);
    let revoked = rig.personal_token("user-1");
    rig.revoke(&revoked);
    passes(&mut peer(
        "caldav_client.py",
        &[carrier, &gateway.url(), &writer, &reader, &stranger, &revoked],
    ));
}

#[test]
#[ignore = "needs python"]
fn grpc_streams_carries_trailers_and_is_refused_in_its_own_terms() {
    let port = free_port();
    let _server = Process::listening(peer("grpc_peer.py", &["serve", &port.to_string()]), port);
    let rig = Rig::empty(Rig::store_for(Engine::Sqlite), "");
    let config = format!(
        r#"server = {{ listen = "127.0.0.1:0", admin_listen = "127.0.0.1:0", h2c = true }}
           access.membership = "upstream"
           upstreams = {{ echo.url = "http://127.0.0.1:{port}", down.url = "http://127.0.0.1:{}" }}
           routes = [{{ path = "/echo.Echo/**", read = "echo:read", write = "echo:write", upstream = "echo" }}, {{ path = "/down.Down/**", write = [], upstream = "down" }}]"#,
        free_port()
    );
    rig.write("tollgate.toml", config);
    let (gateway, token, narrow) = (
        rig.serve(),
        rig.personal_token("member"),
        rig.mint("--kind pat --user member --preset read"),
    );
    passes(revoking(
        &mut peer("grpc_peer.py", &["call", &gateway.address.to_string(), &token, &narrow]),
        &rig,
        &token,
    ));
}

/// A request line, its headers and its body.
type Sample = (String, Vec<(&'static str, &'static str)>, Vec<u8>);

fn varied_requests() -> Vec<Sample> {
    let plain = "/get /get?a=1&a=2&b=%20%2F&c /headers /user-agent /ip /html /xml /json /robots.txt /encoding/utf8 /image/png /image/svg \
        /status/204 /status/304 /status/401 /status/418 /status/500 /status/503 /redirect/2 /redirect-to?url=/get&status_code=307 \
        /cookies/set?a=1&b=2 /response-headers?X-A=1&X-A=2&Cache-Control=no-store /bytes/70000?seed=1 /stream-bytes/9000?seed=2&chunk_size=100 \
        /drip?duration=0.5&numbytes=5&delay=0 /base64/dG9sbGdhdGU= /links/3/1 /anything/caf%C3%A9/a%20b;c=d/ /anything/%E6%BC%A2?%E6%BC%A2=%FF /no-such-page";
    let mut requests = Vec::from_iter(
        plain.split_whitespace().map(|target| (format!("GET {target}"), vec![], vec![])),
    );
    let multipart = "--x\r\nContent-Disposition: form-data; name=\"f\"; filename=\"a.txt\"\r\n\r\nhello\r\n--x--\r\n";
    let others: [(&str, &[_], &[u8]); 18] = [
        ("HEAD /html", &[], b""),
        ("OPTIONS /get", &[], b""),
        ("TRACE /anything", &[], b""),
        ("PROPFIND /get", &[("Depth", "1")], b"<a/>"),
        ("GET /range/1024", &[("Range", "bytes=10-99")], b""),
        ("GET /range/1024", &[("Range", "bytes=2000-")], b""),
        ("GET /etag/abc", &[("If-None-Match", "\"abc\"")], b""),
        ("GET /etag/abc", &[("If-Match", "\"other\"")], b""),
        ("GET /cookies", &[("Cookie", "a=1;b=\"two\"; c=")], b""),
        ("GET /image", &[("Accept", "image/webp"), ("Accept-Encoding", "gzip, br")], b""),
        (
            "GET /headers",
            &[("X-Twice", "1"), ("X-Twice", "2"), ("X-Empty", ""), ("X-Text", "zoë")],
            b"",
        ),
        ("GET /anything", &[], b"a body on a GET"),
        ("POST /post", &[("Content-Type", "application/json")], "{\"a\": [1, \"ü\"]}".as_bytes()),
        ("POST /post", &[("Content-Type", "application/x-www-form-urlencoded")], b"a=1&b=%C3%BC"),
        (
            "POST /post",
            &[("Content-Type", "multipart/form-data; boundary=x")],
            multipart.as_bytes(),
        ),
        ("PUT /put", &[("Content-Type", "application/octet-stream")], &[0xff; 300_000]),
        ("PATCH /patch", &[("Content-Length", "0")], b""),
        ("DELETE /delete", &[], b"why"),
    ];
    requests
        .extend(others.map(|(line, headers, body)| (line.into(), headers.to_vec(), body.to_vec())));
    requests
}

/// Leaves out the headers that Tollgate documents, in the answer and in the request that it echoes.
fn comparable(reply: Reply) -> Value {
    let is_ours = |name: &str| {
        ["x-tollgate-", "x-forwarded-", "x-ratelimit-", "x-request-id", "connection", "date"]
            .iter()
            .any(|ours| name.to_lowercase().starts_with(ours))
    };
    let mut body = serde_json::from_slice::<Value>(&reply.body).unwrap_or(json!(reply.body));
    let echoes = body
        .get_mut("headers")
        .and_then(Value::as_object_mut)
        .map(|echoed| echoed.retain(|name, _| !is_ours(name)))
        .is_some();
    let mut headers = Vec::from_iter(
        reply
            .headers
            .iter()
            .filter(|(name, _)| !(is_ours(name) || echoes && name == "content-length")),
    );
    headers.sort_by_key(|(name, _)| name);
    json!({ "status": reply.status, "headers": headers, "body": body })
}

#[test]
#[ignore = "needs python"]
fn httpbin_answers_the_same_through_the_gateway() {
    let (port, mut httpbin) = (free_port(), python_tool("gunicorn"));
    httpbin.args([
        "--threads",
        "2",
        "--no-control-socket",
        "--bind",
        &format!("127.0.0.1:{port}"),
        "httpbin:app",
    ]);
    let _httpbin = Process::listening(httpbin, port);
    let rig = Rig::sqlite(&format!(
        "upstreams.app.url = \"http://127.0.0.1:{port}\"\nroutes = [{{ path = \"/**\", read = [], write = [] }}]"
    ));
    let (gateway, token, requests) = (rig.serve(), rig.personal_token("member"), varied_requests());
    assert!(requests.len() >= 40);
    for (line, headers, body) in requests {
        let send = |request: Request| {
            let request = headers
                .iter()
                .fold(request.header("Host", "bin.example"), |request, (name, value)| {
                    request.header(name, value)
                });
            comparable(if body.is_empty() { request } else { request.body(body.clone()) }.send())
        };
        assert_eq!(
            send(gateway.request(&line).bearer(&token)),
            send(Request::new(([127, 0, 0, 1], port).into(), &line)),
            "{line}"
        );
    }
}
