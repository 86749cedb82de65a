//! Limits by owner, plan, route and address, and the cap on tokens.

use serde_json::json;

use crate::limits::admitted;
use crate::rig::{
    Engine, Gateway, Redis, Rig, Token, does_not_load, in_parallel, jwt, made_up_token,
};

on_both_engines!(
    a_plan_takes_the_place_of_the_owner_limit_at_once,
    what_a_credential_makes_counts_toward_its_owner,
    minting_stops_at_the_cap
);

const TOKENS: &str = "/_tollgate/v1/tokens";
pub const DELEGATING: [&str; 2] = ["api.jobs.read", "api.api-tokens.write"];

/// For gateways with `owner = "50/1h"`.
pub fn ten_tokens_of_one_owner_get_fifty(rig: &Rig, gateways: &[Gateway], user: &str) {
    let tokens = [(); 10].map(|()| rig.personal_token(user));
    let statuses = in_parallel(300, |index| {
        gateways[index % gateways.len()].call("GET /me", &tokens[index % 10]).status
    });
    assert_eq!(
        [200, 429].map(|wanted| statuses.iter().filter(|status| **status == wanted).count()),
        [50, 250]
    );
}

pub fn service_token(gateway: &Gateway, bearer: &str, expiry: &str) -> crate::rig::Reply {
    gateway.post(
        "/v1/api-tokens",
        bearer,
        json!({ "name": "job", "expiry": expiry, "permissions": DELEGATING }),
    )
}

/// How many requests with this bearer pass before the first 429.
fn until_limited(gateway: &Gateway, line: &str, bearer: &str) -> usize {
    (0..20)
        .map(|_| gateway.call(line, bearer))
        .take_while(|reply| reply.status != 429)
        .inspect(|reply| assert_eq!(reply.status, 200, "{}", reply.text()))
        .count()
}

#[test]
#[ignore = "needs postgres, redis"]
fn the_tokens_of_one_owner_share_a_budget_on_one_gateway_and_on_three() {
    let (redis, limit) = (Redis::start(), "rate_limit.owner = '50/1h'");
    let rig = Rig::sqlite(limit);
    ten_tokens_of_one_owner_get_fifty(&rig, &[rig.serve()], "member");
    let rig =
        Rig::with(Engine::Postgres, &format!("{limit}\nrate_limit.redis_url = {:?}", redis.url));
    ten_tokens_of_one_owner_get_fifty(&rig, &[(); 3].map(|()| rig.serve()), "member");
}

#[test]
#[ignore = "needs redis"]
fn a_request_spends_from_all_its_budgets_or_none_and_is_told_the_tightest() {
    let redis = Redis::start();
    for sharing in [String::new(), format!("redis_url = {:?}", redis.url)] {
        let rig = Rig::sqlite(&format!(
            "routes = [{{ path = '/export', read = 'profile:read', rate_limit = '2/1h' }}]\n[rate_limit]\ndefault = '5/1h'\nowner = '8/1h'\n{sharing}"
        ));
        let (gateway, first, second) =
            (rig.serve(), rig.personal_token("member"), rig.personal_token("member"));
        let reply = gateway.call("GET /export", &first).is(200);
        assert_eq!(
            ["limit", "remaining"].map(|name| reply.header(&format!("x-ratelimit-{name}"))),
            [Some("2"), Some("1")]
        );
        assert_eq!(until_limited(&gateway, "GET /export", &first), 1);
        gateway.call("GET /export", &first).refused(429, "RATE_LIMITED").says("route");
        assert_eq!(until_limited(&gateway, "GET /me", &first), 3);
        gateway.call("GET /me", &first).is(429).says("token's own");
        assert_eq!(until_limited(&gateway, "GET /export", &second), 2);
        assert_eq!(until_limited(&gateway, "GET /me", &second), 1);
        assert_eq!(
            gateway.call("GET /me", &second).is(429).says("owner").header("x-ratelimit-limit"),
            Some("8")
        );

        // The person is out of budget too, but can still revoke what has used it up.
        gateway.call("GET /me", &jwt("member")).is(429);
        gateway.call(&format!("DELETE {TOKENS}/{}", first.id), &jwt("member")).is(204);
        gateway.put("/v1/users/member", json!({ "rate_limit": "off" }));
        assert_eq!(until_limited(&gateway, "GET /me", &second), 2);
    }
}

