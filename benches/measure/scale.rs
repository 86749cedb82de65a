//! A million tokens, a cold cache, a flood, long lists and a large directory, on Postgres.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::compare::TOKENS;
use crate::fleet::time_a_revocation;
use crate::load::{Target, median_of, memory, pin, timed};
use crate::rig::{Gateway, jwt, made_up_token};
use crate::rounds::{ROUND_SECONDS, Rounds};
use crate::stage::Stage;

pub fn run() {
    let stage = Stage::on_postgres();
    let mut tokens = stage.mint("bat", "b1", TOKENS);
    console(&stage);
    println!("With 10,000 stored: {}", start_and_revoke(&stage));
    tokens.extend(stage.mint("bat", "b1", 90_000));
    stage.mint("bat", "b2", 900_000);
    stage.rig.sql("VACUUM ANALYZE");
    stage.rig.sql("CHECKPOINT");
    println!("With 1,000,000 stored: {}", start_and_revoke(&stage));

    let gateway = stage.gateway("");
    let id = gateway.process.id();
    Target::new("", gateway.address, id, &tokens[..1000]).warm();
    let (large, before) = (
        Target::new("100,000 in use", gateway.address, id, &tokens),
        (memory(id, "VmRSS"), queries(&gateway), gateway.lookups()),
    );
    let (rate, misses) = (large.warm(), gateway.lookups() - before.2);
    println!(
        "Cold cache: {rate:.0} misses a second, {:.2} statements a miss (leases and last use included)",
        (queries(&gateway) - before.1) / misses
    );
    println!(
        "Memory: {:.0} bytes a cached token\n",
        (memory(id, "VmRSS") - before.0) * 1e6 / misses
    );
    let targets = [stage.target("10,000 in use", "", &tokens[..TOKENS]), large];
    targets[0].warm();
    Rounds::in_turn(&targets, ROUND_SECONDS).print(&targets);
    last_page(&stage, &gateway);
    drop(gateway);
    flood(&stage, &tokens[..TOKENS]);
    drop(stage);
    pin(std::process::id(), "0,1");
    [10_000, 100_000].into_iter().for_each(apply);
}

fn queries(gateway: &Gateway) -> f64 {
    gateway.metric("tollgate_store_queries_total")
}

fn start_and_revoke(stage: &Stage) -> String {
    let start = median_of(7, || {
        let mut gateway = None;
        let took = timed(|| gateway = Some(stage.gateway("")));
        gateway.unwrap().process.stop();
        took
    });
    let mut gateway = stage.gateway("");
    let revoke = median_of(51, || time_a_revocation(&gateway));
    gateway.process.stop();
    format!("ready in {start:.0} ms, a revocation in {revoke:.1} ms")
}

fn console(stage: &Stage) {
    let mut gateway = stage.gateway("");
    for query in ["", "?q=absent", "?stale=on"] {
        let page = gateway
            .request(&format!("GET /_tollgate/console/boards/b1{query}"))
            .header("Cookie", &format!("session={}", jwt("owner")));
        let (size, before) = (page.send().is(200).body.len(), queries(&gateway));
        let took = median_of(21, || timed(|| page.send().is(200)));
        println!(
            "Console page{query} over 10,000 tokens: {took:.1} ms, {} KB, {:.0} statements",
            size / 1000,
            (queries(&gateway) - before) / 21.0
        );
    }
    gateway.process.stop();
}

fn last_page(stage: &Stage, gateway: &Gateway) {
    let cursor = stage.rig.sql("SELECT id FROM tollgate_tokens WHERE kind = 'bat' AND owner_id = 'b1' ORDER BY id OFFSET 100 LIMIT 1").remove(0);
    let [first, last] = ["", &cursor].map(|cursor| {
        median_of(21, || {
            timed(|| {
                gateway
                    .operator(&format!("GET /v1/tokens?boardId=b1&cursor={cursor}"))
                    .send()
                    .is(200)
            })
        })
    });
    println!(
        "\nA page of 100 out of 100,000: the first in {first:.1} ms, the last in {last:.1} ms"
    );
}

/// Made-up tokens with valid checksums, and made-up session secrets, beside good tokens that are
/// not yet cached.
fn flood(stage: &Stage, good: &[String]) {
    let tokens: fn(usize) -> String = made_up_token;
    for (what, make_up) in [("tokens", tokens), ("session secrets", |n| format!("{n:032}"))] {
        let (mut gateway, over) = (stage.gateway(""), AtomicBool::new(false));
        let mut attack = Target::new(
            "flood",
            gateway.address,
            gateway.process.id(),
            &Vec::from_iter((0..200_000).map(make_up)),
        );
        attack.status = 401;
        let (before, began) = (gateway.lookups(), std::time::Instant::now());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                (0..10)
                    .take_while(|_| !over.load(Ordering::SeqCst))
                    .for_each(|_| _ = attack.saturate(4))
            });
            let good = Target::new("good", gateway.address, gateway.process.id(), good);
            (0..2).for_each(|_| _ = good.warm());
            over.store(true, Ordering::SeqCst);
        });
        let (refused, seconds) = (
            gateway.metric("tollgate_requests_total{outcome=\"unauthenticated\""),
            began.elapsed().as_secs_f64(),
        );
        let (lookups, resident) = (
            gateway.lookups() - before - good.len() as f64 - 1.0,
            memory(gateway.process.id(), "VmHWM"),
        );
        println!(
            "A flood of made-up {what}: {refused:.0} refused in {seconds:.0} s, {lookups:.0} look-ups for them, {resident:.0} MB at most; every good request got 200"
        );
        gateway.process.stop();
    }
}

fn apply(count: usize) {
    let stage = Stage::on_postgres();
    let users = String::from_iter(
        (0..count).map(|id| format!("[[users]]\nid = \"u{id}\"\nemail = \"u{id}@example.com\"\n")),
    );
    let members = String::from_iter((0..count).map(|id| format!("u{id} = \"member\"\n")));
    stage.rig.write(
        "large.toml",
        format!("{users}[[organizations]]\nid = \"large\"\n[organizations.members]\n{members}"),
    );
    let [first, again] =
        [(); 2].map(|()| timed(|| stage.rig.run("apply large.toml").ok()) / 1000.0);
    println!(
        "Applying {count} users and as many memberships: {first:.2} s, and {again:.2} s when nothing has changed"
    );
}
