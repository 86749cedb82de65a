//! What must hold behind each proxy, with the ways in which forward auth has been bypassed elsewhere.

use serde_json::json;

use super::proxies::{Program, Stack};
use crate::rig::oauth::CLIENTS;
use crate::rig::{ORIGIN, Provider, Reply, Request, jwt, made_up_token};

macro_rules! behind_each_proxy {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use super::Program;

            behind_each_proxy!(@ $test: nginx Nginx "needs nginx", old_caddy OldCaddy "needs old-caddy",
                caddy Caddy "needs caddy", traefik Traefik "needs traefik", envoy Envoy "needs envoy");
        }
    )+};
    (@ $test:ident: $($name:ident $program:ident $needs:literal),+) => {$(
        #[test]
        #[ignore = $needs]
        fn $name() {
            super::$test(Program::$program);
        }
    )+};
}

behind_each_proxy!(
    refusals_keep_their_status_and_nothing_passes_without_the_gateway,
    the_app_sees_our_identity_or_none_and_never_the_token,
    no_request_is_checked_as_another,
    people_sign_in_and_agents_use_oauth,
    what_works_in_proxy_mode_works_here,
);

/// The values of a header that the app got. Empty means absent, where a proxy cannot drop it.
#[track_caller]
fn seen(program: Program, reply: &Reply, name: &str) -> Vec<String> {
    let mut values = reply.app_saw(name);
    let may_be_empty = name.starts_with("x-tollgate-") || name == "remote-user";
    values.retain(|value| !(value.is_empty() && may_be_empty && program == Program::Traefik));
    values
}

fn as_socket(request: Request) -> Request {
    let request = request.header("Connection", "Upgrade").header("Upgrade", "websocket");
    request
        .header("Sec-WebSocket-Version", "13")
        .header("Sec-WebSocket-Key", "dGhlIHNhbXBsZSBub25jZQ==")
}

