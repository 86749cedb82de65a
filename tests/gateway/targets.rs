//! The gateway and the app must read a request the same way.

use proptest::prelude::*;

use crate::model::seeded;
use crate::rig::{Connection, Engine, Rig};

#[test]
fn a_target_with_two_readings_is_refused() {
    let rig = Rig::new(Engine::Sqlite);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let climbs = [
        "..",
        "%2e%2e",
        ".%2e",
        "%2E.",
        "..;",
        "..;x=1",
        "..%3b",
        "%252e%252e",
        "..%20",
        ".",
        "%c0%ae%c0%ae",
        ";x",
        "",
    ];
    let mut targets = Vec::from_iter(climbs.map(|dots| format!("/boards/b1/meetings/{dots}/b2")));
    targets.extend(
        ["\\..", "%5c..", "%255c", "%00", "%zz", "%2", "%", "%2F", "%252f", "a%2F..%2Fb"]
            .map(|odd| format!("/boards/b1/meetings/a{odd}")),
    );
    targets.extend(
        [
            "/public/../me",
            "//boards/b2",
            "boards/b1",
            "?x",
            "*",
            "http://gate.example/boards/b1",
            "/boards/b1%2F..%2Fb2",
            "/boards/b1;x=1/meetings",
            "/boards/b%2531",
            "/boards/b1%20",
            "/boards/%ff",
        ]
        .map(String::from),
    );
    for target in targets {
        let reply = gateway
            .request(&format!("GET {target}"))
            .header("Host", "gate.example")
            .bearer(&token)
            .send();
        assert_eq!(
            (reply.status, reply.json()["code"].as_str()),
            (400, Some("BAD_REQUEST")),
            "{target}"
        );
    }
    for line in ["delete /boards/b1", "CONNECT /boards/b1"] {
        gateway.call(line, &token).is(400);
    }
    assert_eq!(rig.app.hits(), 0);
}

#[test]
fn an_ordinary_target_is_forwarded_as_sent() {
    let rig = Rig::new(Engine::Sqlite);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    for target in [
        "/boards/b1/documents/caf%C3%A9%20menu.v2.pdf?next=../a//b",
        "/boards/b1/meetings/",
        "/boards/b1/",
        "/boards/b%31/documents/100%25/.hidden/a..b/...;v=1/caf%E9/UPPER?",
        "/boards/b1/documents/x?payment_method=card&a=%zz&_method=get",
    ] {
        assert_eq!(gateway.call(&format!("GET {target}"), &token).is(200).json()["target"], target);
    }
}

#[test]
fn a_strict_route_is_never_judged_by_a_lax_one() {
    let rig = Rig::sqlite(
        r#"routes = [{ path = "/admin", read = "site.admin" }, { path = "/café/Keys/**", read = "site.admin" }, { path = "/**", public = true }]"#,
    );
    let gateway = rig.serve();
    for target in [
        "/admin;x=1",
        "/admin#x",
        "/ADMIN",
        "/admin/",
        "/%61dmin",
        "/%2561dmin",
        "/admin.",
        "/admin%20",
        "/admin%0a",
        "/adm%C4%B1n",
        "/admin%3Bx",
        "/CAF%C3%89/keys/1",
    ] {
        assert_eq!(gateway.request(&format!("GET {target}")).send().status, 400, "{target}");
    }
    for target in ["/admin", "/admin?x", "/caf%C3%A9/Keys/1", "/café/Keys"] {
        assert_eq!(gateway.request(&format!("GET {target}")).send().status, 401, "{target}");
    }
    assert_eq!(rig.app.hits(), 0);
    gateway.request("GET /administrators/").send().is(200);
}

