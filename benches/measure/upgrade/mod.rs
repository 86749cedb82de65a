//! `make upgrade`: a fleet goes from the previous release to this one, back, and on again, under load.

mod fleet;

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::Ordering::Relaxed;

use fleet::Fleet;
use fleet::Release::{self, Current, Previous};
use serde_json::json;

use crate::rig::oauth::CLIENTS;
use crate::rig::{App, Engine, ORIGIN, Provider, Ran, Rig, Token, eventually, project};

const ON_B1: &str = "--kind bat --board b1";
const WEBHOOK_SECRET: &str = "whsec_bmV3IGtleSB0aGF0IG9ubHkgdGhlIHRlc3RzIGtub3c=";

pub fn run() {
    for engine in [Engine::Postgres, Engine::Sqlite] {
        let rig = Rig::empty(Rig::store_for(engine), "");
        rig.write("current.toml", rig.config(""));
        Previous
            .run(&rig, &format!("apply {}", project("tests/fixtures/directory.toml").display()));
        let fleet = Fleet::start(&rig, Previous);
        fleet.expect(&bearer(&Previous.mint(&rig, ON_B1)), 200);
        std::thread::scope(|scope| {
            (0..3).for_each(|_| _ = scope.spawn(|| fleet.load()));
            let outcome = catch_unwind(AssertUnwindSafe(|| there_and_back(&fleet)));
            fleet.is_done.store(true, Relaxed);
            outcome.unwrap_or_else(|panic| resume_unwind(panic));
        });
        println!("{engine:?}: all {} requests got the right status", fleet.requests.load(Relaxed));
    }
}

fn bearer(secret: &str) -> String {
    format!("Bearer {secret}")
}

fn there_and_back(fleet: &Fleet<'_>) {
    let (rig, provider, receiver) = (fleet.rig, Provider::start(), App::start());
    fleet.replace(1, Current);
    fleet.replace(0, Previous);
    revoke_from_each_side(fleet, [Previous, Current]);

    rig.write("current.toml", rig.config(&new_features(&provider, &receiver)));
    fleet.replace(1, Current);
    let kept = only_the_current_release_admits(fleet, &provider, "member");
    deleted_by_the_previous_release(fleet, &provider);
    sync_and_usage_reach_the_previous_release(fleet);
    chosen_boards_stay_chosen(fleet);
    a_quota_outlasts_a_rotation_by_the_previous_release(fleet);
    each_release_reads_the_events_of_the_other(fleet, &receiver);

    fleet.replace(0, Current);
    fleet.expect(&bearer(&Current.mint(rig, ON_B1)), 200);
    revoke_from_each_side(fleet, [Current; 2]);

    (0..2).for_each(|index| fleet.replace(index, Previous));
    revoke_from_each_side(fleet, [Previous; 2]);
    for list in ["token list", "audit --all", "grant list"] {
        Previous.run(rig, list);
    }

    (0..2).for_each(|index| fleet.replace(index, Current));
    kept.iter().for_each(|credential| fleet.expect(credential, 200));
}

/// By each gateway's API and each release's command, of a token that the other one made.
fn revoke_from_each_side(fleet: &Fleet<'_>, releases: [Release; 2]) {
    for index in 0..2 {
        let by_api = |token: &Token| {
            fleet.gateways[index].read().delete(&format!("/v1/tokens/{}", token.id))
        };
        let by_command = |token: &Token| {
            drop(releases[index].run(fleet.rig, &format!("token revoke {}", token.id)))
        };
        for revoke in [&by_api as &dyn Fn(&Token), &by_command] {
            let token = releases[1 - index].mint(fleet.rig, ON_B1);
            (0..2).for_each(|index| fleet.check(index, &bearer(&token), 200));
            revoke(&token);
            fleet.expect(&bearer(&token), 401);
        }
    }
}

fn new_features(provider: &Provider, receiver: &App) -> String {
    format!(
        r#"{CLIENTS}
        oauth.trust = [{{ name = "job", issuer = "{}/ci", claims.sub = "job", board = "b1", scopes = "boards:read", single_use = false }}]
        imports.old = {{ pattern = "old-[a-z]+-[0-9]+", scheme = "Token" }}
        rate_limit.owner = "1000000/1s"
        store.app = "boards"
        tokens = {{ max_life = "365d", max_idle = "90d" }}
        webhooks.revocations = {{ url = "http://{}", secret = "{WEBHOOK_SECRET}", events = "token.revoked" }}
        sync = {{ url = "sqlite://app.db", users = "SELECT id, status FROM people" }}
        routes = [{{ path = "/boards/{{boardId}}/page", sign_in = true, read = "boards:read" }}]
        {}"#,
        provider.url,
        receiver.address,
        provider.sign_in_settings("require = false"),
    )
}

/// Returns a grant and an imported key of this user's, and a workload's token.
fn only_the_current_release_admits(
    fleet: &Fleet<'_>,
    provider: &Provider,
    user: &str,
) -> [String; 3] {
    let key = format!("old-{user}-12345678901234567890");
    fleet.rig.write("keys.csv", format!("key,user\n{key},{user}"));
    Current.run(fleet.rig, "token import keys.csv --format old --preset read_only");
    let credentials = {
        let gateway = fleet.gateways[1].read();
        let grant = gateway.grant(user, &[], "scope=boards:read");
        let workload = gateway.exchange(
            "job",
            &provider.sign("/ci", json!({ "aud": ORIGIN, "sub": "job" })),
            &[],
        );
        [bearer(&grant.access), format!("Token {key}"), bearer(&workload.tokens().access)]
    };
    for credential in &credentials {
        fleet.check(0, credential, 401);
        fleet.check(1, credential, 200);
    }
    credentials
}

