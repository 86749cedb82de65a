//! Proxies side by side, in interleaved rounds.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use crate::chart;
use crate::load::{PATH, Run, Target, memory, quantile};
use crate::peers::{self, Peer};
use crate::rig::{Gateway, Provider, Redis, in_parallel, jwt};
use crate::stage::Stage;

pub const TOKENS: usize = 10_000;
/// Last use is written every 7 s, so a round holds about one such write for each gateway.
pub const ROUND_SECONDS: u64 = 7;

/// Prints a row for each target, with its CPU time over the first one's. Gives the medians.
///
/// Within a round the targets take turns of `turn` seconds. Short turns even out a machine whose
/// speed drifts, but must be long enough for every token to be used.
pub fn rounds(targets: &[Target], turn: u64) -> Vec<(&'static str, f64)> {
    let count = std::env::var("BENCH_ROUNDS").map_or(3, |count| count.parse().unwrap());
    targets.iter().for_each(|target| _ = target.warm());
    let round = |_| {
        let pass = |_| Vec::from_iter(targets.iter().map(|target| target.saturate(turn)));
        let passes: Vec<_> = (0..ROUND_SECONDS / turn).map(pass).collect();
        let whole = |(index, target): (usize, &Target)| {
            (Run::sum(passes.iter().map(|pass| pass[index])), target.paced())
        };
        Vec::from_iter(targets.iter().enumerate().map(whole))
    };
    let rounds: Vec<_> = (0..count).map(round).collect();
    println!(
        "| | CPU µs (range) | ÷ first | Requests/s | p99 ms, saturated | p50 µs, paced | p99 µs, paced | MB |\n|---|---|---|---|---|---|---|---|"
    );
    let row = |(index, target): (usize, &Target)| {
        let runs = || rounds.iter().map(|round| &round[index].0);
        let [least, cpu, most] =
            [0.0, 0.5, 1.0].map(|share| quantile(runs().map(|run| run.cpu_micros), share));
        let ratio = quantile(
            rounds.iter().map(|round| round[index].0.cpu_micros / round[0].0.cpu_micros),
            0.5,
        );
        let (rate, tail) = (
            quantile(runs().map(|run| run.per_second), 0.5),
            quantile(runs().map(|run| run.p99_millis), 0.5),
        );
        let [p50, p99] = [0.5, 0.99].map(|share| {
            quantile(
                rounds.iter().map(|round| quantile(round[index].1.iter().copied(), share)),
                0.5,
            )
        });
        let (name, resident) = (target.name, memory(target.process, "VmRSS"));
        println!(
            "| {name} | {cpu:.1} ({least:.1}–{most:.1}) | {ratio:.2} | {rate:.0} | {tail:.1} | {p50:.0} | {p99:.0} | {resident:.0} |"
        );
        (name, cpu)
    };
    targets.iter().enumerate().map(row).collect()
}

pub fn with_peers() {
    let (stage, embedded, redis) = (Stage::on_postgres(), Stage::on_sqlite(), Redis::start());
    let (folder, app, tokens) =
        (stage.rig.folder.path(), stage.app.address, stage.mint("bat", "b1", TOKENS));
    let others = [
        peers::bare(app),
        peers::haproxy(folder, app, &tokens),
        peers::nginx_map(folder, app, &tokens),
        peers::nginx_auth_request(folder, app),
    ];
    let peer = |name, peer: &Peer| Target::new(name, peer.address, peer.process.id(), &tokens);
    let medians = rounds(
        &[
            peer("Bare Pingora, no checks", &others[0]),
            stage.target("Tollgate", "", &tokens),
            stage.target("Tollgate, access log on", "server.access_log = true", &tokens),
            stage.target(
                "Tollgate, limits in Redis",
                &format!("rate_limit.redis_url = {:?}", redis.url),
                &tokens,
            ),
            embedded.target("Tollgate on SQLite", "", &embedded.mint("bat", "b1", TOKENS)),
            stage.pingora_target("Pingora with tollgate::pingora", &tokens),
            peer("HAProxy, HMAC map", &others[1]),
            peer("nginx, plain-text map", &others[2]),
            peer("nginx, auth_request", &others[3]),
        ],
        1,
    );
    let file = crate::rig::project("target/performance.svg");
    std::fs::write(&file, chart::bars(&medians)).unwrap();
    println!("\nThe chart is in target/performance.svg.");
}

