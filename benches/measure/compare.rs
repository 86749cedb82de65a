//! Tollgate beside other proxies, and beside itself in other setups.

use std::path::PathBuf;

use crate::load::{Run, Target, quantile};
use crate::peers::{self, Job, Peer};
use crate::rig::{Redis, binary, project};
use crate::rounds::Rounds;
use crate::stage::Stage;
use crate::workload::Workload;
use crate::{chart, http2};

pub const TOKENS: usize = 10_000;

const PROXIES: [&str; 5] = ["Tollgate", "HAProxy", "nginx", "Envoy", "Bare relay"];
const SEARCH_ROUTE: &str =
    "[[routes]]\npath = '/boards/{boardId}/meetings/search'\nmethods.POST = 'meetings:read'";

fn target(name: &'static str, peer: &Peer, tokens: &[String]) -> Target {
    Target::new(name, peer.address, peer.process.id(), tokens)
}

/// `BENCH_WORKLOAD` picks the rows whose name holds it, which helps in taking a profile.
fn is_wanted(name: &str) -> bool {
    name.contains(&std::env::var("BENCH_WORKLOAD").unwrap_or_default())
}

fn wanted_workloads() -> impl Iterator<Item = Workload> {
    Workload::ALL.into_iter().filter(|workload| is_wanted(workload.name()))
}

pub fn workloads() {
    let stage = Stage::on_postgres();
    let tokens = stage.mint("bat", "b1", TOKENS);
    println!(
        "| Workload | CPU µs | ÷ HAProxy | ÷ nginx | ÷ Envoy | ÷ a bare relay | HAProxy's buffers | nginx's buffers |\n\
         |---|---|---|---|---|---|---|---|"
    );
    let rows = wanted_workloads().map(|workload| {
        let (rounds, tunings) = beside_peers(&stage, &tokens, workload);
        let ratio =
            |peer| if peer < rounds.targets() { rounds.ratio(0, peer) } else { String::new() };
        let ratios = [1, 2, 3, 4].map(ratio).join(" | ");
        let tunings = tunings.map(|it| if it.is_empty() { "Defaults" } else { it }).join(" | ");
        println!("| {} | {:.1} | {ratios} | {tunings} |", workload.name(), rounds.cpu_micros(0));
        let bars = (0..rounds.targets()).map(|proxy| (PROXIES[proxy], rounds.cpu_micros(proxy)));
        (workload.name(), bars.collect())
    });
    let svg = chart::bars(&Vec::from_iter(rows));
    std::fs::write(project("target/performance.svg"), svg).unwrap();
    println!("\nThe chart is in target/performance.svg.\n");
    if is_wanted("Limits in Redis") {
        let redis = Redis::start();
        let shared = format!("rate_limit.redis_url = {:?}", redis.url);
        in_turn(&[
            stage.target("Limits in memory", "", &tokens),
            stage.target("Limits in Redis", &shared, &tokens),
        ]);
    }
}

