//! Callers who want more than a sidecar has, and what its probes and another token meet meanwhile.

use std::collections::BTreeMap;
use std::io;
use std::thread::sleep;
use std::time::Duration;

use bytes::Bytes;
use serde_json::json;

use crate::load::{memory, timed};
use crate::rig::{Engine, Http2, ORIGIN, Provider, RUNTIME, Reply, Sidecar};
use crate::stage::parts_of;

const BOARD: &str = "GET /boards/b1";
/// How long a crowd stays once it has come.
const STAY: Duration = Duration::from_secs(2);

/// Each returns what became of its crowd.
type Crowd = fn(&Sidecar) -> String;

const OF_ONE_CALLER: [(&str, Crowd); 6] = [
    ("250 MCP messages of 4 MB on one HTTP/2 connection", large_messages),
    ("150 unfinished registrations of 1 MiB", unfinished_bodies),
    ("10,000 silent connections", silent_connections),
    ("10,000 connections of one token", |sidecar| requests(sidecar, 10_000, "")),
    ("600 requests that hang in the app", |sidecar| requests(sidecar, 600, "hold")),
    ("An apply of 10,100 users beside one token's 6,000 streams", |sidecar| {
        streams_beside_an_apply(sidecar, &vec![sidecar.token.secret.clone(); 6000])
    }),
];
/// A sidecar turns most of these away, so they are also run with no limit.
const OF_MANY: [(&str, Crowd); 2] = [
    ("An apply of 10,100 users beside 6,000 tokens' streams", |sidecar| {
        streams_beside_an_apply(sidecar, &tokens(sidecar, 6000))
    }),
    ("5,000 tokens at a gateway that has just started", cold_tokens),
];

pub fn run() {
    let provider = Provider::start();
    let overlay = format!(
        "routes = [{{ path = '/mcp', mcp = {{}} }}]\noauth.registration = true\n\
         [[oauth.trust]]\nname = 'pod'\nissuer = '{}/cluster'\nclaims = {{ sub = 'pod' }}\n\
         board = 'b1'\nscopes = 'meetings:read'\nsingle_use = false",
        provider.url
    );
    let jwt = provider.sign("/cluster", json!({ "aud": ORIGIN, "sub": "pod" }));
    for engine in [Engine::Postgres, Engine::Sqlite] {
        println!(
            "\n| On {engine:?} | Their answers | Slowest probe, ms | Another token | Peak MB |"
        );
        println!("|---|---|---|---|---|");
        for (name, crowd) in OF_ONE_CALLER.into_iter().chain(OF_MANY) {
            watch(name, &Sidecar::start(engine, &overlay), crowd);
        }
        let mut limited =
            Sidecar::start(engine, &format!("rate_limit.default = '10/1h'\n{overlay}"));
        limited.second = limited.rig.mint("--kind bat --board b1 --rate-limit off");
        watch("One JWT, exchanged 1,500 times at 10 an hour", &limited, |sidecar| {
            tally((0..1500).map(|_| Ok(sidecar.gateway.exchange("pod", &jwt, &[]))))
        });
        for (name, crowd) in OF_MANY {
            let roomy = Sidecar::with_limits("--data=unlimited", engine, &overlay);
            watch(&format!("{name}, with no limit"), &roomy, crowd);
        }
    }
}

fn watch(name: &str, sidecar: &Sidecar, crowd: impl FnOnce(&Sidecar) -> String + Send) {
    let gateway = &sidecar.gateway;
    let (other, mut others) = (gateway.request(BOARD).bearer(&sidecar.second), Vec::new());
    let (answers, probe, wait) = std::thread::scope(|scope| {
        let crowd = scope.spawn(|| crowd(sidecar));
        let slowest = |ask: &mut dyn FnMut()| {
            let mut slowest = timed(&mut *ask);
            while !crowd.is_finished() {
                sleep(Duration::from_millis(20));
                slowest = slowest.max(timed(&mut *ask));
            }
            slowest
        };
        let probes = || drop(["/healthz", "/readyz"].map(|path| gateway.probe(path).is(200)));
        let (probe, wait) = std::thread::scope(|scope| {
            let probing = scope.spawn(|| slowest(&mut { probes }));
            let wait = slowest(&mut || others.push(other.try_send()));
            (probing.join().unwrap(), wait)
        });
        (crowd.join().unwrap(), probe, wait)
    });
    let (others, peak) = (tally(others), memory(gateway.process.id(), "VmHWM"));
    println!("| {name} | {answers} | {probe:.0} | {others}, within {wait:.0} ms | {peak:.0} |");
}