fn a_plan_takes_the_place_of_the_owner_limit_at_once(engine: Engine) {
    let rig = Rig::with(engine, "rate_limit.owner = '1/1h'");
    let gateway = rig.serve();
    let of_organization = rig.mint("--kind eat --organization o1 --scope boards:read");
    for (token, path, mut record) in [
        (rig.personal_token("member"), "/v1/users/member", json!({})),
        (rig.board_token("b1"), "/v1/boards/b1", json!({ "organization": "o1" })),
        (of_organization, "/v1/organizations/o1", json!({})),
    ] {
        assert_eq!(until_limited(&gateway, "GET /boards/b1", &token), 1, "{path}");
        let without = record.clone();
        record["rate_limit"] = json!(["4/1h", "100/1d"]);
        assert_eq!(gateway.put(path, record)["rate_limit"], "4/1h,100/1d");
        assert_eq!(until_limited(&gateway, "GET /boards/b1", &token), 3, "{path}");
        assert!(gateway.put(path, without).get("rate_limit").is_none());
        assert_eq!(
            gateway.call("GET /boards/b1", &token).is(429).header("x-ratelimit-limit"),
            Some("1")
        );
    }
    let plan = "boards = [{ id = 'b9', rate_limit = '2/1m' }]";
    assert_eq!(
        [
            rig.apply(plan)["boards"]["created"].take(),
            rig.apply(plan)["boards"]["unchanged"].take()
        ],
        [1, 1]
    );
    gateway.delete("/v1/boards/b9");
    assert!(rig.sql("SELECT id FROM tollgate_plans").is_empty());
    rig.write("plans.toml", "[[users]]\nid = 'member'\nrate_limit = 'lots'");
    rig.run("apply plans.toml").fails(1, "plans.toml:3");
}

#[test]
fn a_plan_comes_from_a_sync_column_and_stays_while_the_column_is_bad() {
    let rig = Rig::new(Engine::Sqlite);
    rig.write("app.db", "");
    let sync = |plan: &str| {
        rig.configure(&format!("[sync]\nurl = 'sqlite://app.db'\nusers = \"SELECT 'member' AS id, {plan} AS rate_limit\""));
        rig.run("sync")
    };
    let (gateway, token) = (rig.serve(), rig.personal_token("member"));
    let limit =
        || gateway.call("GET /me", &token).is(200).header("x-ratelimit-limit").unwrap().to_owned();
    sync("'7/1m'").ok();
    assert_eq!(limit(), "7");
    let bad = sync("'gold'");
    assert!(
        bad.code == 1
            && (bad.stdout + &bad.stderr).contains("rate_limit: \"gold\" is not a rate limit")
    );
    assert_eq!(limit(), "7");
    sync("NULL").ok();
    assert_eq!(limit(), "1000000");
}

fn what_a_credential_makes_counts_toward_its_owner(engine: Engine) {
    let rig = Rig::with(engine, "rate_limit.owner = '6/1h'\ntokens.allow_delegation = true");
    let gateway = rig.serve();
    let maker = rig.personal_token("owner");
    let session = gateway.embed(&maker, "b1");
    assert_eq!(until_limited(&gateway, "GET /boards/b1", &session), 5);
    gateway.call("GET /boards/b1", &maker).is(429);
    gateway.call("GET /boards/b2", &rig.board_token("b2")).is(200);

    let made =
        Token::of(&service_token(&gateway, &jwt("admin"), "2099-01-01T00:00:00Z").is(201).json());
    let rotated = Token::of(&rig.run(&format!("token rotate {} --json", made.id)).json());
    let child =
        Token::of(&service_token(&gateway, &rotated, "2098-01-01T00:00:00Z").is(201).json());
    assert_eq!(until_limited(&gateway, "GET /jobs/1", &child), 5);
    gateway.call("GET /me", &rig.personal_token("admin")).is(429);
    gateway.put("/v1/users/admin", json!({ "role": "admin", "rate_limit": "8/1h" }));
    assert_eq!(until_limited(&gateway, "GET /jobs/1", &child), 2);
    assert_eq!(
        until_limited(&gateway, "GET /jobs/1", &rig.mint("--kind service --scope api.jobs.read")),
        20
    );
}

