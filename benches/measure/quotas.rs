//! Quotas: that they are exact, and what they cost a request and the store.

use std::io::{Read, Write};
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::load::{Target, quantile, timed};
use crate::rig::{Connection, Engine, Gateway, Request, Rig, in_parallel, race_for_quota};
use crate::rounds::compare_at_once;
use crate::stage::Stage;
use crate::workload::PATH;

const CALLERS: usize = 10_000;

pub fn run() {
    exactness();
    one_caller(&Stage::on_postgres());
}

pub fn cpu() {
    let stage = Stage::on_postgres();
    compare_at_once(&[
        stage.target("No quota", "", &stage.mint("bat", "b1", 1)),
        stage.target("A quota", "quota.default = '1000000000/month'", &stage.mint("bat", "b1", 1)),
    ]);
}

fn statements(gateways: &[Gateway]) -> f64 {
    gateways.iter().map(|gateway| gateway.metric("tollgate_quota_statements_total")).sum()
}

fn exactness() {
    for engine in [Engine::Postgres, Engine::Sqlite] {
        let rig = Rig::with(engine, "server = { access_log = false, threads = 1 }");
        let gateways = [(); 10].map(|()| rig.serve());
        race_for_quota(&gateways[..3], &rig.mint("--kind bat --board b1 --quota 100000/month"), 64);
        let raced = rig.app.hits();
        let token = rig.mint("--kind bat --board b1 --quota 5/month");
        gateways.iter().for_each(|gateway| drop(gateway.call("GET /boards/b1", &token)));
        let by_turns = rig.app.hits() - raced;
        println!(
            "{engine:?}: of 100,000 that three gateways race for, {raced} reach the app; of 5 through ten, {by_turns}"
        );
        assert_eq!((raced, by_turns), (100_000, 5));
    }
}

fn one_caller(stage: &Stage) {
    let gateways = [(); 3].map(|()| stage.gateway("quota.default = '1000000/month'"));
    let token = stage.mint("bat", "b1", 1);
    assert_eq!(race_for_quota(&gateways, &token[0], 64), 1_000_000);
    println!(
        "Spending 1,000,000 at full speed through three gateways takes {} statements",
        statements(&gateways)
    );

    let mut spent = Target::new("Spent", gateways[0].address, gateways[0].process.id(), &token);
    spent.status = 429;
    spent.warm();
    let (before, began) = (statements(&gateways[..1]), Instant::now());
    spent.saturate(10);
    let rate = (statements(&gateways[..1]) - before) / began.elapsed().as_secs_f64();
    println!("A caller whose quota is spent costs a gateway {rate:.2} statements a second");
}

pub fn many_callers() {
    let stage = Stage::on_postgres();
    let tokens = stage.mint("bat", "b1", CALLERS + 300);
    let (callers, newcomers) = tokens.split_at(CALLERS);
    for (name, overlay) in [("no quota", ""), ("a quota", "quota.default = '1000000/month'")] {
        let gateways = [(); 3].map(|()| stage.gateway(overlay));
        let first_requests = |tokens: &[String]| {
            let mut connection = Connection::to(gateways[0].address).unwrap();
            let times = Vec::from_iter(tokens.iter().map(|token| {
                sleep(Duration::from_millis(50));
                timed(|| connection.ask(&request(&gateways[0], token)).unwrap().is(200))
            }));
            format!(
                "p50 {:.1} ms, p99 {:.1} ms",
                quantile(times.clone(), 0.5),
                quantile(times, 0.99)
            )
        };
        let idle = first_requests(&newcomers[..100]);
        call_each_second(&gateways, callers, 24);
        let (before, began) = (statements(&gateways), Instant::now());
        let (made, busy) = std::thread::scope(|scope| {
            let measuring = scope.spawn(|| first_requests(&newcomers[100..]));
            (call_each_second(&gateways, callers, 24), measuring.join().unwrap())
        });
        let seconds = began.elapsed().as_secs_f64();
        println!(
            "{CALLERS} callers with {name}: {:.0} requests and {:.0} quota statements a second; a first request takes {busy}, and with no load {idle}",
            made as f64 / seconds,
            (statements(&gateways) - before) / seconds,
        );
    }
}

fn request(gateway: &Gateway, token: &str) -> Request {
    Request::new(gateway.address, &format!("GET {PATH}")).bearer(token)
}

/// Each caller goes round the gateways, as behind a load balancer. Returns the requests made in time.
fn call_each_second(gateways: &[Gateway; 3], callers: &[String], seconds: u64) -> usize {
    const LANES: usize = 200;
    let began = Instant::now();
    let made = in_parallel(LANES, |lane| {
        let mut connections = gateways.each_ref().map(|it| Connection::to(it.address).unwrap());
        let own = Vec::from_iter(
            callers
                .iter()
                .skip(lane)
                .step_by(LANES)
                .map(|token| request(&gateways[0], token).bytes()),
        );
        let (mut turn, mut answer) = (0, [0; 4096]);
        while began.elapsed().as_secs() < seconds {
            let due = Duration::from_secs_f64((turn * LANES + lane) as f64 / callers.len() as f64);
            sleep(due.saturating_sub(began.elapsed()));
            let (caller, second) = (turn % own.len(), turn / own.len());
            // The client shares the cores, so it parses nothing. These answers leave in one piece.
            let socket = connections[(lane + caller + second) % 3].0.get_mut();
            socket.write_all(&own[caller]).unwrap();
            assert!(socket.read(&mut answer).unwrap() > 0 && answer.starts_with(b"HTTP/1.1 200"));
            turn += 1;
        }
        turn
    });
    made.into_iter().sum()
}
