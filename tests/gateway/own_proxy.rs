//! `tollgate::pingora`, through its example. The tests in `on_both_proxies!` elsewhere cover its
//! verdicts, its scrubbing and revocation.

use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;
use serde_json::Value;

use crate::rig::{
    Connection, Engine, OpenTransaction, Proxy, RUNTIME, Ran, Rig, eventually, free_port,
};
use crate::tls::{Authority, SERVE_TLS};

on_both_proxies!(
    bodies_arrive_whole_on_one_connection,
    answers_get_our_headers_and_limits_hold,
    a_prefix_is_stripped_and_no_tunnel_is_offered,
    a_revocation_resets_only_its_own_http2_stream,
);

const MCP: &str = "routes = [{ path = '/mcp', mcp.tools.profile.scopes = 'profile:read' }]";

fn bodies_arrive_whole_on_one_connection(proxy: Proxy) {
    let rig = Rig::new(Engine::Sqlite);
    let (gateway, token) = (rig.serve_by(proxy), rig.board_token("b1"));
    let mut connection = Connection::to(gateway.address).unwrap();
    let put = gateway.request("PUT /boards/b1");
    connection.ask(&put.clone().body("refused")).unwrap().is(401);
    let put = put.bearer(&token);
    let sized = put.clone().header("Connection", "Content-Length").body(vec![b'x'; 200_000]);
    assert_eq!(connection.ask(&sized).unwrap().json()["length"], 200_000);

    connection.write(
        &put.header("Transfer-Encoding", "chunked").header("Expect", "100-continue").bytes(),
    );
    connection.head().unwrap().is(100);
    connection.write(b"2\r\nin\r\n7\r\n pieces\r\n0\r\n\r\n");
    assert_eq!(connection.reply().unwrap().json()["body"], "in pieces");
    connection.ask(&gateway.request("HEAD /boards/b1")).unwrap().is(401);
    connection.ask(&gateway.request("GET /boards/b1")).unwrap().is(401);
    assert_eq!(rig.app.hits(), 2);
}

fn answers_get_our_headers_and_limits_hold(proxy: Proxy) {
    let rig = Rig::sqlite(
        "rate_limit.default = '1/1d'\nupstreams.app.drop_cookies = true\ncors.origins = ['https://site.example']",
    );
    let (mut gateway, token) = (rig.serve_by(proxy), rig.board_token("b1"));
    let request = gateway
        .request("GET /boards/b1")
        .bearer(&token)
        .header("Origin", "https://site.example")
        .header("X-Answer-With", "Set-Cookie: session=1")
        .header("X-Answer-With", &format!("Location: http://{}/next", rig.app.address));
    let (passed, limited) = (request.send().is(200), request.send().is(429));
    assert_eq!(passed.header("set-cookie"), None);
    assert_eq!(passed.header("location"), Some("https://gate.example/next"));
    for reply in [passed, limited] {
        assert_eq!(reply.all("x-ratelimit-remaining"), ["0"]);
        assert_eq!(reply.all("access-control-allow-origin"), ["https://site.example"]);
        assert_eq!(reply.all("x-request-id").len(), 1);
    }
    let preflight = gateway.request("OPTIONS /boards/b1").header("Origin", "https://site.example");
    preflight.header("Access-Control-Request-Method", "PUT").send().is(204);

    assert_eq!(gateway.process.stop(), Some(0));
    let usage = rig.run(&format!("token usage {} --json", token.id)).json();
    let total = |key| {
        usage["data"].as_array().unwrap().iter().map(|day| day[key].as_u64().unwrap()).sum::<u64>()
    };
    assert_eq!((total("allowed"), total("limited")), (1, 1));
    let log = gateway.process.log();
    let lines = log.lines().flat_map(serde_json::from_str::<Value>);
    let mut statuses = Vec::from_iter(lines.filter_map(|line| line["status"].as_u64()));
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 204, 429]);
}

fn a_prefix_is_stripped_and_no_tunnel_is_offered(proxy: Proxy) {
    let rig = Rig::sqlite(
        "routes = [{ path = '/outer/inner/**', strip_prefix = '/outer', public = true }]",
    );
    let gateway = rig.serve_by(proxy);
    let request = gateway.request("GET /outer/inner/x?q=1");
    let reply = request.header("Connection", "Upgrade").header("Upgrade", "h2c").send();
    assert_eq!(reply.json()["target"], "/inner/x?q=1");
    assert_eq!(reply.app_saw("x-forwarded-prefix"), ["/outer"]);
    assert!(reply.app_saw("upgrade").is_empty());
}

