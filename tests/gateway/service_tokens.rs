//! `/v1/api-tokens`, and delegation.

use serde_json::{Value, json};

use crate::rig::{Engine, Rig, Token, jwt};

on_both_engines!(
    a_service_token_has_exactly_its_fields,
    a_delegate_mints_nothing_wider_and_takes_it_along
);

const PATH: &str = "/v1/api-tokens";

fn body(permissions: &[&str]) -> Value {
    json!({ "name": "nightly", "expiry": "2090-01-01T00:00:00Z", "permissions": permissions })
}

fn a_service_token_has_exactly_its_fields(engine: Engine) {
    let rig = Rig::new(engine);
    let (gateway, admin) = (rig.serve(), jwt("admin"));
    let asked = json!({ "name": "ж".repeat(255), "expiry": "2090-01-01T02:00:00.5+02:00", "permissions": ["api.jobs.read"], "allowedAddresses": ["127.0.0.0/8"] });
    let mut record = gateway.post(PATH, &admin, asked).is(201).json();
    let (token, by) =
        (Token::of(&record), json!({ "userId": "admin", "userName": "Account Admin" }));
    assert!(token.starts_with("tg_svc_"));
    assert_eq!(
        record,
        json!({ "id": token.id, "version": 1, "creationDate": record["creationDate"], "lastModifiedDate": record["creationDate"], "createdUserInfo": by, "lastModifiedUserInfo": by,
                "userId": record["userId"], "name": "ж".repeat(255), "partialToken": format!("tg_svc_...{}", &token[47..]), "expiry": "2090-01-01T00:00:00.500Z",
                "allowedAddresses": ["127.0.0.0/8"], "permissions": ["api.jobs.read"], "token": &*token })
    );
    record.as_object_mut().unwrap().remove("token");
    assert_eq!(gateway.call(&format!("GET {PATH}/{}", token.id), &admin).json(), record);
    assert_eq!(
        gateway.call(&format!("GET {PATH}"), &admin).json(),
        json!({ "data": [record], "nextCursor": null })
    );
    let user = record["userId"].as_str().unwrap();
    assert_eq!(gateway.call("GET /jobs/1", &token).app_saw("x-tollgate-user-id"), [user]);
    assert_eq!(
        gateway.call("GET /api/v1/whoami", &token).json(),
        json!({ "object": "whoami", "authType": "service_token", "userId": user, "scopes": ["api.jobs.read"], "tokenName": record["name"], "expiresAt": record["expiry"] })
    );
    gateway.operator(&format!("GET /v1/users/{user}")).send().is(404);

    for (field, value) in [
        ("name", json!("ж".repeat(256))),
        ("expiry", json!("2001-01-01T00:00:00Z")),
        ("expiry", json!("2090-02-30T00:00:00Z")),
        ("expiry", json!("2090-01-01")),
        ("expiry", json!(null)),
        ("permissions", json!([])),
        ("permissions", json!(["no.such"])),
    ] {
        let mut wrong = body(&["api.jobs.read"]);
        wrong[field] = value;
        gateway.post(PATH, &admin, wrong).is(400).says(field);
    }
    gateway.post(PATH, &jwt("owner"), body(&["boards:read"])).is(403).says("api.api-tokens.write");
    gateway.post(PATH, &admin, body(&["api.api-tokens.read"])).is(403).says("api.api-tokens.read");
    gateway.call(&format!("DELETE {PATH}/{}", rig.board_token("b1").id), &admin).is(404);

    rig.run(&format!("token rotate {} --overlap 1h", token.id)).ok();
    let rotated = gateway.call(&format!("GET {PATH}/{}", token.id), &admin).json();
    assert_eq!(
        (&rotated["version"], &rotated["lastModifiedUserInfo"]["userId"]),
        (&json!(2), &json!("operator"))
    );
    gateway.put("/v1/users/owner", json!({ "role": "admin" }));
    gateway.delete("/v1/users/admin");
    gateway.call("GET /jobs/1", &token).is(200);
    for (method, status) in [("DELETE", 204), ("DELETE", 204), ("GET", 404)] {
        gateway.call(&format!("{method} {PATH}/{}", token.id), &jwt("owner")).is(status);
    }
    gateway.call("GET /jobs/1", &token).is(401);
}

