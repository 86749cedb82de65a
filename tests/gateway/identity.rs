//! What the app is told, and what it must never be told.

use base64::Engine as _;

use crate::rig::{Engine, Proxy, Rig, Token, free_port};

on_both_proxies!(
    the_app_is_told_who_is_calling,
    a_client_cannot_speak_for_the_gateway,
    any_text_in_an_id_arrives_encoded,
    an_untrusted_peers_claims_are_removed_with_one_warning,
    a_trusted_proxys_chain_is_read_from_the_right,
    an_ipv4_client_of_a_dual_stack_listener_matches_ipv4_ranges,
    a_stray_token_is_neither_logged_nor_passed_on,
    a_method_that_echoes_headers_never_carries_the_apps_key,
    an_apps_own_key_of_a_sessions_shape_costs_no_query_and_is_passed_on,
    a_sessions_own_secret_is_found_inside_a_word,
);

const MAPPED: &str = r#"[upstreams.app.headers]
Remote-User = "{user_id}"
X-Board = "board {board_id} of {organization_id}"
Authorization = "Bearer ${APP_KEY}""#;

fn mapping_rig() -> Rig {
    let mut rig = Rig::new(Engine::Sqlite);
    rig.env.push(("APP_KEY", "the-apps-key".into()));
    rig.configure(MAPPED);
    rig
}

fn the_app_is_told_who_is_calling(proxy: Proxy) {
    let rig = mapping_rig();
    let (gateway, viewer, board) = (
        rig.serve_by(proxy),
        rig.personal_token("viewer"),
        rig.mint("--kind bat --board b1 --scope boards:read"),
    );
    let reply = gateway
        .request("GET /boards/b1")
        .header("Host", "boards.example:81")
        .header("X-Own", "kept")
        .bearer(&viewer)
        .send();
    for (name, value) in [
        ("x-tollgate-auth-type", "api_token"),
        ("x-tollgate-token-id", &viewer.id),
        ("x-tollgate-user-id", "viewer"),
        ("x-tollgate-email", "viewer@example.com"),
        ("x-tollgate-scopes", "boards:read documents:read meetings:read profile:read"),
        ("x-tollgate-board-id", "b1"),
        ("x-tollgate-organization-id", "o1"),
        ("x-request-id", reply.header("x-request-id").unwrap()),
        ("x-forwarded-for", "127.0.0.1"),
        ("x-forwarded-proto", "http"),
        ("x-forwarded-host", "boards.example:81"),
        ("host", "boards.example:81"),
        ("x-own", "kept"),
        ("remote-user", "viewer"),
        ("x-board", "board b1 of o1"),
        ("authorization", "Bearer the-apps-key"),
    ] {
        assert_eq!(reply.app_saw(name), [value], "{name}");
    }
    let reply = gateway.call("GET /boards/b1", &board);
    assert_eq!(reply.app_saw("x-tollgate-auth-type"), ["board_token"]);
    assert!(
        ["remote-user", "x-tollgate-user-id", "x-tollgate-email"]
            .iter()
            .all(|name| reply.app_saw(name).is_empty())
    );
    assert!(gateway.call("GET /me", &viewer).app_saw("x-board").is_empty());
}

fn a_client_cannot_speak_for_the_gateway(proxy: Proxy) {
    let rig = mapping_rig();
    let (gateway, token) = (rig.serve_by(proxy), rig.board_token("b1"));
    let forged = [
        "X-Tollgate-User-Id",
        "x-TOLLGATE-user-id",
        "X_Tollgate_User_Id",
        "X.Tollgate.Email",
        "X-Tollgate-Assertion",
        "Remote-User",
        "Remote_User",
        "X-Request-Id",
    ];
    for path in ["/boards/b1", "/public/x"] {
        let request = forged
            .iter()
            .fold(gateway.request(&format!("GET {path}")).bearer(&token), |request, name| {
                request.header(name, "forged")
            });
        assert!(!request.send().is(200).text().contains("forged"), "{path}");
    }
    let reply = gateway
        .request("GET /boards/b1")
        .bearer(&token)
        .header("Connection", "X-Tollgate-Board-Id, X-Forwarded-For, X-Hop")
        .header("X-Hop", "1")
        .send();
    assert_eq!(
        (reply.app_saw("x-tollgate-board-id"), reply.app_saw("x-forwarded-for").len()),
        (vec!["b1".into()], 1)
    );
    assert!(reply.app_saw("x-hop").is_empty());
    assert!(gateway.call("GET /public/x", &token).app_saw("authorization").is_empty());
    assert_eq!(
        gateway.call("GET /public/x", "its-own").app_saw("authorization"),
        ["Bearer its-own"]
    );
}