/// How many got each status or error code. A store that is healthy must never seem to be down.
fn tally(replies: impl IntoIterator<Item = io::Result<Reply>>) -> String {
    counted(replies.into_iter().map(|reply| match reply {
        Ok(reply) => {
            assert!(!reply.text().contains("STORE_UNAVAILABLE"), "{}", reply.text());
            reply.status.to_string()
        }
        Err(_) => "closed".into(),
    }))
}

fn counted(outcomes: impl Iterator<Item = String>) -> String {
    let mut counts = BTreeMap::<String, usize>::new();
    outcomes.for_each(|outcome| *counts.entry(outcome).or_default() += 1);
    Vec::from_iter(counts.iter().map(|(outcome, count)| format!("{count} × {outcome}"))).join(", ")
}

fn large_messages(Sidecar { gateway, token, .. }: &Sidecar) -> String {
    let message = json!({ "id": 1, "method": "ping", "x": "x".repeat(4_000_000) });
    let (message, mut client) = (Bytes::from(message.to_string()), Http2::to(gateway.address));
    let send = |_| client.send("POST /mcp", token, "sleep 1000", message.clone());
    let answers = Vec::from_iter((0..250).map(send));
    counted(answers.into_iter().map(|it| RUNTIME.block_on(it).unwrap().status().as_str().into()))
}

fn unfinished_bodies(sidecar: &Sidecar) -> String {
    let head = sidecar.gateway.request("POST /_tollgate/oauth/register");
    let head = head.header("Content-Length", "1048576").bytes();
    let mut held = sidecar.connections(150, &[head, vec![b' '; (1 << 20) - 1]].concat());
    sleep(STAY);
    tally(held.iter_mut().map(|it| it.reply()))
}

fn silent_connections(sidecar: &Sidecar) -> String {
    let _held = sidecar.connections(10_000, b"");
    sleep(STAY);
    format!("{} stay open", sidecar.gateway.metric("tollgate_room_used{of=\"connections"))
}

fn requests(sidecar: &Sidecar, count: usize, of_app: &str) -> String {
    let request = sidecar.gateway.request(BOARD).bearer(&sidecar.token).header("X-App", of_app);
    let mut held = sidecar.connections(count, &request.bytes());
    sleep(STAY);
    sidecar.rig.app.nudge();
    tally(held.iter_mut().map(|it| it.reply()))
}

fn tokens(sidecar: &Sidecar, count: usize) -> Vec<String> {
    RUNTIME.block_on(parts_of(&sidecar.rig).mint("bat", "b1", count)).unwrap()
}

fn streams_beside_an_apply(sidecar: &Sidecar, tokens: &[String]) -> String {
    let open = |token: &String| {
        let request = sidecar.gateway.request(BOARD).bearer(token).header("X-App", "events");
        let mut stream = sidecar.connection(&request.bytes());
        let is_open = stream.head().is_ok_and(|it| it.status == 200) && stream.chunk().is_ok();
        is_open.then_some(stream)
    };
    let mut streams = Vec::from_iter(tokens.iter().filter_map(open));
    sidecar
        .rig
        .apply(&String::from_iter((0..10_100).map(|it| format!("[[users]]\nid = 'n{it}'\n"))));
    // Longer than a stream may go without a verdict.
    sleep(Duration::from_secs(12));
    sidecar.rig.app.nudge();
    let cut = streams.iter_mut().map(|it| it.chunk()).filter(Result::is_err).count();
    format!("{} opened, {cut} cut", streams.len())
}

fn cold_tokens(sidecar: &Sidecar) -> String {
    let ask =
        |token: &String| sidecar.connection(&sidecar.gateway.request(BOARD).bearer(token).bytes());
    let mut held = Vec::from_iter(tokens(sidecar, 5000).iter().map(ask));
    tally(held.iter_mut().map(|it| it.reply()))
}
