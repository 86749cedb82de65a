//! Importing keys, and what a request with one costs.

use serde_json::json;

use crate::compare::TOKENS;
use crate::load::timed;
use crate::rounds::compare_at_once;
use crate::stage::Stage;

const KEYS: usize = 100_000;
const FORMAT: &str = r#"imports.old = { pattern = "[0-9a-f]{40}", scheme = "Token" }"#;

pub fn run() {
    println!("| {KEYS} keys, each of another user | Import, s | Again, s |\n|---|---|---|");
    for (engine, stage) in
        [("Postgres", Stage::on_postgres as fn() -> Stage), ("SQLite", Stage::on_sqlite)]
    {
        let stage = stage();
        let users = Vec::from_iter((0..KEYS).map(|id| json!({ "id": id })));
        stage.rig.apply(&json!({ "users": users }).to_string());
        let rows = (0..KEYS).map(|id| format!("{},{id}\n", random_key()));
        prepare(&stage, "key,user", rows);
        let [first, again] = [KEYS, 0].map(|new| timed(|| import(&stage, new)) / 1000.0);
        println!("| {engine} | {first:.1} | {again:.1} |");
    }
    println!();
    warm_requests();
}

fn warm_requests() {
    let (stage, keys) =
        (Stage::on_postgres(), || Vec::from_iter((0..TOKENS).map(|_| random_key())));
    let sent = |keys: Vec<String>| Vec::from_iter(keys.iter().map(|key| format!("Token {key}")));
    let imported = keys();
    prepare(&stage, "key,board", imported.iter().map(|key| format!("{key},b1\n")));
    import(&stage, TOKENS);
    let mut made_up = stage.target("401, made-up keys", FORMAT, &sent(keys()));
    made_up.status = 401;
    compare_at_once(&[
        stage.target("Board token", "", &stage.mint("bat", "b1", TOKENS)),
        stage.target("Imported key", FORMAT, &sent(imported)),
        made_up,
    ]);
}

fn random_key() -> String {
    format!("{:032x}{:08x}", rand::random::<u128>(), rand::random::<u32>())
}

fn prepare(stage: &Stage, header: &str, rows: impl Iterator<Item = String>) {
    stage.rig.write("import.toml", stage.rig.config(FORMAT));
    stage.rig.write("keys.csv", format!("{header}\n{}", String::from_iter(rows)));
}

fn import(stage: &Stage, new: usize) {
    let command = "token import keys.csv -c import.toml --format old --preset read_only --json";
    assert_eq!(stage.rig.run(command).json()["imported"], new);
}
