//! `every`: gateways that take turns.

use nix::sys::signal::Signal;

use super::app::{Database, QUERIES, Synced};
use crate::rig::{Engine, OpenTransaction, eventually, pgbouncer};

const AGE: &str = "tollgate_sync_age_seconds";

on_both_engines!(a_change_reaches_each_gateway_whichever_are_left);

fn a_change_reaches_each_gateway_whichever_are_left(engine: Engine) {
    let app = Synced::on(engine, Database::Sqlite);
    app.configure(&format!("every = '200ms'\n{QUERIES}"));
    let mut gateways = vec![app.rig.serve(), app.rig.serve(), app.rig.serve()];
    eventually("the users come", || app.users().len() == 3);
    let bob = app.rig.personal_token("2");
    for (board, statement) in [("p1", "project = 'p1'"), ("p2", "project = 'p2'")] {
        let request = format!("GET /boards/{board}");
        eventually("all admit", || gateways.iter().all(|it| it.call(&request, &bob).status == 200));
        gateways.remove(0).process.signal(Signal::SIGKILL);
        app.sql(&format!("DELETE FROM project_people WHERE {statement}"));
        eventually("all refuse", || {
            gateways.iter().all(|it| it.call(&request, &bob).status == 404)
        });
    }
    let removals = "SELECT source FROM tollgate_events WHERE action = 'member.removed'";
    assert_eq!(app.rig.sql(removals), ["sync"; 3]);
}

#[test]
#[ignore = "needs postgres, pgbouncer"]
fn behind_pgbouncer_one_runs_at_a_time_and_a_killed_one_loses_its_turn() {
    let mut app = Synced::new(Database::Postgres);
    let lock = OpenTransaction::with(&app.url, "LOCK TABLE people");
    let (store, _store_pooler, _folder) = pgbouncer(&app.rig.store_url);
    let (pooled, _app_pooler, _other_folder) = pgbouncer(&app.url);
    app.url = pooled;
    app.configure(&format!("every = '100ms'\n{QUERIES}"));
    let state =
        |column: &str| app.rig.sql(&format!("SELECT {column}::text FROM tollgate_sync")).concat();

    let first = app.rig.serve_through(&store);
    eventually("the first takes a turn", || state("turn") == "1");
    let _second = app.rig.serve_through(&store);
    let held = state("busy_until");
    eventually("the turn is renewed", || state("busy_until") != held);
    assert_eq!(state("turn"), "1");

    first.process.signal(Signal::SIGKILL);
    drop(lock);
    eventually("the second takes over", || app.users().len() == 3);
}

#[test]
fn the_age_counts_from_the_last_whole_run() {
    let app = Synced::new(Database::Sqlite);
    app.rig.configure("");
    let mut gateway = app.rig.serve();
    assert!(!gateway.probe("/metrics").text().contains(AGE));

    app.sql("UPDATE people SET role = 'boss' WHERE id = 1");
    app.rig.sql("UPDATE tollgate_sync SET whole_at = 1");
    app.configure(&format!("every = '100ms'\n{QUERIES}"));
    gateway.logs("unknown role");
    let turn =
        || app.rig.sql("SELECT turn || '' FROM tollgate_sync").concat().parse::<u32>().unwrap();
    eventually("more runs follow", || turn() > 3);
    assert!(gateway.metric(AGE) > 1e9);
    assert_eq!(gateway.process.log().matches("unknown role").count(), 1);

    app.sql("UPDATE people SET role = 'admin' WHERE id = 1");
    eventually("the age drops", || gateway.metric(AGE) < 1e9);
}

#[test]
#[ignore = "needs postgres"]
fn a_slow_run_does_not_bring_back_what_a_later_one_found_gone() {
    let app = Synced::new(Database::Postgres);
    app.sync();
    let (gateway, bob) = (app.rig.serve(), app.rig.personal_token("2"));
    app.sql("CREATE TABLE gone AS SELECT * FROM project_people WHERE project = 'p1'");
    let remove = "DELETE FROM project_people WHERE project = 'p1'";
    app.sql(remove);
    app.sync();
    app.sql("INSERT INTO project_people SELECT * FROM gone");

    // The slow run has its snapshot by the time that it waits.
    app.sql("CREATE VIEW slowly AS SELECT people.* FROM people, pg_advisory_xact_lock_shared(7)");
    let usual = std::fs::read_to_string(app.rig.path("tollgate.toml")).unwrap();
    app.rig.write("slow.toml", usual.replace("FROM people", "FROM slowly"));
    let lock = OpenTransaction::with(&app.url, "SELECT pg_advisory_xact_lock(7)");
    std::thread::scope(|scope| {
        let slow = scope.spawn(|| app.rig.run("sync -c slow.toml").ok());
        let waiting = "SELECT query FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'";
        eventually("it waits", || !app.sql(waiting).is_empty());
        app.sql(remove);
        app.sync();
        drop(lock);
        slow.join().unwrap();
    });
    gateway.call("GET /boards/p1", &bob).is(404);
}
