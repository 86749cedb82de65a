//! Token management for people: minting, listing, rotating, and doing so at the same time.

use serde_json::{Value, json};

use crate::rig::{Engine, Rig, Token, eventually, in_parallel, jwt};

on_both_engines!(
    who_may_manage_which_tokens,
    rotation_keeps_everything_but_the_secret,
    races_leave_a_consistent_store,
    lists_page_by_cursor
);

const OWN: &str = "/_tollgate/v1/tokens";
const BOARD: &str = "/_tollgate/v1/boards/b1/tokens";
const ORGANIZATION: &str = "/_tollgate/v1/organizations/o1/tokens";
const ROLES: &str = r#"[roles]
owner = ["*"]
admin = ["*"]
member = ["*:read", "*:write", "*.view"]
viewer = ["*:read"]
keeper = ["*:read", "board.tokens.manage", "enterprise.tokens.manage"]
auditor = ["enterprise.tokens.view"]"#;

fn read_token() -> Value {
    json!({ "name": "x", "preset": "read" })
}

fn who_may_manage_which_tokens(engine: Engine) {
    let rig = Rig::with(engine, ROLES);
    rig.apply(r#"users = [{ id = "keeper" }, { id = "auditor" }]
                 organizations = [{ id = "o1", members = { owner = "owner", member = "member", keeper = "keeper", auditor = "auditor" } }]"#);
    let gateway = rig.serve();
    for (user, path, list, create) in [
        ("viewer", BOARD, 200, 403),
        ("member", BOARD, 200, 403),
        ("keeper", BOARD, 200, 201),
        ("outsider", BOARD, 404, 404),
        ("admin", BOARD, 404, 404),
        ("viewer", ORGANIZATION, 404, 404),
        ("member", ORGANIZATION, 403, 403),
        ("auditor", ORGANIZATION, 200, 403),
        ("keeper", ORGANIZATION, 200, 201),
    ] {
        assert_eq!(
            (
                gateway.call(&format!("GET {path}"), &jwt(user)).status,
                gateway.post(path, &jwt(user), read_token()).status
            ),
            (list, create),
            "{user} {path}"
        );
    }
    let (keeper, owner) = (jwt("keeper"), jwt("owner"));
    for path in [BOARD, ORGANIZATION] {
        gateway
            .post(path, &keeper, json!({ "name": "x", "scopes": ["boards:write"] }))
            .is(403)
            .says("boards:write");
        let capped = gateway
            .post(path, &keeper, json!({ "name": "x", "preset": "full_access" }))
            .is(201)
            .json();
        assert!(
            capped["scopes"]
                .as_array()
                .unwrap()
                .iter()
                .all(|scope| scope.as_str().unwrap().ends_with(":read"))
        );
        let wide = gateway.mint(path, &owner, json!({ "name": "x", "preset": "read_write" }));
        gateway.post(&format!("{path}/{}/rotate", wide.id), &keeper, json!({})).is(403);
        gateway.call(&format!("DELETE {OWN}/{}", wide.id), &owner).is(404);
        gateway.call(&format!("DELETE /_tollgate/v1/boards/b2/tokens/{}", wide.id), &owner).is(404);
    }
    let personal = gateway.mint(OWN, &owner, read_token());
    gateway.call(&format!("DELETE {OWN}/{}", personal.id), &keeper).is(404);

    // Board and enterprise tokens, and their audit events, outlive their creator.
    let (board, enterprise) = (
        gateway.mint(BOARD, &keeper, read_token()),
        gateway.mint(ORGANIZATION, &keeper, read_token()),
    );
    gateway.delete("/v1/users/keeper");
    rig.apply(r#"boards = [{ id = "later", organization = "o1" }]"#);
    gateway.call("GET /boards/b1", &board).is(200);
    gateway.call("GET /boards/later", &enterprise).is(200);
    let event =
        gateway.call("GET /_tollgate/v1/organizations/o1/audit", &jwt("auditor")).json()["data"][0]
            .take();
    assert_eq!(
        json!([event["action"], event["actor"], event["tokenId"]]),
        json!(["token.created", "keeper", enterprise.id])
    );
}

#[test]
fn an_enterprise_token_tells_the_app_its_chosen_boards() {
    let rig = Rig::new(Engine::Sqlite);
    rig.apply(r#"boards = [{ id = "a b", organization = "o1" }]"#);
    let gateway = rig.serve();
    let token = gateway.mint(ORGANIZATION, &jwt("owner"), json!({ "name": "ci", "scopes": ["boards:read"], "boardIds": ["b2", "a b", "b2"], "expiresInDays": null }));
    let reply = gateway.call("GET /orgs/o1/boards", &token);
    assert_eq!(
        ["boards", "organization-id", "auth-type"]
            .map(|name| reply.app_saw(&format!("x-tollgate-{name}"))),
        [["a%20b b2"], ["o1"], ["enterprise_token"]]
    );
    assert_eq!(
        gateway.call("GET /api/v1/whoami", &token).json(),
        json!({ "object": "whoami", "authType": "enterprise_token", "organizationId": "o1", "boardIds": ["a b", "b2"], "scopes": ["boards:read"], "tokenName": "ci", "expiresAt": null })
    );
    gateway.put("/v1/boards/b2", json!({ "organization": "o2" }));
    gateway.call("GET /boards/b2", &token).is(404);
}

#[test]
fn a_wrong_body_is_a_400_that_names_the_field() {
    let rig = Rig::new(Engine::Sqlite);
    let (gateway, owner) = (rig.serve(), jwt("owner"));
    for (field, value) in [
        ("name", json!("")),
        ("name", json!("😀".repeat(81))),
        ("name", json!("a\0")),
        ("name", json!(5)),
        ("scopes", json!([])),
        ("scopes", json!("boards:read")),
        ("scopes", json!(["no:such"])),
        ("scopes", json!(["*"])),
        ("preset", json!("read")),
        ("expiresInDays", json!(45)),
        ("expiresInDays", json!("90")),
        ("allowedAddresses", json!(["10.0.0.0/33"])),
        ("allowedAddresses", json!(vec!["::1"; 101])),
        ("boardIds", json!([])),
        ("boardIds", json!(["b3"])),
        ("rateLimit", json!("off")),
    ] {
        let mut body = json!({ "name": "x", "scopes": ["boards:read"] });
        body[field] = value;
        gateway.post(ORGANIZATION, &owner, body).refused(400, "BAD_REQUEST").says(field);
    }
    gateway.post(ORGANIZATION, &owner, json!({ "preset": "read" })).is(400).says("name");
    gateway
        .post(
            ORGANIZATION,
            &owner,
            json!({ "name": "x", "scopes": ["enterprise.members.roles.assign"] }),
        )
        .is(403)
        .says("roles.assign");
    let post = || gateway.request(&format!("POST {OWN}")).bearer(&owner);
    for body in [
        "{",
        "[\"x\"]",
        "{\"name\":\"x\"} x",
        "{\"name\":\"x\",\"name\":\"y\"}",
        &"{\"name\":".repeat(5000),
    ] {
        post().body(body).send().is(400);
    }
    // Neither is read to its end: the first sends no body at all, and the second never finishes.
    post().header("Content-Length", "1048577").send().refused(413, "PAYLOAD_TOO_LARGE");
    let mut endless = post().header("Transfer-Encoding", "chunked").open();
    endless.write(format!("100001\r\n{}\r\n", " ".repeat(0x100001)).as_bytes());
    endless.reply().unwrap().is(413);
    assert!(rig.listed("").is_empty());

    let made =
        gateway.post(OWN, &owner, json!({ "name": "😀".repeat(80), "preset": "read" })).is(201);
    assert_eq!(
        (made.header("cache-control"), &made.json()["name"]),
        (Some("no-store"), &json!("😀".repeat(80)))
    );
}

fn rotation_keeps_everything_but_the_secret(engine: Engine) {
    let rig = Rig::new(engine);
    let (gateway, owner) = (rig.serve(), jwt("owner"));
    let body = json!({ "kind": "eat", "organizationId": "o1", "boardIds": ["b1"], "name": "ci", "preset": "read_write", "expiresInDays": 7, "allowedAddresses": ["127.0.0.1"], "rateLimit": ["900/1h"] });
    let first = gateway.operator("POST /v1/tokens").json(&body).send().is(201).json();
    let rotate = |token: &Token, overlap: u64| {
        gateway.post(
            &format!("{ORGANIZATION}/{}/rotate", token.id),
            &owner,
            json!({ "overlapSeconds": overlap }),
        )
    };
    let old = Token::of(&first);
    let session = gateway.embed(&old, "b1");
    let second = rotate(&old, 5).is(201).json();
    for key in ["name", "scopes", "organizationId", "boardIds", "allowedAddresses", "rateLimit"] {
        assert_eq!(first[key], second[key]);
    }
    let time = |key: &str| {
        second[key].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_millisecond()
    };
    assert_eq!(time("expiresAt") - time("createdAt"), 7 * 86_400_000);
    gateway.call("GET /boards/b1", &old).is(200);
    rotate(&old, 0).refused(409, "CONFLICT");
    eventually("the overlap ends", || gateway.call("GET /boards/b1", &old).status == 401);
    gateway.call("GET /boards/b1", &session).is(200);

    let (new, longest) = (Token::of(&second), second["expiresAt"].clone());
    let third = Token::of(&rotate(&new, u64::MAX).is(201).json());
    assert_eq!(gateway.call("GET /api/v1/whoami", &new).json()["expiresAt"], longest);
    let fourth = Token::of(
        &gateway.call(&format!("POST {ORGANIZATION}/{}/rotate", third.id), &owner).is(201).json(),
    );
    [&third, &session]
        .into_iter()
        .for_each(|ended| drop(gateway.call("GET /boards/b1", ended).is(401)));
    gateway.delete(&format!("/v1/tokens/{}", fourth.id));
    rotate(&fourth, 0).is(409);
    let event = gateway.operator("GET /v1/audit?organizationId=o1").send().json()["data"][1].take();
    assert_eq!(
        json!([event["action"], event["tokenId"], event["newTokenId"]]),
        json!(["token.rotated", third.id, fourth.id])
    );
}

fn races_leave_a_consistent_store(engine: Engine) {
    let rig = Rig::new(engine);
    let (gateways, owner) = ([rig.serve(), rig.serve()], jwt("owner"));
    let events = |action: &str| rig.run("audit").ok().matches(action).count();
    let token = gateways[0].mint(OWN, &owner, read_token());
    let mut statuses = in_parallel(6, |index| {
        gateways[index % 2]
            .post(&format!("{OWN}/{}/rotate", token.id), &owner, json!({ "overlapSeconds": 60 }))
            .status
    });
    statuses.sort();
    assert_eq!(
        (statuses, events("token.rotated"), rig.listed("").len()),
        (vec![201, 409, 409, 409, 409, 409], 1, 2)
    );
    assert_eq!(
        in_parallel(6, |index| gateways[index % 2]
            .call(&format!("DELETE {OWN}/{}", token.id), &owner)
            .status),
        [204; 6]
    );
    assert_eq!(events("token.revoked"), 1);

    for (path, deletion, whose) in
        [(BOARD, "/v1/boards/b1", "--board b1"), (OWN, "/v1/users/owner", "--user owner")]
    {
        in_parallel(12, |index| match index {
            5 => gateways[0].delete(deletion),
            _ => assert!(matches!(
                gateways[index % 2].post(path, &owner, read_token()).status,
                201 | 403 | 404
            )),
        });
        assert!(rig.listed(whose).iter().all(|token| token["state"] == "revoked"));
    }
    assert_eq!(events("token.created") + 1, rig.listed("").len());
}

fn lists_page_by_cursor(engine: Engine) {
    let rig = Rig::new(engine);
    let (gateway, owner) = (rig.serve(), jwt("owner"));
    let mut minted = Vec::from_iter(
        (0..7).map(|_| json!(gateway.mint(BOARD, &owner, json!({ "name": "x" })).id)),
    );
    let (mut listed, mut cursor) = (Vec::new(), json!(""));
    while let Some(after) = cursor.as_str() {
        let mut page =
            gateway.call(&format!("GET {BOARD}?limit=3&cursor={after}"), &owner).is(200).json();
        listed.extend(page["data"].as_array().unwrap().iter().map(|token| token["id"].clone()));
        cursor = page["nextCursor"].take();
        gateway.mint(BOARD, &owner, read_token());
    }
    minted.reverse();
    assert_eq!(listed, minted);
    for query in ["cursor=nonsense", "limit=0", "limit=many"] {
        gateway.call(&format!("GET {BOARD}?{query}"), &owner).is(400).says(&query[..5]);
    }
    assert_eq!(
        gateway.operator("GET /v1/tokens?boardId=b1").send().json()["data"]
            .as_array()
            .unwrap()
            .len(),
        10
    );
    gateway
        .operator("POST /v1/tokens")
        .json(&json!({ "kind": "pat", "boardId": "b1", "name": "x" }))
        .send()
        .is(400)
        .says("userId");
}
