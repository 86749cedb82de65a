//! How long a refresh takes with many grants stored, also while another gateway is frozen.

use nix::sys::signal::Signal;

use crate::load::{quantile, timed};
use crate::rig::oauth::CLIENTS;
use crate::stage::Stage;

const GRANTS: usize = 100_000;
const REFRESHES: usize = 500;

pub fn run() {
    let stage = Stage::on_postgres();
    let grants = stage.grants("member", GRANTS);
    stage.rig.sql("VACUUM ANALYZE");
    stage.rig.sql("CHECKPOINT");
    let (gateway, other) = (stage.gateway(CLIENTS), stage.gateway(CLIENTS));
    // Each grant is refreshed once, since a repeat writes nothing.
    let mut unused = grants.iter().step_by(GRANTS / (2 * REFRESHES));
    let mut row = |name: &str| {
        let refresh = |(_, token): &(_, String)| timed(|| gateway.refresh(token, &[]).tokens());
        let times = Vec::from_iter(unused.by_ref().take(REFRESHES).map(refresh));
        let [p50, p99, most] = [0.5, 0.99, 1.0].map(|share| quantile(times.clone(), share));
        println!("| {name} | {p50:.1} | {p99:.1} | {most:.1} |");
    };
    println!("| A refresh among {GRANTS} grants | p50 ms | p99 ms | Slowest |\n|---|---|---|---|");
    row("Both gateways well");
    other.process.signal(Signal::SIGSTOP);
    row("The other frozen");
    other.process.signal(Signal::SIGCONT);
}
