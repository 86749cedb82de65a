//! Three gateways under load, while tokens are revoked and things break. It checks two promises:
//! no request that began after a revocation had returned is admitted, and a quota is never
//! overspent. Their wall clocks are more than an hour apart.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{OnceLock, RwLock};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::json;

use super::{
    App, Clocks, Connection, Flow, Gateway, Postgres, Process, Relay, Request, Rig, Token,
};

pub struct Plan {
    pub tokens: usize,
    pub lease: Duration,
    /// Between revocations.
    pub pause: Duration,
    /// How often each kind of fault strikes.
    pub rounds: usize,
    /// The size of the `apply` that runs beside a revocation.
    pub users: usize,
    pub quota: usize,
    /// How many connections race for it, and how long each waits between requests while faults strike.
    pub racers: (usize, Duration),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    Freeze,
    Stall,
    Kill,
    KillWriter,
    RestartPostgres,
    CrashPostgres,
    /// The gateway is cut off, and its monotonic clock stands still.
    Suspend,
    LateRenewal,
    LateAcknowledgement,
    LateReservation,
    /// The revocation leaves the log while a gateway is frozen.
    PruneLog,
    LongApply,
}

#[derive(Debug, Default)]
pub struct Report {
    pub requests: usize,
    pub admitted: usize,
    /// Requests that began after their token's revocation had returned, whatever their answer.
    pub after_revocation: usize,
    pub admitted_after_revocation: usize,
    pub mintings_lost: usize,
    pub revocations_lost: usize,
    pub faults: usize,
    /// The requests with the quota that reached the app.
    pub quota_spent: usize,
    /// How long each revocation took, sorted: with all nodes well, with one frozen, and beside an
    /// `apply`.
    pub well: Vec<Duration>,
    pub frozen: Vec<Duration>,
    pub beside_apply: Vec<Duration>,
}

struct Fleet {
    rig: Rig,
    postgres: Postgres,
    links: [Relay; 3],
    clocks: [Clocks; 3],
    gateways: [RwLock<Gateway>; 3],
    /// Each token, with when its revocation returned.
    tokens: Vec<(OnceLock<Token>, OnceLock<Instant>)>,
    /// The one that is about to be revoked.
    current: AtomicUsize,
    done: AtomicBool,
}

pub fn run(plan: &Plan) -> Report {
    let postgres = Postgres::start("");
    let metered = App::start();
    let rig = Rig::on(
        postgres.url.clone(),
        &format!(
            "store.lease = \"{}ms\"\nserver.access_log = false\nserver.threads = 1
             upstreams.metered.url = 'http://{}'\nroute_defaults.upstream = 'app'
             routes = [{{ path = '/metered', read = 'profile:read', upstream = 'metered' }}]",
            plan.lease.as_millis(),
            metered.address
        ),
    );
    let with_quota = &rig.mint(&format!(
        "--kind pat --user member --scope profile:read --quota {}/total",
        plan.quota
    ));
    let links = [(); 3].map(|()| Relay::to(&postgres.url));
    let clocks = [0, 3700, -3700].map(Clocks::ahead_by);
    let gateways = [0, 1, 2].map(|index| RwLock::new(start(&rig, &links[index], &clocks[index])));
    let tokens = (0..plan.tokens).map(|_| Default::default()).collect();
    let fleet = &Fleet {
        rig,
        postgres,
        links,
        clocks,
        gateways,
        tokens,
        current: AtomicUsize::new(0),
        done: AtomicBool::new(false),
    };
    let mut report = Report::default();
    let seen = scope(|scope| {
        let clients: Vec<_> =
            (0..6).map(|client| scope.spawn(move || fleet.load(client % 3))).collect();
        for racer in 0..plan.racers.0 {
            scope.spawn(move || fleet.race(racer % 3, with_quota, plan.racers.1));
        }
        let revoking = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            fleet.revoke_all(plan, &mut report)
        }));
        fleet.done.store(true, SeqCst);
        revoking.unwrap();
        Vec::from_iter(clients.into_iter().flat_map(|client| client.join().unwrap()))
    });
    report.quota_spent = metered.hits();
    for (index, began, admitted) in seen {
        let late = fleet.tokens[index].1.get().is_some_and(|returned| began > *returned);
        report.requests += 1;
        report.admitted += usize::from(admitted);
        report.after_revocation += usize::from(late);
        report.admitted_after_revocation += usize::from(late && admitted);
    }
    let stored = fleet.rig.listed("");
    for (token, _) in &fleet.tokens {
        match stored.iter().find(|record| record["id"] == token.get().unwrap().id) {
            None => report.mintings_lost += 1,
            Some(record) => report.revocations_lost += usize::from(record["state"] != "revoked"),
        }
    }
    report.well.sort();
    report.frozen.sort();
    report.beside_apply.sort();
    report
}