fn refusals_keep_their_status_and_nothing_passes_without_the_gateway(program: Program) {
    let Stack { front, mut gateway, rig } = Stack::start(
        program,
        r#"routes = [{ path = "/git/**", read = "git:read", challenge = "basic" }]"#,
    );
    let token = rig.board_token("b1");
    let limited = rig.mint("--kind bat --board b1 --rate-limit 1/1h");
    let first = front.call("GET /boards/b1", &limited).is(200);
    let metered = rig.mint("--kind bat --board b1 --quota 1/month --expires 1d");
    let charged = front.call("GET /boards/b1", &metered).is(200);
    let spent = front.call("GET /boards/b1", &metered).refused(429, "QUOTA_EXCEEDED");
    assert_eq!(spent.all("x-quota-limit"), ["1"]);
    // Traefik cannot add to the app's answer.
    if program != Program::Traefik {
        assert_eq!(first.all("x-ratelimit-remaining"), ["0"]);
        assert_eq!(charged.all("x-quota-remaining"), ["0"]);
        assert_eq!(first.header("x-quota-remaining"), None);
        assert_eq!([&first, &charged].map(|it| it.all("x-token-expires-at").len()), [0, 1]);
    }
    front.call("GET /boards/b1", &token).is(200);
    let hits = rig.app.hits();

    let over = front.call("GET /boards/b1", &limited).refused(429, "RATE_LIMITED");
    assert_eq!([over.all("retry-after").len(), over.all("x-ratelimit-limit").len()], [1, 1]);
    let none = front.request("GET /git/a.html").send().refused(401, "UNAUTHENTICATED");
    let challenges = none.all("www-authenticate").join(", ");
    assert_eq!(challenges, r#"Bearer realm="tollgate", Basic realm="tollgate", charset="UTF-8""#);
    assert_eq!(none.all("content-type"), ["application/json"]);
    assert_eq!(none.json()["requestId"], none.header("x-request-id").unwrap());
    front.request("HEAD /me").send().is(401);
    front.call("GET /boards/b1", &made_up_token(1)).refused(401, "INVALID_API_TOKEN");
    front
        .post("/boards/b1", &rig.mint("--kind bat --board b1 --preset read_only"), json!({}))
        .refused(403, "FORBIDDEN");
    front.call("GET /nowhere", &token).refused(404, "RESOURCE_NOT_FOUND");
    front.call("POST /boards/b1?_method=DELETE", &token).refused(400, "BAD_REQUEST");

    rig.revoke(&token);
    front.call("GET /boards/b1", &token).refused(401, "INVALID_API_TOKEN");

    let unseen = rig.board_token("b1");
    rig.sql("ALTER TABLE tollgate_tokens RENAME TO elsewhere");
    front.call("GET /boards/b1", &unseen).refused(503, "STORE_UNAVAILABLE");
    rig.sql("ALTER TABLE elsewhere RENAME TO tollgate_tokens");

    assert_eq!(gateway.process.stop(), Some(0));
    let down = front.call("GET /boards/b1", &unseen);
    match program {
        Program::Nginx | Program::Envoy => down.refused(503, "STORE_UNAVAILABLE"),
        Program::OldCaddy | Program::Caddy => down.is(502),
        Program::Traefik => down.is(500),
    };
    assert_eq!(rig.app.hits(), hits);
}

fn the_app_sees_our_identity_or_none_and_never_the_token(program: Program) {
    let Stack { front, rig, gateway: _gateway } = Stack::start(
        program,
        r#"tokens.headers = ["X-API-Key"]
        upstreams.app.assertion = true
        upstreams.app.headers = { Remote-User = "{email}" }"#,
    );
    let token = rig.personal_token("member");
    let forging = |line: &str| {
        let names =
            ["X-Tollgate-User-Id", "X-Tollgate-Boards", "X-Tollgate-Assertion", "Remote-User"];
        names.iter().fold(front.request(line), |request, name| request.header(name, "forged"))
    };
    let seen = |reply: &Reply, name: &str| seen(program, reply, name);

    let cookies = format!("theme={{env.HOME}}$host; tollgate_console=x; big={}", "x".repeat(6000));
    let request = forging("POST /boards/b1?a=%20b").bearer(&token).header("Cookie", &cookies);
    let reply = request.body("a body").send().is(200);
    assert_eq!([&reply.json()["target"], &reply.json()["body"]], ["/boards/b1?a=%20b", "a body"]);
    assert_eq!(seen(&reply, "x-tollgate-user-id"), ["member"]);
    assert_eq!(seen(&reply, "remote-user"), ["member@example.com"]);
    assert_eq!(seen(&reply, "cookie"), [cookies.replace("tollgate_console=x; ", "")]);
    assert_eq!(seen(&reply, "x-tollgate-assertion").concat().split('.').count(), 3);
    for name in ["x-tollgate-boards", "authorization", "sec-websocket-protocol"] {
        assert_eq!(seen(&reply, name), [""; 0], "{name}");
    }

    // No carrier takes the token to the app, whether or not the route wants one.
    for line in ["GET /me", "GET /public/page"] {
        for request in [
            forging(line).bearer(&token),
            forging(line).basic("x", &token),
            forging(line).header("X-API-Key", &token),
            forging(line).header("Sec-WebSocket-Protocol", &format!("tollgate.bearer.{}", &*token)),
        ] {
            let reply = request.header("Cookie", "tollgate_console=forged").send().is(200);
            let text = reply.text();
            assert!(!text.contains(&*token) && !text.contains("forged"), "{text}");
            assert_eq!(seen(&reply, "authorization"), [""; 0]);
            assert_eq!(seen(&reply, "x-tollgate-user-id").len(), usize::from(line == "GET /me"));
        }
    }
    let own = front.request("GET /public/page").header("Authorization", "Digest theirs").send();
    assert_eq!(seen(&own, "authorization"), ["Digest theirs"]);
    front.request("GET /me").bearer(&token).header("X-Note", &token).send().is(400);

    // A client cannot have our headers taken away as if they were its connection's.
    let request = front.request("GET /me").bearer(&token);
    let reply = request.clone().header("Connection", "X-Tollgate-User-Id").send();
    assert_eq!(seen(&reply, "x-tollgate-user-id"), ["member"]);

    // Either the proxy drops these, or the gateway refuses them.
    for name in [
        "X_Tollgate_User_Id",
        "X.Tollgate.Boards",
        "X-Tollgate-Role",
        "Remote_User",
        "X-Forwarded-Uri",
        "X-Forwarded-Method",
        "X-Forwarded-Host",
        "X-Forwarded-Prefix",
        "X-Forwarded-For",
        "X-Real-IP",
        "Forwarded",
        "X-Forwarded-User",
        "X-Forwarded-Client-Cert",
        "X-Forwarded-Port",
        "X-Forwarded-Ssl",
        "True-Client-IP",
        "X-Original-Host",
        "X-Envoy-External-Address",
        "Proxy-Authorization",
    ] {
        let reply = request.clone().header(name, "forged").send();
        let is_dropped = reply.status == 200 && !reply.text().contains("forged");
        assert!(is_dropped || reply.status == 400, "{name}: {}", reply.text());
    }
}

fn no_request_is_checked_as_another(program: Program) {
    let Stack { front, rig, gateway: _gateway } = Stack::start(
        program,
        r#"routes = [
            { path = "/live", read = "boards:read", upgrade = "boards:write" },
            { path = "/me", host = "open.example", public = true },
        ]"#,
    );
    let reader = rig.mint("--kind pat --user member --preset read_only");
    let writer = rig.personal_token("member");
    let far = rig.mint("--kind pat --user member --preset read_only --allow 192.0.2.7");
    let near = rig.mint("--kind pat --user member --preset read_only --allow 127.0.0.1");
    let me = || front.request("GET /me");
    let delete = || front.request("DELETE /boards/b1").bearer(&reader);

    let mut refused = vec![
        me().header("X-Forwarded-Uri", "/public/page"),
        me().header("X-Original-URI", "/public/page"),
        me().header("X-Forwarded-Host", "open.example"),
        me().header("X-Forwarded-Prefix", "/public"),
        me().header("User-Agent", "GoogleHC/1.0"),
        me().header("User-Agent", "kube-probe/1.30"),
        me().bearer(&far).header("X-Forwarded-For", "192.0.2.7"),
        me().bearer(&made_up_token(1)).bearer(&reader),
        me().bearer(&reader).bearer(&made_up_token(1)),
        me().header("X-Original-URL", "/public/page"),
        delete().header("X-HTTP-Method-Override", "GET"),
        delete(),
        delete().header("X-Forwarded-Method", "GET"),
        as_socket(front.request("GET /live").bearer(&reader)),
        front.request("GET http://gate.example/me").header("Host", "open.example"),
    ];
    let targets = [
        "/me#/../public/page",
        "/me?/public/page",
        "/public/../me",
        "/public/%2e%2e/me",
        "/public/..%2fme",
        "/public/..;/me",
        "/public%2F..%2Fme",
        "//me",
        "/_tollgate/../me",
        "/_tollgate/forward-auth",
        "/healthz",
    ];
    refused.extend(targets.map(|target| front.request(&format!("GET {target}"))));
    for request in refused {
        let (status, sent) = (request.send().status, request.bytes());
        assert!((400..500).contains(&status), "{status}: {}", String::from_utf8_lossy(&sent));
        assert_eq!(rig.app.hits(), 0, "{}", String::from_utf8_lossy(&sent));
    }

    me().bearer(&near).send().is(200);
    me().header("Host", "open.example").send().is(200);
    as_socket(front.request("GET /live").bearer(&writer)).open().head().unwrap().is(101);
    // An upgrade that the gateway did not allow must not reach the app.
    for protocol in ["h2c", "websocket", "websocket, h2c"] {
        let request = front.request("GET /live").bearer(&reader).header("Connection", "Upgrade");
        let reply = request.header("Upgrade", protocol).send();
        assert!(reply.status >= 400 || reply.app_saw("upgrade").is_empty(), "{}", reply.text());
    }
}