fn any_text_in_an_id_arrives_encoded(proxy: Proxy) {
    let rig = mapping_rig();
    rig.apply(
        r#"users = [{ id = "Ж\r\nX-Evil: 100%", email = "zoë@example.com" }]
                 boards = [{ id = "ö b", members = { "Ж\r\nX-Evil: 100%" = "viewer" } }]"#,
    );
    let mut create = rig.command("token create --json --kind pat --preset read --name Ж --user");
    let token = Token::of(&crate::rig::Ran::of(create.arg("Ж\r\nX-Evil: 100%"), b"").json());
    let reply = rig.serve_by(proxy).call("GET /boards/%C3%B6%20b", &token);
    assert_eq!(reply.app_saw("x-tollgate-user-id"), ["%D0%96%0D%0AX-Evil: 100%25"]);
    assert_eq!(reply.app_saw("remote-user"), reply.app_saw("x-tollgate-user-id"));
    assert_eq!(reply.app_saw("x-tollgate-email"), ["zo%C3%AB@example.com"]);
    assert_eq!(reply.app_saw("x-tollgate-board-id"), ["%C3%B6 b"]);
    assert!(reply.app_saw("x-evil").is_empty());
}

fn an_untrusted_peers_claims_are_removed_with_one_warning(proxy: Proxy) {
    let rig = Rig::new(Engine::Sqlite);
    let (mut gateway, far) =
        (rig.serve_by(proxy), rig.mint("--kind bat --board b1 --allow 192.0.2.7"));
    gateway
        .request("GET /boards/b1")
        .bearer(&far)
        .header("X-Forwarded-For", "192.0.2.7")
        .send()
        .is(403);
    for name in [
        "X-Forwarded-For",
        "X_Forwarded_For",
        "Forwarded",
        "X-Real-IP",
        "True-Client-IP",
        "CF-Connecting-IP",
        "X-Forwarded-Host",
        "X-Forwarded-Proto",
        "X-Forwarded-Ssl",
        "X-Forwarded-Port",
        "X-Scheme",
    ] {
        assert!(
            !gateway
                .request("GET /public/x")
                .header(name, "192.0.2.7")
                .send()
                .is(200)
                .text()
                .contains("192.0.2.7"),
            "{name}"
        );
    }
    gateway.process.stop();
    assert_eq!(gateway.process.log().matches("trusted_proxies").count(), 1);
}

