//! From an authorization request to the first tokens, and each way in which that is refused.

use serde_json::json;

use super::{AT_MCP, MEETINGS, READ, events, is_dead, later, rig};
use crate::rig::oauth::{CALLBACK, authorize_path};
use crate::rig::{Engine, ORIGIN, in_parallel};

on_both_engines!(each_step_may_reach_another_gateway);
on_both_engines!(on linux:
    a_code_works_once_and_only_as_it_was_given,
);

fn each_step_may_reach_another_gateway(engine: Engine) {
    let rig = rig(engine, "");
    let [first, second, third] = [(); 3].map(|()| rig.serve());
    let metadata = json!({ "client_name": "Scribe", "redirect_uris": [CALLBACK] });
    let client = first.register(&metadata).send().is(201).json();
    let client = ("client_id", client["client_id"].as_str().unwrap());
    second.consent_page("member", &[client]).is(200).says("Scribe");
    let approved = third.approve("member", &[client, ("state", "a b&c")], MEETINGS);
    assert!(approved.header("location").unwrap().starts_with(&format!("{CALLBACK}?")));
    assert_eq!(["state", "iss"].map(|name| approved.sent_back(name).unwrap()), ["a b&c", ORIGIN]);

    let issued = first.redeem(&approved.code(), &[client]).is(200);
    assert_eq!(issued.header("cache-control"), Some("no-store"));
    let answer = issued.json();
    assert_eq!((&answer["token_type"], &answer["expires_in"]), (&json!("Bearer"), &json!(3600)));
    let tokens = issued.tokens();
    assert_eq!(tokens.scope, "meetings:read meetings:write");
    let (id, reply) = (first.grant_id(&tokens), second.with_tokens(READ, &tokens).send());
    for (header, value) in [("auth-type", "oauth"), ("user-id", "member"), ("token-id", &id)] {
        assert_eq!(reply.app_saw(&format!("x-tollgate-{header}")), [value]);
    }
    assert!(!reply.text().contains(&tokens.access));
    let lookups = second.lookups();
    second.with_tokens(READ, &tokens).send().is(200);
    assert_eq!(second.lookups(), lookups);

    let next = third.refresh(&tokens.refresh, &[client]).tokens();
    second.with_tokens(READ, &next).send().is(200);
    first.give_up(&next.refresh, &[client]).is(200);
    for tokens in [tokens, next] {
        second.with_tokens(READ, &tokens).send().is(401);
    }
    for action in ["grant.created", "grant.revoked"] {
        assert_eq!(events(&first, action)[0]["details"]["grantId"], id);
    }
    assert!(!first.operator("GET /v1/audit").send().text().contains("grant."));
}

fn a_code_works_once_and_only_as_it_was_given(engine: Engine) {
    let rig = rig(engine, "");
    let (gateway, other) = (rig.serve(), rig.serve());
    let new_code = || gateway.approve("member", &[], MEETINGS).code();
    let (code, wrong_verifier) = (new_code(), "v".repeat(43));
    for (change, error) in [
        (("client_id", "other"), "invalid_grant"),
        (("client_id", ""), "invalid_request"),
        (("code_verifier", &wrong_verifier), "invalid_grant"),
        (("code_verifier", ""), "invalid_request"),
        (("redirect_uri", "https://client.example/other"), "invalid_grant"),
        (AT_MCP, "invalid_target"),
        (("resource", "https://elsewhere.example"), "invalid_target"),
        (("code", &code[1..]), "invalid_grant"),
        (("code", &"é".repeat(38)), "invalid_grant"),
        (("grant_type", "client_credentials"), "unsupported_grant_type"),
    ] {
        gateway.redeem(&code, &[change]).oauth_error(error);
    }
    gateway.call(READ, &code).is(401);
    gateway.refresh(&code, &[]).oauth_error("invalid_grant");
    let tokens = gateway.redeem(&code, &[("resource", "HTTPS://Gate.example/")]).tokens();
    gateway.redeem(&code, &[("code_verifier", &wrong_verifier)]).oauth_error("invalid_grant");
    gateway.with_tokens(READ, &tokens).send().is(200);
    other.redeem(&code, &[]).oauth_error("invalid_grant");
    is_dead(&gateway, &tokens);

    let code = new_code();
    let statuses = in_parallel(4, |turn| [&gateway, &other][turn % 2].redeem(&code, &[]).status);
    assert_eq!(statuses.iter().filter(|status| **status == 200).count(), 1, "{statuses:?}");
    later(&rig, 301).0.redeem(&new_code(), &[]).oauth_error("invalid_grant").says("expired");
}

