//! What does and does not reach the store.

use crate::rig::{
    Connection, Engine, Flow, Relay, Rig, eventually, in_parallel, jwt, made_up_token,
};

on_both_engines!(a_warm_request_of_any_kind_makes_no_query);

fn a_warm_request_of_any_kind_makes_no_query(engine: Engine) {
    let rig = Rig::new(engine);
    let gateway = rig.serve();
    let tokens = ["bat --board b1", "pat --user member", "eat --organization o1", "service"]
        .map(|kind| rig.mint(&format!("--kind {kind} --preset read")));
    let (person, session) = (jwt("owner"), gateway.embed(&jwt("owner"), "b1"));
    let ask_all = || {
        for bearer in tokens.iter().map(|token| &**token).chain([&*person, &session]) {
            gateway.call("GET /boards/b1", bearer).is(200);
            gateway.call("GET /boards/missing", bearer);
            gateway.call("GET /api/v1/whoami", bearer).is(200);
        }
    };
    ask_all();
    let warm = gateway.lookups();
    ask_all();
    assert_eq!(gateway.lookups(), warm);

    // Only what changed is loaded again.
    rig.revoke(&rig.board_token("b2"));
    rig.apply(r#"users = [{ id = "member", name = "Renamed" }]"#);
    ask_all();
    assert_eq!(gateway.lookups(), warm + 1.0);
}

#[test]
#[ignore = "needs postgres"]
fn a_warm_request_needs_no_answer_from_the_store() {
    let rig = Rig::with(Engine::Postgres, r#"store.lease = "10m""#);
    let link = Relay::to(&rig.store_url);
    let (gateway, warm, cold) =
        (rig.serve_through(&link.url), rig.board_token("b1"), rig.board_token("b1"));
    gateway.call("GET /boards/b1", &warm).is(200);
    link.set(Flow::Cut);
    gateway.call("GET /boards/b1", &warm).is(200);
    gateway.call("GET /boards/b1", &cold).refused(503, "STORE_UNAVAILABLE");
    assert!(gateway.metric("tollgate_store_errors_total") > 0.0);
    link.set(Flow::Open);
    gateway.call("GET /boards/b1", &cold).is(200);
}

#[test]
#[ignore = "needs postgres"]
fn many_requests_share_one_load() {
    let rig = Rig::new(Engine::Postgres);
    let (gateway, token) = (rig.serve(), rig.personal_token("member"));
    assert!(
        in_parallel(64, |_| gateway.call("GET /me", &token).status)
            .iter()
            .all(|status| *status == 200)
    );
    assert_eq!(gateway.lookups(), 1.0);
}

#[test]
#[ignore = "needs postgres"]
fn a_revocation_during_a_slow_load_holds() {
    let rig = Rig::new(Engine::Postgres);
    let link = Relay::to(&format!("{}?sslmode=disable", rig.store_url));
    let gateway = rig.serve_through(&link.url);
    let token = crate::rig::Token::of(
        &rig.run("token create --json --kind bat --board b1 --name slow-to-load").json(),
    );
    link.set(Flow::Holding("slow-to-load"));
    let mut first = gateway.request("GET /boards/b1").bearer(&token).open();
    eventually("the store has answered, unheard", || link.held() > 0);
    rig.revoke(&token);
    let mut second = gateway.request("GET /boards/b1").bearer(&token).open();
    link.set(Flow::Open);
    second.reply().unwrap().is(401);
    first.reply().unwrap();
    gateway.call("GET /boards/b1", &token).is(401);
}

#[test]
fn made_up_credentials_cost_little_and_push_nothing_out() {
    let rig = Rig::sqlite("store.cache_size = 4");
    let (gateway, good, cold) = (rig.serve(), rig.board_token("b1"), rig.board_token("b1"));
    gateway.call("GET /boards/b1", &good).is(200);
    let (before, mut connection) = (gateway.lookups(), Connection::to(gateway.address).unwrap());
    let mut refuse = |bearer: &str| {
        connection.ask(&gateway.request("GET /boards/b1").bearer(bearer)).unwrap().is(401)
    };
    for number in 0..1000 {
        refuse(&made_up_token(number));
        refuse(&format!("{number:032}"));
    }
    gateway.call("GET /boards/b1", &good).is(200);
    assert_eq!(gateway.lookups(), before, "a secret that no key of ours made reached the store");
    gateway.call("GET /boards/b1", &cold).is(200);
}
