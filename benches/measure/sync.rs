//! A sync of 100,000 users and 300,000 memberships, and how soon one changed row takes effect.

use std::thread::sleep;
use std::time::Duration;

use crate::load::{median_of, memory, quantile, timed};
use crate::rig::{Postgres, Process, eventually, query};
use crate::stage::Stage;

const EVERY: Duration = Duration::from_secs(5);

const TABLES: &str = "
    CREATE TABLE people AS SELECT i AS id, 'user' || i || '@example.com' AS email, 'User ' || i AS name,
        true AS status, now() AS created FROM generate_series(1, 100000) i;
    CREATE TABLE projects AS SELECT i AS id, 'Project ' || i AS name FROM generate_series(0, 9999) i;
    CREATE TABLE members AS SELECT (id + k * 3333) % 10000 AS board_id, id AS user_id, 'member' AS role
        FROM people, generate_series(0, 2) k";

pub fn run() {
    let app = Postgres::start("");
    query(&app.url, TABLES);
    let table = format!(
        "[sync]\nurl = {:?}\nusers = 'SELECT * FROM people'\nboards = 'SELECT * FROM projects'\n\
         board_members = 'SELECT * FROM members'\n",
        app.url
    );
    for (name, stage) in
        [("Postgres", Stage::on_postgres as fn() -> Stage), ("SQLite", Stage::on_sqlite)]
    {
        println!("With the store on {name}:");
        let stage = stage();
        stage.rig.configure(&table);
        whole_runs(&stage);
        one_changed_row(&stage, &app.url, &table);
    }
}

fn whole_runs(stage: &Stage) {
    let rig = &stage.rig;
    let first = timed(|| rig.run("sync").ok());
    let written = || rig.sql("SELECT revision || '' FROM tollgate_state");
    let before = written();
    let unchanged = median_of(5, || timed(|| rig.run("sync").ok()));
    let peak = peak_memory(Process::start(rig.command("sync")));
    assert_eq!(written(), before, "a run with nothing changed wrote a change");
    println!(
        "- the first run takes {:.1} s; with nothing changed {:.1} s and {peak:.0} MB, and it writes no change",
        first / 1000.0,
        unchanged / 1000.0
    );
}

/// In MB. The kernel keeps the peak only until the process ends, so it is read all along.
fn peak_memory(mut process: Process) -> f64 {
    let (file, mut peak) = (format!("/proc/{}/status", process.id()), 0.0);
    let read = || {
        let status = std::fs::read_to_string(&file).ok()?;
        let line = status.lines().find(|line| line.starts_with("VmHWM"))?;
        line.split_whitespace().nth(1)?.parse::<f64>().ok()
    };
    while let Some(kib) = read() {
        peak = kib * 1024.0 / 1e6;
        sleep(Duration::from_millis(2));
    }
    assert_eq!(process.exit_code(), Some(0));
    peak
}

fn one_changed_row(stage: &Stage, app_url: &str, table: &str) {
    let token = stage.rig.personal_token("1");
    let overlay = format!("{table}every = '{}s'", EVERY.as_secs());
    let gateways = [(); 3].map(|()| stage.gateway(&overlay));
    // Each change comes just after the last took effect, so it waits for nearly all of `every`.
    let delays = Vec::from_iter([false, true].repeat(4).into_iter().map(|is_active| {
        query(app_url, &format!("UPDATE people SET status = {is_active} WHERE id = 1"));
        let has_it =
            || gateways.iter().all(|it| (it.call("GET /me", &token).status == 200) == is_active);
        timed(|| eventually("every gateway has the change", has_it)) / 1000.0
    }));
    let peak = quantile(gateways.iter().map(|it| memory(it.process.id(), "VmHWM")), 1.0);
    println!(
        "- with every = {} s, a changed row reaches three gateways in {:.1} s at most; a gateway peaks at {peak:.0} MB",
        EVERY.as_secs(),
        quantile(delays, 1.0)
    );
}