fn start(rig: &Rig, link: &Relay, clocks: &Clocks) -> Gateway {
    Gateway::start(clocks.give_to(rig.serve_command(&link.url))).ready()
}

impl Fleet {
    /// Keeps asking one gateway with the tokens around the one being revoked.
    fn load(&self, gateway: usize) -> Vec<(usize, Instant, bool)> {
        let (mut seen, mut connection) = (Vec::new(), None);
        while !self.done.load(SeqCst) {
            let index = self.current.load(SeqCst).saturating_sub(rand::random_range(0..3));
            let address = self.gateways[gateway].read().unwrap().address;
            connection = connection.or_else(|| Connection::to(address).ok());
            if let Some((token, open)) = self.tokens[index].0.get().zip(connection.as_mut()) {
                let began = Instant::now();
                match open.ask(&Request::new(address, "GET /boards/b1").bearer(token)) {
                    Ok(reply) => seen.push((index, began, reply.status == 200)),
                    Err(_) => connection = None,
                }
            }
            sleep(Duration::from_millis(1));
        }
        seen
    }

    /// Spends the quota slowly while faults strike, and then as far as it goes.
    fn race(&self, gateway: usize, token: &Token, pause: Duration) {
        let mut connection = None;
        loop {
            let is_last_lap = self.done.load(SeqCst);
            let address = self.gateways[gateway].read().unwrap().address;
            connection = connection.or_else(|| Connection::to(address).ok());
            let request = Request::new(address, "GET /metered").bearer(token);
            let reply = connection.as_mut().and_then(|open| open.ask(&request).ok());
            connection.take_if(|_| reply.is_none());
            match is_last_lap {
                true if reply.is_none_or(|reply| reply.status != 200) => return,
                true => {}
                false => sleep(pause),
            }
        }
    }

    fn revoke_all(&self, plan: &Plan, report: &mut Report) {
        use Fault::*;
        let faults = [
            Freeze,
            Stall,
            Kill,
            KillWriter,
            RestartPostgres,
            CrashPostgres,
            Suspend,
            LateRenewal,
            LateAcknowledgement,
            LateReservation,
            PruneLog,
            LongApply,
        ]
        .repeat(plan.rounds);
        let every = plan.tokens / (faults.len() + 1);
        for (index, (slot, returned)) in self.tokens.iter().enumerate() {
            let writer = index % 3;
            let body = json!({ "kind": "bat", "boardId": "b1", "name": "soak" });
            let token = slot.get_or_init(|| {
                Token::of(&self.insist(writer, "POST /v1/tokens", Some(&body)).json())
            });
            self.current.store(index, SeqCst);
            sleep(plan.pause);
            let fault = (index % every == 0)
                .then(|| faults.get((index / every).checked_sub(1)?).copied())
                .flatten();
            let mut took = Duration::ZERO;
            let mut revoke = || {
                let began = Instant::now();
                self.insist(writer, &format!("DELETE /v1/tokens/{}", token.id), None);
                took = returned.get_or_init(Instant::now).duration_since(began);
            };
            match fault {
                Some(fault) => self.strike(fault, plan, writer, revoke),
                None => revoke(),
            }
            match fault {
                None => report.well.push(took),
                Some(Freeze) => report.frozen.push(took),
                Some(LongApply) => report.beside_apply.push(took),
                Some(_) => {}
            }
            if fault.is_some() {
                report.faults += 1;
                self.recover(plan);
            }
        }
    }

