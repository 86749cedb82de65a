//! `max_life`, `max_idle`, revoking by possession, and the warning of an expiry.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::owner_limits::{DELEGATING, service_token};
use crate::rig::oauth::CLIENTS;
use crate::rig::{
    Engine, Flow, Gateway, Ran, Relay, Reply, Rig, Token, does_not_load, eventually, jwt,
    made_up_token, unix_time,
};

const BOARD: &str = "GET /boards/b1";
const TOKENS: &str = "/_tollgate/v1/tokens";

on_both_engines!(
    whoever_finds_a_token_can_revoke_it,
    only_tokens_that_nothing_has_used_are_revoked_as_idle
);

fn days_left(record: &Value) -> i64 {
    let end: jiff::Timestamp = record["expiresAt"].as_str().unwrap().parse().unwrap();
    (end.as_second() - unix_time().cast_signed() + 60) / 86_400
}

#[test]
fn nobody_but_the_operator_makes_a_token_that_outlasts_max_life() {
    let rig = Rig::sqlite("tokens.max_life = '40d'");
    let (gateway, member) = (rig.serve(), jwt("member"));
    let create = |mut body: Value| {
        (body["name"], body["preset"]) = ("x".into(), "read_only".into());
        gateway.post(TOKENS, &member, body)
    };
    assert_eq!(days_left(&create(json!({})).is(201).json()), 40);
    assert_eq!(days_left(&create(json!({ "expiresInDays": 30 })).is(201).json()), 30);
    for days in [json!(90), Value::Null] {
        create(json!({ "expiresInDays": days })).is(400).says("40d at most");
    }
    service_token(&gateway, &jwt("admin"), "2099-01-01T00:00:00Z").is(400).says("40d at most");
    let form =
        gateway.call("GET /_tollgate/console/new", &member).says(r#"value="30" selected"#).text();
    assert!(!form.contains("90 days") && !form.contains("Never"));

    let endless = rig.mint("--kind pat --user member --preset read_only --expires never");
    let by_operator = rig.run(&format!("token rotate {} --json", endless.id)).json();
    assert_eq!(by_operator["expiresAt"], Value::Null);
    let ask = format!("GET /_tollgate/console/tokens/{}/rotate", Token::of(&by_operator).id);
    gateway.call(&ask, &member).says("length of life, up to 40 days");
    let by_owner = gateway.post(
        &format!("{TOKENS}/{}/rotate", Token::of(&by_operator).id),
        &member,
        json!({}),
    );
    assert_eq!(days_left(&by_owner.is(201).json()), 40);
    does_not_load("tokens.max_life = '6d'", "at least 7d");
}

#[test]
fn max_life_shortens_grants_and_embed_sessions_too() {
    let rig = Rig::sqlite(&format!("{CLIENTS}tokens.max_life = '10d'"));
    let gateway = rig.serve();
    gateway.consent_page("member", &[]).says("10 days");
    gateway.grant("member", &[], "scope=meetings:read");
    assert_eq!(days_left(&rig.run("grant list --json").json()["data"][0]), 10);
    let session = gateway.embed(&jwt("owner"), "b1");
    assert_eq!(days_left(&gateway.call("GET /api/v1/whoami", &session).json()), 10);
}

#[test]
fn a_token_in_its_last_week_is_told_so_and_is_listed() {
    let rig = Rig::sqlite("");
    let gateway = rig.serve();
    let [soon, later, revoked] =
        ["6d", "8d", "1d"].map(|it| rig.mint(&format!("--kind bat --board b1 --expires {it}")));
    rig.revoke(&revoked);
    let listed = rig.listed("--expiring-in 7d");
    assert_eq!((listed.len(), listed[0]["id"].as_str()), (1, Some(&*soon.id)));
    for line in [BOARD, "GET /boards/b2", "GET /api/v1/whoami"] {
        assert_eq!(
            gateway.call(line, &soon).header("x-token-expires-at"),
            listed[0]["expiresAt"].as_str()
        );
        for other in [&later, &revoked] {
            assert_eq!(gateway.call(line, other).header("x-token-expires-at"), None);
        }
    }
}

fn report(gateway: &Gateway, tokens: &[&str]) -> Reply {
    gateway.request("POST /_tollgate/v1/revoke").json(&json!({ "tokens": tokens })).send()
}

#[test]
fn a_finder_is_heard_from_an_address_that_is_over_its_limit() {
    let rig = Rig::sqlite("rate_limit.anonymous = '1/1h'");
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    assert_eq!([(); 2].map(|()| gateway.request(BOARD).send().status), [401, 429]);
    report(&gateway, &[&made_up_token(1)]).is(202);
    report(&gateway, &[&token]).is(202);
    assert_eq!(rig.listed("")[0]["state"], "revoked");
}

fn whoever_finds_a_token_can_revoke_it(engine: Engine) {
    let rig = Rig::with(engine, &format!("{CLIENTS}imports.old.pattern = 'old-[0-9]{{20}}'"));
    let (gateway, other) = (rig.serve(), rig.serve());
    let [found, piped, kept] = [(); 3].map(|()| rig.board_token("b1"));
    let narrowed = rig.mint("--kind pat --user member --board b1 --preset read_only");
    let grant = gateway.grant("member", &[], "scope=meetings:read");
    other.call(BOARD, &found).is(200);
    let real =
        report(&gateway, &[&format!(" {}\n", &*found), "nonsense", &narrowed, &grant.access])
            .is(202);
    assert_eq!(real.body, report(&gateway, &[&made_up_token(1)]).is(202).body);
    assert_eq!([&found, &narrowed, &kept].map(|it| other.call(BOARD, it).status), [401, 401, 200]);
    other.with_tokens("GET /me", &grant).send().is(401);
    let event = rig.run("audit --json").json()["data"][0].take();
    assert_eq!(
        [&event["action"], &event["actor"], &event["reason"]],
        ["token.revoked", "operator", "its secret was found"]
    );

    let (key, refreshed) =
        ("old-01234567890123456789", gateway.grant("owner", &[], "scope=profile:read"));
    rig.write("keys.csv", format!("key,user\n{key},member"));
    rig.run("token import keys.csv --format old --preset read_only").ok();
    let statuses = || {
        [other.call("GET /me", key), other.with_tokens("GET /me", &refreshed).send()]
            .map(|it| it.status)
    };
    assert_eq!(statuses(), [200; 2]);
    report(&gateway, &[key, &refreshed.refresh]).is(202);
    assert_eq!(statuses(), [401; 2]);

    let revision = || rig.sql("SELECT revision || '' FROM tollgate_state");
    let before = revision();
    report(&gateway, &[&found]).is(202);
    assert_eq!(revision(), before);
    report(&gateway, &["x"; 101]).is(400);
    let wrong = gateway
        .request("POST /_tollgate/v1/revoke")
        .json(&json!({ "tokens": &*kept }))
        .send()
        .is(400);
    assert!(!wrong.text().contains(&*kept));

    let by_stdin =
        Ran::of(&mut rig.command("token revoke -"), format!("\u{feff}{}\r\n", &*piped).as_bytes());
    assert!(by_stdin.ok().contains(&piped.id));
    other.call(BOARD, &piped).is(401);
}

#[test]
#[ignore = "needs postgres"]
fn made_up_tokens_cost_no_query_and_an_outage_does_not_show_which_are_real() {
    let rig = Rig::with(Engine::Postgres, "store = { lease = '2s', serve_stale = '1m' }");
    let link = Relay::to(&rig.store_url);
    let (gateway, token) = (rig.serve_through(&link.url), rig.board_token("b1"));
    let made_up = Vec::from_iter((0..100).map(made_up_token));
    let made_up = Vec::from_iter(made_up.iter().map(String::as_str));

    let (before, began) =
        (gateway.metric("tollgate_store_queries_total"), std::time::Instant::now());
    (0..200).for_each(|_| drop(report(&gateway, &made_up).is(202)));
    // The lease and pruning have their own.
    assert!(
        gateway.metric("tollgate_store_queries_total") - before
            < 30.0 + 8.0 * began.elapsed().as_secs_f64()
    );
    link.set(Flow::Cut);
    eventually("it notices", || report(&gateway, &made_up).status == 503);
    report(&gateway, &[&token]).is(503);
}

fn only_tokens_that_nothing_has_used_are_revoked_as_idle(engine: Engine) {
    let rig = Rig::with(engine, "tokens.allow_delegation = true\nstore.lease = '1s'");
    let gateway = rig.serve();
    let [idle, seen_by_the_killed, young, streaming] = [(); 4].map(|()| rig.board_token("b1"));
    let embedder = rig.personal_token("owner");
    let session = gateway.embed(&embedder, "b1");
    let parent = rig
        .mint(&format!("--kind service --scope {} --expires never", DELEGATING.join(" --scope ")));
    let child = Token::of(&service_token(&gateway, &parent, "2099-01-01T00:00:00Z").is(201).json());
    drop(gateway);
    // Each but one was made years ago, and has never been used.
    rig.sql("DELETE FROM tollgate_usage");
    rig.sql(&format!(
        "UPDATE tollgate_tokens SET created_at = 0, last_used_at = NULL WHERE id <> '{}'",
        young.id
    ));
    let is_active = |token: &Token| {
        rig.listed("").iter().any(|it| it["id"] == token.id && it["state"] == "active")
    };

    rig.configure("tokens = { allow_delegation = true, max_idle = '8s' }\nstore.lease = '1s'");

    let gateway = rig.serve();
    let page = gateway
        .call(&format!("GET /_tollgate/console/boards/b1/tokens/{}", idle.id), &jwt("owner"));
    page.says("It is revoked after");
    let mut stream = gateway.request(BOARD).bearer(&streaming).stream();
    gateway.call(BOARD, &idle).is(200);
    eventually("the idle one is revoked", || {
        gateway.call(BOARD, &session).is(200);
        gateway.call("GET /jobs/1", &child).is(200);
        gateway.call(BOARD, &young).is(200);
        let last_breath = rig.serve();
        last_breath.call(BOARD, &seen_by_the_killed).is(200);
        last_breath.process.signal(Signal::SIGKILL);
        !is_active(&idle)
    });

    let used = [&seen_by_the_killed, &young, &embedder, &parent, &child, &streaming];
    assert_eq!(used.map(is_active), [true; 6]);
    rig.app.nudge();
    stream.chunk().unwrap();
    assert_eq!(rig.run("audit --json").json()["data"][0]["reason"], "it was not used for 8s");
}

#[test]
fn time_before_max_idle_was_last_set_does_not_count() {
    let rig = Rig::sqlite("tokens.max_idle = '1h'");
    let gateway = rig.serve();
    let since = || rig.sql("SELECT since || '' FROM tollgate_idle");
    eventually("it is noted", || !since().is_empty());
    rig.sql("UPDATE tollgate_idle SET since = 1");
    rig.configure("");
    gateway.reload();
    eventually("it is forgotten", || since().is_empty());
    rig.configure("tokens.max_idle = '1h'");
    gateway.reload();
    eventually("it counts anew", || since().first().is_some_and(|since| since.len() > 10));
}

#[test]
#[ignore = "needs postgres"]
fn an_embed_sessions_use_in_an_outage_is_written_afterwards() {
    let rig = Rig::with(Engine::Postgres, "tokens.max_idle = '20s'\nstore.lease = '1m'");
    let link = Relay::to(&rig.store_url);
    let gateway = rig.serve_through(&link.url);
    let session = rig.serve().embed(&rig.personal_token("owner"), "b1");
    gateway.call(BOARD, &session).is(200);
    link.set(Flow::Cut);
    // Until the use that is stored is too old to stand for this one.
    std::thread::sleep(std::time::Duration::from_secs(2));
    let since = unix_time() * 1000;
    gateway.call(BOARD, &session).is(200);
    link.set(Flow::Open);
    eventually("it is written", || {
        !rig.sql(&format!("SELECT id FROM tollgate_tokens WHERE last_used_at >= {since}"))
            .is_empty()
    });
}