#[test]
fn an_error_is_redirected_only_to_an_address_of_the_client() {
    let rig = rig(Engine::Sqlite, "");
    let gateway = rig.serve();
    for unchecked in [
        &[("client_id", "unknown")][..],
        &[("client_id", "")],
        &[("client_id", "0198c0de-0000-7000-8000-000000000000")],
        &[("redirect_uri", "https://stranger.example/callback")],
        &[("redirect_uri", "https://client.example/callback/more")],
        &[("redirect_uri", "https://client.example/callback?more")],
        &[("redirect_uri", "https://client.example:444/callback")],
        &[("client_id", "other")],
        &[("client_id", "other"), ("redirect_uri", "")],
    ] {
        let changes = [unchecked, &[("response_type", "token")]].concat();
        for reply in
            [gateway.consent_page("member", &changes), gateway.approve("member", &changes, "")]
        {
            assert_eq!((reply.status, reply.header("location")), (400, None), "{unchecked:?}");
        }
    }
    let twice = format!("GET {}&redirect_uri=https://stranger.example", authorize_path(&[]));
    gateway.as_person("member", &twice).send().is(400);

    for (change, error) in [
        (("response_type", "token"), "unsupported_response_type"),
        (("code_challenge", ""), "invalid_request"),
        (("code_challenge", "short"), "invalid_request"),
        (("code_challenge_method", "plain"), "invalid_request"),
        (("code_challenge_method", ""), "invalid_request"),
        (("resource", "https://elsewhere.example/mcp"), "invalid_target"),
        (("resource", "https://gate.example/absent"), "invalid_target"),
        (("resource", "https://gate.example/mcp#part"), "invalid_target"),
        (("scope", "board.tokens.manage"), "invalid_scope"),
    ] {
        let reply = gateway.approve("member", &[change, ("state", "s")], MEETINGS);
        let answer = ["error", "state", "iss"].map(|name| reply.sent_back(name).unwrap());
        assert_eq!((answer, reply.sent_back("code")), ([error, "s", ORIGIN].map(Into::into), None));
    }
}

#[test]
fn what_real_clients_leave_out_or_add_is_taken() {
    let rig = rig(Engine::Sqlite, "");
    let gateway = rig.serve();
    gateway.grant("member", &[("redirect_uri", "")], MEETINGS);
    let any_port = [("client_id", "other"), ("redirect_uri", "http://localhost:50123/b")];
    gateway.grant("member", &any_port, MEETINGS);
    let asked = [("scope", "openid offline_access meetings:read"), ("client_secret", "unused")];
    let tokens = gateway.grant("member", &asked, MEETINGS);
    assert_eq!(tokens.scope, "meetings:read");
    let body = format!("grant_type=refresh_token&refresh_token={}", tokens.refresh);
    gateway.request("POST /_tollgate/oauth/token").basic("agent", "").body(body).send().tokens();
}

#[test]
#[ignore = "needs postgres"]
fn no_code_that_is_redeemed_while_its_user_is_deleted_works_for_the_next_of_that_id() {
    let rig = rig(Engine::Postgres, "");
    let (gateway, other) = (rig.serve(), rig.serve());
    for round in 0..8 {
        let user = format!("leaver{round}");
        let path = format!("/v1/users/{user}");
        gateway.put(&path, json!({}));
        let codes = [(); 8].map(|()| gateway.approve(&user, &[], "scope=profile:read").code());
        let before = gateway.grant(&user, &[], "scope=profile:read");
        gateway.with_tokens("GET /me", &before).send().is(200);
        let replies = in_parallel(codes.len(), |index| match index == round {
            true => {
                other.delete(&path);
                None
            }
            false => Some(gateway.redeem(&codes[index], &[])),
        });
        gateway.put(&path, json!({}));
        let made = replies.into_iter().flatten().filter(|reply| reply.status == 200);
        for tokens in made.map(|reply| reply.tokens()).chain([before]) {
            gateway.with_tokens("GET /me", &tokens).send().is(401);
            gateway.refresh(&tokens.refresh, &[]).oauth_error("invalid_grant");
        }
    }
}
