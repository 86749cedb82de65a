//! Embed sessions.

use serde_json::{Value, json};

use crate::rig::{
    Engine, Gateway, ORIGIN, Reply, Rig, Token, claims, eventually, jwt, signed, unix_time,
};

on_both_engines!(
    a_session_is_opened_entered_and_closed,
    a_session_stands_or_falls_with_its_maker,
    long_expired_sessions_are_pruned
);

const PATH: &str = "/api/embed/sessions";

fn open(gateway: &Gateway, bearer: &str, changes: Value) -> Reply {
    let mut body = json!({ "boardId": "b1", "userId": "guest", "email": "guest@example.com" });
    body.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    gateway.post(PATH, bearer, body)
}

fn a_session_is_opened_entered_and_closed(engine: Engine) {
    let rig = Rig::with(engine, r#"embed.frame_ancestors = ["https://partner.example"]"#);
    let (gateway, maker) = (rig.serve(), rig.personal_token("member"));
    let profile = json!({ "email": "guest@example.com", "firstName": "Zoë", "lastName": "100%", "avatarUrl": "https://example.com/a.png", "plan": "pro", "metadata": { "a": [1, "\0"] } });
    let mut asked = profile.clone();
    asked["userId"] = json!("owner");
    let opened = open(&gateway, &maker, asked.clone()).is(201).json();
    let session = Token::of(&opened["session"]);
    assert!(session.len() == 32 && session.bytes().all(|byte| byte.is_ascii_alphanumeric()));
    let own = json!({ "id": session.id, "boardId": "b1", "token": &*session, "expiresAt": opened["session"]["expiresAt"], "createdAt": opened["session"]["createdAt"] });
    asked.as_object_mut().unwrap().extend(own.as_object().unwrap().clone());
    assert_eq!(
        opened,
        json!({ "session": asked, "sessionToken": &*session, "embedUrl": format!("{ORIGIN}/embed?token={}", &*session) })
    );
    assert_eq!(
        gateway.call("GET /api/v1/whoami", &session).json(),
        json!({ "object": "whoami", "authType": "embed", "boardId": "b1", "externalUserId": "owner", "scopes": ["boards:read", "meetings:read", "meetings:write"], "expiresAt": own["expiresAt"] })
    );

    let enter = gateway.request(&format!("GET /embed?token={}", &*session));
    enter.send().is(303);
    let entered = enter.send().is(303);
    assert_eq!(
        (entered.header("location"), entered.header("cache-control")),
        (Some("/boards/b1/view"), Some("no-store"))
    );
    let (cookie, attributes) = entered.header("set-cookie").unwrap().split_once("; ").unwrap();
    assert!(
        ["Partitioned", "SameSite=None", "Secure", "HttpOnly"]
            .iter()
            .all(|attribute| attributes.contains(attribute))
    );
    let with_cookie =
        |line: &str| gateway.request(line).header("Cookie", &format!("a=1; {cookie}"));
    let page = with_cookie("GET /boards/b1/view").send();
    assert_eq!(
        page.header("content-security-policy"),
        Some("frame-ancestors https://partner.example")
    );
    assert_eq!(
        (page.app_saw("cookie"), page.app_saw("x-tollgate-external-user-id")),
        (vec!["a=1".into()], vec!["owner".into()])
    );
    assert!(
        page.app_saw("x-tollgate-user-id").is_empty()
            && page.app_saw("x-tollgate-email").is_empty()
    );
    let told = page.app_saw("x-tollgate-external-profile").remove(0);
    assert_eq!(
        serde_json::from_slice::<Value>(&Vec::from_iter(percent_encoding::percent_decode_str(
            &told
        )))
        .unwrap(),
        profile
    );
    with_cookie("GET /boards/b2/view").send().is(401);
    with_cookie("POST /boards/b1/meetings").send().is(403);
    with_cookie("POST /boards/b1/meetings").header("Origin", ORIGIN).send().is(200);
    with_cookie("GET /boards/b1/view").header("Cookie", "session=broken").send().is(401);
    assert!(
        !with_cookie("GET /public/x").bearer(&session).send().is(200).text().contains(&*session)
    );

    let close =
        |bearer: &str| gateway.call(&format!("DELETE {PATH}/{}", session.id), bearer).status;
    assert_eq!(
        [close(&rig.personal_token("owner")), close(&maker), close(&maker)],
        [404, 204, 204]
    );
    enter.send().refused(401, "INVALID_API_TOKEN");
    gateway.request(&format!("GET /embed?token={}", &*maker)).send().is(401);
}

fn a_session_stands_or_falls_with_its_maker(engine: Engine) {
    let rig = Rig::with(
        engine,
        "roles = { owner = [\"*\"], admin = [\"*\"], member = [\"*:read\", \"*:write\"], viewer = [\"*:read\"], host = [\"*:read\", \"embed:write\"] }",
    );
    let gateway = rig.serve();
    let status = |line: &str, session: &Token| gateway.call(line, session).status;
    let brief = signed(&claims("member", json!({ "exp": unix_time() + 6 })));
    let by_person = gateway.embed(&brief, "b1");
    let expiring = rig.mint("--kind eat --organization o1 --preset read_write --expires 5s");
    let by_expiring = gateway.embed(&expiring, "b1");
    eventually("its maker expires", || {
        status("GET /boards/b1", &by_expiring) == 401
            && gateway.call("GET /me", &brief).status == 401
    });
    assert_eq!(status("POST /boards/b1/meetings", &by_person), 200);

    let set_role =
        |role| gateway.put("/v1/organizations/o1/members/member", json!({ "role": role }));
    set_role("host");
    assert_eq!(
        [status("GET /boards/b1", &by_person), status("POST /boards/b1/meetings", &by_person)],
        [200, 403]
    );
    set_role("viewer");
    assert_eq!(status("GET /boards/b1", &by_person), 401);
    set_role("member");
    gateway.put("/v1/users/member", json!({ "status": "suspended" }));
    assert_eq!(status("GET /boards/b1", &by_person), 401);

    let narrow = rig.mint("--kind pat --user owner --scope embed:write --scope boards:read");
    let (private, public) = (gateway.embed(&narrow, "b1"), gateway.embed(&narrow, "open"));
    assert_eq!(
        [
            status("GET /boards/b1", &private),
            status("GET /boards/b1/meetings", &private),
            status("GET /boards/open/meetings", &public)
        ],
        [200, 403, 200]
    );
    gateway.put("/v1/boards/open", json!({ "organization": "o2" }));
    assert_eq!(status("GET /boards/open", &public), 401);
    rig.revoke(&narrow);
    assert_eq!(status("GET /boards/b1", &private), 401);
}

fn long_expired_sessions_are_pruned(engine: Engine) {
    let rig = Rig::new(engine);
    let first = rig.serve();
    for seconds in [-40 * 86_400, -86_400, 60] {
        open(&first, &jwt("owner"), json!({ "expiresInSeconds": seconds })).is(201);
    }
    let _second = rig.serve();
    eventually("one is pruned", || rig.sql("SELECT id FROM tollgate_embed_sessions").len() == 2);
}

#[test]
fn each_refusal_has_its_message() {
    let rig = Rig::new(Engine::Sqlite);
    let (gateway, owner) = (rig.serve(), jwt("owner"));
    let not_yours =
        "Embed sessions can only be created for public boards or boards owned by your organization";
    for (bearer, changes, status, message) in [
        (&*owner, json!({ "email": "guest" }), 400, "Invalid email format"),
        (&owner, json!({ "email": "a b@example.com" }), 400, "Invalid email format"),
        ("wrong", json!({}), 401, "Invalid or missing API key"),
        (&owner, json!({ "boardId": "b3" }), 403, not_yours),
        (&jwt("viewer"), json!({}), 403, not_yours),
        (&owner, json!({ "boardId": "missing" }), 404, "Board not found"),
        (
            &rig.mint("--kind pat --user owner --preset read"),
            json!({}),
            403,
            "Missing required scope: embed:write",
        ),
    ] {
        assert_eq!(open(&gateway, bearer, changes).is(status).json()["message"], message);
    }
    gateway
        .request(&format!("POST {PATH}"))
        .send()
        .refused(401, "UNAUTHENTICATED")
        .says("Invalid or missing API key");
    let nested = |levels| (1..levels).fold(json!({}), |inner, _| json!({ "a": inner }));
    for (field, value) in [
        ("boardId", json!(null)),
        ("userId", json!("")),
        ("avatarUrl", json!("javascript:alert(1)")),
        ("metadata", json!([])),
        ("metadata", nested(33)),
        ("metadata", json!({ "a": "x".repeat(16 << 10) })),
        ("expiresInSeconds", json!(1.5)),
        ("expiresInSeconds", json!("60")),
    ] {
        open(&gateway, &owner, json!({ field: value })).is(400).says(field);
    }
    for metadata in [json!({}), nested(32)] {
        assert_eq!(
            open(&gateway, &owner, json!({ "metadata": metadata })).is(201).json()["session"]["metadata"],
            metadata
        );
    }
    for (seconds, works) in
        [(json!(0), false), (json!(i64::MIN), false), (json!(u64::MAX), true), (json!(1e30), true)]
    {
        let session = open(&gateway, &owner, json!({ "expiresInSeconds": seconds })).is(201).json()
            ["session"]
            .take();
        assert_eq!(session["expiresInSeconds"], seconds);
        assert_eq!(session["expiresAt"].as_str().unwrap().starts_with("9999-"), works);
        assert_eq!(gateway.call("GET /boards/b1", &Token::of(&session)).status == 200, works);
    }
    gateway.embed(&rig.mint("--kind service --scope embed:write"), "open");

    rig.configure("embed = \"-\"");
    gateway.reload();
    open(&gateway, &owner, json!({})).is(404);
}