fn a_revocation_resets_only_its_own_http2_stream(proxy: Proxy) {
    let rig = Rig::sqlite("server.h2c = true");
    let (gateway, revoked, kept) =
        (rig.serve_by(proxy), rig.board_token("b1"), rig.board_token("b1"));
    RUNTIME.block_on(async {
        let client = reqwest::Client::builder().no_proxy().http2_prior_knowledge();
        let client = client.timeout(std::time::Duration::from_secs(30)).build().unwrap();
        let url = format!("{}/boards/b1", gateway.url());
        let open = async |secret: &str| {
            let request = client.get(&url).bearer_auth(secret).header("X-App", "events");
            let mut stream = request.send().await.unwrap();
            stream.chunk().await.unwrap().unwrap();
            stream
        };
        let (mut cut, mut bystander) = (open(&revoked).await, open(&kept).await);
        rig.revoke(&revoked);
        assert!(!cut.chunk().await.unwrap_err().is_timeout());
        rig.app.nudge();
        assert!(bystander.chunk().await.unwrap().is_some());
        let put = async |secret: &str| {
            client.put(&url).bearer_auth(secret).body("whole").send().await.unwrap()
        };
        assert_eq!(put(&revoked).await.status(), 401);
        assert_eq!(put(&kept).await.json::<Value>().await.unwrap()["body"], "whole");
    });
}

#[test]
fn what_cannot_hold_does_not_load() {
    for (overlay, message) in [
        (MCP, "an MCP route needs"),
        ("upstreams.other.url = 'http://127.0.0.1:1'", "exactly one"),
        (SERVE_TLS, "server.tls has no effect"),
        (
            "server.proxy_protocol = true\nserver.trusted_proxies = ['127.0.0.1']",
            "server.proxy_protocol has no effect",
        ),
    ] {
        let rig = Rig::empty(Rig::store_for(Engine::Sqlite), overlay);
        rig.write(
            "tollgate.toml",
            rig.config(overlay).replace("[[routes]]", "[[routes]]\nupstream = 'app'"),
        );
        Authority::new().install(&rig);
        Ran::of(&mut rig.pingora_command("tollgate.toml", free_port()), b"").fails(1, message);
    }
}

#[test]
fn a_reload_is_checked_like_the_start() {
    let rig = Rig::new(Engine::Sqlite);
    let mut gateway = rig.serve_by(Proxy::Pingora);
    rig.configure("routes = [{ path = '/added', public = true }]");
    gateway.reload();
    rig.configure(MCP);
    gateway.logs("an MCP route needs");
    gateway.request("GET /added").send().is(200);
    gateway.call("POST /mcp", &rig.personal_token("owner")).is(404);
}

#[test]
#[ignore = "needs postgres"]
fn without_its_store_nothing_protected_passes() {
    let rig = Rig::with(Engine::Postgres, "store.lease = '3s'");
    let (gateway, token) = (rig.serve_by(Proxy::Pingora), rig.board_token("b1"));
    let mut stream = gateway.request("GET /boards/b1").bearer(&token).stream();
    let stall = OpenTransaction::with(&rig.store_url, "LOCK TABLE tollgate_gateways");
    stream.is_cut();
    gateway.call("GET /boards/b1", &token).is(503);
    gateway.request("GET /public/x").send().is(200);
    drop(stall);
    eventually("it recovers", || gateway.call("GET /boards/b1", &token).status == 200);
}

#[test]
fn the_filters_fail_outside_the_wrapper() {
    let mut session = ServerSession::new_http1(Box::new(tokio::io::duplex(1).0));
    let request = RUNTIME.block_on(tollgate::pingora::request_filter(&mut session));
    let response =
        tollgate::pingora::response_filter(&mut ResponseHeader::build(200, None).unwrap());
    for error in [request.unwrap_err(), response.unwrap_err()] {
        assert!(error.to_string().contains("outside Tollgate::protect"), "{error}");
    }
}