#[test]
#[ignore = "needs redis"]
fn strangers_are_limited_by_address_and_hold_up_nobody_with_a_token() {
    let redis = Redis::start();
    for (count, sharing) in
        [(1, String::new()), (2, format!("rate_limit.redis_url = {:?}", redis.url))]
    {
        let rig = Rig::sqlite(&format!(
            "rate_limit.anonymous = '4/1h'\nserver.trusted_proxies = ['127.0.0.1']\n{sharing}"
        ));
        let (gateways, token) =
            (Vec::from_iter((0..count).map(|_| rig.serve())), rig.board_token("b1"));
        let from = |turn: usize, address: &str, line: &str| {
            gateways[turn % count].request(line).header("X-Forwarded-For", address)
        };
        assert_eq!(
            from(0, "2001:db8::1", "GET /public/a").send().is(200).header("x-ratelimit-remaining"),
            Some("3")
        );
        from(1, "2001:db8::2", "GET /mixed/a").send().is(200);
        from(2, "2001:db8::3", "GET /me").send().is(401);
        from(3, "2001:db8::4", "GET /me").bearer(&made_up_token(1)).send().is(401);
        for line in ["GET /public/a", "GET /me", "GET /nowhere", "GET /_tollgate/console/login"] {
            assert!(
                from(4, "2001:db8::5", line)
                    .send()
                    .is(429)
                    .says("anonymous")
                    .header("retry-after")
                    .is_some()
            );
        }
        from(5, "2001:db8::5", "GET /boards/b1").bearer(&token).send().is(200);
        from(6, "2001:db8:0:1::5", "GET /public/a").send().is(200);
        assert_eq!(admitted(&gateways, &token, 10), 10);
    }
}

fn minting_stops_at_the_cap(engine: Engine) {
    let rig = Rig::with(engine, "tokens = { max_per_owner = 3, allow_delegation = true }");
    let (gateway, admin) = (rig.serve(), jwt("admin"));
    let mint = |path: &str, bearer: &str| {
        gateway.post(path, bearer, json!({ "name": "one more", "preset": "read_only" }))
    };
    let made = Token::of(&service_token(&gateway, &admin, "2099-01-01T00:00:00Z").is(201).json());
    service_token(&gateway, &made, "2098-01-01T00:00:00Z").is(201);
    let statuses = in_parallel(6, |_| mint(TOKENS, &admin).status);
    assert_eq!(
        [201, 409].map(|wanted| statuses.iter().filter(|status| **status == wanted).count()),
        [1, 5]
    );
    service_token(&gateway, &made, "2098-01-01T00:00:00Z")
        .refused(409, "CONFLICT")
        .says("at most 3");

    let by_operator = rig.personal_token("admin");
    gateway
        .post(
            &format!("{TOKENS}/{}/rotate", by_operator.id),
            &admin,
            json!({ "overlapSeconds": 60 }),
        )
        .is(201);
    rig.revoke(&made);
    assert_eq!([(); 2].map(|()| mint(TOKENS, &admin).status), [201, 409]);
    assert_eq!(
        [(); 4].map(|()| mint("/_tollgate/v1/boards/b1/tokens", &jwt("owner")).status),
        [201, 201, 201, 409]
    );
    mint(TOKENS, &jwt("owner")).is(201);
}

#[test]
fn a_wrong_limit_is_named_with_its_line() {
    for overlay in [
        "rate_limit.owner = 'lots'",
        "rate_limit.anonymous = '5'",
        "routes = [{ path = '/a', read = 'a', rate_limit = '1/x' }]",
    ] {
        does_not_load(overlay, "is not a rate limit");
    }
    does_not_load("tokens.max_per_owner = 0", "at least 1");
}
