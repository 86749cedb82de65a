//! A directory that is too large for the gateway's memory.

use super::app::{Database, Synced};
use crate::rig::{Engine, Gateway, Ran, eventually};

on_both_engines!(on linux: under_any_limit_a_sync_goes_through_or_is_refused_whole);

/// Each row takes 4 KB, so they come to 160 MB.
const USERS: &str =
    "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 40000)
    SELECT i AS id, printf('%.1000c', '𝔸') AS name FROM n WHERE i <= (SELECT most FROM size)";

#[test]
#[ignore = "needs linux"]
fn a_sync_that_would_not_fit_is_refused_and_the_gateway_serves_on() {
    let app = Synced::new(Database::Sqlite);
    app.sync();
    let (bob, before) = (app.rig.personal_token("2"), app.fingerprint());
    // Else the next run's reading would lock the change below out.
    app.sql("PRAGMA journal_mode = WAL");
    app.sql("CREATE TABLE size AS SELECT 40000 AS most");
    let users = USERS.replace('\n', " ");
    app.rig.configure(&format!(
        "server.threads = 1\n[sync]\nurl = {:?}\nevery = '1s'\nusers = {users:?}",
        app.url
    ));
    let mut gateway = Gateway::start(app.rig.command_within(128 << 20, "serve")).ready();
    gateway.logs("the directory does not fit in memory: while reading users");
    assert_eq!(gateway.call("GET /boards/p1", &bob).status, 200);
    assert_eq!(app.fingerprint(), before);

    app.sql("UPDATE size SET most = 4");
    eventually("a smaller one goes through", || app.users().len() == 4);
}

/// Raises the limit until a sync goes through, and returns what each run before it said.
fn refusals_until_it_fits(app: &Synced) -> Vec<String> {
    let before = app.fingerprint();
    let mut refusals = Vec::new();
    for mebibytes in (28..128).step_by(2) {
        let ran = Ran::of(&mut app.rig.command_within(mebibytes << 20, "sync --force"), b"");
        if ran.code == 0 {
            assert_ne!(app.fingerprint(), before);
            return refusals;
        }
        let is_refusal = ran.code == 1 && ran.stderr.contains("does not fit in memory");
        assert!(is_refusal, "in {mebibytes} MiB: {}", ran.stderr);
        assert_eq!(app.fingerprint(), before);
        refusals.push(ran.stderr);
    }
    panic!("it never fitted: {refusals:?}");
}

fn under_any_limit_a_sync_goes_through_or_is_refused_whole(engine: Engine) {
    let app = Synced::on(engine, Database::Sqlite);
    app.sql(
        "WITH RECURSIVE n (i) AS (SELECT 10 UNION ALL SELECT i + 1 FROM n WHERE i < 15000)
        INSERT INTO people SELECT i, printf('%.200c', 'a') || i, 'active', NULL, NULL FROM n;
        INSERT INTO project_people SELECT 'p1', id, 'viewer' FROM people WHERE id >= 10",
    );
    let loading = refusals_until_it_fits(&app);
    assert!(loading.iter().any(|it| it.contains("while writing")), "{loading:?}");
    assert_eq!(app.users().len(), 14_994);

    app.sql("DELETE FROM people WHERE id >= 10; DELETE FROM project_people WHERE person >= 10");
    let deleting = refusals_until_it_fits(&app);
    assert!(deleting.iter().any(|it| it.contains("while planning")), "{deleting:?}");
    assert_eq!(app.users().len(), 3);
}