#[test]
fn no_folding_trimming_or_lax_reader_reaches_another_route_or_board() {
    let rig = Rig::sqlite(
        r#"routes = [
            { path = "/admin/**", read = "site.admin" },
            { path = "/class/{id}", read = "site.admin" },
            { path = "/café", read = "site.admin" },
            { path = "/İzmir", read = "site.admin" },
            { path = "/ｘ", read = "site.admin" },
            { path = "/x", public = true },
            { path = "/in/{team}/{boardId}/**", read = "boards:read" },
            { path = "/**", public = true },
        ]"#,
    );
    let gateway = rig.serve();
    let refused = [
        // Case.
        "/adm%C4%B0n/x /admi%CC%87n/x /adm%25C4%25B0n/x /claẞ/1 /claẞ/1／2 /claẞ/... /izmir",
        // Compatibility forms.
        "/ａdmin/x /admin／x /admin＼x /admin；x/y /％６１dmin/x /a/．．/admin /a/．．／admin",
        "/ªdmin/x /𝐚dmin/x /admⅰn/x /cafe%CC%81 /a/‥/admin /a/․․/admin /admin%CD%BEx /in/t/b¹",
        // Trimming, and what is invisible.
        "/%EF%BB%BFadmin/x /ad%C2%ADmin/x /admin%E2%80%8B/x /%20/admin/x /%E3%80%80/admin/x",
        "/a/..%01/admin /a/%1F../admin /a/.%E2%80%8C./admin /class/1/%09",
        // Bytes that are not UTF-8.
        "/ad%FFmin/x /admin%A0/x /caf%E9 /%FF/admin /a/.%FF./admin /%E0%81%A1dmin/x",
        "/%F0%80%81%A1dmin/x /%F8%80%80%81%A1dmin /%25C1%25A1dmin /%ED%A0%B5%ED%B0%9Admin",
        // Another board.
        "/in/t/ｂ1 /in/t/b1%01 /in/t/b1\u{a0} /in/t/b%E2%80%8B1 /in/t／b2/b1 /in/%20/b1/b2",
    ];
    for target in refused.iter().flat_map(|line| line.split(' ')) {
        assert_eq!(gateway.request(&format!("GET {target}")).send().status, 400, "{target}");
    }
    for target in ["/admin/İ", "/İzmir", "/ｘ", "/in/équipe/büro/a／b"] {
        assert_eq!(gateway.request(&format!("GET {target}")).send().status, 401, "{target}");
    }
    assert_eq!(rig.app.hits(), 0);
    for target in ["/x", "/İstanbul", "/cafe", "/wiki/入／出（１）", "/wiki/%20/…", "/d%E9j%E0"]
    {
        assert_eq!(gateway.request(&format!("GET {target}")).send().status, 200, "{target}");
    }
}

