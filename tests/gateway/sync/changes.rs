//! What a run adds, changes and deletes, and what it leaves alone.

use serde_json::json;

use super::app::{Database, Synced};
use crate::rig::{Engine, OpenTransaction, Process, eventually};

on_each_database!(access_follows_the_app, a_deleted_or_reused_id_loses_its_tokens_for_good);
on_both_engines!(many_deletions_wait_for_force, a_large_directory_is_read_in_pages);

fn access_follows_the_app(database: Database) {
    let app = Synced::new(database);
    let untouched = app.fingerprint();
    assert_eq!(app.rig.run("sync --dry-run --json").json()["users"]["created"], 3);
    assert_eq!(app.fingerprint(), untouched);

    assert_eq!(app.sync()["memberships"]["created"], 4);
    assert_eq!(app.users(), ["1 active admin", "2 active member", "3 active member"]);
    let gateway = app.rig.serve();
    let [ann, bob, theirs] = ["1", "2", "viewer"].map(|user| app.rig.personal_token(user));
    gateway.put("/v1/boards/p2/members/viewer", json!({ "role": "viewer" }));
    gateway.call("GET /boards/p1", &ann).is(200);
    gateway.call("GET /boards/p1", &bob).is(200);

    let before = (app.fingerprint(), gateway.lookups());
    assert_eq!(
        app.sync()["memberships"],
        json!({ "created": 0, "updated": 0, "unchanged": 4, "deleted": 0 })
    );
    gateway.call("GET /boards/p1", &bob).is(200);
    assert_eq!((app.fingerprint(), gateway.lookups()), before);

    app.sql("DELETE FROM project_people WHERE project = 'p1'; UPDATE people SET status = 'Suspended' WHERE id = 1");
    app.sync();
    gateway.call("GET /boards/p1", &bob).is(404);
    gateway.call("GET /boards/p2", &bob).is(200);
    assert_ne!(gateway.call("GET /boards/p1", &ann).status, 200);
    gateway.call("GET /boards/p2", &theirs).is(200);
    gateway.call("GET /boards/b1", &theirs).is(200);
}

fn a_deleted_or_reused_id_loses_its_tokens_for_good(database: Database) {
    let app = Synced::new(database);
    app.sync();
    let gateway = app.rig.serve();
    let tokens =
        [app.rig.personal_token("1"), app.rig.personal_token("2"), app.rig.board_token("p2")];
    let kept = app.rig.personal_token("3");
    app.sql(
        "UPDATE people SET joined = '2026-01-01 00:00:00' WHERE id IN (2, 3); DELETE FROM people WHERE id = 1;
        DELETE FROM team_people; DELETE FROM projects WHERE id = 'p2'; DELETE FROM project_people WHERE project = 'p2'",
    );
    assert_eq!(app.sync()["tokensRevoked"], 3);

    app.sql("INSERT INTO people (id, status) VALUES (1, 'active'); INSERT INTO projects (id) VALUES ('p2')");
    app.sync();
    for token in &tokens {
        gateway.call("GET /boards/p2", token).is(401);
    }
    gateway.call("GET /boards/p1", &kept).is(200);
    gateway.call("GET /boards/p1", &app.rig.personal_token("2")).is(200);
}

fn many_deletions_wait_for_force(engine: Engine) {
    let app = Synced::on(engine, Database::Sqlite);
    app.sync();
    let token = app.rig.personal_token("2");
    app.sql("DELETE FROM people; DELETE FROM team_people; DELETE FROM project_people; DELETE FROM teams WHERE id = 't2'");
    for _ in 0..2 {
        app.rig.run("sync").fails(1, "sync.users: held back the deletion of 3");
    }
    let gateway = app.rig.serve();
    gateway.call("GET /me", &token).is(200);
    gateway.call("GET /boards/p1", &token).is(404);
    gateway.operator("GET /v1/organizations/t2").send().is(404);

    assert_eq!(app.rig.run("sync --force --json").json()["users"]["deleted"], 3);
    gateway.call("GET /me", &token).is(401);
    gateway.operator("GET /v1/users/owner").send().is(200);
}

