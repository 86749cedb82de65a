//! An idle sidecar, fifty gateways on one Postgres, the promised deadlines, and the soak.

use std::thread::sleep;
use std::time::Duration;

use serde_json::json;

use crate::load::{cpu_seconds, memory, quantile, timed};
use crate::rig::{Engine, Gateway, Rig, Token, eventually, soak};
use crate::stage::Stage;

const IDLE: Duration = Duration::from_secs(20);

pub fn run() {
    let stage = Stage::on_postgres();
    let token = stage.rig.board_token("b1");
    let mut gateways = Vec::new();
    let starts: Vec<f64> = (0..50)
        .map(|_| timed(|| gateways.push(stage.gateway("server.access_log = true"))))
        .collect();
    gateways.iter().for_each(|gateway| drop(gateway.call("GET /boards/b1", &token).is(200)));
    sleep(Duration::from_secs(9));
    let total = |figure: &dyn Fn(&Gateway) -> f64| gateways.iter().map(figure).sum::<f64>();
    let read = || {
        (
            total(&|gateway| cpu_seconds(gateway.process.id())),
            total(&|gateway| gateway.metric("tollgate_store_queries_total")),
        )
    };
    let before = read();
    sleep(IDLE);
    let (after, seconds) = (read(), IDLE.as_secs_f64());
    let connections = stage
        .rig
        .sql("SELECT pid::text FROM pg_stat_activity WHERE application_name = 'tollgate'")
        .len();
    println!(
        "An idle gateway: {:.1} MB, {:.2}% of a core, {:.2} connections; ready in {:.0} ms (slowest of 50: {:.0})",
        total(&|gateway| memory(gateway.process.id(), "VmRSS")) / 50.0,
        (after.0 - before.0) / seconds / 50.0 * 100.0,
        connections as f64 / 50.0,
        quantile(starts.clone(), 0.5),
        quantile(starts, 1.0),
    );
    let revocations = Vec::from_iter(gateways.iter().cycle().take(200).map(time_a_revocation));
    let [p50, p99] = [0.5, 0.99].map(|share| quantile(revocations.clone(), share));
    println!(
        "50 gateways: {:.0} queries a second when idle; a revocation takes {p50:.0} ms, p99 {p99:.0} ms",
        (after.1 - before.1) / seconds
    );
}

/// What the docs promise within so many seconds, at its slowest.
pub fn deadlines() {
    for engine in [Engine::Postgres, Engine::Sqlite] {
        let rig = Rig::new(engine);
        let (writer, gateway) = (rig.serve(), rig.serve());
        let slowest = |tries, once: &dyn Fn() -> f64| quantile((0..tries).map(|_| once()), 1.0);
        let cut = slowest(20, &|| {
            let token = rig.board_token("b1");
            let mut stream = gateway.request("GET /boards/b1").bearer(&token).stream();
            writer.delete(&format!("/v1/tokens/{}", token.id));
            timed(|| stream.is_cut())
        });
        let reload = slowest(5, &|| {
            let reloads = || gateway.metric("tollgate_config_reloads_total");
            let before = reloads();
            rig.configure("");
            timed(|| eventually("it reloads", || reloads() > before))
        });
        let last_use = slowest(2, &|| {
            gateway.call("GET /boards/b1", &rig.board_token("b1")).is(200);
            let newest =
                || gateway.operator("GET /v1/tokens?limit=1").send().json()["data"][0].take();
            timed(|| eventually("its use shows", || !newest()["lastUsedAt"].is_null()))
        });
        println!(
            "{engine:?}: a stream ends in {cut:.0} ms, a changed file is taken in {reload:.0} ms, a use shows in {last_use:.0} ms"
        );
    }
}

pub fn time_a_revocation(gateway: &Gateway) -> f64 {
    let body = json!({ "kind": "bat", "boardId": "b3", "name": "x" });
    let token = Token::of(&gateway.operator("POST /v1/tokens").json(&body).send().json());
    // The gateways finish with the last revocation first.
    sleep(Duration::from_millis(30));
    timed(|| gateway.delete(&format!("/v1/tokens/{}", token.id)))
}

pub fn soak() {
    let plan = soak::Plan {
        tokens: 1000,
        lease: Duration::from_secs(3),
        pause: Duration::from_millis(50),
        rounds: 4,
        users: 300_000,
        quota: 100_000,
        racers: (64, Duration::from_millis(150)),
    };
    let report = soak::run(&plan);
    let millis = |times: &[Duration], share| {
        quantile(times.iter().map(|time| time.as_secs_f64() * 1000.0), share)
    };
    println!(
        "{} revocations, {} faults, {} requests, {} admitted",
        plan.tokens, report.faults, report.requests, report.admitted
    );
    println!(
        "Requests that began after their revocation had returned: {}; admitted: {}",
        report.after_revocation, report.admitted_after_revocation
    );
    println!(
        "Acknowledged mintings lost: {}; revocations lost: {}",
        report.mintings_lost, report.revocations_lost
    );
    println!(
        "A revocation with all nodes well: p50 {:.1} ms, p99 {:.1} ms",
        millis(&report.well, 0.5),
        millis(&report.well, 0.99)
    );
    println!(
        "With one frozen: at most {:.0} ms, on a lease of {} ms",
        millis(&report.frozen, 1.0),
        plan.lease.as_millis()
    );
    println!(
        "Beside an apply of {} users: at most {:.0} ms",
        plan.users,
        millis(&report.beside_apply, 1.0)
    );
    println!("Of a quota of {}, {} reached the app", plan.quota, report.quota_spent);
    assert!(report.quota_spent <= plan.quota);
    assert_eq!(
        (report.admitted_after_revocation, report.mintings_lost, report.revocations_lost),
        (0, 0, 0)
    );
}