/// Also gives the tunings that HAProxy and nginx ran with.
fn beside_peers(
    stage: &Stage,
    tokens: &[String],
    workload: Workload,
) -> (Rounds, [&'static str; 2]) {
    let (certificate, overlay) = settings_for(stage, workload);
    let job = Job { certificate: certificate.as_deref(), ..stage.job(tokens) };
    let load = |peer: &Peer| warmed(target("", peer, tokens), workload);
    let (haproxy_tuning, haproxy) =
        cheapest(peers::HAPROXY_TUNINGS.map(|it| (it, peers::haproxy(&job, it))), load);
    let (nginx_tuning, nginx) =
        cheapest(peers::NGINX_TUNINGS.map(|it| (it, peers::nginx_map(&job, it))), load);
    let mut others = vec![haproxy, nginx, peers::envoy(&job)];
    // Copying bytes cannot turn HTTP/2 into the app's HTTP/1.1.
    others.extend((workload != Workload::Http2).then(|| peers::bare_relay(&job, haproxy_tuning)));
    let gateway = stage.gateway(&overlay);
    let mut targets = vec![Target::new(PROXIES[0], gateway.address, gateway.process.id(), tokens)];
    targets.extend(PROXIES[1..].iter().zip(&others).map(|(name, peer)| target(name, peer, tokens)));
    let targets = Vec::from_iter(targets.into_iter().map(|target| warmed(target, workload)));
    (Rounds::in_turn(&targets, 1), [haproxy_tuning, nginx_tuning])
}

/// The certificate that a workload needs, if any, and the gateway's configuration for it.
fn settings_for(stage: &Stage, workload: Workload) -> (Option<PathBuf>, String) {
    if workload != Workload::Http2 {
        return (None, SEARCH_ROUTE.into());
    }
    stage.rig.write("tls.pem", http2::certificate());
    let file = stage.rig.path("tls.pem");
    let overlay = format!("server.tls = {{ cert_file = {file:?}, key_file = {file:?} }}");
    (Some(file), overlay)
}

/// The build that `BENCH_OTHER` names, such as a profile-guided one, beside this one.
pub fn builds() {
    let other = std::env::var_os("BENCH_OTHER").expect("BENCH_OTHER must name another build");
    let builds = [std::fs::canonicalize(other).expect("BENCH_OTHER must name a file"), binary()];
    let stage = Stage::on_postgres();
    let tokens = stage.mint("bat", "b1", TOKENS);
    println!("| Workload | The other build's CPU µs | ÷ this one's (range) |\n|---|---|---|");
    for workload in wanted_workloads() {
        let (_, overlay) = settings_for(&stage, workload);
        let gateways = builds.each_ref().map(|build| stage.gateway_of(build, &overlay, &[]));
        let targets = gateways
            .each_ref()
            .map(|it| warmed(Target::new("", it.address, it.process.id(), &tokens), workload));
        let rounds = Rounds::in_turn(&targets, 1);
        println!("| {} | {:.1} | {} |", workload.name(), rounds.cpu_micros(0), rounds.ratio(0, 1));
    }
}

fn warmed(mut target: Target, workload: Workload) -> Target {
    target.workload = workload;
    if workload == Workload::Http2 {
        // One run that gets through all the tokens, so that each is cached.
        let mut lengths = [2, 8, 32].into_iter();
        assert!(lengths.any(|seconds| target.saturate(seconds).requests > 1.5 * TOKENS as f64));
    } else {
        target.warm();
    }
    target.saturate(1);
    target
}

/// The tuning under which a peer does best in a trial. The trial's own figures are not used, since
/// the least of several noisy ones is too low.
fn cheapest<const COUNT: usize>(
    tuned: [(&'static str, Peer); COUNT],
    load: impl Fn(&Peer) -> Target,
) -> (&'static str, Peer) {
    let targets = tuned.each_ref().map(|(_, peer)| load(peer));
    let trial = Rounds::round_in_turn(&targets, 1);
    let costs = trial.into_iter().map(Run::cpu_micros);
    tuned.into_iter().zip(costs).min_by(|(_, one), (_, other)| one.total_cmp(other)).unwrap().0
}

fn in_turn(targets: &[Target]) {
    targets.iter().for_each(|target| _ = target.warm());
    Rounds::in_turn(targets, 1).print(targets);
}

pub fn setups() {
    let (stage, embedded) = (Stage::on_postgres(), Stage::on_sqlite());
    let tokens = stage.mint("bat", "b1", TOKENS);
    let (bare, asking) =
        (peers::bare(stage.app.address), peers::nginx_auth_request(&stage.job(&tokens)));
    in_turn(&[
        stage.target("Tollgate", "", &tokens),
        stage.target("With the access log", "server.access_log = true", &tokens),
        embedded.target("On SQLite", "", &embedded.mint("bat", "b1", TOKENS)),
        stage.pingora_target("Pingora with tollgate::pingora", &tokens),
        target("Bare Pingora, no checks", &bare, &tokens),
        target("nginx, auth_request", &asking, &tokens),
    ]);
}

/// What each proxy adds to the time of a request, at a rate far below what it can do.
pub fn latency() {
    let stage = Stage::on_postgres();
    let tokens = stage.mint("bat", "b1", TOKENS);
    let job = stage.job(&tokens);
    let others = [peers::haproxy(&job, ""), peers::nginx_map(&job, ""), peers::envoy(&job)];
    let mut targets =
        vec![target("The app itself", &stage.app, &tokens), stage.target(PROXIES[0], "", &tokens)];
    crate::load::pin(stage.app.process.id(), "1");
    targets
        .extend(PROXIES[1..].iter().zip(&others).map(|(name, peer)| target(name, peer, &tokens)));
    targets.iter().for_each(|target| _ = target.warm());
    let turns = Vec::from_iter((0..15).map(|_| Vec::from_iter(targets.iter().map(Target::paced))));
    let at = |index: usize, share| {
        quantile(turns.iter().map(|turn| quantile(turn[index].iter().copied(), share)), 0.5)
    };
    println!("| | p50 µs | Added | p99 µs | Added |\n|---|---|---|---|---|");
    for (index, target) in targets.iter().enumerate() {
        let cells = [0.5, 0.99].map(|share| {
            format!("{:.0} | {:.0}", at(index, share), at(index, share) - at(0, share))
        });
        println!("| {} | {} |", target.name, cells.join(" | "));
    }
}
