//! Sync beside the other ways by which people enter the directory.

use serde_json::json;

use super::app::{Database, Synced};
use crate::rig::{Engine, Provider, jwt};

on_both_engines!(an_account_that_lived_between_two_runs_leaves_no_token);

fn an_account_that_lived_between_two_runs_leaves_no_token(engine: Engine) {
    let app = Synced::on(engine, Database::Sqlite);
    app.sync();
    app.rig.apply("boards = [{ id = 'open', visibility = 'public' }]");
    let gateway = app.rig.serve();
    let mint = |user: usize| {
        gateway.mint(
            "/_tollgate/v1/tokens",
            &jwt(&user.to_string()),
            json!({ "name": "x", "preset": "full_access" }),
        )
    };
    let session = gateway.embed(&jwt("17"), "open");
    gateway.call("GET /boards/open", &session).is(200);
    // So many would be held back, had a run ever listed them.
    let (stays, gone) = (mint(9), Vec::from_iter((10..17).map(mint)));
    app.sql("INSERT INTO people VALUES (9, NULL, 'active', NULL, '2021-01-01 10:00:00')");
    assert_eq!(app.sync()["tokensRevoked"], 7);
    app.sql("INSERT INTO people (id, status) VALUES (10, 'active'), (17, 'active')");
    app.sync();
    gateway.call("GET /me", &gone[0]).is(401);
    gateway.call("GET /boards/open", &session).is(401);
    gateway.call("GET /me", &stays).is(200);
}

#[test]
fn a_sign_in_leaves_the_role_that_sync_set() {
    let (app, provider) = (Synced::new(Database::Sqlite), Provider::start());
    app.sql("UPDATE people SET role = 'viewer' WHERE id = 2");
    let sign_in = provider.sign_in_settings("require = false\nroles.admins = 'admin'");
    app.configure(&format!("users = 'SELECT id, role FROM people'\n{sign_in}"));
    app.rig.run("check").fails(0, "both set roles");
    app.sync();
    let gateway = app.rig.serve();
    for (user, role) in [("2", "viewer"), ("other", "admin")] {
        let claims = json!({ "sub": user, "groups": ["admins"] });
        provider.callback(&gateway, "/_tollgate/sign-in", claims).send().is(303);
        assert_eq!(gateway.operator(&format!("GET /v1/users/{user}")).send().json()["role"], role);
    }
}
