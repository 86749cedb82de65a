//! A directory that is too large for the gateway's memory.

use super::app::{Database, Synced};
use crate::rig::{Gateway, eventually};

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
