//! When a call that takes access away returns, no gateway admits a request on the old state.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::json;

use crate::rig::{
    Clocks, Engine, Flow, Gateway, OpenTransaction, Postgres, Process, Relay, Rig, eventually, jwt,
    pgbouncer, soak,
};

on_both_engines!(
    every_gateway_sees_each_change_at_once,
    a_log_with_another_history_empties_the_cache,
    a_gap_in_the_log_empties_the_cache,
    a_busy_tokens_copies_count_its_requests_and_fall_with_its_records,
    a_cached_record_has_a_maximum_age
);

const SHORT_LEASE: &str = r#"store.lease = "2s""#;

#[track_caller]
fn all_answer(gateways: &[Gateway], line: &str, bearer: &str, status: u16) {
    gateways.iter().for_each(|gateway| drop(gateway.call(line, bearer).is(status)));
}

fn a_busy_tokens_copies_count_its_requests_and_fall_with_its_records(engine: Engine) {
    let rig = Rig::new(engine);
    let (mut gateway, token) = (rig.serve(), rig.personal_token("member"));
    // Connections are dealt out in turn, so each of the two workers gets half.
    let answers = || (0..60).map(|_| gateway.call("GET /boards/b1", &token));
    answers().for_each(|answer| drop(answer.is(200)));
    gateway.put("/v1/boards/b1", json!({ "organization": "o1", "billing": "restricted" }));
    answers().for_each(|answer| drop(answer.refused(403, "BILLING_RESTRICTED")));
    gateway.put("/v1/users/member", json!({ "status": "suspended" }));
    answers().for_each(|answer| drop(answer.refused(403, "ACCOUNT_SUSPENDED")));
    rig.revoke(&token);
    answers().for_each(|answer| drop(answer.is(401)));
    let count = |result| {
        gateway.metric(&format!(
            r#"tollgate_cache_lookups_total{{cache="credentials",result="{result}""#
        ))
    };
    // A request that is slow, or that meets a change, is judged again and so looks up again.
    let lookups = count("hit") + count("miss");
    assert!(lookups >= 240.0, "{lookups}");
    assert_eq!(count("hit") + count("miss"), lookups, "reading the metrics must not count again");
    gateway.process.stop();
    let counts = rig.sql("SELECT SUM(allowed) || ' ' || SUM(refused) FROM tollgate_usage");
    assert_eq!(counts, ["60 180"]);
}

