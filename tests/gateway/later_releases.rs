//! A store in which a later release has written what this one does not know.

use serde_json::json;

use crate::rig::{Engine, Rig, jwt};

on_both_engines!(an_unknown_credential_is_refused_and_an_unknown_event_is_shown);

fn an_unknown_credential_is_refused_and_an_unknown_event_is_shown(engine: Engine) {
    let rig = Rig::new(engine);
    let (known, unknown) = (rig.board_token("b1"), rig.board_token("b1"));
    let robot = r#"{"kind":"robot","id":"r","name":"R"}"#;
    rig.sql(&format!(
        r#"ALTER TABLE tollgate_tokens ADD COLUMN plan TEXT DEFAULT 'not a limit';
        UPDATE tollgate_tokens SET created_by = '{robot}';
        UPDATE tollgate_tokens SET kind = 'fleet' WHERE id = '{}';
        INSERT INTO tollgate_audit VALUES ('z3', 1, 'token.frozen', '{robot}', 't', 'fleet', 'f1', '{{"why":"cold"}}');
        INSERT INTO tollgate_audit VALUES ('z2', 1, 'token.frozen', '{robot}', 't', 'eat', 'o1', '{{}}');
        INSERT INTO tollgate_events (id, at, action, source, actor, details)
            VALUES ('z1', 1, 'quota.raised', 'billing', '{robot}', '{{"by":5}}')"#,
        unknown.id
    ));
    let gateway = rig.serve();
    gateway.call("GET /boards/b1", &known).is(200);
    gateway.call("GET /boards/b1", &unknown).refused(401, "INVALID_API_TOKEN");
    assert_eq!(Vec::from_iter(rig.listed("").iter().map(|it| it["id"].clone())), [json!(known.id)]);

    let all = gateway.operator("GET /v1/audit?all=true").send().is(200).json();
    let (token, other) = (&all["data"][0], &all["data"][2]);
    assert_eq!(
        json!([token["action"], token["kind"], token["ownerId"], token["actorType"], token["why"]]),
        json!(["token.frozen", "fleet", "f1", "robot", "cold"])
    );
    assert_eq!(
        json!([other["action"], other["source"], other["details"]]),
        json!(["quota.raised", "billing", { "by": 5 }])
    );
    assert!(rig.run("audit --all").ok().contains("quota.raised"));
    gateway
        .call("GET /_tollgate/console/organizations/o1/audit", &jwt("owner"))
        .is(200)
        .says("token.frozen");
    gateway.delete("/v1/boards/b1");
    gateway.call("GET /boards/b1", &known).is(401);
}
