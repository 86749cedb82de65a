//! What is charged, to whom, and what the answer says of it.

use serde_json::json;

use super::{BOARD, remaining, statements, until_spent, with_quota};
use crate::oauth::exchange::{entries, github};
use crate::owner_limits::{DELEGATING, service_token};
use crate::rig::oauth::CLIENTS;
use crate::rig::{
    Clocks, Engine, Gateway, Provider, Proxy, Rig, Token, eventually, free_port, jwt, scripted_app,
    unix_time,
};

on_both_engines!(
    a_request_spends_from_all_its_quotas_or_from_none,
    a_changed_quota_applies_at_once_and_forgives_nothing,
    what_a_token_makes_spends_its_quota,
    only_counts_of_past_periods_are_pruned,
);
on_both_engines_and_proxies!(the_headers_are_exact_and_only_what_passes_is_charged);
on_both_engines_and_proxies!(a_quota_outlasts_restarts_and_rotations);

fn the_headers_are_exact_and_only_what_passes_is_charged(engine: Engine, proxy: Proxy) {
    let rig = Rig::with(engine, "quota.default = '300/total'");
    let (gateway, token) = (rig.serve_by(proxy), rig.board_token("b1"));
    let first =
        gateway.request(BOARD).bearer(&token).header("X-Answer-With", "X-Quota-Limit: 5").send();
    assert_eq!((first.all("x-quota-limit"), first.header("x-quota-reset")), (vec!["300"], None));
    gateway.call("GET /boards/b2", &token).is(404);
    gateway.call("GET /me", &token).is(403);
    gateway.call("GET /public/a", &token).is(200);
    gateway.call("GET /api/v1/whoami", &token).is(200);
    for left in (0..299).rev() {
        assert_eq!(remaining(gateway.call(BOARD, &token).is(200)), left);
    }
    let refused = gateway.call(BOARD, &token).refused(429, "QUOTA_EXCEEDED").says("300/total");
    assert_eq!(
        (refused.header("retry-after"), refused.header("x-quota-remaining")),
        (None, Some("0"))
    );
    gateway.call("GET /api/v1/whoami", &token).is(200);
    assert_eq!(rig.app.hits(), 301);
    gateway.comes_to_count(r#"tollgate_requests_total{outcome="quota_exceeded""#, 1.0);
}

#[test]
fn a_route_or_a_tool_has_its_cost() {
    let rig = Rig::sqlite(
        r#"quota.default = "100/total"
        [[routes]]
        path = "/export"
        read = "profile:read"
        write = "profile:write"
        cost = { GET = 25, delete = 0 }
        [[routes]]
        path = "/mcp"
        cost = 2
        mcp.tools = { cheap = { scopes = [] }, dear = { scopes = [], cost = 10 } }"#,
    );
    let (gateway, token) = (rig.serve(), rig.personal_token("member"));
    let left = |line| remaining(gateway.call(line, &token).is(200));
    assert_eq!(
        ["DELETE /export", "GET /export", "HEAD /export", "POST /export"].map(left),
        [100, 75, 50, 49]
    );
    let tool = |name| {
        let call = json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": { "name": name } });
        gateway.post("/mcp", &token, call)
    };
    assert_eq!(["cheap", "dear"].map(|name| remaining(tool(name).is(200))), [47, 37]);
    assert_eq!(left("GET /export"), 12);
    gateway.call("GET /export", &token).refused(429, "QUOTA_EXCEEDED").says("has 12 left");
    assert_eq!(until_spent(&gateway, "GET /me", &token), 12);
    assert_eq!(left("DELETE /export"), 0);
    tool("cheap").refused(429, "QUOTA_EXCEEDED");
}

#[test]
fn a_reload_changes_the_quota_and_the_default_cost_under_a_held_block() {
    let rig = Rig::sqlite("quota.default = '100000/total'");
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    gateway.call(BOARD, &token).is(200);
    rig.configure("quota.default = '5/total'\nroute_defaults.cost = 2");
    gateway.reload();
    assert_eq!(until_spent(&gateway, BOARD, &token), 2);
}

#[test]
fn a_refusal_names_the_quota_that_resets_last_also_on_a_new_gateway() {
    let rig = Rig::sqlite("quota = { default = '2/month', owner = '2/total' }");
    let token = rig.board_token("b1");
    assert_eq!(until_spent(&rig.serve(), BOARD, &token), 2);
    let refused = rig.serve().call(BOARD, &token).is(429).says("owner's quota");
    assert_eq!(refused.header("retry-after"), None);
}

#[test]
fn a_grant_a_trust_entry_a_key_and_a_person_each_have_one_count() {
    let provider = Provider::start();
    let rig = Rig::sqlite(&format!(
        "{CLIENTS}quota.default = '9/total'\nimports.old.pattern = 'old-[0-9]{{20}}'\n{}",
        entries(&provider)
    ));
    let (gateway, key) = (rig.serve(), "old-01234567890123456789");
    rig.write("keys.csv", format!("key,user\n{key},viewer"));
    rig.run("token import keys.csv --format old --preset read_only").ok();
    let grant = gateway.grant("member", &[], "scope=meetings:read");
    let refreshed = gateway.refresh(&grant.refresh, &[]).tokens();
    let job = || gateway.exchange("deploy", &github(&provider, json!({})), &[]).tokens();
    let line = "GET /boards/b1/meetings";
    for tokens in [[&grant, &refreshed], [&job(), &job()]] {
        assert_eq!(tokens.map(|it| remaining(gateway.with_tokens(line, it).send())), [8, 7]);
    }
    assert_eq!([(); 2].map(|()| remaining(gateway.call(line, key))), [8, 7]);
    gateway.call(line, &jwt("owner")).is(200);
    assert_eq!(remaining(gateway.as_person("owner", line).send()), 7);
    let page = format!("GET /_tollgate/console/grants/{}", gateway.grant_id(&refreshed));
    gateway.as_person("member", &page).send().says("7 of 9 left");
}

fn a_request_spends_from_all_its_quotas_or_from_none(engine: Engine) {
    let rig = Rig::with(engine, "quota = { default = ['4/total', '9/month'], owner = '6/total' }");
    let gateway = rig.serve();
    let [first, second] = [(); 2].map(|()| rig.personal_token("member"));
    assert_eq!(until_spent(&gateway, "GET /me", &first), 4);
    gateway.call("GET /me", &first).is(429).says("token's quota");
    assert_eq!(remaining(gateway.call("GET /me", &second).is(200)), 1);
    assert_eq!(until_spent(&gateway, "GET /me", &second), 1);
    gateway.call("GET /me", &jwt("member")).is(429).says("owner's quota");
    gateway.put("/v1/users/member", json!({ "quota": "off" }));
    assert_eq!(until_spent(&gateway, "GET /me", &second), 2);
    // The operator's service token has no owner.
    assert_eq!(
        until_spent(
            &gateway,
            "GET /jobs/1",
            &rig.mint("--kind service --scope api.jobs.read --quota 8/total")
        ),
        8
    );
}

fn a_changed_quota_applies_at_once_and_forgives_nothing(engine: Engine) {
    let rig = Rig::new(engine);
    let (gateway, other) = (rig.serve(), rig.serve());
    let of_organization = rig.mint("--kind eat --organization o1 --scope boards:read");
    for (token, path, record) in [
        (rig.personal_token("member"), "/v1/users/member", json!({})),
        (rig.board_token("b1"), "/v1/boards/b1", json!({ "organization": "o1" })),
        (of_organization, "/v1/organizations/o1", json!({})),
    ] {
        let set = |quota: &str| {
            let mut record = record.clone();
            record["quota"] = quota.into();
            assert_eq!(other.put(path, record)["quota"], quota);
        };
        set("100000/total");
        (0..10).for_each(|_| drop(gateway.call(BOARD, &token).is(200)));
        set("12/total");
        assert_eq!(until_spent(&gateway, BOARD, &token), 2, "{path}");
        set("3/total");
        assert_eq!(until_spent(&gateway, BOARD, &token), 0, "{path}");
        set("15/total");
        assert_eq!(until_spent(&gateway, BOARD, &token), 3, "{path}");
        other.put(path, record);
        assert_eq!(gateway.call(BOARD, &token).is(200).header("x-quota-limit"), None);
    }
    rig.apply("boards = [{ id = 'b9', quota = ['2/day', '9/month'] }]");
    gateway.delete("/v1/boards/b9");
    assert!(rig.sql("SELECT id FROM tollgate_quotas").is_empty());
}

fn a_quota_outlasts_restarts_and_rotations(engine: Engine, proxy: Proxy) {
    let rig = Rig::new(engine);
    let (mut gateway, token) = (rig.serve_by(proxy), with_quota(&rig, "10000/total"));
    assert_eq!(remaining(gateway.call(BOARD, &token)), 9999);
    assert_eq!(gateway.process.stop(), Some(0));
    let gateway = rig.serve();
    assert_eq!(remaining(gateway.call(BOARD, &token)), 9998);
    let rotated = rig.run(&format!("token rotate {} --json", token.id)).json();
    assert_eq!(rotated["quota"], "10000/total");
    assert_eq!(remaining(gateway.call(BOARD, &Token::of(&rotated))), 9997);
}

fn what_a_token_makes_spends_its_quota(engine: Engine) {
    let rig = Rig::with(engine, "quota.default = '50/total'\ntokens.allow_delegation = true");
    let gateway = rig.serve();
    let maker = rig.mint("--kind pat --user owner --preset full_access --quota 3/total");
    assert_eq!(until_spent(&gateway, BOARD, &gateway.embed(&maker, "b1")), 3);
    assert_eq!(until_spent(&gateway, BOARD, &maker), 0);

    let scopes = DELEGATING.join(" --scope ");
    let root =
        rig.mint(&format!("--kind service --scope {scopes} --expires never --quota 4/total"));
    let rotated = Token::of(&rig.run(&format!("token rotate {} --json", root.id)).json());
    let child =
        Token::of(&service_token(&gateway, &rotated, "2098-01-01T00:00:00Z").is(201).json());
    gateway.call("GET /jobs/1", &rotated).is(200);
    assert_eq!(until_spent(&gateway, "GET /jobs/1", &child), 3);
}

#[test]
fn a_request_is_refunded_only_if_the_app_got_nothing() {
    let rig = Rig::sqlite(&format!("upstreams.app.url = 'http://127.0.0.1:{}'", free_port()));
    let (gateway, token) = (rig.serve(), with_quota(&rig, "3/total"));
    for _ in 0..5 {
        assert_eq!(remaining(gateway.call(BOARD, &token).is(502)), 3);
    }
    rig.configure(&scripted_app(|mut connection| drop(connection.head())));
    gateway.reload();
    assert_eq!(remaining(gateway.call(BOARD, &token).is(502)), 2);
    rig.configure("");
    gateway.reload();
    // It fails the last check of all, which comes after the charge.
    gateway.call(&format!("{BOARD}?key={}", token.secret), &token).is(400);
    assert_eq!(until_spent(&gateway, BOARD, &token), 2);
}

#[test]
fn another_pingora_proxy_gets_no_refund() {
    let rig = Rig::sqlite(&format!("upstreams.app.url = 'http://127.0.0.1:{}'", free_port()));
    let (gateway, token) = (rig.serve_by(Proxy::Pingora), with_quota(&rig, "2/total"));
    assert_eq!([(); 3].map(|()| gateway.call(BOARD, &token).status), [502, 502, 429]);
}

#[test]
#[ignore = "needs linux"]
fn a_new_period_brings_the_whole_quota_and_no_more() {
    let rig = Rig::new(Engine::Sqlite);
    let [small, large] = ["2/hour", "1000/hour"].map(|quota| with_quota(&rig, quota));
    // On SQLite the store's clock is the process's.
    let clocks = Clocks::ahead_by(3600 + 3590 - (unix_time() % 3600).cast_signed());
    let gateway = Gateway::start(clocks.give_to(rig.command("serve"))).ready();
    assert_eq!(remaining(gateway.call(BOARD, &large)), 999);
    assert_eq!(until_spent(&gateway, BOARD, &small), 2);
    let refused = gateway.call(BOARD, &small).is(429);
    assert_eq!(refused.header("retry-after"), refused.header("x-quota-reset"));
    let wait = refused.header("retry-after").unwrap().parse().unwrap();
    assert!((1..=10).contains(&wait), "{wait}");
    std::thread::sleep(std::time::Duration::from_secs(wait));
    assert_eq!(until_spent(&gateway, BOARD, &small), 2);
    assert_eq!(remaining(gateway.call(BOARD, &large)), 999);
}

fn only_counts_of_past_periods_are_pruned(engine: Engine) {
    let rig = Rig::new(engine);
    let hour_ago = (unix_time() - 3600) * 1000;
    rig.sql(&format!(
        "INSERT INTO tollgate_quota_counts (id, ends_at, version, taken, holders)
         VALUES ('old', 1000, 1, 1, '[]'), ('recent', {hour_ago}, 1, 1, '[]'), ('total', NULL, 1, 1, '[]')"
    ));
    let _gateway = rig.serve();
    eventually("it prunes", || {
        rig.sql("SELECT id FROM tollgate_quota_counts ORDER BY id") == ["recent", "total"]
    });
}

#[test]
fn the_headers_come_as_a_second_policy_or_not_at_all_and_cors_exposes_them() {
    let rig = Rig::sqlite("rate_limit = { default = '60/1m', headers = 'ietf' }");
    let (gateway, token) = (rig.serve(), with_quota(&rig, "500/day"));
    let reply = gateway.call(BOARD, &token);
    assert_eq!(reply.all("ratelimit-policy"), [r#""default";q=60;w=60, "quota";q=500;w=86400"#]);
    assert!(
        reply.header("ratelimit").unwrap().starts_with(r#""default";r=59;t=1, "quota";r=499;t="#)
    );
    assert_eq!(reply.header("x-quota-limit"), None);

    rig.configure("rate_limit.headers = 'off'\ncors.origins = ['https://web.example']");
    gateway.reload();
    let reply =
        gateway.request(BOARD).bearer(&token).header("Origin", "https://web.example").send();
    assert!(
        !reply.headers.iter().any(|(name, _)| name.contains("quota") || name.contains("ratelimit"))
    );
    assert!(reply.header("access-control-expose-headers").unwrap().contains("X-Quota-Remaining"));
}

#[test]
fn observe_mode_forwards_what_a_quota_would_refuse() {
    let rig = Rig::sqlite("access.mode = 'observe'");
    let (gateway, token) = (rig.serve(), with_quota(&rig, "1/total"));
    let identities =
        [(); 2].map(|()| gateway.call(BOARD, &token).app_saw("x-tollgate-token-id").len());
    assert_eq!(identities, [1, 0]);
    gateway.comes_to_count(r#"tollgate_would_refuse_total{code="QUOTA_EXCEEDED""#, 1.0);
}

#[test]
fn without_a_quota_nothing_is_counted_or_shown() {
    let rig = Rig::sqlite("quota.default = '1/total'");
    let (gateway, token) = (rig.serve(), with_quota(&rig, "off"));
    for _ in 0..3 {
        assert_eq!(gateway.call(BOARD, &token).is(200).header("x-quota-limit"), None);
    }
    assert!(gateway.call("GET /api/v1/whoami", &token).json().get("quotas").is_none());
    assert_eq!(statements(&gateway), 0.0);
}
