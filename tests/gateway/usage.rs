//! Usage: what is counted, who may see it, and that it adds up.

use serde_json::{Value, json};

use crate::real_apps::{passes, peer};
use crate::rig::{
    Engine, Flow, Gateway, Relay, Rig, eventually, in_parallel, jwt, oauth, unix_time,
};

on_both_engines!(
    a_last_use_shows_at_once_and_outlasts_its_usage,
    each_request_is_counted_and_shown_to_whoever_may_list_the_token,
    a_grant_has_its_own_usage,
    days_past_ninety_are_pruned
);

/// Allowed, refused and limited, over all days, since a test may run at midnight.
fn sums(usage: &Value) -> [u64; 3] {
    ["allowed", "refused", "limited"].map(|name| {
        usage["data"].as_array().unwrap().iter().map(|day| day[name].as_u64().unwrap()).sum()
    })
}

fn usage(rig: &Rig, id: &str) -> Value {
    rig.run(&format!("token usage {id} --json")).json()
}

fn each_request_is_counted_and_shown_to_whoever_may_list_the_token(engine: Engine) {
    let rig = Rig::with(engine, "server.trusted_proxies = ['127.0.0.1']");
    let (mut gateway, token) =
        (rig.serve(), rig.mint("--kind bat --board b1 --preset read_write --rate-limit 4/1h"));
    assert_eq!(usage(&rig, &token.id), json!({ "data": [], "scopesUsed": [] }));
    let from = |address: &str, line: &str| {
        gateway.request(line).bearer(&token).header("X-Forwarded-For", address).send().status
    };
    let lines = [
        "GET /boards/b1",
        "GET /boards/b1",
        "PUT /boards/b1/documents/1",
        "GET /boards/b2",
        "GET /boards/b1",
    ];
    assert_eq!(lines.map(|line| from("192.0.2.7", line)), [200, 200, 200, 404, 429]);
    rig.run(&format!("explain GET /boards/b1/meetings/1 --token-id {}", token.id)).ok();
    rig.revoke(&token);
    assert_eq!(from("192.0.2.8", "GET /boards/b1"), 401);
    gateway.process.stop();

    let counted = usage(&rig, &token.id);
    assert_eq!(
        (sums(&counted), &counted["scopesUsed"]),
        ([3, 2, 1], &json!(["boards:read", "documents:write"]))
    );
    assert!(
        rig.run(&format!("token usage {}", token.id))
            .ok()
            .contains("Scopes used: boards:read documents:write")
    );
    let record = rig.listed("").remove(0);
    assert_eq!(record["lastUsedFrom"], "192.0.2.7");
    assert!(
        record["lastUsedAt"]
            .as_str()
            .unwrap()
            .starts_with(counted["data"][0]["day"].as_str().unwrap())
    );

    let gateway = rig.serve();
    let ask = |collection: &str, user: &str| {
        gateway
            .call(&format!("GET /_tollgate/v1{collection}/tokens/{}/usage", token.id), &jwt(user))
    };
    assert_eq!(ask("/boards/b1", "viewer").is(200).json(), counted);
    assert_eq!(
        gateway.operator(&format!("GET /v1/tokens/{}/usage", token.id)).send().is(200).json(),
        counted
    );
    assert_eq!(
        [ask("/boards/b1", "outsider"), ask("/boards/b3", "outsider"), ask("", "owner")]
            .map(|reply| reply.status),
        [404; 3]
    );
    rig.run("token usage nothing").fails(1, "no token has that id");
}

fn a_grant_has_its_own_usage(engine: Engine) {
    let rig = Rig::with(engine, oauth::CLIENTS);
    let mut gateway = rig.serve();
    let first = gateway.grant("member", &[], "scope=boards:read&scope=boards:write");
    gateway.with_tokens("GET /boards/b1", &first).send().is(200);
    let second = gateway.refresh(&first.refresh, &[]).tokens();
    gateway.with_tokens("GET /me", &second).send().is(403);
    let id = gateway.grant_id(&second);
    gateway.process.stop();

    let (gateway, path) = (rig.serve(), format!("/_tollgate/v1/grants/{id}/usage"));
    let counted = gateway.call(&format!("GET {path}"), &jwt("member")).is(200).json();
    assert_eq!((sums(&counted), &counted["scopesUsed"]), ([2, 1, 0], &json!(["boards:read"])));
    assert_eq!(usage(&rig, &id), counted);
    gateway.call(&format!("GET {path}"), &jwt("owner")).is(404);
    let record = rig.run("grant list --json").json()["data"][0].take();
    assert!(record["lastUsedAt"].is_string() && record["lastUsedFrom"] == "127.0.0.1", "{record}");
    gateway
        .as_person("member", &format!("GET /_tollgate/console/grants/{id}"))
        .send()
        .is(200)
        .says("2 allowed")
        .says("<li><code>boards:write");
}

