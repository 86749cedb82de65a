//! A store that a release made opens, whole, in every later one. `tests/fixtures/format-1` holds a
//! store for each engine with every kind of record. Those files never change.

use serde_json::Value;

use crate::rig::{Engine, Rig, jwt, project};

on_both_engines!(a_store_of_format_1_opens_whole);

fn a_store_of_format_1_opens_whole(engine: Engine) {
    let fixture =
        |name: &str| std::fs::read(project("tests/fixtures/format-1").join(name)).unwrap();
    let rig = Rig::empty(Rig::store_for(engine), "tokens.allow_delegation = true");
    let name = match engine {
        Engine::Sqlite => {
            rig.write("tollgate.db", fixture("store.sqlite"));
            "sqlite.json"
        }
        Engine::Postgres => {
            rig.sql(&String::from_utf8(fixture("postgres.sql")).unwrap());
            "postgres.json"
        }
    };
    let recorded: Value = serde_json::from_slice(&fixture(name)).unwrap();
    let gateway = rig.serve();
    for (path, answer) in recorded["operator"].as_object().unwrap() {
        assert_holds(&gateway.operator(&format!("GET {path}")).send().json(), answer);
    }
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