    /// Brings about `fault` around a revocation through `writer`.
    fn strike(&self, fault: Fault, plan: &Plan, writer: usize, revoke: impl FnOnce()) {
        let victim = (writer + 1) % 3;
        let (link, other_change) = (&self.links[victim], || {
            let body = json!({ "name": rand::random::<u64>().to_string() });
            self.insist(writer, "PUT /v1/users/bystander", Some(&body));
        });
        match fault {
            Fault::Freeze | Fault::PruneLog => {
                self.signal(victim, Signal::SIGSTOP);
                revoke();
                if fault == Fault::PruneLog {
                    other_change();
                    self.rig.sql("DELETE FROM tollgate_changes WHERE revision = (SELECT revision - 1 FROM tollgate_state)");
                }
                self.signal(victim, Signal::SIGCONT);
            }
            Fault::Stall | Fault::Suspend => {
                link.set(Flow::Stalled);
                match fault {
                    Fault::Stall => revoke(),
                    _ => self.clocks[victim]
                        .suspend(&self.gateways[victim].read().unwrap().process, revoke),
                }
                sleep(plan.lease / 4);
                link.set(Flow::Open);
            }
            Fault::LateRenewal => {
                link.land_late("INSERT INTO tollgate_gateways", || sleep(plan.lease));
                link.set(Flow::Stalled);
                revoke();
                link.set(Flow::Open);
            }
            Fault::LateAcknowledgement => scope(|scope| {
                scope.spawn(|| {
                    sleep(plan.pause);
                    other_change();
                });
                link.land_late("UPDATE tollgate_gateways", revoke);
            }),
            Fault::LateReservation => scope(|scope| {
                // The racers' quota may be spent by now, and then they reserve nothing.
                scope.spawn(|| {
                    let token = self.rig.mint("--kind bat --board b1 --quota 100/total");
                    for _ in 0..20 {
                        sleep(plan.pause);
                        self.gateways[victim].read().unwrap().call("GET /boards/b1", &token);
                    }
                });
                link.land_late("INSERT INTO tollgate_quota_counts", revoke);
            }),
            Fault::LongApply => {
                let mut apply = self.start_apply(plan.users);
                revoke();
                assert_eq!(apply.exit_code(), Some(0), "{}", apply.log());
            }
            Fault::Kill => {
                self.replace(victim);
                revoke();
            }
            Fault::KillWriter => {
                revoke();
                self.replace(writer);
            }
            Fault::RestartPostgres => {
                self.postgres.control("restart -m fast");
                revoke();
            }
            Fault::CrashPostgres => {
                revoke();
                self.postgres.control("restart -m immediate");
            }
        }
    }

    /// Returns once the `apply` has begun to write.
    fn start_apply(&self, users: usize) -> Process {
        let name = rand::random::<u64>().to_string();
        let users = (0..users).map(|id| json!({ "id": format!("u{id}"), "name": name }));
        self.rig.write("large.json", json!({ "users": Vec::from_iter(users) }).to_string());
        let mut apply = Process::start(self.rig.command("apply large.json"));
        let locked = "SELECT 'x' FROM pg_locks WHERE locktype = 'advisory'";
        apply.until("it writes", |log| !log.is_empty() || !self.rig.sql(locked).is_empty());
        apply
    }

    /// Repeats a call until it is acknowledged, as a careful client would.
    fn insist(&self, gateway: usize, line: &str, body: Option<&serde_json::Value>) -> super::Reply {
        let request = self.gateways[gateway].read().unwrap().operator(line);
        let (request, mut reply) = (body.map_or(request.clone(), |body| request.json(body)), None);
        super::eventually(line, || {
            reply = request.try_send().ok().filter(|reply| reply.status < 300);
            reply.is_some()
        });
        reply.unwrap()
    }

    fn signal(&self, gateway: usize, signal: Signal) {
        self.gateways[gateway].read().unwrap().process.signal(signal);
    }

    fn replace(&self, gateway: usize) {
        self.signal(gateway, Signal::SIGKILL);
        let fresh = start(&self.rig, &self.links[gateway], &self.clocks[gateway]);
        *self.gateways[gateway].write().unwrap() = fresh;
    }

    /// Waits until all nodes are well again: three rows, each listening and holding its lease.
    fn recover(&self, plan: &Plan) {
        let count =
            |what: &str| self.rig.sql(&format!("SELECT count(*)::text FROM {what}")) == ["3"];
        super::eventually("the fleet is well", || {
            self.gateways
                .iter()
                .all(|gateway| gateway.read().unwrap().probe("/readyz?store").status == 200)
                && count("tollgate_gateways")
                && count("pg_stat_activity WHERE query LIKE 'LISTEN%'")
        });
        sleep(plan.pause);
    }
}
