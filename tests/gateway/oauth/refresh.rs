//! Refresh tokens, and what follows the grant from one to the next.

use serde_json::json;

use super::{AT_MCP, MEETINGS, READ, WRITE, events, is_dead, later, rig, settings, tool_call};
use crate::rig::{
    Engine, Gateway, MASTER_KEY, OpenTransaction, Postgres, Rig, eventually, in_parallel,
};

on_both_engines!(on linux:
    a_repeat_gets_the_same_answer_and_a_late_one_revokes,
    a_token_ends_with_its_life_and_a_grant_with_its_own,
);

fn a_repeat_gets_the_same_answer_and_a_late_one_revokes(engine: Engine) {
    let rig = rig(engine, "");
    let gateways = [rig.serve(), rig.serve()];
    let first = gateways[0].grant("member", &[], MEETINGS);
    let mut newest = first.clone();
    for _ in 0..5 {
        let answers =
            in_parallel(3, |turn| gateways[turn % 2].refresh(&newest.refresh, &[]).tokens());
        assert!(answers.iter().all(|answer| *answer == answers[0]));
        assert!(answers[0].access != newest.access && answers[0].refresh != newest.refresh);
        newest = answers[0].clone();
    }
    let second = gateways[1].refresh(&first.refresh, &[]).tokens();
    assert_eq!(later(&rig, 60).0.refresh(&first.refresh, &[]).tokens(), second);
    for tokens in [&first, &newest] {
        gateways[1].with_tokens(READ, tokens).send().is(200);
    }
    assert_eq!(events(&gateways[0], "grant.created").len(), 1);

    later(&rig, 121).0.refresh(&first.refresh, &[]).oauth_error("invalid_grant").says("revoked");
    is_dead(&gateways[1], &newest);
    let revoked = events(&gateways[0], "grant.revoked");
    assert_eq!(revoked[0]["details"]["reason"], "an old refresh token was used again");
}

fn a_token_ends_with_its_life_and_a_grant_with_its_own(engine: Engine) {
    let rig = rig(engine, "oauth.access_life = '20m'\noauth.grant_life = '30m'");
    let first = rig.serve().grant("member", &[], MEETINGS);
    let (gateway, _clocks) = later(&rig, 1201);
    gateway.with_tokens(READ, &first).send().is(401);
    let reply = gateway.refresh(&first.refresh, &[]).is(200);
    assert!(reply.json()["expires_in"].as_u64().unwrap() < 600);
    let second = reply.tokens();
    gateway.with_tokens(READ, &second).send().is(200);
    is_dead(&later(&rig, 1801).0, &second);
}

#[test]
fn a_refresh_may_narrow_but_not_widen() {
    let rig = rig(Engine::Sqlite, "");
    let gateway = rig.serve();
    let tokens = gateway.grant("member", &[], MEETINGS);
    for (change, error) in [
        (("scope", "documents:read"), "invalid_scope"),
        (("scope", "meetings:*"), "invalid_scope"),
        (AT_MCP, "invalid_target"),
        (("client_id", "other"), "invalid_grant"),
        (("refresh_token", &tokens.access), "invalid_grant"),
        (("refresh_token", &tokens.access.replace("_oat_", "_ort_")), "invalid_grant"),
    ] {
        gateway.refresh(&tokens.refresh, &[change]).oauth_error(error);
    }
    let narrow = gateway.refresh(&tokens.refresh, &[("scope", "meetings:read")]).tokens();
    gateway.with_tokens(WRITE, &narrow).send().is(403);
    let whole = gateway.refresh(&narrow.refresh, &[]).tokens();
    gateway.with_tokens(WRITE, &whole).send().is(200);
    gateway.put("/v1/users/member", json!({ "status": "suspended" }));
    gateway.with_tokens(READ, &whole).send().is(403);
    gateway.refresh(&whole.refresh, &[]).oauth_error("invalid_grant");
}

#[test]
fn the_budget_and_an_mcp_session_follow_the_grant() {
    let rig = rig(Engine::Sqlite, "rate_limit.default = '3/1h'");
    let gateway = rig.serve();
    let [first, another] = [(); 2].map(|()| gateway.grant("member", &[AT_MCP], MEETINGS));
    let call =
        |tokens| gateway.with_tokens("POST /mcp", tokens).json(&tool_call("list_meetings", "b1"));
    let opened = call(&first).header("X-Answer-With", "Mcp-Session-Id: s1").send().is(200);
    let in_session = |tokens| {
        call(tokens).header("Mcp-Session-Id", opened.header("mcp-session-id").unwrap()).send()
    };
    let second = gateway.refresh(&first.refresh, &[]).tokens();
    assert_eq!(in_session(&second).app_saw("mcp-session-id"), ["s1"]);
    in_session(&another).is(404);
    call(&second).send().is(200);
    call(&second).send().is(429);
}

