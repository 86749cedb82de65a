//! Limits in a Redis Cluster and behind Sentinel.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::limits::admitted;
use crate::owner_limits::ten_tokens_of_one_owner_get_fifty;
use crate::rig::{
    Engine, Gateway, Redis, RedisCluster, RedisSentinels, Rig, does_not_load, eventually, project,
    tell,
};

fn fleet(redis_url: &str) -> (Rig, [Gateway; 3]) {
    let rig = Rig::with(
        Engine::Postgres,
        &format!("rate_limit = {{ owner = '50/1h', redis_url = {redis_url:?} }}"),
    );
    let gateways = [(); 3].map(|()| rig.serve());
    all_share(&gateways);
    (rig, gateways)
}

fn all_share(gateways: &[Gateway]) {
    eventually("all reach Redis", || {
        gateways.iter().all(|gateway| gateway.metric("tollgate_redis_up") == 1.0)
    });
}

/// Stops `primary` under load. No request fails, and the limits are exact again afterwards.
fn survives_a_failover(redis_url: &str, primary: &Redis, signal: Signal, replica: &Redis) {
    let (rig, mut gateways) = fleet(redis_url);
    ten_tokens_of_one_owner_get_fifty(&rig, &gateways, "member");
    // Service tokens of the operator have no owner, and twelve of them reach every node.
    let (tokens, is_over) = (
        [(); 12].map(|()| rig.mint("--kind service --scope api.jobs.read")),
        AtomicBool::new(false),
    );
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let began = Instant::now();
            for (turn, token) in tokens
                .iter()
                .cycle()
                .enumerate()
                .take_while(|_| !is_over.load(Relaxed) && began.elapsed().as_secs() < 90)
            {
                gateways[turn / 12 % 3].call("GET /jobs/1", token).is(200);
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        primary.process.signal(signal);
        eventually("the replica takes over", || replica.is_primary());
        all_share(&gateways);
        is_over.store(true, Relaxed);
    });
    assert!(
        gateways.iter().map(|it| it.metric("tollgate_redis_fallbacks_total")).sum::<f64>() > 0.0
    );
    gateways[0].logs("Redis is back");
    ten_tokens_of_one_owner_get_fifty(&rig, &gateways, "owner");
}

#[test]
#[ignore = "needs postgres, redis"]
fn a_cluster_is_exact_before_and_after_a_failover() {
    let mut cluster = RedisCluster::start();
    cluster.add_replica_of_first();
    survives_a_failover(&cluster.url(), &cluster.nodes[0], Signal::SIGKILL, &cluster.nodes[3]);
}

#[test]
#[ignore = "needs postgres, redis"]
fn sentinel_is_exact_before_and_after_a_failover() {
    let redis = RedisSentinels::start();
    survives_a_failover(&redis.url(), &redis.primary, Signal::SIGSTOP, &redis.replica);
}

/// The manual's rule for a user of Tollgate's own, with the lines for this kind of deployment.
fn restrict(server: &Redis, more: &str) {
    let manual = std::fs::read_to_string(project("docs/limits.md")).unwrap();
    assert!(manual.contains(more));
    let rule = manual.lines().find(|line| line.starts_with("ACL SETUSER")).unwrap();
    tell(&server.url, format!("{rule} {more}").trim());
}

#[test]
#[ignore = "needs redis"]
fn the_acl_in_the_manual_is_enough() {
    let (server, cluster, watched) =
        (Redis::start(), RedisCluster::start(), RedisSentinels::start());
    restrict(&server, "");
    cluster.nodes.iter().for_each(|node| restrict(node, "+eval +ping +cluster|slots +readonly"));
    restrict(&watched.primary, "+role");
    // A frozen sentinel holds up nothing.
    watched.sentinels[0].process.signal(Signal::SIGSTOP);
    for url in [format!("{}/1", server.url), cluster.url(), watched.url()] {
        let mut rig = Rig::new(Engine::Sqlite);
        let token = rig.mint("--kind bat --board b1 --rate-limit 3/1h");
        rig.env.push(("REDIS_PASSWORD", "PASSWORD".into()));
        rig.configure(&format!(
            "rate_limit.redis_url = {:?}",
            url.replace("//", "//tollgate:${REDIS_PASSWORD}@")
        ));
        let gateways = [rig.serve(), rig.serve()];
        all_share(&gateways);
        assert_eq!(admitted(&gateways, &token, 8), 3, "{url}");
    }
}

#[test]
fn a_wrong_url_is_named_with_its_line() {
    does_not_load("rate_limit.redis_url = 'redis+sentinel://one,two'", "with the primary's name");
    does_not_load("rate_limit.redis_url = 'redis+cluster://one/3'", "with no database");
    does_not_load("rate_limit.redis_url = 'redis://one,two'", "needs redis+cluster://");
}

#[test]
#[ignore = "needs redis"]
fn a_cluster_of_one_shard_works_as_one_server() {
    let cluster = RedisCluster::with_shards(&["0 16383"]);
    let url = &cluster.nodes[0].url;
    let rig = Rig::sqlite(&format!("rate_limit = {{ owner = '50/1h', redis_url = {url:?} }}"));
    let gateways = [rig.serve(), rig.serve()];
    all_share(&gateways);
    ten_tokens_of_one_owner_get_fifty(&rig, &gateways, "member");
    assert!(gateways.iter().all(|it| it.metric("tollgate_redis_fallbacks_total") == 0.0));
}
