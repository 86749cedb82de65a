//! Listing grants, and each way in which one ends.

use serde_json::{Value, json};

use super::{MEETINGS, READ, events, is_dead, rig};
use crate::rig::oauth::Tokens;
use crate::rig::{Engine, ORIGIN, Rig, eventually, jwt};

on_both_engines!(
    a_person_sees_their_own_and_the_operator_all,
    every_way_of_revoking_cuts_a_stream_on_another_gateway,
    a_deleted_user_or_board_takes_its_grants_for_good,
    so_does_one_that_the_previous_release_deleted,
);

fn a_person_sees_their_own_and_the_operator_all(engine: Engine) {
    let rig = rig(engine, "");
    let gateway = rig.serve();
    let [members, owners] = ["member", "owner"]
        .map(|user| gateway.grant_id(&gateway.grant(user, &[], &format!("{MEETINGS}&board=b1"))));
    gateway.approve("member", &[], MEETINGS).code();
    let ids = |list: Value| {
        Vec::from_iter(list["data"].as_array().unwrap().iter().map(|it| it["id"].clone()))
    };
    let own = gateway.call("GET /_tollgate/v1/grants", &jwt("member")).is(200).json();
    let record = &own["data"][0];
    assert_eq!(
        json!([record["clientName"], record["boardIds"], record["state"], record["resource"]]),
        json!(["Agent", ["b1"], "active", ORIGIN])
    );
    let operator = |query: &str| gateway.operator(&format!("GET /v1/grants{query}")).send().json();
    for list in [own, operator("?userId=member"), rig.run("grant list --json --user member").json()]
    {
        assert_eq!(ids(list), [&*members]);
    }
    for list in [operator(""), rig.run("grant list --json").json()] {
        assert_eq!(ids(list), [&*owners, &*members]);
    }
    assert_eq!(ids(operator(&format!("?limit=1&cursor={owners}"))), [&*members]);
    assert!(rig.run("grant list").ok().contains(&members));

    let console = |method: &str, path: &str| {
        let line = format!("{method} /_tollgate/console/grants{path}");
        gateway.as_person("member", &line).header("Origin", ORIGIN).body("").send()
    };
    assert!(!console("GET", "").says(&members).text().contains(&owners));
    console("GET", &format!("/{owners}")).is(404);
    console("POST", &format!("/{owners}/revoke")).is(404);
    gateway.call(&format!("DELETE /_tollgate/v1/grants/{owners}"), &jwt("member")).is(404);
    gateway.call("GET /_tollgate/v1/grants", &rig.personal_token("member")).is(403);
    rig.run("grant revoke 0198c0de-0000-7000-8000-000000000000").fails(1, "not found");
    assert!(events(&gateway, "grant.revoked").is_empty());
}

fn every_way_of_revoking_cuts_a_stream_on_another_gateway(engine: Engine) {
    let rig = rig(engine, "");
    let (gateway, other) = (rig.serve(), rig.serve());
    type Revoke<'a> = &'a dyn Fn(&str, &Tokens);
    let ways: [Revoke; 6] = [
        &|id, _| {
            drop(other.call(&format!("DELETE /_tollgate/v1/grants/{id}"), &jwt("member")).is(204))
        },
        &|id, _| other.delete(&format!("/v1/grants/{id}")),
        &|id, _| drop(rig.run(&format!("grant revoke {id}")).ok()),
        &|id, _| {
            let line = format!("POST /_tollgate/console/grants/{id}/revoke");
            other.as_person("member", &line).header("Origin", ORIGIN).body("").send().is(303);
        },
        &|_, tokens| drop(other.give_up(&tokens.access, &[]).is(200)),
        &|_, tokens| drop(other.give_up(&tokens.refresh, &[]).is(200)),
    ];
    let kept = gateway.grant("member", &[], MEETINGS);
    for revoke in ways {
        let tokens = gateway.grant("member", &[], MEETINGS);
        let (id, mut stream) =
            (gateway.grant_id(&tokens), gateway.with_tokens(READ, &tokens).stream());
        revoke(&id, &tokens);
        is_dead(&gateway, &tokens);
        stream.is_cut();
        revoke(&id, &tokens);
    }
    assert_eq!(events(&gateway, "grant.revoked").len(), ways.len());
    gateway.give_up("unknown", &[]).is(200);
    gateway.give_up(&kept.access, &[("client_id", "other")]).oauth_error("invalid_grant");
    gateway.with_tokens(READ, &kept).send().is(200);
}

