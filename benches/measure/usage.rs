//! Writing the usage of 100,000 tokens, and showing that of one.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::load::{median_of, quantile, timed};
use crate::rig::{RUNTIME, Token, jwt, unix_time};
use crate::stage::Stage;
use crate::workload::PATH;

const TOKENS: usize = 100_000;

pub fn run() {
    for (engine, stage) in
        [("Postgres", Stage::on_postgres as fn() -> Stage), ("SQLite", Stage::on_sqlite)]
    {
        let stage = stage();
        let (tokens, parts, gateway) =
            (stage.mint("bat", "b1", TOKENS), stage.parts(), stage.gateway(""));
        let spare = Vec::from_iter((0..60).map(|_| stage.rig.board_token("b2")));
        if engine == "Postgres" {
            // A server that has run for a while reuses its WAL files. A new one makes each of them,
            // and every commit waits for that.
            stage.rig.sql("CHECKPOINT");
        }
        let revoke = |token: &Token| timed(|| gateway.delete(&format!("/v1/tokens/{}", token.id)));
        let idle = quantile(spare[..15].iter().map(revoke), 1.0);

        for (round, spare) in
            ["The day's first batch", "The second", "The third"].iter().zip(spare[15..].chunks(15))
        {
            assert!(RUNTIME.block_on(parts.use_tokens(PATH, &tokens)));
            let is_written = AtomicBool::new(false);
            let (batch, slowest) = std::thread::scope(|scope| {
                let revoking = scope.spawn(|| {
                    let paced =
                        spare.iter().inspect(|_| std::thread::sleep(Duration::from_millis(70)));
                    quantile(paced.take_while(|_| !is_written.load(Relaxed)).map(revoke), 1.0)
                });
                let batch = timed(|| RUNTIME.block_on(parts.flush_usage()).unwrap());
                is_written.store(true, Relaxed);
                (batch, revoking.join().unwrap())
            });
            println!(
                "{engine}: {round} takes {batch:.0} ms; the slowest revocation beside it {slowest:.0} ms, and {idle:.0} ms without"
            );
        }

        let shown = stage.rig.board_token("b1");
        let days = (0..90).flat_map(|ago| {
            ["", "boards:read", "meetings:read"].map(|scopes| {
                format!(
                    "('{}', {}, '{scopes}', 50, 5, 1, 1, NULL)",
                    shown.id,
                    unix_time() / 86_400 - ago
                )
            })
        });
        stage
            .rig
            .sql(&format!("INSERT INTO tollgate_usage VALUES {}", Vec::from_iter(days).join(",")));
        let (page, person) =
            (format!("GET /_tollgate/console/boards/b1/tokens/{}", shown.id), jwt("owner"));
        println!(
            "{engine}: a token's page with 90 days of usage loads in {:.1} ms",
            median_of(21, || timed(|| gateway.call(&page, &person).is(200)))
        );
    }
}