#[test]
#[ignore = "needs postgres"]
fn a_refresh_does_not_wait_for_a_writer() {
    let rig = rig(Engine::Postgres, "");
    let gateway = rig.serve();
    let tokens = gateway.grant("member", &[], MEETINGS);
    let _stuck = OpenTransaction::with(&rig.store_url, "SELECT * FROM tollgate_state FOR UPDATE");
    gateway.refresh(&tokens.refresh, &[]).tokens();
}

#[test]
fn a_grant_outlives_a_change_of_master_key() {
    let rig = rig(Engine::Sqlite, "");
    let old = rig.serve();
    let first = old.grant("member", &[], MEETINGS);
    let mut command = rig.command("serve");
    command.env("TOLLGATE_MASTER_KEY", "another master key that only the tests know");
    command.env("TOLLGATE_PREVIOUS_MASTER_KEYS", MASTER_KEY);
    let new = Gateway::start(command).ready();
    let second = new.refresh(&first.refresh, &[]).tokens();
    assert_eq!(old.refresh(&first.refresh, &[]).tokens(), second);
    new.with_tokens(READ, &second).send().is(200);
}

/// A client that is told `invalid_grant` throws its tokens away.
#[test]
#[ignore = "needs postgres"]
fn a_store_that_is_down_does_not_end_the_grant() {
    let postgres = Postgres::start("-c fsync=off");
    let rig = Rig::on(postgres.url.clone(), &settings(""));
    let gateway = rig.serve();
    let tokens = gateway.grant("member", &[], MEETINGS);
    postgres.control("stop");
    gateway.refresh(&tokens.refresh, &[]).is(503).says("temporarily_unavailable");
    postgres.control("restart");
    eventually("it refreshes", || gateway.refresh(&tokens.refresh, &[]).status == 200);
}

#[test]
fn a_client_that_left_the_configuration_cannot_refresh() {
    for id in ["agent", "8f14e45f-ceea-467f-a0e6-1c2d3e4f5a6b", "https://client.example/id.json"] {
        let rig = Rig::sqlite(&settings("").replace("\"agent\"", &format!("{id:?}")));
        let (gateway, client) = (rig.serve(), [("client_id", id)]);
        let tokens = gateway.grant("member", &client, "scope=boards:read");
        rig.configure("[oauth]");
        gateway.reload();
        gateway.refresh(&tokens.refresh, &client).oauth_error("invalid_client");
        let by_basic =
            gateway.request("POST /_tollgate/oauth/token").basic(&id.replace(':', "%3A"), "");
        let reply = by_basic
            .body(format!("grant_type=refresh_token&refresh_token={}", tokens.refresh))
            .send();
        assert!(reply.is(401).says("invalid_client").header("www-authenticate").is_some());
    }
}

#[test]
#[ignore = "needs linux"]
fn two_processes_may_share_a_refresh_token() {
    let rig = rig(Engine::Sqlite, "");
    let gateway = rig.serve();
    let shared = gateway.grant("member", &[], MEETINGS);
    let first = gateway.refresh(&shared.refresh, &[]).tokens();
    let reply = later(&rig, 180).0.refresh(&shared.refresh, &[]).is(200);
    assert!(reply.json()["expires_in"].as_u64().unwrap() <= 3600 - 180);
    assert_eq!(reply.tokens(), first);
    gateway.with_tokens(READ, &first).send().is(200);
    let (gateway, _clocks) = later(&rig, 3700);
    let next = gateway.refresh(&shared.refresh, &[]).tokens();
    gateway.with_tokens(READ, &next).send().is(200);
}

#[test]
fn the_limit_on_strangers_spares_valid_refreshes_and_revocations() {
    let rig = rig(Engine::Sqlite, "rate_limit.anonymous = '2/1h'");
    let gateway = rig.serve();
    let tokens = gateway.grant("member", &[], MEETINGS);
    assert_eq!([(); 3].map(|()| gateway.refresh("wrong", &[]).status), [400, 400, 429]);
    gateway.give_up("wrong", &[]).is(429);
    let tokens = gateway.refresh(&tokens.refresh, &[]).tokens();
    gateway.give_up(&tokens.refresh, &[]).is(200);
}

#[test]
fn what_clients_add_out_of_habit_ends_no_flow() {
    let rig = rig(Engine::Sqlite, "");
    let gateway = rig.serve();
    let tokens =
        gateway.grant("member", &[("scope", "openid email profile")], "scope=meetings:read");
    let asked = [("scope", "offline_access meetings:read meetings:write")];
    assert_eq!(gateway.refresh(&tokens.refresh, &asked).tokens().scope, "meetings:read");
    let twice =
        format!("GET {}&resource={}", crate::rig::oauth::authorize_path(&[AT_MCP]), AT_MCP.1);
    gateway.as_person("member", &twice).send().is(200);
    let two = gateway.as_person("member", &twice.replacen("%2Fmcp", "", 1)).send();
    assert_eq!(two.sent_back("error").as_deref(), Some("invalid_target"));
}
