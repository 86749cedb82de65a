//! A query must see and mean what it would in the database's own client.

use std::process::Command;

use super::app::{Database, Synced};
use crate::rig::{MariaDb, OpenTransaction, Ran, Rig, eventually};

fn syncs(app: &Synced, users: &str) -> Vec<String> {
    app.configure(&format!("users = {users:?}"));
    app.rig.run("sync --force").ok();
    app.users()
}

#[test]
#[ignore = "needs postgres"]
fn a_table_that_is_rewritten_meanwhile_is_not_taken_for_empty() {
    let app = Synced::new(Database::Postgres);
    app.sql("CREATE TABLE bans (person INTEGER); INSERT INTO bans VALUES (2)");
    let before =
        syncs(&app, "SELECT id, id NOT IN (SELECT person FROM bans) AS status FROM people");
    assert_eq!(before[1], "2 inactive member");
    let rewrite = OpenTransaction::with(&app.url, "ALTER TABLE bans ALTER person TYPE bigint");
    let mut command: Command = app.rig.command("sync");
    std::thread::scope(|scope| {
        let run = scope.spawn(|| Ran::of(&mut command, b""));
        let waiting = "SELECT 'x' FROM pg_locks WHERE NOT granted AND relation = 'bans'::regclass";
        eventually("the sync waits for the table", || !app.sql(waiting).is_empty());
        rewrite.commit();
        run.join().unwrap().ok();
    });
    assert_eq!(app.users(), before);
}

#[test]
#[ignore = "needs postgres"]
fn postgres_keeps_its_time_zone_and_created_does_not_follow_it() {
    let app = Synced::new(Database::Postgres);
    let users = "SELECT 'one' AS id, current_setting('TimeZone') AS name, '2020-01-01 10:00+00'::timestamptz AS created";
    syncs(&app, users);
    let token = app.rig.personal_token("one");
    let database = app.url.rsplit('/').next().unwrap();
    app.sql(&format!("ALTER DATABASE {database} SET timezone = 'Asia/Tokyo'"));
    syncs(&app, users);
    assert_eq!(app.rig.sql("SELECT name FROM tollgate_users WHERE id = 'one'"), ["Asia/Tokyo"]);
    app.rig.serve().call("GET /me", &token).is(200);
}

#[test]
#[ignore = "needs postgres, mariadb"]
fn mariadb_keeps_its_mode_and_its_time_zone() {
    let app = Synced::new(Database::MariaDb);
    let found = syncs(
        &app,
        "SELECT id, @@time_zone AS name, joined AS created FROM people WHERE id = 1 || id = 3",
    );
    assert_eq!(found, ["1 active member", "3 active member"]);
    assert_eq!(app.rig.sql("SELECT name FROM tollgate_users WHERE id = '1'"), ["+09:00"]);
    assert_eq!(
        app.rig.sql("SELECT created FROM tollgate_synced WHERE id = '1'"),
        ["2020-01-01 10:00:00"]
    );
    app.rig.run("check").fails(0, "|| means OR");
}

#[test]
#[ignore = "needs postgres, mariadb"]
fn a_boolean_stays_one_through_a_union_and_a_number_does_not_become_one() {
    let app = Synced::new(Database::MariaDb);
    app.sql("CREATE TABLE a (id INT, flag BOOL, state TINYINT); INSERT INTO a VALUES (1, TRUE, 1), (2, FALSE, 0)");
    let union = "SELECT id, flag AS status FROM a UNION SELECT id + 2, flag FROM a WHERE flag";
    for query in [union, &format!("WITH u AS ({union}) SELECT * FROM u")] {
        assert_eq!(syncs(&app, query), ["1 active member", "2 inactive member", "3 active member"]);
    }
    app.configure("users = 'SELECT id, flag AS status FROM a UNION SELECT id + 2, state FROM a'");
    app.rig.run("sync").fails(1, "translate it with CASE");
}

#[test]
#[ignore = "needs postgres, mariadb"]
fn a_mysql_url_with_an_authority_takes_no_connection_without_tls() {
    let mut app = Synced::new(Database::MariaDb);
    let authority = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    app.rig.write("ca.pem", authority.cert.pem());
    app.url += "?ssl-ca=ca.pem";
    app.configure("users = 'SELECT id FROM people'");
    app.rig.run("sync").fails(1, "TLS");
    app.url += "&ssl-mode=PREFERRED";
    app.configure("users = 'SELECT id FROM people'");
    app.rig.run("check").fails(0, "ssl-ca has no effect");
}

#[test]
#[ignore = "needs mariadb"]
fn a_mysql_url_with_an_authority_takes_no_strangers_certificate() {
    let [own, stranger] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    let server = MariaDb::start(Some(&(own.cert.pem() + &own.signing_key.serialize_pem())));
    let rig = Rig::sqlite("");
    rig.write("ca.pem", own.cert.pem());
    rig.configure(&format!(
        "sync = {{ url = '{}/mysql?ssl-ca=ca.pem', users = 'SELECT 1 AS id' }}",
        server.url
    ));
    rig.run("sync --dry-run --force").ok();
    rig.write("ca.pem", stranger.cert.pem());
    rig.run("sync --dry-run --force").fails(1, "certificate");
}
