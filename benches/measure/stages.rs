//! The stages of a warm verdict, without any I/O, by Criterion.

use std::hint::black_box;
use std::time::Duration;

use criterion::Criterion;
use futures_util::FutureExt;
use http::HeaderMap;

use crate::compare::TOKENS;
use crate::load::{pin, quantile, timed};
use crate::rig::{RUNTIME, in_parallel};
use crate::stage::Stage;
use crate::workload::PATH;

pub fn run() {
    let stage = Stage::on_postgres();
    let tokens = stage.mint("bat", "b1", TOKENS);
    stage.rig.configure("store.lease = \"1h\"\nrate_limit.default = \"1000000000/1s\"");
    let parts = stage.parts();
    let head = |token| {
        HeaderMap::from_iter([(
            http::header::AUTHORIZATION,
            format!("Bearer {token}").parse().unwrap(),
        )])
    };
    let heads: Vec<_> = tokens.iter().map(head).collect();
    assert!(heads.iter().all(|head| RUNTIME.block_on(parts.allows(PATH, head))));
    let warm = |head| assert_eq!(parts.allows(black_box(PATH), head).now_or_never(), Some(true));

    let mut criterion = Criterion::default()
        .without_plots()
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2));
    criterion.bench_function("digest", |bench| bench.iter(|| parts.digest(black_box(&tokens[0]))));
    criterion.bench_function("route match", |bench| {
        bench.iter(|| assert!(parts.matches(black_box(PATH))))
    });
    let stages = parts.with_stages(PATH, &heads[0], |decide, spend| {
        criterion.bench_function("decision", |bench| bench.iter(|| assert!(decide())));
        criterion.bench_function("limiter", |bench| bench.iter(|| assert!(spend())));
    });
    RUNTIME.block_on(stages).unwrap();
    criterion.bench_function("verdict, one token", |bench| bench.iter(|| warm(&heads[0])));
    let mut in_turn = heads.iter().cycle();
    criterion.bench_function("verdict, 10,000 tokens", |bench| {
        bench.iter(|| warm(in_turn.next().unwrap()))
    });

    pin(std::process::id(), "0,1");
    // By turns, since the machine's speed drifts. Two tokens share nothing, and so show its limit.
    let rate = |threads, head: &(dyn Fn(usize) -> usize + Sync)| {
        let run = |thread| (0..500_000).for_each(|_| warm(&heads[head(thread)]));
        threads as f64 * 500.0 / timed(|| in_parallel(threads, run))
    };
    let turns =
        Vec::from_iter((0..15).map(|_| [rate(1, &|_| 0), rate(2, &|_| 0), rate(2, &|it| it)]));
    let median = |of: fn(&[f64; 3]) -> f64| quantile(turns.iter().map(of), 0.5);
    println!(
        "One thread gives {:.2} million verdicts a second. Two give {:.2} times that on one token, and {:.2} times on a token each",
        median(|turn| turn[0]),
        median(|turn| turn[1] / turn[0]),
        median(|turn| turn[2] / turn[0]),
    );
}
