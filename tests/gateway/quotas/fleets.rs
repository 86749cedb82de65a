//! One quota and several gateways, in good times and bad.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::{BOARD, remaining, statements, until_spent, with_quota};
use crate::rig::{
    Clocks, Engine, Flow, Gateway, OpenTransaction, Relay, Rig, eventually, in_parallel, pgbouncer,
    race_for_quota,
};

const ALL_BUT_ONE: &str =
    "routes = [{ path = '/boards/{boardId}/all', read = 'boards:read', cost = 999 }]";

on_both_engines!(
    racing_gateways_spend_a_quota_exactly,
    five_units_are_spent_by_turns_through_ten_gateways,
    the_last_unit_can_be_spent_through_any_gateway,
    a_killed_gateway_loses_a_hundredth_at_most,
);

fn racing_gateways_spend_a_quota_exactly(engine: Engine) {
    let rig = Rig::new(engine);
    let gateways = [(); 3].map(|()| rig.serve());
    for quota in [3000, 150] {
        let (token, before) = (with_quota(&rig, &format!("{quota}/total")), rig.app.hits());
        assert_eq!(race_for_quota(&gateways, &token, 24), quota);
        assert_eq!(rig.app.hits() - before, quota);
    }
}

fn five_units_are_spent_by_turns_through_ten_gateways(engine: Engine) {
    let rig = Rig::with(engine, "server.threads = 1");
    let (gateways, token) = (in_parallel(10, |_| rig.serve()), with_quota(&rig, "5/total"));
    let statuses = gateways.iter().map(|gateway| gateway.call(BOARD, &token).status);
    assert_eq!(Vec::from_iter(statuses), [[200; 5], [429; 5]].concat());
}

fn the_last_unit_can_be_spent_through_any_gateway(engine: Engine) {
    let rig = Rig::with(engine, ALL_BUT_ONE);
    let (holder, other) = (rig.serve(), rig.serve());
    let token = with_quota(&rig, "1000/total");
    holder.call(BOARD, &token).is(200);
    assert_eq!(remaining(other.call("GET /boards/b1/all", &token).is(200)), 0);
    holder.call(BOARD, &token).refused(429, "QUOTA_EXCEEDED");
}

