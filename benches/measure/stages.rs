//! The stages of a warm verdict, without any I/O, by Criterion.

use std::hint::black_box;
use std::time::Duration;

use criterion::Criterion;
use futures_util::FutureExt;
use http::HeaderMap;

use crate::compare::TOKENS;
use crate::load::{pin, timed};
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
    for threads in [1, 2] {
        let millis =
            timed(|| in_parallel(threads, |_| (0..2_000_000).for_each(|_| warm(&heads[0]))));
        println!(
            "One hot token on {threads} thread(s): {:.2} million verdicts a second",
            threads as f64 * 2000.0 / millis
        );
    }
}