/// Each kind of credential, refusals and a large route table, against a board token.
pub fn kinds() {
    let stage = Stage::on_postgres();
    let users = Vec::from_iter(
        (0..TOKENS).map(|id| json!({ "id": id, "email": format!("{id}@example.com") })),
    );
    let members =
        serde_json::Map::from_iter((0..TOKENS).map(|id| (id.to_string(), json!("member"))));
    stage.rig.apply(
        &json!({ "users": users, "organizations": [{ "id": "o1", "members": members }] })
            .to_string(),
    );
    let (maker, person) = (stage.gateway(""), jwt("0"));
    let sessions = in_parallel(4, |_| {
        Vec::from_iter((0..TOKENS / 4).map(|_| maker.embed(&person, "b1").secret))
    })
    .concat();
    let board = stage.mint("bat", "b1", TOKENS);
    let basic = Vec::from_iter(
        board.iter().map(|token| format!("Basic {}", BASE64_STANDARD.encode(format!("x:{token}")))),
    );
    let routes = |count: usize| {
        String::from_iter((12..count).map(|n| {
            format!(
                "[[routes]]\npath = \"/boards/{{boardId}}/area{n}/**\"\nread = \"area{n}:read\"\n"
            )
        }))
    };

    let access_tokens =
        Vec::from_iter(stage.grants("0", TOKENS).into_iter().map(|(access, _)| access));
    let provider = Provider::start();
    let signing_in = format!(
        "[[routes]]\npath = \"/boards/{{boardId}}/meetings/42\"\nsign_in = true\nread = \"meetings:read\"\n{}",
        provider.sign_in_settings("require = false")
    );
    let cookies = session_cookies(&stage.gateway(&signing_in), &provider);

    // The app answers 200 to anything, so it can stand in for a collector.
    let collector = format!("http://{}", stage.app.address);
    let tracing = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", &*collector),
        ("OTEL_TRACES_SAMPLER", "parentbased_traceidratio"),
        ("OTEL_TRACES_SAMPLER_ARG", "0.01"),
    ];
    let mut limited = stage.target("429, over the limit", "rate_limit.default = \"1/1d\"", &board);
    limited.warm();
    limited.status = 429;
    let made_up = Vec::from_iter((0..TOKENS).map(crate::rig::made_up_token));
    let mut unknown = stage.target("401, made-up tokens", "", &made_up);
    unknown.status = 401;
    rounds(
        &[
            stage.target("Board token, 20 routes", &routes(20), &board),
            stage.target("Board token, 2,000 routes", &routes(2000), &board),
            stage.target("Board token, by Basic", &routes(20), &basic),
            stage.target("Board token, with an owner's and a route's limit", &format!("rate_limit.owner = '1000000/1s'\n[[routes]]\npath = '/boards/{{boardId}}/meetings/42'\nread = 'meetings:read'\nrate_limit = '1000000/1s'\n{}", routes(19)), &board), stage.target_with("Board token, 1% traced", &routes(20), &tracing, &board), stage.target("Personal token", "", &stage.mint("pat", "0", TOKENS)),
            stage.target("Enterprise token", "", &stage.mint("eat", "o1", TOKENS)),
            stage.target("Service token", "", &stage.mint("service", "", TOKENS)),
            stage.target("JWT", "", &Vec::from_iter((0..TOKENS).map(|id| jwt(&id.to_string())))),
            stage.target("Embed session", "", &sessions),
            stage.target("OAuth access token", "[oauth]", &access_tokens),
            stage.target("Session cookie", &signing_in, &[]).sending("Cookie", cookies),
            unknown,
            limited,
        ],
        1,
    );
}

fn session_cookies(gateway: &Gateway, provider: &Provider) -> Vec<String> {
    let sign_in = |user: usize| {
        let callback = provider.callback(gateway, PATH, json!({ "sub": user.to_string() }));
        callback.send().is(303).cookie().to_owned()
    };
    in_parallel(4, |lane| Vec::from_iter((lane..TOKENS).step_by(4).map(sign_in))).concat()
}