fn a_killed_gateway_loses_a_hundredth_at_most(engine: Engine) {
    let rig = Rig::new(engine);
    let (killed, token) = (rig.serve(), with_quota(&rig, "600/total"));
    let gateway = rig.serve();
    killed.call(BOARD, &token).is(200);
    killed.process.signal(Signal::SIGKILL);
    let refusal = (0..600).map(|_| gateway.call(BOARD, &token)).find(|reply| reply.status != 200);
    assert!(refusal.unwrap().refused(503, "QUOTA_UNAVAILABLE").header("retry-after").is_some());
    assert!((594..600).contains(&rig.app.hits()), "{}", rig.app.hits());

    // As if the holders had last spoken long ago.
    let year = &rig.sql("SELECT holders FROM tollgate_quota_counts")[0];
    let year = &year[year.find(r#""at":""#).unwrap()..][..10];
    rig.sql(&format!(r#"UPDATE tollgate_quota_counts SET version = version + 1, holders = REPLACE(holders, '{year}', '"at":"2001')"#));
    eventually("its units are written off", || gateway.call(BOARD, &token).status == 429);
    assert!(rig.app.hits() < 600);
    gateway.comes_to_count("tollgate_quota_units_lost_total", (600 - rig.app.hits()) as f64);
    assert!(gateway.metric("tollgate_quota_wait_seconds_count") > 0.0);
}

#[test]
#[ignore = "needs postgres"]
fn a_requests_quotas_are_all_recalled_in_one_wait() {
    let rig = Rig::with(Engine::Postgres, &format!("quota.owner = '1000/total'\n{ALL_BUT_ONE}"));
    let (holder, other) = (rig.serve(), rig.serve());
    let token = with_quota(&rig, "1000/month,1000/total");
    holder.call(BOARD, &token).is(200);
    holder.process.signal(Signal::SIGSTOP);
    other.call("GET /boards/b1/all", &token).refused(503, "QUOTA_UNAVAILABLE");
    assert_eq!(rig.sql("SELECT id FROM tollgate_quota_counts WHERE wanted_at > 0").len(), 3);
    holder.process.signal(Signal::SIGCONT);
    eventually("all come back", || other.call("GET /boards/b1/all", &token).status == 200);
}

#[test]
fn a_refund_shows_on_another_gateway() {
    let rig = Rig::sqlite("");
    let (refunding, other, token) = (rig.serve(), rig.serve(), with_quota(&rig, "1/total"));
    refunding.call(&format!("{BOARD}?key={}", token.secret), &token).is(400);
    eventually("it can be spent", || other.call(BOARD, &token).status == 200);
    refunding.call(BOARD, &token).is(429);
}

#[test]
#[ignore = "needs postgres"]
fn a_paused_holder_keeps_its_units_and_overspends_nothing() {
    let rig = Rig::new(Engine::Postgres);
    let (paused, other, token) = (rig.serve(), rig.serve(), with_quota(&rig, "500/total"));
    paused.call(BOARD, &token).is(200);
    paused.process.signal(Signal::SIGSTOP);
    let refusal = (0..500).map(|_| other.call(BOARD, &token)).find(|reply| reply.status != 200);
    refusal.unwrap().refused(503, "QUOTA_UNAVAILABLE");
    paused.process.signal(Signal::SIGCONT);
    eventually("both find it spent", || {
        [&paused, &other].map(|it| it.call(BOARD, &token).status) == [429; 2]
    });
    assert_eq!(rig.app.hits(), 500);
}

#[test]
#[ignore = "needs postgres"]
fn with_the_store_away_a_gateway_spends_what_it_holds_and_loses_nothing() {
    let rig = Rig::with(Engine::Postgres, "store.lease = '1m'");
    let link = Relay::to(&rig.store_url);
    let (gateway, token) = (rig.serve_through(&link.url), with_quota(&rig, "500/total"));
    gateway.call(BOARD, &token).is(200);
    link.set(Flow::Cut);
    // Past the time at which it would return a block that it has not used.
    std::thread::sleep(Duration::from_secs(10));
    let refusal = (0..500).map(|_| gateway.call(BOARD, &token)).find(|reply| reply.status != 200);
    refusal.unwrap().refused(503, "STORE_UNAVAILABLE");
    assert_eq!(rig.app.hits(), 5);
    link.set(Flow::Open);
    eventually("it is spent", || (0..100).any(|_| gateway.call(BOARD, &token).status == 429));
    assert_eq!(rig.app.hits(), 500);
}

#[test]
#[ignore = "needs postgres"]
fn a_reservation_that_lands_late_takes_nothing_twice() {
    let rig = Rig::new(Engine::Postgres);
    let link = Relay::to(&rig.store_url);
    let (gateway, token) = (rig.serve_through(&link.url), with_quota(&rig, "400/total"));
    std::thread::scope(|scope| {
        let spending = scope.spawn(|| {
            eventually("it is spent", || (0..20).any(|_| gateway.call(BOARD, &token).status == 429))
        });
        link.land_late("INSERT INTO tollgate_quota_counts", || {
            eventually("it goes on", || rig.app.hits() > 200)
        });
        spending.join().unwrap();
    });
    assert_eq!(rig.app.hits(), 400);
    assert_eq!(rig.sql("SELECT taken::text FROM tollgate_quota_counts"), ["400"]);
}

#[test]
#[ignore = "needs postgres"]
fn a_revocation_does_not_wait_for_a_count_and_ends_a_request_that_does() {
    let rig = Rig::new(Engine::Postgres);
    let (gateway, token) = (rig.serve(), with_quota(&rig, "50/total"));
    gateway.call(BOARD, &token).is(200);
    let lock =
        OpenTransaction::with(&rig.store_url, "UPDATE tollgate_quota_counts SET taken = taken");
    let mut waiting = gateway.request(BOARD).bearer(&token).open();
    let blocked = "SELECT 'x' FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    eventually("the reservation waits", || !rig.sql(blocked).is_empty());
    gateway.delete(&format!("/v1/tokens/{}", token.id));
    assert!(!rig.sql(blocked).is_empty());
    lock.commit();
    waiting.reply().unwrap().is(401);
    assert_eq!(rig.app.hits(), 1);
}

#[test]
#[ignore = "needs linux, postgres"]
fn periods_go_by_the_stores_clock() {
    let rig = Rig::new(Engine::Postgres);
    let (clocks, token) = (Clocks::ahead_by(40 * 86_400), with_quota(&rig, "3/month"));
    assert_eq!(until_spent(&rig.serve(), BOARD, &token), 3);
    let ahead = Gateway::start(clocks.give_to(rig.command("serve"))).ready();
    assert_eq!(ahead.call("GET /api/v1/whoami", &token).json()["quotas"][0]["used"], 3);
    assert_eq!(until_spent(&ahead, BOARD, &token), 0);
}

#[test]
#[ignore = "needs postgres, pgbouncer"]
fn quotas_are_counted_behind_pgbouncer_for_an_owner_of_any_name() {
    let rig = Rig::with(Engine::Postgres, "quota.owner = '250/total'");
    let (url, _pooler, _folder) = pgbouncer(&rig.store_url);
    let gateway = rig.serve_through(&url);
    assert_eq!(until_spent(&gateway, "GET /me", &crate::rig::jwt(r"o'neil\?é")), 250);
}

#[test]
fn a_busy_caller_and_a_spent_one_cost_few_statements() {
    let rig = Rig::sqlite("");
    let gateway = rig.serve();
    let (busy, began) = (with_quota(&rig, "1000000000/total"), Instant::now());
    (0..500).for_each(|_| drop(gateway.call(BOARD, &busy).is(200)));
    assert!(statements(&gateway) <= 10.0 + 2.0 * began.elapsed().as_secs_f64());

    let gateway = rig.serve();
    let spent = with_quota(&rig, "1/total,9/month");
    assert_eq!(until_spent(&gateway, BOARD, &spent), 1);
    let (before, began) = (statements(&gateway), Instant::now());
    (0..500).for_each(|_| drop(gateway.call(BOARD, &spent).is(429)));
    assert!(statements(&gateway) - before <= 1.0 + began.elapsed().as_secs_f64());
}