#[test]
fn a_blank_tail_does_not_let_a_board_token_delete_its_board() {
    let rig = Rig::sqlite(r#"routes = [{ path = "/walls/{boardId}/**", write = "boards:write" }]"#);
    let (gateway, token) = (rig.serve(), rig.mint("--kind bat --board b1 --scope boards:write"));
    for (tail, status) in [("%E2%80%8B", 403), ("%FF", 403), ("／", 403), ("é", 200)] {
        let reply = gateway.call(&format!("DELETE /walls/b1/{tail}"), &token);
        assert_eq!(reply.status, status, "{tail}");
    }
}

#[test]
fn an_encoded_slash_passes_only_in_a_tail_that_allows_it() {
    let rig = Rig::sqlite(
        r#"routes = [{ path = "/files/{kind}/**", public = true, encoded_slashes = true }, { path = "/files/a/secret/**", read = "files:read" }, { path = "/files/a/own/{id}", read = [] }]"#,
    );
    let gateway = rig.serve();
    for (target, status) in [
        ("/files/a/x%2Fy", 200),
        ("/files/a/http:%2f%2fx", 200),
        ("/files/a%2Fb/c", 400),
        ("/files/a/x%2F..%2Fsecret", 400),
        ("/files/a/secret%2Fx", 400),
        ("/files/a/%2Fsecret", 400),
        ("/files/a/own%2F...", 400),
        ("/public/x%2Fy", 400),
    ] {
        assert_eq!(gateway.request(&format!("GET {target}")).send().status, status, "{target}");
    }
}

#[test]
fn nothing_in_the_head_names_another_method_or_target() {
    let rig = Rig::new(Engine::Sqlite);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    for name in [
        "X-HTTP-Method-Override",
        "X_HTTP_Method_Override",
        "X-HTTP-Method",
        "X-Method-Override",
        "X-Original-URL",
        "X-Rewrite-URL",
        "X-Forwarded-Uri",
        "X-Forwarded-Prefix",
        "Destination",
        "Upgrade",
    ] {
        let reply =
            gateway.request("POST /boards/b1").bearer(&token).header(name, "/boards/b2").send();
        assert!(reply.app_saw(&name.to_lowercase()).is_empty(), "{name}");
    }
    for query in [
        "_method=DELETE",
        "a=1&%5Fmethod=delete",
        "a=1;_METHOD=DELETE",
        ".method=DELETE",
        "_method[]=DELETE",
        "x-http-method-override=PUT",
        "$httpMethod=DELETE",
    ] {
        assert_eq!(
            gateway.call(&format!("POST /boards/b1?{query}"), &token).status,
            400,
            "{query}"
        );
    }
    gateway.request("POST /mixed/form?_method=DELETE").send().is(200);
    gateway.call("POST /mixed/form?_method=DELETE", &rig.personal_token("member")).is(400);
}

#[test]
fn a_webdav_destination_is_authorised_as_what_it_names() {
    let rig = Rig::new(Engine::Sqlite);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let send = |line: &str, token: &str, to: &str| {
        gateway.request(line).bearer(token).header("Destination", to).send()
    };
    let own = format!("{}/boards/b1/documents/b", gateway.url());
    assert_eq!(send("MOVE /boards/b1/documents/a", &token, &own).app_saw("destination"), [own]);
    for (to, status) in [
        ("/boards/b2/documents/b", 404),
        ("/boards/b1/documents/../../b2", 400),
        ("http://elsewhere.example/boards/b1/documents/b", 400),
        ("/nowhere", 400),
        ("/boards", 403),
    ] {
        assert_eq!(send("COPY /boards/b1/documents/a", &token, to).status, status, "{to}");
    }
    let blind = rig.mint("--kind bat --board b1 --scope documents:write --scope meetings:read --scope meetings:write");
    send("COPY /boards/b1/documents/a", &blind, "/boards/b1/meetings/a")
        .is(403)
        .says("documents:read");
    send("COPY /public/a", &token, "/boards/b1/documents/a").is(403);
}

#[test]
fn authorization_is_one_header_of_the_right_syntax() {
    let rig = Rig::new(Engine::Sqlite);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let request = gateway.request("GET /boards/b1");
    request.clone().header("authorization", &format!("bearer  {}", &*token)).send().is(200);
    request.clone().bearer(&token).bearer(&token).send().refused(401, "UNAUTHENTICATED");
    for value in [&*token, "Bearer", "Basic dTpw", &format!("Bearer {} x", &*token), ""] {
        request.clone().header("Authorization", value).send().refused(401, "UNAUTHENTICATED");
    }
}

#[test]
fn a_request_framed_in_two_ways_is_refused_or_made_plain() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    let ask = |rest: &str| {
        let mut connection = Connection::to(gateway.address).unwrap();
        connection.write(format!("POST /public/x HTTP/1.1\r\n{rest}").as_bytes());
        connection.reply().unwrap()
    };
    for rest in [
        "\r\n",
        "Host: a\r\nHost: b\r\n\r\n",
        "Host: a/b\r\n\r\n",
        "Host: a\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        "Host: a\r\nContent-Length: +1\r\n\r\na",
        "Host: a\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        "Host: a\r\nTransfer-Encoding : chunked\r\n\r\n0\r\n\r\n",
        "Host: a\r\nX-Folded: a\r\n b\r\n\r\n",
        "Host: a\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n",
    ] {
        assert_eq!(ask(rest).json()["code"], "BAD_REQUEST", "{rest:?}");
    }
    let both = ask(
        "Host: a\r\nContent-Length: 3\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n",
    );
    assert_eq!(
        (both.app_saw("content-length").len(), both.json()["body"].as_str()),
        (0, Some("a"))
    );
    let hidden =
        ask("Host: a\r\nConnection: content-length, host\r\nContent-Length: 2, 2\r\n\r\nab");
    assert_eq!(
        (hidden.app_saw("content-length"), hidden.json()["body"].as_str()),
        (vec!["2".into()], Some("ab"))
    );
}