fn a_large_directory_is_read_in_pages(engine: Engine) {
    let app = Synced::on(engine, Database::Sqlite);
    app.sql(
        "WITH RECURSIVE n (i) AS (SELECT 4 UNION ALL SELECT i + 1 FROM n WHERE i < 5100)
        INSERT INTO people (id, status) SELECT i, 'active' FROM n;
        INSERT INTO project_people SELECT 'p2', id, 'viewer' FROM people WHERE id > 3",
    );
    app.sync();
    let before = app.fingerprint();
    assert_eq!(app.sync()["memberships"]["unchanged"], 5101);
    assert_eq!(app.fingerprint(), before);

    let events = app.rig.run("audit --all --json").json();
    assert_eq!(
        events["data"][0]["details"],
        json!({ "users": 5099, "boards": 2, "memberships": 5101 })
    );
    assert_eq!(
        (&events["data"][1]["userId"], &events["data"][1]["details"]["role"]),
        (&json!("1"), &json!("admin"))
    );
    assert_eq!(events["data"][2]["source"], "apply");
}

#[test]
fn an_absent_column_changes_nothing() {
    let app = Synced::new(Database::Sqlite);
    app.sync();
    app.rig.apply(r#"users = [{ id = 2, status = "suspended", name = "Bob" }]"#);
    app.configure(r#"users = "SELECT id, 'new@example.com' AS email FROM people""#);
    assert_eq!(app.sync()["users"]["updated"], 3);
    assert_eq!(app.users(), ["1 active admin", "2 suspended member", "3 active member"]);
    assert_eq!(app.rig.sql("SELECT name FROM tollgate_users WHERE id = '2'"), ["Bob"]);
    assert_eq!(app.rig.sql("SELECT user_id FROM tollgate_members WHERE group_id = 'p2'"), ["2"]);
}

#[test]
fn a_reused_organization_keeps_the_boards_and_members_that_the_app_gives_it() {
    let app = Synced::new(Database::Sqlite);
    app.configure(
        &super::app::QUERIES.replace("id, name FROM teams", "id, name AS created FROM teams"),
    );
    app.sync();
    app.rig.mint("--kind eat --organization t1 --preset read_only");
    app.sql("UPDATE teams SET name = 'Another' WHERE id = 't1'");
    assert_eq!(app.sync()["tokensRevoked"], 1);
    app.rig.serve().call("GET /boards/p1", &app.rig.personal_token("1")).is(200);
}

#[test]
#[ignore = "needs postgres"]
fn a_run_under_way_holds_up_no_revocation_and_undoes_no_suspension() {
    let app = Synced::new(Database::Postgres);
    app.configure(r#"users = "SELECT id, email FROM people""#);
    app.sync();
    let token = app.rig.personal_token("1");
    app.sql("UPDATE people SET email = 'new@example.com'");

    let lock = OpenTransaction::with(&app.url, "LOCK TABLE people");
    let mut sync = Process::start(app.rig.command("sync"));
    let waiting = "SELECT 'yes' FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    eventually("the query waits", || !app.sql(waiting).is_empty());
    app.rig.revoke(&token);
    app.rig.apply(r#"users = [{ id = 2, status = "suspended" }]"#);
    drop(lock);

    assert_eq!(sync.exit_code(), Some(0), "{}", sync.log());
    assert_eq!(
        app.rig.sql("SELECT status || ' ' || email FROM tollgate_users WHERE id = '2'"),
        ["suspended new@example.com"]
    );
}

#[test]
#[ignore = "needs postgres"]
fn a_run_with_nothing_to_write_takes_no_lock() {
    let app = Synced::new(Database::Postgres);
    app.sync();
    let _writer = OpenTransaction::with(
        &app.rig.store_url,
        "SELECT pg_advisory_xact_lock(8390043843661231206); SELECT * FROM tollgate_state FOR UPDATE",
    );
    app.sync();
}