/// Adds what a gateway would have written on an earlier day.
fn used_earlier(rig: &Rig, id: &str, days_ago: u64, [allowed, refused, limited]: [u64; 3]) {
    let day = unix_time() / 86_400 - days_ago;
    rig.sql(&format!("INSERT INTO tollgate_usage VALUES ('{id}', {day}, 'boards:read', {allowed}, {refused}, {limited}, 1, '192.0.2.7')"));
}

fn a_last_use_shows_at_once_and_outlasts_its_usage(engine: Engine) {
    let rig = Rig::new(engine);
    let (mut gateway, token) = (rig.serve(), rig.board_token("b1"));
    gateway.call("GET /boards/b1", &token).is(200);
    gateway.process.stop();
    let shown = || (rig.listed("")[0]["lastUsedAt"].take(), rig.listed("--unused-for 1d").len());
    rig.sql("UPDATE tollgate_tokens SET created_at = 1");
    let used = shown();
    assert!(used.0.is_string() && used.1 == 0, "{used:?}");

    rig.sql("CREATE TABLE kept AS SELECT * FROM tollgate_usage; DELETE FROM tollgate_usage");
    assert_eq!(shown(), used);
    // As it is while the record waits for its turn to be rewritten.
    rig.sql("INSERT INTO tollgate_usage SELECT * FROM kept; UPDATE tollgate_tokens SET last_used_at = NULL");
    assert_eq!(shown(), used);
}

fn days_past_ninety_are_pruned(engine: Engine) {
    let rig = Rig::new(engine);
    let token = rig.board_token("b1");
    used_earlier(&rig, &token.id, 90, [100, 0, 0]);
    used_earlier(&rig, &token.id, 88, [1, 0, 0]);
    assert_eq!(sums(&usage(&rig, &token.id)), [1, 0, 0]);
    let (gateway, page) =
        (rig.serve(), format!("GET /_tollgate/console/boards/b1/tokens/{}", token.id));
    gateway.as_person("owner", &page).send().says(r#""allowed">1 allowed"#);
    eventually("the old day is pruned", || rig.sql("SELECT scopes FROM tollgate_usage").len() == 1);
}

#[test]
#[ignore = "needs postgres"]
fn on_postgres_usage_has_room_to_be_rewritten_in_place() {
    let options = "SELECT unnest(reloptions) FROM pg_class WHERE relname = 'tollgate_usage'";
    assert_eq!(Rig::with(Engine::Postgres, "").sql(options), ["fillfactor=50"]);
}

#[test]
#[ignore = "needs postgres"]
fn usage_adds_up_over_a_fleet_a_reload_a_stop_and_a_link_that_breaks() {
    let rig = Rig::new(Engine::Postgres);
    let (link, token) = (Relay::to(&rig.store_url), rig.board_token("b1"));
    let mut gateways = [rig.serve_through(&link.url), rig.serve(), rig.serve()];
    let send = |gateways: &[Gateway]| {
        in_parallel(30, |index| gateways[index % 3].call("GET /boards/b1", &token).is(200))
    };
    let written = || sums(&usage(&rig, &token.id))[0];

    // The store commits the batch, but the gateway never hears of it. These bytes are Postgres's answer.
    link.set(Flow::Holding("C\0\0\0\x0bCOMMIT"));
    send(&gateways);
    eventually("the answer to a commit is lost", || link.held() > 0 && written() == 30);
    link.set(Flow::Cut);
    gateways[0].logs("recording usage failed");
    link.set(Flow::Open);
    eventually("it serves again", || gateways[0].probe("/readyz").status == 200);

    gateways[1].reload();
    send(&gateways);
    // The link breaks in the middle of a batch, whose last statement arrives late.
    link.land_late("INSERT INTO tollgate_usage AS", || {});
    eventually("it serves again", || gateways[0].probe("/readyz").status == 200);
    send(&gateways);
    gateways.iter_mut().for_each(|gateway| assert_eq!(gateway.process.stop(), Some(0)));
    assert_eq!(sums(&usage(&rig, &token.id)), [90, 0, 0]);
}

#[test]
#[ignore = "needs node, chromium"]
fn the_pages_show_usage_in_the_apps_own_words_in_chromium() {
    let rig = Rig::sqlite(&format!(
        "{}\n{}\n{}",
        oauth::CLIENTS,
        crate::browsers::at_its_own_address(),
        crate::wording::WORDS
    ));
    let token = rig.mint("--kind bat --board b1 --preset read_write --rate-limit 60/1m");
    for days_ago in (1..40).filter(|day| day % 7 != 3) {
        used_earlier(
            &rig,
            &token.id,
            days_ago,
            [days_ago * 37 % 200 + 40, days_ago % 5 * 4, if days_ago == 5 { 90 } else { 0 }],
        );
    }
    let gateway = rig.serve();
    passes(&mut peer("usage.mjs", &[&gateway.url(), &jwt("owner"), &oauth::authorize_path(&[])]));
}