#[test]
fn no_request_makes_it_panic_or_answer_500() {
    let rig = Rig::sqlite(
        "server.header_timeout = \"200ms\"\nserver.trusted_proxies = [\"127.0.0.1\"]\ncors.origins = [\"*\"]",
    );
    let (mut gateway, token) = (rig.serve(), rig.personal_token("owner"));
    let piece = prop::sample::select(vec![
        "/boards",
        "/b1",
        "/meetings",
        "/public",
        "/mixed",
        "/_tollgate",
        "/v1",
        "/tokens",
        "/console",
        "/embed",
        "/",
        "%",
        "%2f",
        "%00",
        "..",
        ";",
        "?",
        "=",
        "é",
        "\u{7f}",
        "{",
        "\"",
        "#",
    ]);
    let name = prop::sample::select(vec![
        "Cookie",
        "Host",
        "Origin",
        "Destination",
        "X-Forwarded-For",
        "X-Request-Id",
        "Connection",
        "Upgrade",
        "Expect",
        "Authorization",
        "Content-Type",
    ]);
    let method = prop::sample::select(vec!["GET", "POST", "MOVE", "OPTIONS", "DELETE"]);
    let headers = prop::collection::vec((name, "(session=|Bearer |http://)?[ -~é]{0,40}"), 0..4);
    seeded(
        600,
        (method, prop::collection::vec(piece, 1..7), headers, any::<bool>()),
        |(method, pieces, headers, with_token)| {
            let request = gateway.request(&format!("{method} {}", pieces.concat()));
            let request = if with_token { request.bearer(&token) } else { request };
            let status = headers
                .iter()
                .fold(request, |request, (name, value)| request.header(name, value))
                .send()
                .status;
            assert!(status < 500, "{status}");
        },
    );
    assert_eq!(gateway.process.stop(), Some(0));
    assert!(!gateway.process.log().contains("panicked"));
}

#[test]
fn a_webdav_condition_stays_on_the_requests_own_board() {
    let rig = Rig::new(Engine::Sqlite);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    for (condition, status) in [
        ("(<urn:uuid:181d4fae> [\"etag\"])", 200),
        ("</boards/b1> (<opaquelocktoken:1>)", 200),
        ("<https://gate.example/boards/b1/documents/y> (Not <DAV:no-lock>)", 200),
        ("</boards/b2/documents/x> ([\"etag\"])", 400),
        ("(<urn:x>) <HTTP://gate.example/boards/b2> ([\"etag\"])", 400),
        ("(<1703145600>) (<http://example.com/locks/1> [\"a<b\"])", 200),
        ("<ftp://gate.example/boards/b2> ([\"etag\"])", 400),
        ("(<1> </boards/b2> ([\"etag\"])", 400),
        ("<../../b2> ([\"etag\"])", 400),
    ] {
        let request = gateway.request("PUT /boards/b1/documents/x").header("Host", "gate.example");
        assert_eq!(
            request.bearer(&token).header("If", condition).send().status,
            status,
            "{condition}"
        );
    }
}
