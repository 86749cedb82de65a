//! Queries that fail, rows that make no sense, and databases that are away.

use super::app::{Database, Synced};
use crate::rig::{Rig, does_not_load, free_port};

on_each_database!(
    a_bad_query_is_named_and_changes_nothing,
    a_bad_row_holds_nothing_and_stops_no_other
);

fn a_bad_query_is_named_and_changes_nothing(database: Database) {
    let app = Synced::new(database);
    let before = app.fingerprint();
    for (query, message) in [
        ("SELECT id FROM nowhere", "nowhere"),
        ("SELECT team FROM projects", "the column \"id\" is missing"),
        ("SELECT team FROM projects WHERE 1 = 0", "the column \"id\" is missing"),
        ("SELECT id, billing AS biling FROM projects", "did you mean \"billing\""),
        ("DELETE FROM projects RETURNING id", "sync.boards"),
        ("SELECT id FROM projects; COMMIT; DELETE FROM projects", "sync.boards"),
    ] {
        app.configure(&format!("users = 'SELECT id FROM people'\nboards = {query:?}"));
        let ran = app.rig.run("sync");
        ran.fails(1, "sync.boards: ");
        ran.fails(1, message);
    }
    assert_eq!(app.fingerprint(), before);
    assert_eq!(app.sql("SELECT id FROM projects").len(), 2);
}

fn a_bad_row_holds_nothing_and_stops_no_other(database: Database) {
    let app = Synced::new(database);
    app.sync();
    let (gateway, [ann, bob]) =
        (app.rig.serve(), ["1", "2"].map(|user| app.rig.personal_token(user)));
    app.sql(
        "UPDATE people SET role = 'admn' WHERE id = 1; UPDATE project_people SET role = 'boss' WHERE project = 'p2';
        INSERT INTO people (id, status) VALUES (NULL, 'active'), (4, 'active'), (4, 'active'), (5, NULL),
            (6, 'active'), (6, 'suspended');
        INSERT INTO project_people VALUES ('p1', 99, 'viewer'), ('p1', 3, 'owner');
        INSERT INTO projects VALUES ('p3', 't9', NULL), ('p4', NULL, 'overdue')",
    );
    let ran = app.rig.run("sync");
    for message in [
        r#"sync.users: id "1": role: unknown role "admn""#,
        ": id: it is NULL or empty",
        r#"id "5": status: it is NULL"#,
        r#"id "6": another row has this id"#,
        r#"sync.board_members: board_id "p2", user_id "2": role: unknown role "boss""#,
        r#"user_id "99": the user is not in the directory"#,
        r#"user_id "3": another row gives this member another role"#,
        r#"id "p3": its organization "t9" is not in the directory"#,
        r#"id "p4": billing: "overdue" is not one of"#,
    ] {
        ran.fails(1, message);
    }
    assert_eq!(ran.stderr.lines().count(), 9, "{}", ran.stderr);
    assert_eq!(app.users()[3..], ["4 active member", "5 inactive member", "6 inactive member"]);
    assert_ne!(gateway.call("GET /boards/p1", &ann).status, 200);
    gateway.call("GET /boards/p2", &bob).is(404);
    gateway.call("GET /boards/p1", &bob).is(200);
    let before = app.fingerprint();
    app.rig.run("sync").fails(1, "admn");
    assert_eq!(app.fingerprint(), before);

    app.sql("UPDATE people SET role = 'admin' WHERE id = 1; UPDATE project_people SET role = 'viewer' WHERE project = 'p2'");
    app.rig.run("sync").fails(1, "overdue");
    gateway.call("GET /boards/p1", &ann).is(200);
    gateway.call("GET /boards/p2", &bob).is(200);
}

#[test]
#[ignore = "needs postgres"]
fn a_function_cannot_write_to_the_apps_database() {
    let app = Synced::new(Database::Postgres);
    app.sql("CREATE SEQUENCE ids");
    app.configure(r#"users = "SELECT nextval('ids') AS id""#);
    app.rig.run("sync").fails(1, "read-only transaction");
}

#[test]
#[ignore = "needs postgres, mariadb"]
fn a_database_that_cannot_be_read_is_named_without_its_password() {
    let (mut app, port) = (Synced::new(Database::MariaDb), free_port());
    let before = app.fingerprint();
    for (url, place) in [
        (app.url.replace("root@", "reader:hunter2@"), "Access denied".into()),
        (
            format!("postgres://reader:hunter2@127.0.0.1:{port}/app"),
            format!("postgres://127.0.0.1:{port}/app"),
        ),
        (
            format!("mariadb://reader:hunter2@127.0.0.1:{port}/app"),
            format!("mysql://127.0.0.1:{port}/app"),
        ),
        ("sqlite://missing.db".into(), "missing.db".into()),
    ] {
        app.url = url;
        app.configure("users = 'SELECT id FROM people'");
        let ran = app.rig.run("sync");
        ran.fails(1, "cannot read the app's database at");
        ran.fails(1, &place);
        assert!(!ran.stderr.contains("hunter2"), "{}", ran.stderr);
    }
    assert_eq!(app.fingerprint(), before);
    assert!(!app.rig.path("missing.db").exists());
}

#[test]
fn a_table_that_cannot_work_does_not_load() {
    for (keys, message) in [
        ("url = 'sqlite://app.db'", "needs a query"),
        ("url = 'sqlite://app.db', users = ' ; '", "the query is empty"),
        ("url = 'sqlite://app.db', users = 'SELECT 1', every = '0s'", "at least 100ms"),
        ("url = 'oracle://127.0.0.1/app', users = 'SELECT 1'", "sync.url must look like"),
        ("url = 'mysql://127.0.0.1/app?useSSL=true', users = 'SELECT 1'", "ssl-mode"),
    ] {
        does_not_load(&format!("sync = {{ {keys} }}"), message);
    }
    Rig::sqlite("").run("sync").fails(1, "has no [sync] table");
}

#[test]
fn a_field_that_carries_no_right_takes_none_away() {
    let app = Synced::new(Database::Sqlite);
    let long = "x".repeat(1001);
    app.configure(&format!("users = \"SELECT 'a' AS id, '{long}' AS name, '{long}' AS email UNION SELECT 'b', x'ff', x'ff'\""));
    app.sync();
    assert_eq!(
        app.rig.sql("SELECT name || (email IS NULL) FROM tollgate_users WHERE id = 'a'"),
        [long[1..].to_owned() + "1"]
    );
    app.configure("users = \"SELECT 'a' AS id, 'x' AS name, 'fast' AS rate_limit UNION SELECT 'b', 'x', NULL UNION SELECT 'b', 'y', NULL\"");
    app.rig.run("sync").fails(1, "rate_limit");
    assert_eq!(app.users(), ["a active member", "b active member"]);
}
