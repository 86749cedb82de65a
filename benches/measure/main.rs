//! Every measurement in `docs/performance.md`. Name parts as arguments to run only those.
//!
//! All traffic is on loopback. The proxy under test has core 0; the load, the app, Postgres and
//! Redis have core 1.
#![expect(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a run that goes wrong must fail"
)]

mod bare;
mod chart;
mod compare;
mod cores;
mod crowds;
mod fleet;
mod forward;
mod grants;
mod http2;
mod imports;
mod kinds;
mod load;
mod peers;
mod quotas;
mod references;
#[expect(dead_code, unused_imports, reason = "the tests use more of it")]
#[path = "../../tests/gateway/rig/mod.rs"]
mod rig;
mod rounds;
mod scale;
mod stage;
mod stages;
mod streams;
mod sync;
mod upgrade;
mod usage;
mod workload;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PARTS: [(&str, fn()); 24] = [
    ("compare", compare::workloads),
    ("builds", compare::builds),
    ("latency", compare::latency),
    ("cores", cores::run),
    ("setups", compare::setups),
    ("kinds", kinds::run),
    ("references", references::run),
    ("forward", forward::run),
    ("stages", stages::run),
    ("scale", scale::run),
    ("streams", streams::run),
    ("crowds", crowds::run),
    ("sync", sync::run),
    ("sync-memory", sync::within_a_sidecar),
    ("imports", imports::run),
    ("grants", grants::run),
    ("usage", usage::run),
    ("quotas", quotas::run),
    ("quota-cpu", quotas::cpu),
    ("quota-callers", quotas::many_callers),
    ("fleet", fleet::run),
    ("deadlines", fleet::deadlines),
    ("soak", fleet::soak),
    ("upgrade", upgrade::run),
];

fn main() {
    let asked: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if let [role, listen, upstream] = &asked[..]
        && role == "bare"
    {
        bare::serve(listen, upstream);
    }
    assert!(
        asked.iter().all(|word| PARTS.iter().any(|(name, _)| name == word)),
        "the parts are {:?}",
        PARTS.map(|(name, _)| name)
    );
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    for (name, run) in PARTS {
        if asked.iter().any(|word| word == name)
            || (asked.is_empty() && !matches!(name, "builds" | "soak" | "upgrade"))
        {
            println!("\n## {name}\n");
            load::pin(
                std::process::id(),
                if matches!(
                    name,
                    "cores"
                        | "grants"
                        | "usage"
                        | "quotas"
                        | "quota-callers"
                        | "fleet"
                        | "deadlines"
                        | "soak"
                        | "upgrade"
                ) {
                    "0,1"
                } else {
                    "1"
                },
            );
            run();
        }
    }
}