fn a_trusted_proxys_chain_is_read_from_the_right(proxy: Proxy) {
    let rig = Rig::sqlite(r#"server.trusted_proxies = ["127.0.0.0/8", "198.51.100.1"]"#);
    let (gateway, token) = (
        rig.serve_by(proxy),
        rig.mint("--kind bat --board b1 --allow 192.0.2.7 --allow 2001:db8::/32"),
    );
    let send = |lines: &[&str]| {
        lines.iter().fold(gateway.request("GET /boards/b1").bearer(&token), |request, line| {
            request.header("X-Forwarded-For", line)
        })
    };
    for (lines, status) in [
        (&["192.0.2.7"][..], 200),
        (&["203.0.113.9, 192.0.2.7:443", "198.51.100.1"], 200),
        (&["[2001:db8::1]:80"], 200),
        (&["::ffff:192.0.2.7"], 200),
        (&["192.0.2.7, 203.0.113.9"], 403),
        (&["192.0.2.7", "203.0.113.9"], 403),
        (&["192.0.2.7, unknown"], 403),
        (&[], 403),
    ] {
        assert_eq!(send(lines).send().status, status, "{lines:?}");
    }
    let reply = send(&["192.0.2.7", "198.51.100.1"])
        .header("X-Forwarded-Proto", "https")
        .header("X-Request-Id", "edge-1")
        .send();
    assert_eq!(reply.app_saw("x-forwarded-for"), ["192.0.2.7, 198.51.100.1, 127.0.0.1"]);
    assert_eq!(
        (reply.app_saw("x-forwarded-proto"), reply.app_saw("x-request-id")),
        (vec!["https".into()], vec!["edge-1".into()])
    );
}

fn an_ipv4_client_of_a_dual_stack_listener_matches_ipv4_ranges(proxy: Proxy) {
    // The mapped form of loopback: an IPv6 socket that IPv4 clients reach, and that nobody else can.
    let rig = Rig::sqlite(r#"server.listen = "[::ffff:127.0.0.1]:0""#);
    let reply = rig
        .serve_by(proxy)
        .call("GET /boards/b1", &rig.mint("--kind bat --board b1 --allow 127.0.0.0/8"));
    assert_eq!(reply.app_saw("x-forwarded-for"), ["127.0.0.1"]);
}

fn a_stray_token_is_neither_logged_nor_passed_on(proxy: Proxy) {
    let down = format!("upstreams.app.url = \"http://127.0.0.1:{}\"", free_port());
    for (overlay, is_session) in [("", false), (&down, false), ("", true)] {
        let mut rig = Rig::sqlite(overlay);
        rig.env.push(("RUST_LOG", "trace".into()));
        let mut gateway = rig.serve_by(proxy);
        let token = match is_session {
            true => gateway.embed(&crate::rig::jwt("owner"), "b1"),
            false => rig.board_token("b1"),
        };
        let (secret, random) = (&*token, &token[7..30]);
        let (escaped, basic) = (
            format!("%25{:X}{}", secret.as_bytes()[0], secret[1..].replace('_', "%255F")),
            base64::prelude::BASE64_STANDARD.encode(format!("user:{secret}")),
        );
        let mut seen = String::new();
        for base in ["/boards/b1/meetings", "/public", "/mixed", "/nowhere", "/_tollgate/v1/tokens"]
        {
            let mut requests = Vec::from_iter(
                [
                    format!("/{secret}"),
                    format!("?access_token={secret}"),
                    format!("/{escaped}"),
                    format!("/%zz/{secret}"),
                ]
                .map(|rest| gateway.request(&format!("GET {base}{rest}"))),
            );
            let plain = gateway.request(&format!("GET {base}"));
            requests.extend(
                ["X-Api-Key", "Referer", "Host", "X-Request-Id", "Bad Name"]
                    .map(|name| plain.clone().header(name, secret)),
            );
            requests.extend([
                plain.clone().header("Cookie", &format!("a=1; t={secret}")),
                plain.clone().header("Authorization", &format!("Basic {basic}")),
            ]);
            for reply in requests
                .iter()
                .flat_map(|request| [request.send(), request.clone().bearer(secret).send()])
            {
                seen += &format!("{:?} {}", reply.headers, reply.text());
            }
        }
        seen += &gateway.probe("/metrics").text();
        gateway.process.stop();
        seen += &gateway.process.log();
        assert!(seen.contains("\"message\":\"request\""));
        assert!(
            !seen.contains(random) && !seen.contains(&basic),
            "{}",
            seen.lines().find(|line| line.contains(random)).unwrap_or("as Basic")
        );
    }
}

fn a_method_that_echoes_headers_never_carries_the_apps_key(proxy: Proxy) {
    for (overlay, status) in [("", 200), (MAPPED, 403), ("upstreams.app.assertion = true", 403)] {
        let rig = Rig::sqlite(&overlay.replace("${APP_KEY}", "key"));
        let (gateway, token) = (rig.serve_by(proxy), rig.board_token("b1"));
        gateway.call("TRACE /boards/b1", &token).is(status);
        gateway.call("TRACK /boards/b1", &token).is(status);
        gateway.request("TRACE /public/x").send().is(200);
    }
}

fn an_apps_own_key_of_a_sessions_shape_costs_no_query_and_is_passed_on(proxy: Proxy) {
    let rig = Rig::new(Engine::Sqlite);
    let (gateway, key) = (rig.serve_by(proxy), "AnAppsOwnKeyOf32LettersAndDigits");
    for line in ["GET /public/x", "GET /mixed"] {
        assert_eq!(gateway.call(line, key).app_saw("authorization"), [format!("Bearer {key}")]);
    }
    gateway.call("GET /boards/b1", key).refused(401, "INVALID_API_TOKEN");
    assert_eq!(gateway.lookups(), 0.0);
}

fn a_sessions_own_secret_is_found_inside_a_word(proxy: Proxy) {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve_by(proxy);
    let session = gateway.embed(&crate::rig::jwt("owner"), "b1");
    let glued = format!("token{}", &*session);
    let request = gateway.request("GET /boards/b1").bearer(&session).header("X-A", &glued);
    assert!(request.send().app_saw("x-a").is_empty());
    gateway.call(&format!("GET /boards/b1?x={glued}"), &session).is(400);
}

#[test]
fn a_placeholder_with_a_default_or_a_slip_does_not_load() {
    for value in ["{user_id|bot}", "{ user_id }", "{user.id}", "{email:lower}", "{user_id"] {
        crate::rig::does_not_load(
            &format!("upstreams.app.headers.X-User = '{value}'"),
            "auth_type, token_id",
        );
    }
}
