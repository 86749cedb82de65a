//! A store that a release made opens, whole, in every later one. Each of these folders in
//! `tests/fixtures` holds a store for each engine with every kind of record that it added, and the
//! answers that its release gave. Those files never change.

use serde_json::Value;

use crate::rig::{Clocks, Engine, Gateway, Ran, Rig, eventually, jwt, project, unix_time};
use crate::token_life::webhooks::Receiver;

on_both_engines!(a_store_of_format_1_opens_whole, a_store_with_eight_additions_opens_whole);
on_both_engines!(on linux:
    a_store_with_five_additions_opens_whole,
);

fn restore(folder: &str, engine: Engine, overlay: &str) -> (Rig, Value) {
    let fixture = |name: &str| project("tests/fixtures").join(folder).join(name);
    let rig = Rig::empty(Rig::store_for(engine), overlay);
    let answers = match engine {
        Engine::Sqlite => {
            rig.write("tollgate.db", std::fs::read(fixture("store.sqlite")).unwrap());
            "sqlite.json"
        }
        Engine::Postgres => {
            rig.sql(&std::fs::read_to_string(fixture("postgres.sql")).unwrap());
            "postgres.json"
        }
    };
    (rig, serde_json::from_slice(&std::fs::read(fixture(answers)).unwrap()).unwrap())
}

fn the_operator_sees(gateway: &Gateway, recorded: &Value) {
    for (path, answer) in recorded["operator"].as_object().unwrap() {
        assert_holds(&gateway.operator(&format!("GET {path}")).send().json(), answer);
    }
}

fn a_store_of_format_1_opens_whole(engine: Engine) {
    let (rig, recorded) = restore("format-1", engine, "tokens.allow_delegation = true");
    let gateway = rig.serve();
    the_operator_sees(&gateway, &recorded);
    let credentials = recorded["credentials"].as_array().unwrap();
    assert_eq!(credentials.len(), 11);
    for credential in credentials {
        let secret = credential["secret"].as_str().unwrap();
        assert_eq!(gateway.call("GET /boards/b1", secret).status, credential["status"]);
        assert_holds(&gateway.call("GET /api/v1/whoami", secret).json(), &credential["whoami"]);
    }
    gateway.call("GET /me", &jwt("deleted")).refused(403, "ACCOUNT_INACTIVE");
    let cookie = recorded["signIn"].as_str().unwrap();
    gateway.request("GET /_tollgate/v1/tokens").header("Cookie", cookie).send().is(200);
}

fn a_store_with_five_additions_opens_whole(engine: Engine) {
    let overlay = include_str!("../fixtures/additions-5/overlay.toml");
    let (rig, recorded) = restore("additions-5", engine, overlay);
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    // Its access tokens, sessions and usage last only so long, so the clock goes back to its day.
    let clocks = Clocks::ahead_by(recorded["madeAt"].as_i64().unwrap() - unix_time() as i64 + 30);
    let gateway = Gateway::start(clocks.give_to(rig.command("serve"))).ready();
    the_operator_sees(&gateway, &recorded);
    let credentials = recorded["credentials"].as_array().unwrap();
    assert_eq!(credentials.len(), 8);
    for credential in credentials {
        let send = |line: &str| {
            let request = gateway.request(line).header("Host", "gate.example");
            request.header(&text(&credential["header"]), &text(&credential["value"])).send()
        };
        assert_eq!(send(&text(&credential["request"])).status, credential["status"]);
        assert_holds(&send("GET /api/v1/whoami").json(), &credential["whoami"]);
    }
    let refreshed = gateway.refresh(&text(&recorded["refreshToken"]), &[]).tokens();
    gateway.with_tokens("GET /boards/b1", &refreshed).send().is(200);
    let client = text(&recorded["clientId"]);
    gateway.consent_page("member", &[("client_id", &client)]).is(200).says("Zoë");
    gateway.exchange("job", &text(&recorded["spentJwt"]), &[]).is(400).says("exchanged before");

    // Sync takes away only what it knows to be its own.
    rig.write("app.db", "");
    let sync = "url = 'sqlite://app.db'\nusers = \"SELECT 'another' AS id\"";
    rig.configure(&format!("{overlay}[sync]\n{sync}"));
    Ran::of(&mut clocks.give_to(rig.command("sync --force")), b"").ok();
    gateway.operator("GET /v1/users/synced").send().is(404);
    gateway.operator("GET /v1/users/member").send().is(200);
}

fn a_store_with_eight_additions_opens_whole(engine: Engine) {
    let receiver = Receiver::answering(200);
    let settings = |app| format!("store.app = '{app}'\n{}", receiver.table(""));
    let (rig, recorded) = restore("additions-8", engine, &settings("another"));
    rig.run("token list").fails(1, "boards");
    // An event waits only three days for its receiver, by the store's clock.
    rig.sql(&format!("UPDATE tollgate_webhook_queue SET at = {}000, due_at = 0", unix_time()));
    rig.configure(&settings("boards"));
    let gateway = rig.serve();
    the_operator_sees(&gateway, &recorded);
    let told = || ["token.revoked", "quota.exhausted"].map(|kind| receiver.taken(kind).len());
    eventually("the events that waited arrive", || told() == [1, 1]);
    let credentials = recorded["credentials"].as_array().unwrap();
    assert_eq!(credentials.len(), 4);
    for credential in credentials {
        let secret = credential["secret"].as_str().unwrap();
        assert_holds(&gateway.call("GET /api/v1/whoami", secret).json(), &credential["whoami"]);
        for (board, status) in credential["statuses"].as_object().unwrap() {
            assert_eq!(gateway.call(&format!("GET /boards/{board}"), secret).status, *status);
        }
    }
}

/// A later release may add keys, but must keep those that were recorded.
#[track_caller]
fn assert_holds(now: &Value, recorded: &Value) {
    match (now, recorded) {
        (_, Value::Object(fields)) => {
            fields.iter().for_each(|(key, value)| assert_holds(&now[key], value))
        }
        (Value::Array(now), Value::Array(items)) if now.len() == items.len() => {
            now.iter().zip(items).for_each(|(now, item)| assert_holds(now, item));
        }
        _ => assert_eq!(now, recorded),
    }
}
