//! What a reference and a lookup cost, against a pin in the path.

use crate::compare::TOKENS;
use crate::load::{memory, quantile, timed};
use crate::rig::{Connection, query};
use crate::rounds::compare_at_once;
use crate::stage::Stage;
use crate::workload::Workload;

const ROUTES: &str = r#"routes = [
    { path = "/p/{boardId}/cards", read = "meetings:read", write = "meetings:read" },
    { path = "/q/cards", read = "meetings:read", board.query = "board" },
    { path = "/h/cards", read = "meetings:read", board.header = "X-Board" },
    { path = "/b/cards", write = "meetings:read", board.body = "/board", max_body = "10MiB" },
    { path = "/kept/{card}", read = "meetings:read", board = { path = "card", via = "kept" } },
    { path = "/asked/{card}", read = "meetings:read", board = { path = "card", via = "asked" } },
]"#;

pub fn run() {
    let stage = Stage::on_postgres();
    let (tokens, url) = (stage.mint("bat", "b1", TOKENS), &stage.rig.store_url);
    query(url, "CREATE TABLE cards AS SELECT n AS id, 'b1' AS board_id FROM generate_series(1, 1000000) AS n;
        ALTER TABLE cards ADD PRIMARY KEY (id); ANALYZE cards");
    let lookup =
        format!("database = {url:?}\nsql = 'SELECT id, board_id FROM cards WHERE id = :id'");
    let settings =
        format!("{ROUTES}\n[lookups.asked]\n{lookup}\n[lookups.kept]\n{lookup}\ncache = '1h'");
    let target = |name, path, header, posts_json| {
        let mut target = stage.target(name, &settings, &tokens);
        target.workload = Workload::Given { path, header, posts_json };
        target
    };
    compare_at_once(&[
        target("A pin in the path", "/p/b1/cards?page=2", "X-Other: b1", false),
        target("A query reference", "/q/cards?board=b1&page=2", "X-Other: b1", false),
        target("A header reference", "/h/cards?page=2", "X-Board: b1", false),
        target("A cached lookup", "/kept/7?page=2", "X-Other: b1", false),
    ]);
    let json = "Content-Type: application/json";
    compare_at_once(&[
        target("4 KB of JSON, unread", "/p/b1/cards", json, true),
        target("The same with a body reference", "/b/cards", json, true),
    ]);
    latency(&stage, &settings, &tokens[0]);
    large_bodies(&stage, &settings, &tokens[0]);
}

fn latency(stage: &Stage, settings: &str, token: &str) {
    let gateway = stage.gateway(settings);
    let mut connection = Connection::to(gateway.address).unwrap();
    let mut micros = |path: String| {
        let request = gateway.request(&format!("GET {path}")).bearer(token);
        1000.0 * timed(|| connection.ask(&request).unwrap().is(200))
    };
    let (plain, asked): (Vec<_>, Vec<_>) = (1..5000)
        .map(|id| (micros("/p/b1/cards".into()), micros(format!("/asked/{}", id * 199))))
        .unzip();
    let [p50, p99] =
        [0.5, 0.99].map(|share| quantile(asked.clone(), share) - quantile(plain.clone(), share));
    println!("\nAn uncached lookup on Postgres adds {p50:.0} µs at p50 and {p99:.0} µs at p99.\n");
}

/// Each shape has a new gateway, whose peak of memory is then that body's.
fn large_bodies(stage: &Stage, settings: &str, token: &str) {
    println!(
        "| Body | ms for 1 MiB | ms for 10 MiB | Memory ÷ its bytes, at 10 MiB |\n|---|---|---|---|"
    );
    for (name, start, piece, end) in [
        ("One string of escapes", "\"x\":\"", r"\n", "\""),
        ("Members", "", "\"k\":0,", "\"x\":0"),
        ("Names that are nearly the board's", "", "\"b_o_a_r\":{},", "\"x\":0"),
        ("Nested lists", "\"x\":[", "[[[[0]]]],", "0]"),
    ] {
        let gateway = stage.gateway(settings);
        let post = |bytes: usize| {
            let body = format!(
                "{{{start}{}{end},\"board\":\"b1\"}}",
                piece.repeat(bytes.saturating_sub(64) / piece.len())
            );
            let request = gateway
                .request("POST /b/cards")
                .bearer(token)
                .header("Content-Type", "application/json")
                .body(body);
            timed(|| request.send().is(200))
        };
        post(0);
        let before = memory(gateway.process.id(), "VmHWM");
        post(10 << 20);
        let share = (memory(gateway.process.id(), "VmHWM") - before) * 1e6 / f64::from(10 << 20);
        let [small, large] =
            [1 << 20, 10 << 20].map(|bytes| quantile((0..5).map(|_| post(bytes)), 0.5));
        println!("| {name} | {small:.1} | {large:.1} | {share:.2} |");
    }
}
