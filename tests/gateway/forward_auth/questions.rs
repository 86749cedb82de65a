//! The listener itself, asked as a proxy would ask it.

use std::net::SocketAddr;

use crate::rig::{Gateway, Request, Rig, eventually, free_port};

struct Asked {
    gateway: Gateway,
    rig: Rig,
    address: SocketAddr,
}

impl Asked {
    fn by(proxy: &str, overlay: &str) -> Self {
        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let rig = Rig::sqlite(&format!(
            "upstreams = '-'\nforward_auth = {{ listen = '{address}', proxy = '{proxy}' }}\n{overlay}"
        ));
        Self { gateway: rig.serve(), rig, address }
    }

    fn about(&self, method: &str, target: &str) -> Request {
        Request::new(self.address, "GET /?_method=DELETE")
            .header("X-Forwarded-Method", method)
            .header("X-Forwarded-Uri", target)
            .header("X-Forwarded-Host", "gate.example")
    }
}

#[test]
fn a_pass_is_an_empty_200_with_every_header() {
    let asked = Asked::by("caddy", "");
    let token = asked.rig.board_token("b1");
    let pass = asked.about("GET", "/boards/b1").bearer(&token).send().is(200);
    assert_eq!((pass.all("x-tollgate-token-id"), pass.text()), (vec![&*token.id], "".into()));
    let open = asked.about("GET", "/public/page").send().is(200);
    let identity = open.headers.iter().filter(|(name, _)| name.starts_with("x-tollgate-"));
    assert_eq!(Vec::from_iter(identity.map(|(_, value)| value)), [""; 11]);
    for name in ["authorization", "cookie", "sec-websocket-protocol"] {
        assert_eq!([pass.all(name), open.all(name)], [[""]; 2], "{name}");
    }
    // With no upstream, the main listener has only Tollgate's own paths.
    asked.gateway.call("GET /boards/b1", &token).is(404).says("forward auth");
    asked.gateway.call("GET /api/v1/whoami", &token).is(200);
}

#[test]
fn a_question_has_one_meaning() {
    let asked = Asked::by("nginx", "");
    for line in ["GET /", "GET /healthz", "GET /public/page"] {
        let unasked = Request::new(asked.address, line).header("X-Original-URI", "/public/page");
        unasked.send().is(400).says("X-Forwarded-Method");
    }
    for name in ["X-Forwarded-Method", "X-Forwarded-Uri", "X-Forwarded-Host"] {
        asked.about("GET", "/public/page").header(name, "/public/a").send().is(400).says(name);
    }
    for target in ["", "*", "/public/a#b", "/public/a b", "http://a/public/a", "/public/../me"] {
        asked.about("GET", target).send().refused(400, "BAD_REQUEST");
    }
    for method in ["", "get", "G T", "CONNECT"] {
        asked.about(method, "/public/page").send().refused(400, "BAD_REQUEST");
    }
    asked.about("GET", &format!("/public/{}", "a".repeat(20_000))).send().is(414);
    for path in ["/_tollgate/openapi.json", "/_tollgate/console/", "/api/v1/whoami"] {
        asked.about("GET", path).send().refused(404, "RESOURCE_NOT_FOUND");
    }
    for name in ["X-HTTP-Method-Override", "X_Tollgate_Email", "Destination", "Upgrade"] {
        let reply = asked.about("GET", "/public/page").header(name, "x").send();
        reply.is(400).says(&name.to_lowercase());
    }
    let token = asked.rig.board_token("b1");
    let named = asked.about("GET", "/public/page").header(&token, "x").send().is(400);
    assert!(!named.text().to_lowercase().contains(&token.to_lowercase()));

    // Envoy's question is the request itself, and no other proxy's headers count.
    let envoy = Asked::by("envoy", "");
    envoy.about("GET", "/public/page").send().is(401);
    Request::new(envoy.address, "GET /public/page").send().is(200);
}

#[test]
fn only_a_trusted_proxy_may_ask_and_it_must_name_the_client() {
    let asked = Asked::by("traefik", "");
    let bound = asked.rig.mint("--kind bat --board b1 --allow 127.0.0.1 --allow 192.0.2.7");
    let question = asked.about("GET", "/boards/b1").bearer(&bound);
    question.send().is(403).says("address");
    for (hops, status) in [("", 403), ("192.0.2.7, 192.0.2.8", 403), ("192.0.2.7", 200)] {
        question.clone().header("X-Forwarded-For", hops).send().is(status);
    }
    let elsewhere = Asked::by("traefik", "server.trusted_proxies = ['192.0.2.0/24']");
    let question = elsewhere.about("GET", "/public/page").header("X-Forwarded-For", "192.0.2.7");
    question.send().is(403).says("trusted_proxies");
}

#[test]
fn a_question_is_counted_and_logged_as_the_request_that_it_is_about() {
    let mut asked = Asked::by("nginx", "");
    let token = asked.rig.mint("--kind bat --board b1 --rate-limit 1/1h");
    let question = asked.about("HEAD", "/boards/b1?private=1").bearer(&token);
    let question = question.header("X-Forwarded-For", "192.0.2.7");
    question.send().is(200);
    question.send().refused(429, "RATE_LIMITED");
    eventually("both are counted", || asked.gateway.metric("tollgate_requests_total") == 2.0);
    asked.gateway.process.stop();
    let log = asked.gateway.process.log();
    let lines = Vec::from_iter(log.lines().filter(|line| line.contains(&token.id)));
    assert_eq!(lines.len(), 2, "{log}");
    for part in ["\"HEAD\"", "\"/boards/b1\"", "/boards/{boardId}", "192.0.2.7", "forwarded"] {
        assert!(lines.iter().any(|line| line.contains(part)), "{part} is not in {log}");
    }
    assert!(!log.contains("private") && !log.contains(&*token));
    assert!(asked.rig.listed("--board b1")[0]["lastUsedAt"].is_string());
}

#[test]
fn a_reload_keeps_the_listener_and_says_when_the_recipe_is_stale() {
    let mut asked = Asked::by("nginx", "");
    asked.rig.configure("");
    asked.gateway.logs("switching [forward_auth] on or off needs a restart");
    asked.rig.configure("forward_auth.proxy = 'nginx'\ntokens.headers = ['X-API-Key']");
    asked.gateway.logs("give it a new `tollgate recipe`");
    asked.gateway.logs("reloaded the configuration");
    assert_eq!(asked.about("GET", "/public/page").send().is(200).all("x-api-key"), [""]);
}

#[test]
fn a_pass_spends_its_quota_whatever_becomes_of_the_request() {
    let asked = Asked::by("caddy", "");
    let token = asked.rig.mint("--kind bat --board b1 --quota 2/total");
    let question = asked.about("GET", "/boards/b1").bearer(&token);
    for remaining in ["1", "0"] {
        assert_eq!(question.send().is(200).header("x-quota-remaining"), Some(remaining));
    }
    question.send().refused(429, "QUOTA_EXCEEDED");
}

#[test]
fn a_question_past_the_cap_on_connections_gets_503() {
    let asked = Asked::by("caddy", "server.max_connections = 4");
    let question = asked.about("GET", "/boards/b1").bearer(&asked.rig.board_token("b1"));
    let _kept = [(); 4].map(|()| {
        let mut connection = question.open();
        connection.reply().unwrap().is(200);
        connection
    });
    question.send().refused(503, "OVERLOADED");
}