fn a_deleted_user_or_board_takes_its_grants_for_good(engine: Engine) {
    deletion_is_for_good(engine, |rig, kind, id| {
        let mut gateway = rig.serve();
        gateway.delete(&format!("/v1/{kind}s/{id}"));
        let reason =
            |event: &serde_json::Value| event["details"]["reason"].as_str().unwrap().contains(kind);
        let ended = super::events(&gateway, "grant.revoked").into_iter().filter(reason);
        assert_eq!(ended.count(), if kind == "user" { 3 } else { 2 });
        gateway.process.stop();
    });
}

/// Release 0.1 knows no table of grants, and announces only the user or the board.
fn so_does_one_that_the_previous_release_deleted(engine: Engine) {
    deletion_is_for_good(engine, |rig, kind, id| {
        let (column, deletion) = match kind {
            "user" => {
                ("maker_user_id", "UPDATE tollgate_users SET deleted = 1, status = 'inactive'")
            }
            _ => ("board_id", "DELETE FROM tollgate_boards"),
        };
        rig.sql(&format!(
            r#"BEGIN;
            UPDATE tollgate_state SET revision = revision + 1;
            UPDATE tollgate_embed_sessions SET revoked_at = 1 WHERE revoked_at IS NULL AND {column} = '{id}';
            DELETE FROM tollgate_members WHERE '{id}' IN (user_id, group_id);
            {deletion} WHERE id = '{id}';
            INSERT INTO tollgate_changes (revision, nonce, at, touched)
                SELECT revision, 1, 4102444800000, '[{{"{kind}":"{id}"}}]' FROM tollgate_state;
            COMMIT"#
        ));
    });
}

fn deletion_is_for_good(engine: Engine, delete: impl Fn(&Rig, &str, &str)) {
    let rig = rig(engine, "");
    let gateway = rig.serve();
    let grant = |user, boards: &str| {
        let tokens = gateway.grant(user, &[], &format!("{MEETINGS}&{boards}"));
        gateway.with_tokens(READ, &tokens).send().is(200);
        tokens
    };
    let on_board =
        ["board=b1&board=b2", "board=b1&board=b2&board=frozen"].map(|it| grant("owner", it));
    let of_user = ["", "board=b1"].map(|it| grant("member", it));
    let untouched = ["", "board=b1"].map(|it| grant("owner", it));
    let code = gateway.approve("member", &[], MEETINGS).code();
    for (kind, id, grants) in [("board", "b2", &on_board), ("user", "member", &of_user)] {
        delete(&rig, kind, id);
        eventually("the gateway learns of it", || {
            grants.iter().all(|tokens| gateway.with_tokens(READ, tokens).send().status == 401)
        });
    }
    gateway.put("/v1/users/member", json!({}));
    gateway.put("/v1/boards/b2", json!({}));
    gateway.put("/v1/organizations/o1/members/member", json!({ "role": "member" }));
    gateway.redeem(&code, &[]).oauth_error("invalid_grant");
    for gateway in [&gateway, &rig.serve()] {
        on_board.iter().chain(&of_user).for_each(|tokens| is_dead(gateway, tokens));
        untouched.iter().for_each(|tokens| drop(gateway.with_tokens(READ, tokens).send().is(200)));
    }
    assert_eq!(rig.run("grant list --json --user member").json()["data"][0]["state"], "revoked");
}

#[test]
fn a_client_is_not_told_that_a_personal_token_was_revoked() {
    let rig = rig(Engine::Sqlite, "");
    rig.serve().give_up(&rig.personal_token("member"), &[]).oauth_error("unsupported_token_type");
}