fn a_delegate_mints_nothing_wider_and_takes_it_along(engine: Engine) {
    let rig = Rig::with(engine, "tokens.allow_delegation = true");
    let (gateway, admin) = (rig.serve(), jwt("admin"));
    let delegating =
        ["api.jobs.read", "api.api-tokens.read", "api.api-tokens.write", "api.api-tokens.delete"];
    let with = |field: &str, value: Value| {
        let mut body = body(&delegating);
        body[field] = value;
        body
    };
    let parent = gateway.mint(PATH, &admin, with("allowedAddresses", json!(["127.0.0.0/24"])));
    let stranger = gateway.mint(PATH, &admin, body(&["api.jobs.read"]));
    for (field, wider) in [
        ("permissions", json!(["api.jobs.write"])),
        ("expiry", json!("2090-01-01T00:00:01Z")),
        ("allowedAddresses", json!(["127.0.0.0/8"])),
    ] {
        gateway.post(PATH, &parent, with(field, wider)).is(403);
    }
    let child = gateway.post(PATH, &parent, body(&delegating)).is(201).json();
    assert_eq!(child["allowedAddresses"], json!(["127.0.0.0/24"]));
    let child = Token::of(&child);
    let grandchild = gateway.mint(PATH, &child, body(&["api.jobs.read"]));
    let sees = |token: &Token| {
        Vec::from_iter(
            gateway.call(&format!("GET {PATH}"), token).json()["data"]
                .as_array()
                .unwrap()
                .iter()
                .map(|record| record["id"].clone()),
        )
    };
    assert_eq!(sees(&parent), [json!(child.id)]);
    for method in ["GET", "DELETE"] {
        gateway.call(&format!("{method} {PATH}/{}", stranger.id), &parent).is(404);
    }
    gateway.call("GET /_tollgate/v1/tokens", &parent).is(403);

    let heir =
        Token::of(&rig.run(&format!("token rotate {} --overlap 1h --json", parent.id)).json());
    rig.revoke(&parent);
    assert_eq!(sees(&heir), [json!(child.id)]);
    gateway.call("GET /jobs", &grandchild).is(200);
    rig.configure("");
    gateway.reload();
    gateway.call(&format!("GET {PATH}"), &heir).is(403);
    rig.revoke(&heir);
    for (token, status) in [(&child, 401), (&grandchild, 401), (&stranger, 200)] {
        gateway.call("GET /jobs", token).is(status);
    }
}

#[test]
fn what_a_token_makes_during_an_overlap_ends_with_it() {
    let rig = Rig::sqlite("tokens.allow_delegation = true");
    let (gateway, old) = (rig.serve(), rig.mint("--kind service --preset full_access"));
    let earlier = gateway.embed(&old, "open");
    rig.run(&format!("token rotate {} --overlap 1h", old.id)).ok();
    let expiry = (jiff::Timestamp::now() + std::time::Duration::from_secs(600)).to_string();
    let body = json!({ "name": "child", "expiry": expiry, "permissions": ["boards:read"] });
    let (child, later) = (gateway.mint("/v1/api-tokens", &old, body), gateway.embed(&old, "open"));
    let statuses =
        || [&earlier, &later, &child].map(|made| gateway.call("GET /boards/open", made).status);
    assert_eq!(statuses(), [200; 3]);
    rig.revoke(&old);
    assert_eq!(statuses(), [200, 401, 401]);
}

#[test]
fn a_newcomer_is_listed_on_minting_one() {
    let rig = Rig::empty(
        Rig::store_for(Engine::Sqlite),
        r#"roles.member = ["*:read", "api.api-tokens.write"]"#,
    );
    let gateway = rig.serve();
    let body =
        json!({ "name": "x", "expiry": "9000-01-01T00:00:00Z", "permissions": ["profile:read"] });
    gateway.mint("/v1/api-tokens", &jwt("newcomer"), body);
    gateway.operator("GET /v1/users/newcomer").send().is(200);
}
