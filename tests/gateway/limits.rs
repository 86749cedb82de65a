//! Rate limits, on one gateway and shared through Redis.

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::rig::{
    Engine, Flow, Gateway, Redis, RedisCluster, Relay, Rig, Token, eventually, in_parallel, tell,
};

pub fn admitted(gateways: &[Gateway], token: &str, requests: usize) -> usize {
    let statuses = in_parallel(requests, |index| {
        gateways[index % gateways.len()].call("GET /boards/b1", token).status
    });
    assert!(statuses.iter().all(|status| matches!(status, 200 | 429)), "{statuses:?}");
    statuses.iter().filter(|status| **status == 200).count()
}

fn shared(redis_url: &str) -> Rig {
    Rig::with(Engine::Postgres, &format!("rate_limit.redis_url = {redis_url:?}"))
}

#[test]
fn parallel_requests_are_counted_exactly_and_per_token() {
    let rig = Rig::sqlite(r#"rate_limit.default = "50/1h""#);
    let gateways = [rig.serve()];
    assert_eq!(admitted(&gateways, &rig.board_token("b1"), 200), 50);
    assert_eq!(admitted(&gateways, &rig.board_token("b1"), 200), 50);
    assert_eq!(admitted(&gateways, &rig.mint("--kind bat --board b1 --rate-limit off"), 60), 60);
    assert_eq!(
        admitted(
            &gateways,
            &rig.mint("--kind bat --board b1 --rate-limit 9/1h --rate-limit 7/1d"),
            60
        ),
        7
    );
    assert_eq!(rig.app.hits(), 167);
}

#[test]
#[ignore = "needs postgres, redis"]
fn three_gateways_share_one_budget() {
    let redis = Redis::start();
    let rig = shared(&redis.url);
    let gateways = [(); 3].map(|()| rig.serve());
    gateways[0].probe("/metrics").says("tollgate_redis_up 1");
    assert_eq!(admitted(&gateways, &rig.mint("--kind bat --board b1 --rate-limit 50/1h"), 300), 50);
    assert_eq!(
        admitted(&gateways, &rig.mint("--kind bat --board b1 --rate-limit 9/1h,7/1d"), 60),
        7
    );
}

#[test]
#[ignore = "needs postgres, redis"]
fn headers_tell_how_the_budget_stands() {
    let redis = Redis::start();
    for rig in [Rig::new(Engine::Sqlite), shared(&redis.url)] {
        let (gateway, token) = (rig.serve(), rig.mint("--kind bat --board b1 --rate-limit 60/1m"));
        let reply = gateway
            .request("GET /boards/b1")
            .bearer(&token)
            .header("X-Answer-With", "X-RateLimit-Limit: 5")
            .send();
        assert_eq!(
            ["limit", "remaining", "reset"].map(|name| reply.all(&format!("x-ratelimit-{name}"))),
            [["60"], ["59"], ["1"]]
        );
        assert_eq!(
            gateway.call("GET /boards/b2", &token).is(404).header("x-ratelimit-limit"),
            Some("60")
        );

        let slow = rig.mint("--kind bat --board b1 --rate-limit 1/1500ms");
        let mut calls = (0..50).map(|_| gateway.call("GET /boards/b1", &slow));
        let refused = calls.find(|reply| reply.status == 429).unwrap();
        let wait: u64 = refused.header("retry-after").unwrap().parse().unwrap();
        assert!(wait > 0 && refused.header("x-ratelimit-remaining") == Some("0"));
        std::thread::sleep(Duration::from_secs(wait));
        gateway.call("GET /boards/b1", &slow).is(200);
    }
}

#[test]
fn headers_come_in_the_ietf_form_or_not_at_all() {
    let rig = Rig::sqlite(r#"rate_limit = { default = "60/1m", headers = "ietf" }"#);
    let reply = rig.serve().call("GET /boards/b1", &rig.board_token("b1"));
    assert_eq!(reply.header("ratelimit-policy"), Some(r#""default";q=60;w=60"#));
    assert_eq!(
        (reply.header("ratelimit"), reply.header("x-ratelimit-limit")),
        (Some(r#""default";r=59;t=1"#), None)
    );

    rig.configure(r#"rate_limit = { default = "1/1h", headers = "off" }"#);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    assert!(
        !gateway
            .call("GET /boards/b1", &token)
            .headers
            .iter()
            .any(|(name, _)| name.contains("ratelimit"))
    );
    assert!(gateway.call("GET /boards/b1", &token).is(429).header("retry-after").is_some());
}

#[test]
fn nothing_refills_a_budget_but_time() {
    let rig = Rig::sqlite("rate_limit.default = \"3/1h\"\nstore.cache_size = 1");
    let gateways = [rig.serve()];
    let (gateway, token) = (&gateways[0], rig.personal_token("member"));
    assert_eq!(admitted(&gateways, &token, 5), 3);
    rig.apply(r#"users = [{ id = "member", name = "Evicted" }]"#);
    gateway.call("GET /boards/b1", &rig.board_token("b1")).is(200);
    assert_eq!(gateway.metric(r#"tollgate_cache_entries{cache="credentials""#), 1.0);
    gateway.reload();
    gateway.call("GET /boards/b1", &token).is(429);
    let rotated = Token::of(&rig.run(&format!("token rotate {} --json", token.id)).json());
    gateway.call("GET /boards/b1", &rotated).is(429);
    rig.configure("rate_limit.default = \"5/1d\"\nstore.cache_size = 1");
    gateway.reload();
    assert_eq!(admitted(&gateways, &rotated, 5), 2);
}

#[test]
#[ignore = "needs redis"]
fn a_changed_limit_applies_at_once_and_forgives_nothing() {
    let redis = Redis::start();
    for sharing in [String::new(), format!("rate_limit.redis_url = {:?}", redis.url)] {
        let limit = |rate: &str| format!("rate_limit.default = {rate:?}\n{sharing}");
        let rig = Rig::sqlite(&limit("1000/1s,9/2h"));
        let (gateways, token) = ([rig.serve()], rig.board_token("b1"));
        let change_to = |rate| {
            rig.configure(&limit(rate));
            gateways[0].reload();
        };
        assert_eq!(admitted(&gateways, &token, 8), 8);
        change_to("2/1h");
        assert_eq!(admitted(&gateways, &token, 3), 0);
        change_to("9/1h");
        assert_eq!(admitted(&gateways, &token, 9), 1);
        change_to("1/1s");
        let refused = gateways[0].call("GET /boards/b1", &token).is(429);
        assert_eq!(refused.header("retry-after"), Some("1"));
        std::thread::sleep(Duration::from_secs(1));
        gateways[0].call("GET /boards/b1", &token).is(200);
    }
}

#[test]
#[ignore = "needs postgres, redis"]
fn without_redis_each_gateway_limits_alone_and_says_so() {
    let redis = Redis::start();
    let link = Relay::to(&redis.url);
    link.set(Flow::Cut);
    let rig = shared(&link.url);
    let mut gateways = [rig.serve(), rig.serve()];
    let token = || rig.mint("--kind bat --board b1 --rate-limit 4/1h");
    let all_share = |gateways: &[Gateway]| {
        eventually("Redis is back", || {
            gateways.iter().all(|gateway| gateway.metric("tollgate_redis_up") == 1.0)
        })
    };
    assert_eq!(admitted(&gateways, &token(), 20), 8);
    gateways[0].logs("Redis is down or slow");
    assert!(
        gateways[0].metric("tollgate_redis_up") == 0.0
            && gateways[0].metric("tollgate_redis_fallbacks_total") > 0.0
    );

    link.set(Flow::Open);
    all_share(&gateways);
    let spent = token();
    assert_eq!(admitted(&gateways[..1], &spent, 4), 4);
    assert_eq!(admitted(&gateways[1..], &spent, 4), 0);

    redis.process.signal(Signal::SIGSTOP);
    assert_eq!(admitted(&gateways[..1], &spent, 4), 0);
    assert_eq!(admitted(&gateways, &token(), 20), 8);
    redis.process.signal(Signal::SIGCONT);
    all_share(&gateways);
    assert_eq!(admitted(&gateways, &token(), 20), 4);
}

#[test]
#[ignore = "needs redis"]
fn a_redis_that_forgets_or_cannot_write_refills_nothing() {
    let redis = Redis::start();
    let rig = Rig::sqlite(&format!("rate_limit.redis_url = {:?}", redis.url));
    let (gateways, token) = ([rig.serve()], rig.mint("--kind bat --board b1 --rate-limit 3/1h"));
    assert_eq!(admitted(&gateways, &token, 4), 3);
    tell(&redis.url, "FLUSHALL");
    assert_eq!(admitted(&gateways, &token, 4), 0);
    tell(&redis.url, "CONFIG SET maxmemory 1");
    rig.serve().probe("/metrics").says("tollgate_redis_up 0");
}

#[test]
#[ignore = "needs redis"]
fn a_link_that_redis_closed_costs_no_exactness() {
    let redis = Redis::start();
    let rig = Rig::sqlite(&format!("rate_limit.redis_url = {:?}", redis.url));
    let gateways = [rig.serve(), rig.serve()];
    for closing in ["CLIENT KILL TYPE normal", "CONFIG SET timeout 1"] {
        let token = rig.mint("--kind bat --board b1 --rate-limit 3/1h");
        tell(&redis.url, closing);
        eventually("the links are closed", || {
            tell(&redis.url, "INFO clients").contains(r"connected_clients:1\r")
        });
        assert_eq!(admitted(&gateways[..1], &token, 3), 3);
        assert_eq!(admitted(&gateways[1..], &token, 8), 0);
    }
    assert!(gateways.iter().all(|it| it.metric("tollgate_redis_fallbacks_total") == 0.0));
}

#[test]
#[ignore = "needs redis"]
fn a_password_from_the_environment_is_data() {
    for (password, given) in [("a/b#c?d@%41", "a/b#c?d@%41"), ("12/3", "12/3"), ("a/b", "a%2Fb")] {
        let (redis, mut rig) = (Redis::start(), Rig::new(Engine::Sqlite));
        tell(&redis.url, &format!("CONFIG SET requirepass {password}"));
        rig.env.push(("PASSWORD", given.into()));
        let url = redis.url.replace("//", "//:${PASSWORD}@");
        rig.configure(&format!("rate_limit.redis_url = {url:?}"));
        let gateway = rig.serve();
        eventually("Redis takes it", || gateway.metric("tollgate_redis_up") == 1.0);
    }
}

#[test]
#[ignore = "needs linux, redis"]
fn redis_is_reached_though_its_name_resolves_slowly() {
    let (redis, mut rig) = (Redis::start(), Rig::new(Engine::Sqlite));
    crate::upstreams::slow_down_lookups(&mut rig);
    let token = rig.board_token("b1");
    let url = redis.url.replace("127.0.0.1", "slow.test");
    rig.configure(&format!("rate_limit.redis_url = {url:?}"));
    let gateway = rig.serve();
    eventually("the late answer is used", || gateway.metric("tollgate_redis_up") == 1.0);
    tell(&redis.url, "CLIENT KILL TYPE normal");
    gateway.call("GET /boards/b1", &token).is(200);
    assert_eq!(gateway.metric("tollgate_redis_fallbacks_total"), 0.0);
}

#[test]
#[ignore = "needs redis"]
fn a_cluster_that_is_named_as_one_server_is_reported() {
    let cluster = RedisCluster::start();
    let url = &cluster.nodes[0].url;
    for database in ["", "/1"] {
        let rig = Rig::sqlite(&format!("rate_limit.redis_url = \"{url}{database}\""));
        let mut gateways = [rig.serve()];
        gateways[0].logs("starts with redis+cluster://");
        assert_eq!(admitted(&gateways, &rig.mint("--kind bat --board b1 --rate-limit 3/1h"), 5), 3);
        // Long enough for several more attempts.
        std::thread::sleep(Duration::from_millis(1500));
        let log = gateways[0].process.log();
        assert!(log.matches("Redis Cluster").count() == 1 && !log.contains("is back"), "{log}");
        gateways[0].probe("/metrics").says("tollgate_redis_up 0");
    }
}

#[test]
#[ignore = "needs redis"]
fn a_pause_of_the_gateway_is_no_outage_of_redis() {
    let redis = Redis::start();
    let link = Relay::to(&redis.url);
    let rig = Rig::sqlite(&format!("rate_limit.redis_url = {:?}", link.url));
    let token = rig.mint("--kind bat --board b1 --rate-limit 3/1h");
    let gateways = [rig.serve(), rig.serve()];
    assert_eq!(admitted(&gateways[..1], &token, 3), 3);

    // The pause begins while the other gateway waits for Redis's reply.
    let paused = &gateways[1];
    link.set(Flow::Stalled);
    let mut waiting = paused.request("GET /boards/b1").bearer(&token).open();
    while link.held() == 0 {
        std::thread::sleep(Duration::from_millis(1));
    }
    paused.process.signal(Signal::SIGSTOP);
    std::thread::sleep(Duration::from_millis(400));
    link.set(Flow::Open);
    paused.process.signal(Signal::SIGCONT);
    waiting.reply().unwrap().is(429);
    assert_eq!(paused.metric("tollgate_redis_fallbacks_total"), 0.0);
}

#[test]
#[ignore = "needs redis"]
fn a_gateway_goes_on_from_what_redis_last_told_it() {
    for loss in ["FLUSHALL", "CONFIG SET maxmemory 1"] {
        let redis = Redis::start();
        let rig = Rig::sqlite(&format!("rate_limit.redis_url = {:?}", redis.url));
        let gateways = [rig.serve(), rig.serve()];
        let [spent, begun] = [(); 2].map(|()| rig.mint("--kind bat --board b1 --rate-limit 6/1h"));
        assert_eq!(admitted(&gateways[..1], &spent, 6), 6);
        assert_eq!(admitted(&gateways[1..], &spent, 1), 0);
        assert_eq!(admitted(&gateways[..1], &begun, 3), 3);
        assert_eq!(admitted(&gateways[1..], &begun, 1), 1);
        tell(&redis.url, loss);
        // One at a time: only the first reply shows the loss, and later ones could overtake it.
        let in_turn = |token| (0..6).map(|_| admitted(&gateways[1..], token, 1)).sum::<usize>();
        assert_eq!([in_turn(&spent), in_turn(&begun)], [0, 2], "{loss}");
    }
}

#[test]
#[ignore = "needs redis"]
fn a_redis_that_refuses_the_password_is_not_called_down() {
    let redis = Redis::start();
    tell(&redis.url, "CONFIG SET requirepass right");
    for url in [redis.url.clone(), redis.url.replace("//", "//:hush@")] {
        let rig = Rig::sqlite(&format!("rate_limit.redis_url = {url:?}"));
        let mut gateway = rig.serve();
        gateway.logs("Redis refuses this gateway");
        assert!(!gateway.process.log().contains("hush"));
    }
}
