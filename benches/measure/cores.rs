//! Whether a second worker makes a request cost more, and whether the workers share the load.

use crate::compare::TOKENS;
use crate::load::{Target, pin};
use crate::rounds::Rounds;
use crate::stage::Stage;

pub fn run() {
    let stage = Stage::on_postgres();
    let tokens = stage.mint("bat", "b1", TOKENS);
    for (name, tokens) in [("One token", &tokens[..1]), ("10,000 tokens", &tokens[..])] {
        let targets = [("One worker", ""), ("Two workers", "server.threads = 2")]
            .map(|(name, overlay)| stage.target(name, overlay, tokens));
        for target in &targets {
            pin(target.process, "0,1");
            target.warm();
        }
        println!("{name}:");
        Rounds::in_turn(&targets, 1).print(&targets);
        println!("Each worker's share of their time: {:.2?}\n", shares(&targets[1]));
    }
}

fn shares(target: &Target) -> Vec<f64> {
    let threads = std::fs::read_dir(format!("/proc/{}/task", target.process)).unwrap().flatten();
    let times = Vec::from_iter(threads.filter_map(|thread| {
        let read = |file| std::fs::read_to_string(thread.path().join(file)).ok();
        read("comm").filter(|name| name.starts_with("worker-"))?;
        read("schedstat")?.split(' ').next()?.parse::<f64>().ok()
    }));
    times.iter().map(|time| time / times.iter().sum::<f64>()).collect()
}