fn people_sign_in_and_agents_use_oauth(program: Program) {
    let provider = Provider::start();
    let Stack { front, rig, gateway: _gateway } = Stack::start(
        program,
        &format!(
            "{CLIENTS}routes = [{{ path = '/wiki/**', sign_in = true, read = 'wiki:read' }}]\n{}",
            provider.sign_in_settings("require = false")
        ),
    );
    let at_origin = |line: &str| front.request(line).header("Host", "gate.example");

    let challenge = at_origin("GET /boards/b1").send().is(401);
    let challenge = challenge.header("www-authenticate").unwrap();
    let metadata = challenge.split(&format!("resource_metadata=\"{ORIGIN}")).nth(1).unwrap();
    at_origin(&format!("GET {}", metadata.trim_end_matches('"'))).send().is(200).says(ORIGIN);
    at_origin("GET /.well-known/oauth-authorization-server").send().is(200).says("token_endpoint");
    let tokens = front.grant("member", &[], "scope=boards:read&board=b1");
    let reply = front.with_tokens("GET /boards/b1", &tokens).send();
    assert_eq!(seen(program, &reply, "x-tollgate-user-id"), ["member"]);
    assert!(!reply.text().contains(&tokens.access));
    let lacking = front.with_tokens("PUT /boards/b1", &tokens).body("").send().is(403);
    let challenges = lacking.all("www-authenticate");
    assert!(matches!(challenges[..], [it] if it.contains("insufficient_scope")), "{challenges:?}");
    let tokens = front.refresh(&tokens.refresh, &[]).tokens();
    front.with_tokens("GET /boards/b1", &tokens).send().is(200);
    rig.run(&format!("grant revoke {}", front.grant_id(&tokens))).ok();
    front.with_tokens("GET /boards/b1", &tokens).send().is(401);

    let sent = front.request("GET /wiki/a?b=1").header("Accept", "text/html").send().is(303);
    let start = sent.header("location").unwrap().strip_prefix(ORIGIN).unwrap();
    let back = provider.callback(&front, start, json!({ "sub": "member" })).send().is(303);
    assert!(back.header("location").unwrap().ends_with("/wiki/a?b=1"));
    let page = front.request("GET /wiki/a").header("Cookie", back.cookie()).send();
    assert_eq!(seen(program, &page, "x-tollgate-user-id"), ["member"]);
    assert_eq!(seen(program, &page, "cookie"), [""; 0]);

    let browser = front.request("GET /me").header("Sec-Fetch-Mode", "navigate");
    let refused = browser.header("Accept", "text/html").send().is(401);
    let is_page = refused.header("content-type").unwrap().starts_with("text/html");
    assert_eq!([is_page, refused.text().contains("<html")], [program != Program::Nginx; 2]);
    front.as_person("member", "GET /_tollgate/console/boards").send().is(200).says("<html");
    front.call("GET /api/v1/whoami", &jwt("member")).is(200).says("member@example.com");
}

fn what_works_in_proxy_mode_works_here(program: Program) {
    let Stack { front, rig, gateway: _gateway } = Stack::start(program, "");
    let token = rig.board_token("b1");
    let added =
        ["X-Original-URL", "X-Original-Host", "X-HTTP-Method-Override", "X-Forwarded-Protocol"];
    let request = front.request("GET /boards/b1").bearer(&token);
    let reply =
        added.iter().fold(request, |request, name| request.header(name, "/forged")).send().is(200);
    assert!(!reply.text().contains("forged"), "{}", reply.text());
    if program == Program::Nginx {
        assert_eq!(reply.all("strict-transport-security"), ["max-age=60"]);
    }
    let upload = front.request("POST /boards/b1").bearer(&token).body("x".repeat(2 << 20));
    assert_eq!(upload.send().is(200).json()["length"], 2 << 20);
}