/// What it takes away stays away, also when the id comes back.
fn deleted_by_the_previous_release(fleet: &Fleet<'_>, provider: &Provider) {
    let [previous, current] = fleet.gateways.each_ref().map(|gateway| gateway.read_recursive());
    let join = || {
        previous.put("/v1/users/leaver", json!({}));
        previous.put("/v1/boards/b1/members/leaver", json!({ "role": "member" }));
    };
    join();
    let [grant, key, _] = only_the_current_release_admits(fleet, provider, "leaver");
    let page = "/boards/b1/page";
    let signed_in = provider.callback(&current, page, json!({ "sub": "leaver" })).send().is(303);
    let visit = current.request(&format!("GET {page}")).header("Cookie", signed_in.cookie());
    visit.send().is(200);

    previous.delete("/v1/users/leaver");
    visit.send().is(401);
    [grant, key].iter().for_each(|credential| fleet.expect(credential, 401));
    join();
    visit.send().is(401);
}

fn sync_and_usage_reach_the_previous_release(fleet: &Fleet<'_>) {
    let (rig, [previous, current]) =
        (fleet.rig, fleet.gateways.each_ref().map(|gateway| gateway.read_recursive()));
    let sync_after = |statement| {
        crate::rig::query(
            &format!("sqlite://{}?mode=rwc", rig.path("app.db").display()),
            statement,
        );
        Current.run(rig, "sync");
    };
    sync_after("CREATE TABLE people AS SELECT 'synced' AS id, 'active' AS status");
    current.put("/v1/users/synced", json!({ "rate_limit": "1000/1s" }));
    let token = Previous.mint(rig, "--kind pat --user synced");
    current.call("GET /me", &token).is(200);
    let record = || previous.operator("GET /v1/tokens?limit=1").send().json()["data"][0].take();
    eventually("the previous release shows the use", || record()["lastUsedAt"].is_string());

    previous.call("GET /me", &token).is(200);
    sync_after("UPDATE people SET status = 'suspended'");
    previous.call("GET /me", &token).is(403);
}

/// The previous release cannot enforce the choice, so it neither admits nor rotates the token.
fn chosen_boards_stay_chosen(fleet: &Fleet<'_>) {
    let (rig, [previous, current]) =
        (fleet.rig, fleet.gateways.each_ref().map(|gateway| gateway.read_recursive()));
    let add = |id: &str| previous.put(&format!("/v1/boards/{id}"), json!({ "organization": "o1" }));
    let mint = || Current.mint(rig, "--kind pat --user owner --board x --board y");
    let reach = |token: &Token| {
        ["x", "y"].map(|id| current.call(&format!("GET /boards/{id}"), token).status)
    };
    drop(["x", "y"].map(add));
    let [token, revoked] = [mint(), mint()];
    previous.call("GET /boards/x", &token).is(401);
    assert!(Previous.run(rig, "token list").contains(&token.id));
    let rotation = Ran::of(&mut Previous.command(rig, &format!("token rotate {}", token.id)), b"");
    assert_eq!(rotation.code, 1);

    assert_eq!([&token, &revoked].map(reach), [[200; 2]; 2]);
    Previous.run(rig, &format!("token revoke {}", revoked.id));
    assert_eq!(reach(&revoked), [401; 2]);
    for (id, statuses) in [("x", [404, 200]), ("y", [401; 2])] {
        previous.delete(&format!("/v1/boards/{id}"));
        add(id);
        assert_eq!(reach(&token), statuses);
    }
}

/// The previous release does not enforce it, and must not lose it.
fn a_quota_outlasts_a_rotation_by_the_previous_release(fleet: &Fleet<'_>) {
    let token = Current.mint(fleet.rig, &format!("{ON_B1} --quota 2/total"));
    fleet.check(1, &bearer(&token), 200);
    let rotated = Previous.run(fleet.rig, &format!("token rotate {} --json", token.id));
    let rotated = bearer(&Token::of(&serde_json::from_str(&rotated).unwrap()));
    for (gateway, status) in [(1, 200), (1, 429), (0, 200)] {
        fleet.check(gateway, &rotated, status);
    }
}

/// A finder's revocation has a reason that the previous release does not know, and a webhook gets
/// what that release writes.
fn each_release_reads_the_events_of_the_other(fleet: &Fleet<'_>, receiver: &App) {
    let rig = fleet.rig;
    let [found, revoked] = [(); 2].map(|()| Previous.mint(rig, ON_B1));
    let report = fleet.gateways[1].read().request("POST /_tollgate/v1/revoke");
    report.json(&json!({ "tokens": [&*found] })).send().is(202);
    fleet.expect(&bearer(&found), 401);
    assert!(Previous.run(rig, "audit --all --json").contains(&found.id));

    let is_drained = || rig.sql("SELECT event_id FROM tollgate_webhook_queue").is_empty();
    eventually("the webhook has every earlier event", is_drained);
    let before = receiver.hits();
    Previous.run(rig, &format!("token revoke {}", revoked.id));
    eventually("the webhook gets the revocation", || receiver.hits() == before + 1);
}
