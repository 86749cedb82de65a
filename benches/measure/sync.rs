//! A sync of 100,000 users and 300,000 memberships, and how soon one changed row takes effect.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::load::{median_of, memory, quantile, timed};
use crate::rig::{Postgres, Process, Sidecar, eventually, query};
use crate::stage::Stage;

const EVERY: Duration = Duration::from_secs(5);

const TABLES: &str = "
    CREATE TABLE people AS SELECT i AS id, 'user' || i || '@example.com' AS email, 'User ' || i AS name,
        true AS status, now() AS created FROM generate_series(1, 100000) i;
    CREATE TABLE projects AS SELECT i AS id, 'Project ' || i AS name FROM generate_series(0, 9999) i;
    CREATE TABLE members AS SELECT (id + k * 3333) % 10000 AS board_id, id AS user_id, 'member' AS role
        FROM people, generate_series(0, 2) k";

/// The same numbers, with ids, addresses and names as long as an app's with UUIDs.
const WIDE_TABLES: &str = "
    CREATE TABLE wide_people AS SELECT md5('u' || id)::uuid AS id, 'firstname.lastname' || id || '@mail.example.com' AS email,
        'Firstname Middlename Lastname ' || id AS name, status, role, created FROM people, (SELECT 'member' AS role) r;
    CREATE TABLE wide_projects AS SELECT md5('b' || id)::uuid AS id, 'A project with a longer name ' || id AS name FROM projects;
    CREATE TABLE wide_members AS SELECT md5('b' || board_id)::uuid AS board_id, md5('u' || user_id)::uuid AS user_id, role FROM members";

type NewStage = fn() -> Stage;
const STAGES: [(&str, NewStage); 2] =
    [("Postgres", Stage::on_postgres), ("SQLite", Stage::on_sqlite)];

fn sync_table(app: &Postgres, prefix: &str) -> String {
    format!(
        "[sync]\nurl = {:?}\nusers = 'SELECT * FROM {prefix}people'\nboards = 'SELECT * FROM {prefix}projects'\n\
         board_members = 'SELECT * FROM {prefix}members'\n",
        app.url
    )
}

pub fn run() {
    let app = Postgres::start("");
    query(&app.url, TABLES);
    let table = sync_table(&app, "");
    for (name, stage) in STAGES {
        println!("With the store on {name}:");
        let stage = stage();
        stage.rig.configure(&table);
        whole_runs(&stage);
        one_changed_row(&stage, &app.url, &table);
    }
}

pub fn within_a_sidecar() {
    let app = Postgres::start("");
    query(&app.url, TABLES);
    query(&app.url, WIDE_TABLES);
    for (name, stage) in STAGES {
        println!("With the store on {name}:");
        in_a_sidecar(&stage(), &app.url, &sync_table(&app, "wide_"));
    }
}

/// One gateway makes the first load, an unchanged run and a few changes, while it serves a token.
fn in_a_sidecar(stage: &Stage, app_url: &str, table: &str) {
    let rig = &stage.rig;
    rig.apply("[[users]]\nid = 'caller'");
    let token = rig.personal_token("caller");
    let upstream = format!("upstreams.app.url = 'http://{}'", stage.app.address);
    rig.configure(&format!("server.threads = 2\n{upstream}\n{table}every = '1s'"));
    let gateway = Sidecar::serve(rig, Sidecar::LIMITS);
    let mut waits = Vec::new();
    let mut serve_until = |what: &str, done: &dyn Fn() -> bool| {
        let began = Instant::now();
        while !done() {
            let log = gateway.process.log();
            assert!(began.elapsed().as_secs() < 180 && !log.contains("sync failed"), "{log}");
            waits.push(timed(|| assert_eq!(gateway.call("GET /me", &token).status, 200)));
            waits.push(timed(|| gateway.probe("/readyz").is(200)));
            sleep(Duration::from_millis(100));
        }
        let [peak, data] = ["VmHWM", "VmData"].map(|field| memory(gateway.process.id(), field));
        println!("- after {what}: a peak of {peak:.0} MB resident; the limit counts {data:.0} MB");
    };
    let last_whole = || rig.sql("SELECT COALESCE(whole_at, 0) || '' FROM tollgate_sync");
    serve_until("the first load", &|| last_whole() != ["0"]);
    let first = last_whole();
    serve_until("an unchanged run", &|| last_whole() != first);
    let few = "IN (SELECT id FROM wide_people ORDER BY id LIMIT 50)";
    query(
        app_url,
        &format!(
            "UPDATE wide_people SET name = name || '.' WHERE id {few};
            UPDATE wide_members SET role = CASE role WHEN 'member' THEN 'viewer' ELSE 'member' END WHERE user_id {few}"
        ),
    );
    let changed = "SELECT COUNT(*) || '' FROM tollgate_events WHERE action = 'member.role_changed'";
    serve_until("200 changes", &|| rig.sql(changed) == ["150"]);
    println!(
        "- all {} requests and probes passed, the slowest in {:.0} ms",
        waits.len(),
        quantile(waits.iter().copied(), 1.0)
    );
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