fn every_gateway_sees_each_change_at_once(engine: Engine) {
    let rig = Rig::new(engine);
    let gateways = [rig.serve(), rig.serve()];
    let (board, member, person) =
        (rig.board_token("b1"), rig.personal_token("member"), jwt("member"));
    all_answer(&gateways, "GET /boards/b1", &board, 200);
    rig.revoke(&board);
    all_answer(&gateways, "GET /boards/b1", &board, 401);
    rig.revoke(&board);

    let both = |line, status| {
        [&*member, &person]
            .into_iter()
            .for_each(|bearer| all_answer(&gateways, line, bearer, status))
    };
    for _ in 0..3 {
        both("PUT /boards/b1", 200);
        gateways[0].put("/v1/organizations/o1/members/member", json!({ "role": "viewer" }));
        both("PUT /boards/b1", 403);
        gateways[1].delete("/v1/organizations/o1/members/member");
        both("GET /boards/b1", 404);
        gateways[0].put("/v1/organizations/o1/members/member", json!({ "role": "member" }));
        gateways[0].put("/v1/users/member", json!({ "status": "suspended" }));
        both("GET /me", 403);
        gateways[1].put("/v1/users/member", json!({}));
        gateways[1].put("/v1/boards/b1", json!({ "organization": "o1", "billing": "restricted" }));
        both("GET /boards/b1", 403);
        gateways[0].put("/v1/boards/b1", json!({ "organization": "o1" }));
    }
    both("GET /boards/later", 404);
    rig.apply(r#"boards = [{ id = "later", organization = "o1" }]"#);
    both("GET /boards/later", 200);
}

fn a_log_with_another_history_empties_the_cache(engine: Engine) {
    let rig = Rig::new(engine);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    gateway.call("GET /boards/b1", &token).is(200);
    // As after a restore: the same revision number, with another history behind it.
    rig.sql("BEGIN; UPDATE tollgate_tokens SET revoked_at = 1; UPDATE tollgate_changes SET nonce = nonce + 1; COMMIT");
    rig.apply("");
    eventually("the cache is dropped", || gateway.call("GET /boards/b1", &token).status == 401);
}

#[test]
#[ignore = "needs postgres"]
fn a_gateway_that_is_cut_off_refuses_and_then_recovers() {
    let rig = Rig::with(Engine::Postgres, SHORT_LEASE);
    let link = Relay::to(&rig.store_url);
    let gateway = rig.serve_through(&link.url);
    for fault in [Flow::Cut, Flow::Stalled] {
        let (token, other) = (rig.board_token("b1"), rig.board_token("b1"));
        gateway.call("GET /boards/b1", &token).is(200);
        let mut stream = gateway.request("GET /boards/b1").bearer(&other).stream();
        let mut public = gateway.request("GET /public/x").stream();
        link.set(fault);
        rig.revoke(&token);
        gateway.call("GET /boards/b1", &token).refused(503, "STORE_UNAVAILABLE");
        gateway.call("GET /boards/b1", "tg_made_up").is(503);
        stream.is_cut();
        rig.app.nudge();
        public.chunk().unwrap();
        assert_eq!(
            ["/healthz", "/readyz", "/readyz?store"].map(|path| gateway.probe(path).status),
            [200, 200, 503]
        );
        assert_eq!(gateway.metric("tollgate_lease_held"), 0.0);
        link.set(Flow::Open);
        eventually("it recovers", || {
            let status = gateway.call("GET /boards/b1", &token).status;
            assert_ne!(status, 200);
            status == 401
        });
        gateway.call("GET /boards/b1", &other).is(200);
    }
}

#[test]
#[ignore = "needs postgres"]
fn connections_that_stay_silent_for_ever_are_replaced() {
    let rig = Rig::with(Engine::Postgres, "store = { lease = \"2s\", max_connections = 1 }");
    let link = Relay::to(&rig.store_url);
    let (gateway, token, cold) =
        (rig.serve_through(&link.url), rig.board_token("b1"), rig.board_token("b1"));
    gateway.call("GET /boards/b1", &token).is(200);
    link.set(Flow::Forgotten(Instant::now()));
    rig.revoke(&token);
    assert_ne!(gateway.call("GET /boards/b1", &token).status, 200);
    eventually("it recovers", || gateway.call("GET /boards/b1", &cold).status == 200);
    gateway.call("GET /boards/b1", &token).is(401);
}

#[test]
#[ignore = "needs postgres"]
fn a_frozen_gateway_admits_nothing_when_it_thaws() {
    let rig = Rig::with(Engine::Postgres, SHORT_LEASE);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    gateway.call("GET /boards/b1", &token).is(200);
    gateway.process.signal(Signal::SIGSTOP);
    rig.revoke(&token);
    let mut waiting = gateway.request("GET /boards/b1").bearer(&token).open();
    gateway.process.signal(Signal::SIGCONT);
    assert!(matches!(waiting.reply().unwrap().status, 401 | 503));
}

#[test]
#[ignore = "needs postgres"]
fn a_repeated_call_waits_for_the_change_of_one_that_died() {
    let rig = Rig::with(Engine::Postgres, r#"store.lease = "3s""#);
    let link = Relay::to(&rig.store_url);
    let (gateway, token) = (rig.serve_through(&link.url), rig.board_token("b1"));
    gateway.call("GET /boards/b1", &token).is(200);
    link.set(Flow::Stalled);
    let first = Process::start(rig.command(&format!("token revoke {}", token.id)));
    eventually("it is stored", || rig.listed("")[0]["state"] == "revoked");
    drop(first);
    rig.revoke(&token);
    gateway.call("GET /boards/b1", &token).is(503);
}

#[test]
#[ignore = "needs postgres"]
fn rows_of_stopped_and_crashed_gateways_go_away() {
    let rig = Rig::with(Engine::Postgres, SHORT_LEASE);
    let rows = || rig.sql("SELECT id::text FROM tollgate_gateways").len();
    let (mut clean, crashed, _survivor) = (rig.serve(), rig.serve(), rig.serve());
    assert_eq!((rows(), clean.process.stop(), rows()), (3, Some(0), 2));
    drop(crashed);
    eventually("the survivor clears the row", || rows() == 1);
}

#[test]
#[ignore = "needs postgres"]
fn serve_stale_serves_cached_tokens_for_its_length() {
    let rig = Rig::with(Engine::Postgres, r#"store = { lease = "500ms", serve_stale = "4s" }"#);
    let link = Relay::to(&rig.store_url);
    let (gateway, warm, cold) =
        (rig.serve_through(&link.url), rig.board_token("b1"), rig.board_token("b1"));
    gateway.call("GET /boards/b1", &warm).is(200);
    link.set(Flow::Cut);
    eventually("the lease lapses", || gateway.probe("/readyz?store").status == 503);
    gateway.call("GET /boards/b1", &warm).is(200);
    gateway.call("GET /boards/b1", &cold).is(503);
    eventually("staleness runs out", || gateway.call("GET /boards/b1", &warm).status == 503);
}

#[test]
#[ignore = "needs postgres"]
fn a_gateway_waits_for_its_database_and_outlives_a_restart() {
    let postgres = Postgres::start("-c fsync=off");
    let rig = Rig::on(postgres.url.clone(), SHORT_LEASE);
    let token = rig.board_token("b1");
    postgres.control("stop -m fast");
    let mut gateway = Gateway::start(rig.command("serve"));
    gateway.logs("cannot reach the store");
    assert_eq!(["/healthz", "/readyz"].map(|path| gateway.probe(path).status), [200, 503]);
    gateway.call("GET /boards/b1", &token).is(503);
    gateway.operator("GET /v1/tokens").send().is(503);
    gateway.request("GET /public/x").send().is(200);
    postgres.control("restart");
    let gateway = gateway.ready();
    gateway.call("GET /boards/b1", &token).is(200);
    postgres.control("restart -m immediate");
    gateway.delete(&format!("/v1/tokens/{}", token.id));
    eventually("it recovers", || gateway.call("GET /boards/b1", &token).status == 401);
}

#[test]
#[ignore = "needs postgres, pgbouncer"]
fn it_works_behind_pgbouncer_in_transaction_mode() {
    let (url, _pooler, _folder) = pgbouncer(&Postgres::new_database());
    let rig = Rig::on(url, r#"store.poll_interval = "50ms""#);
    let gateways = [rig.serve(), rig.serve()];
    crate::rig::in_parallel(6, |index| {
        for _ in 0..4 {
            let token = gateways[index % 2].mint(
                "/_tollgate/v1/tokens",
                &jwt("member"),
                json!({ "name": "x", "preset": "read" }),
            );
            all_answer(&gateways, "GET /boards/b1", &token, 200);
            gateways[0].delete(&format!("/v1/tokens/{}", token.id));
            all_answer(&gateways, "GET /boards/b1", &token, 401);
        }
    });
    assert_eq!(gateways[0].metric("tollgate_store_errors_total"), 0.0);
}

#[test]
#[ignore = "needs linux, postgres"]
fn a_short_soak_admits_nothing_late_and_loses_nothing() {
    let report = soak::run(&soak::Plan {
        tokens: 52,
        lease: Duration::from_secs(1),
        pause: Duration::from_millis(20),
        rounds: 1,
        users: 5000,
        quota: 5000,
        racers: (6, Duration::from_millis(25)),
    });
    assert!(
        report.admitted > 0 && report.after_revocation > 0 && report.faults == 12,
        "{report:?}"
    );
    // Two gateways were killed.
    assert!((4900..=5000).contains(&report.quota_spent), "{report:?}");
    assert!(report.requests > report.admitted && report.well.len() + report.frozen.len() == 41);
    assert_eq!(
        (report.admitted_after_revocation, report.mintings_lost, report.revocations_lost),
        (0, 0, 0)
    );
}

#[test]
fn pruning_keeps_the_logs_last_entry() {
    let rig = Rig::new(Engine::Sqlite);
    let token = rig.board_token("b1");
    rig.revoke(&rig.board_token("b2"));
    rig.sql("UPDATE tollgate_changes SET at = 0");
    let gateway = rig.serve();
    eventually("it is pruned", || rig.sql("SELECT touched FROM tollgate_changes").len() == 1);
    gateway.call("GET /boards/b1", &token).is(200);
    rig.revoke(&token);
    gateway.call("GET /boards/b1", &token).is(401);
}

fn a_gap_in_the_log_empties_the_cache(engine: Engine) {
    let rig = Rig::with(engine, r#"store.lease = "1s""#);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    gateway.call("GET /boards/b1", &token).is(200);
    gateway.process.signal(Signal::SIGSTOP);
    rig.revoke(&token);
    rig.revoke(&rig.board_token("b2"));
    rig.sql(
        "DELETE FROM tollgate_changes WHERE revision = (SELECT revision - 1 FROM tollgate_state)",
    );
    gateway.process.signal(Signal::SIGCONT);
    eventually("it recovers", || {
        let status = gateway.call("GET /boards/b1", &token).status;
        assert_ne!(status, 200);
        status == 401
    });
}

#[test]
#[ignore = "needs linux"]
fn pruning_goes_by_revision_whatever_the_writers_clocks_said() {
    let rig = Rig::new(Engine::Sqlite);
    let revoke = format!("token revoke {}", rig.board_token("b1").id);
    crate::rig::Ran::of(&mut Clocks::ahead_by(-3700).give_to(rig.command(&revoke)), b"").ok();
    (0..2).for_each(|_| rig.revoke(&rig.board_token("b2")));
    let _gateway = rig.serve();
    let log = || rig.sql("SELECT CAST(revision AS TEXT) FROM tollgate_changes ORDER BY revision");
    eventually("it is pruned", || log()[0] != "0");
    assert_eq!(log(), ["3", "4"]);
}

fn a_cached_record_has_a_maximum_age(engine: Engine) {
    let rig = Rig::with(engine, r#"store.cache_max_age = "1s""#);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    gateway.call("GET /boards/b1", &token).is(200);
    rig.sql("UPDATE tollgate_tokens SET revoked_at = 1");
    eventually("it is read again", || gateway.call("GET /boards/b1", &token).status == 401);
}

#[test]
#[ignore = "needs postgres"]
fn a_beat_never_goes_back_when_a_renewal_lands_late() {
    let rig = Rig::with(Engine::Postgres, r#"store.lease = "1s""#);
    rig.sql(
        "CREATE TABLE beats (position SERIAL, beat BIGINT);
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN INSERT INTO beats (beat) VALUES (NEW.beat); RETURN NEW; END';
        CREATE TRIGGER note AFTER INSERT OR UPDATE OF beat ON tollgate_gateways
            FOR EACH ROW EXECUTE FUNCTION note()",
    );
    let beats = || {
        let beats = rig.sql("SELECT beat::text FROM beats ORDER BY position");
        Vec::from_iter(beats.iter().map(|beat| beat.parse::<u32>().unwrap()))
    };
    let link = Relay::to(&rig.store_url);
    let _gateway = rig.serve_through(&link.url);
    link.land_late("INSERT INTO tollgate_gateways", || {
        let before = beats().len();
        eventually("it renews again", || beats().len() >= before + 3);
    });
    let beats = beats();
    assert!(beats.is_sorted_by(|earlier, later| earlier < later), "{beats:?}");
}

#[test]
#[ignore = "needs linux, postgres"]
fn a_lease_lapses_while_its_machine_is_suspended() {
    let rig = Rig::with(Engine::Postgres, r#"store.lease = "3s""#);
    let (link, clocks) = (Relay::to(&rig.store_url), Clocks::ahead_by(0));
    let gateway = Gateway::start(clocks.give_to(rig.serve_command(&link.url))).ready();
    let token = rig.board_token("b1");
    let mut stream = gateway.request("GET /boards/b1").bearer(&token).stream();
    clocks.suspend(&gateway.process, || {
        link.set(Flow::Cut);
        rig.revoke(&token);
    });
    gateway.call("GET /boards/b1", &token).is(503);
    stream.is_cut();
}

#[test]
#[ignore = "needs postgres"]
fn a_command_says_which_gateway_it_waits_for() {
    let rig = Rig::with(Engine::Postgres, r#"store.lease = "1m""#);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let id = rig.sql("SELECT id::text FROM tollgate_gateways").remove(0);
    assert!(gateway.process.log().contains(&id));
    drop(gateway);
    let mut revoke = Process::start(rig.command(&format!("token revoke {}", token.id)));
    revoke.until("it says why it waits", |log| {
        log.contains("waiting up to 5") && log.contains(&format!("s for gateway {id}"))
    });
}

#[test]
#[ignore = "needs postgres"]
fn a_long_apply_holds_up_no_revocation() {
    let rig = Rig::new(Engine::Postgres);
    let (gateway, token, pruned) = (rig.serve(), rig.board_token("b1"), rig.board_token("b2"));
    gateway.call("GET /boards/b1", &token).is(200);
    let slow = OpenTransaction::with(&rig.store_url, "LOCK TABLE tollgate_users IN EXCLUSIVE MODE");
    rig.write("large.toml", r#"boards = [{ id = "b1" }]"#);
    let mut apply = Process::start(rig.command("apply large.toml --prune"));
    eventually("it writes", || {
        !rig.sql(
            "SELECT mode FROM pg_locks WHERE NOT granted AND relation = 'tollgate_users'::regclass",
        )
        .is_empty()
    });
    let mint = json!({ "kind": "bat", "boardId": "b2", "name": "late" });
    let mut minting = gateway.operator("POST /v1/tokens").json(&mint).open();
    let mut change = Process::start(rig.command("token create --kind bat --board b1 --name x"));
    change.until("it says why it waits", |log| log.contains("for another write"));

    gateway.delete(&format!("/v1/tokens/{}", token.id));
    gateway.call("GET /boards/b1", &token).is(401);
    let rotated = gateway.operator(&format!("POST /v1/tokens/{}/rotate", pruned.id)).send().is(201);
    drop(slow);
    assert_eq!((apply.exit_code(), change.exit_code()), (Some(0), Some(0)));
    minting.reply().unwrap().is(404);
    gateway.call("GET /boards/b2", &crate::rig::Token::of(&rotated.json())).is(401);
}
