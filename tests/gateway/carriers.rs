//! The places where a token may be sent.

use serde_json::json;

use crate::rig::{
    ORIGIN, Request, Rig, claims, does_not_load, jwt, made_up_token, signed, unix_time,
};

const NAMED: &str = "tokens.headers = [\"X-API-Key\"]\n";

type Carrier = fn(Request, &str) -> Request;

const CARRIERS: [Carrier; 6] = [
    |request, token| request.bearer(token),
    |request, token| request.header("Authorization", &format!("token {token}")),
    |request, token| request.basic("anyone", token),
    |request, token| request.basic(token, ""),
    |request, token| request.header("x-api-key", token),
    |request, token| {
        request.header("Sec-WebSocket-Protocol", &format!("chat, tollgate.bearer.{token}"))
    },
];

#[test]
fn each_carrier_is_judged_alike_and_reaches_neither_the_app_nor_the_log() {
    let rig = Rig::sqlite(NAMED);
    let (mut gateway, token) = (rig.serve(), rig.board_token("b1"));
    for carry in CARRIERS {
        for path in ["/boards/b1", "/public/x"] {
            let reply = carry(gateway.request(&format!("GET {path}")), &token).send();
            assert!(reply.app_saw("authorization").is_empty() && !reply.text().contains(&*token));
            assert!(
                reply.app_saw("sec-websocket-protocol").iter().all(|offered| offered == "chat")
            );
            assert_eq!(
                reply.app_saw("x-tollgate-token-id").len(),
                usize::from(path == "/boards/b1")
            );
        }
        carry(gateway.request("GET /boards/b2"), &token).send().is(404);
        carry(gateway.request("GET /api/v1/whoami"), &token).send().is(200);
        for path in ["/boards/b1", "/mixed/x"] {
            carry(gateway.request(&format!("GET {path}")), &made_up_token(1))
                .send()
                .refused(401, "INVALID_API_TOKEN");
        }
    }
    rig.revoke(&token);
    for carry in CARRIERS {
        carry(gateway.request("GET /boards/b1"), &token).send().is(401);
    }
    gateway.process.stop();
    assert!(!gateway.process.log().contains(&*token));
}

#[test]
fn two_different_credentials_are_refused_and_one_sent_twice_is_not() {
    let rig = Rig::sqlite(NAMED);
    let (gateway, one, other) = (rig.serve(), rig.board_token("b1"), rig.board_token("b1"));
    for (index, first) in CARRIERS.into_iter().enumerate() {
        for second in &CARRIERS[(index + 1).max(4)..] {
            let request = first(gateway.request("GET /boards/b1"), &one);
            second(request.clone(), &other).send().is(401).says("two different credentials");
            second(request, &one).send().is(200);
        }
    }
    let named = gateway.request("GET /boards/b1").header("X-API-Key", &one);
    named.clone().bearer(&jwt("owner")).send().is(401);
    let reply = named.header("Cookie", &format!("session={}", jwt("owner"))).send();
    assert_eq!(reply.app_saw("x-tollgate-auth-type"), ["board_token"]);
}

#[test]
fn the_apps_own_credentials_go_on_beside_ours() {
    let rig = Rig::sqlite(NAMED);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let request = gateway.request("GET /boards/b1");
    let (named, cookie) = (
        request.clone().header("X-API-Key", &token),
        request.clone().header("Cookie", &format!("session={}", jwt("owner"))),
    );
    for value in ["token abc", "Basic dTpw", "Bearer the-apps-own"] {
        assert_eq!(
            named.clone().header("Authorization", value).send().app_saw("authorization"),
            [value]
        );
        let beside_cookie = cookie.clone().header("Authorization", value).send();
        match value.starts_with("Bearer") {
            true => drop(beside_cookie.is(401)),
            false => assert_eq!(beside_cookie.app_saw("authorization"), [value]),
        }
    }
    assert_eq!(
        request.clone().bearer(&token).header("X-API-Key", "abc").send().app_saw("x-api-key"),
        ["abc"]
    );
    request.header("X-API-Key", "abc").send().refused(401, "UNAUTHENTICATED");
    rig.configure(&format!("{NAMED}upstreams.app.headers.Authorization = \"mapped\""));
    gateway.reload();
    assert_eq!(
        named.header("Authorization", "token abc").send().app_saw("authorization"),
        ["mapped"]
    );
    does_not_load("tokens.headers = [\"Cookie\"]", "cannot be named to carry");
}

