//! Personal tokens that are limited to chosen boards.

use serde_json::{Value, json};

use crate::rig::{Engine, Gateway, ORIGIN, Rig, Token, jwt};

on_both_engines!(it_reaches_only_those_boards, it_loses_a_deleted_board_for_good);

const OWNER: &str = "--kind pat --user owner --preset read_write";

fn statuses(gateway: &Gateway, token: &str) -> [u16; 3] {
    ["b1", "b2", "open"].map(|id| gateway.call(&format!("GET /boards/{id}"), token).status)
}

fn record(rig: &Rig, token: &Token) -> Value {
    rig.listed("").into_iter().find(|it| it["id"] == token.id).unwrap()
}

fn it_reaches_only_those_boards(engine: Engine) {
    let rig = Rig::new(engine);
    let (gateway, token) = (rig.serve(), rig.mint(&format!("{OWNER} --board b1")));
    assert_eq!(statuses(&gateway, &token), [200, 404, 404]);
    let seen = gateway.call("POST /boards/b1/meetings/1", &token).is(200);
    assert_eq!(seen.app_saw("x-tollgate-auth-type"), ["api_token"]);
    assert_eq!(seen.app_saw("x-tollgate-user-id"), ["owner"]);
    for line in ["GET /boards", "GET /me", "GET /orgs/o1", "DELETE /boards/b1"] {
        assert!([403, 404].contains(&gateway.call(line, &token).status), "{line}");
    }
    assert_eq!(gateway.call("GET /api/v1/whoami", &token).json()["boardIds"], json!(["b1"]));
    let wider = json!({ "name": "x", "preset": "read_only" });
    gateway.post("/_tollgate/v1/tokens", &token, wider).is(403);

    let rotated = Token::of(&rig.run(&format!("token rotate {} --json", token.id)).json());
    assert_eq!(statuses(&gateway, &rotated), [200, 404, 404]);

    // It holds no more than its user does today.
    let viewer = rig.mint("--kind pat --user viewer --board b1 --preset read_write");
    gateway.call("POST /boards/b1/meetings/1", &viewer).is(403);
    gateway.call("GET /boards/b1", &viewer).is(200);
    gateway.delete("/v1/boards/b1/members/viewer");
    gateway.call("GET /boards/b1", &viewer).is(404);
}

fn it_loses_a_deleted_board_for_good(engine: Engine) {
    let rig = Rig::new(engine);
    let (gateway, token) = (rig.serve(), rig.mint(&format!("{OWNER} --board b1 --board b2")));
    assert_eq!(statuses(&gateway, &token), [200, 200, 404]);
    let both = json!({ "kind": "pat", "userId": "owner", "name": "x", "preset": "read_only", "boardIds": ["b1", "b2"] });
    let other = Token::of(&gateway.operator("POST /v1/tokens").json(&both).send().is(201).json());
    let replace = |id: &str| {
        gateway.delete(&format!("/v1/boards/{id}"));
        gateway.put(&format!("/v1/boards/{id}"), json!({ "organization": "o1" }));
    };
    replace("b1");
    assert_eq!(statuses(&gateway, &token), [404, 200, 404]);
    assert_eq!(record(&rig, &token)["boardIds"], json!(["b2"]));
    let revoked = rig.run(&format!("token revoke {} --json", other.id)).json();
    assert_eq!(revoked["boardIds"], json!(["b2"]));
    let rotated = Token::of(&rig.run(&format!("token rotate {} --json", token.id)).json());
    assert_eq!(statuses(&gateway, &rotated), [404, 200, 404]);
    replace("b2");
    assert_eq!(statuses(&gateway, &rotated), [401; 3]);
    assert_eq!(record(&rig, &rotated)["state"], "revoked");
}

#[test]
fn a_person_chooses_among_their_own_boards() {
    let rig = Rig::sqlite("");
    let gateway = rig.serve();
    let choosing = |ids: Value| json!({ "name": "x", "preset": "read_only", "boardIds": ids });
    let token = gateway.mint("/_tollgate/v1/tokens", &jwt("owner"), choosing(json!(["b2"])));
    assert_eq!(statuses(&gateway, &token), [404, 200, 404]);
    let refusal = |ids: Value| {
        let reply = gateway.post("/_tollgate/v1/tokens", &jwt("owner"), choosing(ids)).is(400);
        reply.json()["message"].to_string()
    };
    assert_eq!(refusal(json!(["b3"])).replace("b3", "b9"), refusal(json!(["b9"])));
    assert!(refusal(json!([])).contains("board"));

    let page = |method: &str| {
        let request = gateway.request(&format!("{method} /_tollgate/console/new"));
        request.header("Cookie", &format!("session={}", jwt("owner"))).header("Origin", ORIGIN)
    };
    let form = page("GET").send().is(200).says("Finance").text();
    assert!(!form.contains("Theirs"));
    let once = form.split("name=\"once\" value=\"").nth(1).unwrap().split('"').next().unwrap();
    let fields = format!("once={once}&name=Form&access=read_only&expires=30&reach=chosen&board=b1");
    page("POST").body(fields).send().is(201);
    assert_eq!(rig.listed("")[0]["boardIds"], json!(["b1"]));
}
