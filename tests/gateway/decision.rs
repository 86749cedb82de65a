//! The nine checks, for personal and board tokens.

use serde_json::json;

use crate::rig::{Engine, Rig, eventually};

on_both_engines!(
    a_board_token_works_on_its_board_alone,
    a_personal_token_holds_what_its_user_holds_now
);

fn a_board_token_works_on_its_board_alone(engine: Engine) {
    let rig = Rig::new(engine);
    let (gateway, reader, writer) =
        (rig.serve(), rig.mint("--kind bat --board b1"), rig.board_token("b1"));
    gateway.call("GET /boards/b1/meetings", &reader).is(200);
    gateway.call("POST /boards/b1/meetings", &writer).is(200);
    gateway.call("DELETE /boards/b1/meetings/b1", &writer).is(200);
    let hits = rig.app.hits();

    let refused = gateway
        .call("POST /boards/b1/meetings", &reader)
        .refused(403, "FORBIDDEN")
        .says("meetings:write");
    assert_eq!(
        refused.header("www-authenticate"),
        Some(r#"Bearer realm="tollgate", error="insufficient_scope", scope="meetings:write""#)
    );
    let not_found = ["b2", "b3", "nowhere"].map(|board| {
        gateway
            .call(&format!("GET /boards/{board}"), &reader)
            .refused(404, "RESOURCE_NOT_FOUND")
            .json()["message"]
            .take()
    });
    assert!(not_found.iter().all(|message| *message == not_found[0]));
    for line in [
        "GET /me",
        "GET /boards",
        "POST /boards",
        "GET /orgs/o1/boards",
        "DELETE /boards/b1",
        "DELETE /boards/b1/",
        "MOVE /boards/b1",
    ] {
        gateway.call(line, &writer).refused(403, "FORBIDDEN");
    }
    gateway.call("GET /no/such/route", &writer).refused(404, "RESOURCE_NOT_FOUND");
    assert_eq!(rig.app.hits(), hits);
}

fn a_personal_token_holds_what_its_user_holds_now(engine: Engine) {
    let rig = Rig::new(engine);
    let (gateway, viewer, member) =
        (rig.serve(), rig.personal_token("viewer"), rig.personal_token("member"));
    for (line, token, status) in [
        ("GET /boards/b1", &viewer, 200),
        ("PUT /boards/b1", &viewer, 403),
        ("GET /boards/b2", &viewer, 404),
        ("GET /orgs/o1/boards", &viewer, 404),
        ("GET /orgs/o1/boards/b1", &viewer, 200),
        ("GET /orgs/o2/boards/b1", &viewer, 404),
        ("GET /me", &viewer, 200),
        ("PUT /boards/b2", &member, 200),
        ("GET /boards/b3", &member, 404),
        ("GET /boards/open", &member, 404),
        ("GET /orgs/o1", &member, 403),
        ("GET /jobs", &member, 403),
    ] {
        assert_eq!(gateway.call(line, token).status, status, "{line}");
    }
    rig.apply(r#"boards = [{ id = "b1", organization = "o1", members = { viewer = "member" } }]"#);
    gateway.call("PUT /boards/b1", &viewer).is(200);
    rig.apply(r#"boards = [{ id = "b1", organization = "o1" }]"#);
    gateway.call("GET /boards/b1", &viewer).is(404);
}

#[test]
fn no_scope_implies_another_and_a_method_without_a_rule_falls_nowhere() {
    let rig = Rig::sqlite(
        r#"routes = [
            { path = "/**", read = [], write = [] },
            { path = "/both", read = ["profile:read", "boards:read"], methods = { put = "boards:write" } },
        ]"#,
    );
    let gateway = rig.serve();
    let token = rig.mint("--kind pat --user member --scope boards:write --scope profile:read");
    gateway.call("GET /boards", &token).is(403).says("boards:read");
    gateway.call("GET /both", &token).is(403).says("boards:read");
    gateway.call("PUT /both", &token).is(200);
    gateway.call("POST /both", &token).is(403);
    gateway.call("POST /me", &token).is(403);
    gateway.call("POST /anything", &token).is(200);
    assert_eq!(gateway.call("HEAD /me", &token).status, 200);
    gateway.call("OPTIONS /me", &token).is(200);
}

#[test]
fn the_most_specific_route_wins_whatever_the_order() {
    let routes =
        [("/r/**", "a"), ("/r/{x}/c", "b"), ("/r/b/**", "c"), ("/r/{x}", "d"), ("/r/b", "e")];
    for reversed in [false, true] {
        let mut lines: Vec<_> = routes
            .iter()
            .map(|(path, scope)| format!("{{ path = {path:?}, read = \"s.{scope}\" }}"))
            .collect();
        lines.push(r#"{ path = "/**", host = "Other.Example", read = "s.f" }"#.into());
        if reversed {
            lines.reverse();
        }
        let rig = Rig::sqlite(&format!("routes = [{}]", lines.join(",")));
        let (gateway, token) =
            (rig.serve(), rig.mint("--kind pat --user admin --scope profile:read"));
        for (path, scope) in [
            ("/r", "a"),
            ("/r/z/z", "a"),
            ("/r/z/c", "b"),
            ("/r/b/c", "c"),
            ("/r/z", "d"),
            ("/r/b", "e"),
        ] {
            gateway.call(&format!("GET {path}"), &token).is(403).says(&format!("s.{scope}"));
        }
        gateway
            .request("GET /r/b")
            .header("Host", "OTHER.example.:8443")
            .bearer(&token)
            .send()
            .says("s.f");
    }
}

#[test]
fn the_first_failure_answers() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    gateway.request("GET /a/../b").send().refused(400, "BAD_REQUEST");
    let missing = gateway.request("GET /no/such/route").send().refused(401, "UNAUTHENTICATED");
    assert_eq!(missing.header("www-authenticate"), Some(r#"Bearer realm="tollgate""#));
    assert_eq!(missing.json()["requestId"].as_str(), missing.header("x-request-id"));
    assert_eq!(missing.json()["error"], "Unauthorized");

    let far = rig.mint("--kind pat --user member --preset read --allow 192.0.2.0/24");
    let near =
        rig.mint("--kind pat --user member --preset read --allow 127.0.0.1 --rate-limit 3/1h");
    rig.apply(r#"users = [{ id = "member", status = "suspended" }]"#);
    gateway.call("GET /nowhere", &far).refused(403, "FORBIDDEN");
    gateway.call("GET /nowhere", &near).refused(403, "ACCOUNT_SUSPENDED");
    rig.apply(r#"users = [{ id = "member", status = "inactive" }]"#);
    gateway.call("GET /api/v1/whoami", &near).refused(403, "ACCOUNT_INACTIVE");
    rig.apply(r#"users = [{ id = "member" }]"#);
    gateway.call("GET /nowhere", &near).is(404);
    gateway.call("PUT /boards/unpaid", &near).refused(403, "FORBIDDEN");
    gateway.call("GET /boards/unpaid", &near).refused(403, "BILLING_RESTRICTED");
    gateway.call("GET /nowhere", &near).refused(429, "RATE_LIMITED");
}

#[test]
fn unknown_expired_and_revoked_get_one_answer() {
    let rig = Rig::new(Engine::Sqlite);
    let mut gateway = rig.serve();
    let (revoked, brief) = (rig.board_token("b1"), rig.mint("--kind bat --board b1 --expires 5s"));
    gateway.call("GET /boards/b1", &brief).is(200);
    rig.revoke(&revoked);
    eventually("the cached token expires", || gateway.call("GET /boards/b1", &brief).status == 401);
    let elsewhere = Rig::new(Engine::Sqlite).board_token("b1");
    for bearer in [
        &*revoked,
        &brief,
        "Жö",
        &elsewhere,
        &revoked[..40],
        "tg_",
        "something-else",
        "a.b.c",
        &"a".repeat(32),
    ] {
        let reply = gateway.call("GET /boards/b1", bearer).refused(401, "INVALID_API_TOKEN");
        assert_eq!(reply.json()["message"], "The token is invalid, expired or revoked");
        assert!(reply.header("www-authenticate").unwrap().contains(r#"error="invalid_token""#));
    }
    for cause in ["it was revoked", "it has expired", "it is not known"] {
        gateway.logs(cause);
    }
}

#[test]
fn billing_blocks_writes_or_everything() {
    let rig = Rig::new(Engine::Sqlite);
    let (gateway, frozen, owner) =
        (rig.serve(), rig.board_token("frozen"), rig.personal_token("owner"));
    gateway.call("GET /boards/frozen", &frozen).is(200);
    gateway.call("POST /boards/frozen/meetings", &frozen).refused(403, "BILLING_RESTRICTED");
    gateway.call("GET /boards/unpaid", &owner).refused(403, "BILLING_RESTRICTED");
    gateway.call("GET /boards/unpaid", &rig.personal_token("outsider")).is(404);
    rig.apply(r#"boards = [{ id = "unpaid", organization = "o1" }]"#);
    gateway.call("PUT /boards/unpaid", &owner).is(200);
}

#[test]
fn public_and_optional_routes() {
    let rig = Rig::new(Engine::Sqlite);
    let (gateway, token) = (rig.serve(), rig.personal_token("member"));
    assert!(gateway.call("POST /public/x", &token).app_saw("x-tollgate-user-id").is_empty());
    gateway.call("GET /public/x", "tg_nonsense").is(200);
    assert!(gateway.request("GET /mixed/x").send().app_saw("x-tollgate-auth-type").is_empty());
    assert_eq!(
        gateway.call("GET /mixed/x", "the-apps-own").app_saw("authorization"),
        ["Bearer the-apps-own"]
    );
    assert_eq!(gateway.call("GET /mixed/x", &"k".repeat(32)).app_saw("authorization").len(), 1);
    assert_eq!(gateway.call("GET /mixed/x", &token).app_saw("x-tollgate-user-id"), ["member"]);
    gateway.call("GET /mixed/x", "tg_nonsense").is(401);
    gateway.call("GET /mixed/x", &rig.board_token("b1")).is(403);
    gateway.request("GET /mixed/x").bearer("the-apps-own").bearer(&token).send().is(401);
}

#[test]
fn with_upstream_membership_the_account_role_counts_everywhere() {
    let rig = Rig::sqlite(r#"access.membership = "upstream""#);
    let (gateway, newcomer, pinned) =
        (rig.serve(), rig.personal_token("newcomer"), rig.board_token("unlisted"));
    gateway.call("PUT /boards/never-heard-of", &newcomer).is(200);
    gateway.call("GET /orgs/any/boards/other", &newcomer).is(200);
    gateway.call("GET /orgs/o2/boards/b1", &newcomer).is(404);
    gateway.call("GET /orgs/o1", &newcomer).is(403);
    gateway.call("GET /boards/unpaid", &newcomer).refused(403, "BILLING_RESTRICTED");
    gateway.call("GET /boards/unlisted", &pinned).is(200);
    gateway.call("GET /boards/b1", &pinned).is(404);
    gateway.call("GET /orgs/o1/boards/unlisted", &newcomer).is(200);
    gateway.call("GET /orgs/o1/boards/unlisted", &pinned).is(404);
    rig.apply(r#"boards = [{ id = "unlisted", organization = "o1" }]"#);
    gateway.call("GET /orgs/o1/boards/unlisted", &pinned).is(200);
    gateway.operator("GET /v1/users/newcomer").send().is(200);
    gateway.call("GET /_tollgate/v1/boards/b1/tokens", &crate::rig::jwt("admin")).is(404);
}

#[test]
fn whoami_describes_a_token_and_can_move() {
    let rig = Rig::sqlite(r#"endpoints = { whoami = "/auth/me", api_tokens = false }"#);
    let gateway = rig.serve();
    let personal = rig.mint("--kind pat --user member --scope boards:read --expires never");
    assert_eq!(
        gateway.call("GET /auth/me", &personal).json(),
        json!({ "object": "whoami", "authType": "api_token", "userId": "member", "email": "member@example.com", "scopes": ["boards:read"], "tokenName": "test", "expiresAt": null })
    );
    let board = rig.mint("--kind bat --board b1");
    let expiry = rig.listed("--board b1")[0]["expiresAt"].clone();
    assert_eq!(
        gateway.call("GET /auth/me", &board).json(),
        json!({ "object": "whoami", "authType": "board_token", "boardId": "b1", "boardName": "Roadmap", "scopes": ["boards:read", "documents:read", "meetings:read"], "tokenName": "test", "expiresAt": expiry })
    );
    gateway.request("GET /auth/me").send().is(401);
    gateway.call("POST /auth/me", &board).refused(405, "METHOD_NOT_ALLOWED");
    gateway.call("GET /api/v1/whoami", &board).is(404);
    gateway.call("GET /v1/api-tokens", &board).is(404);
    assert_eq!(rig.app.hits(), 0);
}
