//! A personal token with chosen boards, a reference through a lookup, a quota and `concurrent`, on a
//! gateway with the serving role, through a reload, a store outage and a drain.

use std::cell::Cell;
use std::net::SocketAddr;

use serde_json::json;

use crate::rig::{
    Connection, Flow, Gateway, Postgres, Relay, Request, Rig, Token, eventually, free_port, query,
};

const QUOTA: u64 = 1000;
const OWN_CARD: u32 = 1;
/// It is on a board of the token's user that was not chosen.
const OTHER_CARD: u32 = 2;
const MISSING_CARD: u32 = 3;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Enforcing,
    Observing,
    /// It reads no body and has no `concurrent`, so the card is in the query.
    ForwardAuth(SocketAddr),
}

impl Mode {
    fn settings(self, cost: u64) -> String {
        let (mode, place) = match self {
            Self::Enforcing => ("rate_limit.concurrent = 1".into(), "body = '/card'"),
            Self::Observing => {
                ("rate_limit.concurrent = 1\naccess.mode = 'observe'".into(), "body = '/card'")
            }
            Self::ForwardAuth(listen) => (
                format!("forward_auth = {{ listen = '{listen}', proxy = 'caddy' }}"),
                "query = 'card'",
            ),
        };
        format!(
            "{mode}
            store.lease = '2s'
            lookups.card.database = 'sqlite://app.db'
            lookups.card.sql = 'SELECT id, board AS board_id FROM cards WHERE id = :id'
            [[routes]]
            path = '/card'
            read = 'meetings:read'
            write = 'meetings:write'
            board = {{ {place}, via = 'card' }}
            cost = {cost}"
        )
    }
}

struct Sidecar {
    gateway: Gateway,
    link: Relay,
    rig: Rig,
    mode: Mode,
    token: Token,
    cost: Cell<u64>,
    spent: Cell<u64>,
    _server: Postgres,
}

impl Sidecar {
    fn start(mode: Mode) -> Self {
        let server = Postgres::start("-c fsync=off");
        query(&server.url, "REVOKE CREATE ON SCHEMA public FROM PUBLIC; CREATE ROLE side LOGIN");
        let rig = Rig::on(server.url.clone(), &mode.settings(2));
        query(
            &format!("sqlite://{}?mode=rwc", rig.path("app.db").display()),
            "CREATE TABLE cards (id INTEGER, board TEXT); INSERT INTO cards VALUES (1, 'b1'), (2, 'b2')",
        );
        rig.run("migrate --grant side").ok();
        let token = rig.mint(&format!(
            "--kind pat --user member --board b1 --preset read_write --quota {QUOTA}/total"
        ));
        let link = Relay::to(&server.url.replace("postgres@", "side@"));
        let mut gateway = rig.serve_through(&link.url);
        gateway.logs("has the serving role");
        Self { gateway, link, rig, mode, token, cost: 2.into(), spent: 0.into(), _server: server }
    }

    fn about(&self, card: u32) -> Request {
        let request = match self.mode {
            Mode::ForwardAuth(listen) => Request::new(listen, "GET /")
                .header("X-Forwarded-Method", "GET")
                .header("X-Forwarded-Uri", &format!("/card?card={card}"))
                .header("X-Forwarded-Host", "gate.example"),
            _ => self.gateway.request("POST /card").json(&json!({ "card": card })),
        };
        request.bearer(&self.token)
    }

    fn charge(&self) {
        self.spent.set(self.spent.get() + self.cost.get());
    }

    #[track_caller]
    fn passes(&self) {
        let reply = self.about(OWN_CARD).send().is(200);
        self.charge();
        let told = |name| match self.mode {
            Mode::ForwardAuth(_) => reply.all(name).concat(),
            _ => reply.app_saw(name).concat(),
        };
        assert_eq!(["x-tollgate-user-id", "x-tollgate-board-id"].map(told), ["member", "b1"]);
        assert_eq!(reply.all("x-quota-remaining"), [(QUOTA - self.spent.get()).to_string()]);
    }

    /// In observe mode the app gets the whole request with no identity, and the refusal is counted.
    #[track_caller]
    fn refuses(&self, card: u32, status: u16, code: &str) {
        let series = format!("tollgate_would_refuse_total{{code={code:?}");
        let (hits, counted) = (self.rig.app.hits(), self.gateway.metric(&series));
        let reply = self.about(card).send();
        if self.mode == Mode::Observing {
            let reply = reply.is(200);
            assert_eq!(reply.json()["body"], json!({ "card": card }).to_string());
            assert!(reply.app_saw("x-tollgate-user-id").is_empty());
            assert!(reply.app_saw("authorization").is_empty());
            self.gateway.comes_to_count(&series, counted + 1.0);
        } else {
            reply.refused(status, code);
            assert_eq!(self.rig.app.hits(), hits);
        }
    }

    #[track_caller]
    fn holds_the_pin(&self) {
        self.passes();
        self.refuses(OTHER_CARD, 404, "RESOURCE_NOT_FOUND");
        self.refuses(MISSING_CARD, 404, "RESOURCE_NOT_FOUND");
        self.passes();
    }

    /// A request that stays under way, and so takes the token's only slot.
    fn stream(&self) -> Option<Connection> {
        if matches!(self.mode, Mode::ForwardAuth(_)) {
            return None;
        }
        let stream = self.about(OWN_CARD).stream();
        self.charge();
        self.refuses(OWN_CARD, 429, "TOO_MANY_CONCURRENT");
        Some(stream)
    }
}

fn every_feature_holds_throughout(mode: Mode) {
    let mut sidecar = Sidecar::start(mode);
    let Sidecar { gateway, link, rig, .. } = &sidecar;
    sidecar.holds_the_pin();

    let mut stream = sidecar.stream();
    rig.configure(&mode.settings(5));
    gateway.reload();
    sidecar.cost.set(5);
    if let Some(stream) = &mut stream {
        rig.app.nudge();
        assert!(!stream.chunk().unwrap().is_empty());
        sidecar.refuses(OWN_CARD, 429, "TOO_MANY_CONCURRENT");
    }

    link.set(Flow::Cut);
    eventually("the lease lapses", || gateway.probe("/readyz?store").status == 503);
    stream.iter_mut().for_each(Connection::is_cut);
    sidecar.refuses(OWN_CARD, 503, "STORE_UNAVAILABLE");
    link.set(Flow::Open);
    eventually("the lease is back", || gateway.probe("/readyz?store").status == 200);
    sidecar.holds_the_pin();

    rig.run(&format!("drain --address {}", gateway.admin_address)).ok();
    gateway.probe("/readyz").is(503);
    sidecar.holds_the_pin();
    let mut stream = sidecar.stream();
    rig.revoke(&sidecar.token);
    stream.iter_mut().for_each(Connection::is_cut);
    sidecar.refuses(OWN_CARD, 401, "INVALID_API_TOKEN");

    assert_eq!(sidecar.gateway.process.stop(), Some(0));
    let usage = sidecar.rig.run(&format!("token usage {} --json", sidecar.token.id)).json();
    assert_eq!(usage["quotas"][0]["used"], sidecar.spent.get());
}

#[test]
#[ignore = "needs postgres"]
fn when_it_proxies() {
    every_feature_holds_throughout(Mode::Enforcing);
}

#[test]
#[ignore = "needs postgres"]
fn in_observe_mode() {
    every_feature_holds_throughout(Mode::Observing);
}

#[test]
#[ignore = "needs postgres"]
fn behind_forward_auth() {
    every_feature_holds_throughout(Mode::ForwardAuth(([127, 0, 0, 1], free_port()).into()));
}