#[test]
fn basic_is_challenged_where_asked_and_meets_the_origin_check() {
    let rig = Rig::sqlite(
        r#"routes = [{ path = "/dav/**", read = [], write = [], challenge = "basic" }]"#,
    );
    let (gateway, token) = (rig.serve(), rig.personal_token("member"));
    let schemes = |line| {
        let reply = gateway.request(line).send().is(401);
        Vec::from_iter(
            reply.all("www-authenticate").iter().map(|it| it.split(' ').next().unwrap().to_owned()),
        )
    };
    assert_eq!(schemes("GET /dav/x"), ["Bearer", "Basic"]);
    assert_eq!(schemes("GET /me"), ["Bearer"]);
    let basic = |line| gateway.request(line).basic("x", &token);
    basic("PUT /dav/x").send().is(200);
    basic("PUT /dav/x").header("Origin", ORIGIN).send().is(200);
    basic("GET /dav/x").header("Origin", "https://other.example").send().is(200);
    basic("PUT /dav/x").header("Origin", "https://other.example").send().is(403);
    basic("PUT /dav/x").header("Origin", "null").send().is(403);
    basic("GET /dav/x")
        .header("Upgrade", "websocket")
        .header("Origin", "https://other.example")
        .send()
        .is(403);
}

#[test]
fn a_stale_cookie_locks_nobody_out_of_an_optional_route() {
    let rig = Rig::sqlite("");
    let gateway = rig.serve();
    let expired = signed(&claims("owner", json!({ "exp": unix_time() - 5000 })));
    let expired_for_another = signed(&claims("owner", json!({ "exp": 1, "aud": "other" })));
    let with = |line: &str, jwt: &str| {
        gateway.request(line).header("Cookie", &format!("a=1; session={jwt}"))
    };
    for line in ["GET /mixed/login", "POST /mixed/login", "POST /mixed/login?_method=PUT"] {
        let reply = with(line, &expired).send();
        assert_eq!(reply.app_saw("cookie"), [format!("a=1; session={expired}")]);
        assert!(reply.app_saw("x-tollgate-user-id").is_empty());
        for invalid in [
            &(jwt("owner") + "x"),
            &expired_for_another,
            &format!("{}; session={}", jwt("owner"), jwt("admin")),
        ] {
            assert_eq!(with(line, invalid).send().app_saw("cookie"), ["a=1"]);
        }
    }
    with("GET /me", &expired).send().is(401);
    with("POST /mixed/x", &jwt("owner")).send().is(403);
    gateway.call("GET /mixed/login", &expired).is(401);

    let mut stream =
        with("GET /mixed/x", &signed(&claims("owner", json!({ "exp": unix_time() + 4 })))).stream();
    gateway.put("/v1/users/member", json!({ "status": "suspended" }));
    with("GET /mixed/login", &jwt("member")).send().refused(403, "ACCOUNT_SUSPENDED");
    stream.is_cut();
}

#[test]
fn a_token_is_not_traded_for_the_apps_session() {
    let rig = Rig::sqlite("upstreams.app.drop_cookies = true");
    let (gateway, token) = (rig.serve(), rig.personal_token("owner"));
    let cookies = |request: Request| {
        request
            .header("X-Answer-With", "Set-Cookie: a=1")
            .header("X-Answer-With", "Set-Cookie: b=2")
            .send()
            .is(200)
            .all("set-cookie")
            .len()
    };
    let board = gateway.request("GET /boards/b1");
    assert_eq!(cookies(board.clone().bearer(&token)), 0);
    assert_eq!(cookies(board.clone().bearer(&gateway.embed(&token, "b1"))), 0);
    assert_eq!(cookies(board.bearer(&jwt("owner"))), 2);
    assert_eq!(cookies(gateway.request("GET /mixed/login")), 2);
}

#[test]
fn an_origin_may_have_any_scheme_or_a_wildcard_that_writes_with_no_cookie() {
    let rig = Rig::sqlite(r#"cors.origins = ["capacitor://localhost", "https://*.App.example"]"#);
    let gateway = rig.serve();
    for (origin, allowed, write) in [
        ("capacitor://localhost", true, 200),
        ("https://a.app.example", true, 403),
        ("https://*.app.example", false, 403),
        ("https://app.example", false, 403),
        ("https://a.b.app.example", false, 403),
        ("http://a.app.example", false, 403),
        ("https://a.app.example:8443", false, 403),
    ] {
        let request = gateway
            .request("POST /boards/b1")
            .header("Cookie", &format!("session={}", jwt("owner")));
        let reply = request.header("Origin", origin).send().is(write);
        let is_literal_star = origin.contains('*');
        assert!(
            is_literal_star || reply.header("access-control-allow-origin").is_some() == allowed,
            "{origin}"
        );
    }
    does_not_load(r#"cors.origins = ["https://a*.example"]"#, "expected an origin");
}
