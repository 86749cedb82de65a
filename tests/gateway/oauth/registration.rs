//! Clients that register themselves, and those in the configuration.

use serde_json::json;

use super::{MEETINGS, later, rig, rows};
use crate::rig::oauth::CALLBACK;
use crate::rig::{Engine, Gateway, OpenTransaction, does_not_load};

on_both_engines!(on linux:
    registrations_that_nobody_approved_make_room_and_expire,
);

fn register(gateway: &Gateway) -> String {
    let reply = gateway.register(&json!({ "redirect_uris": [CALLBACK] })).send().is(201);
    reply.json()["client_id"].as_str().unwrap().into()
}

#[test]
#[ignore = "needs postgres"]
fn what_cannot_be_used_is_left_out_and_nonsense_is_refused() {
    let rig = rig(Engine::Postgres, "");
    let gateway = rig.serve();
    let usable = ["cursor://anysphere.cursor-mcp/oauth/callback", "http://localhost:8787/callback"];
    let metadata = json!({
        "client_name": "Edi\u{0}tor", "redirect_uris": [usable[0], "http://plain.example/", usable[1], 7],
        "grant_types": ["urn:ietf:params:oauth:grant-type:device_code"],
        "token_endpoint_auth_method": "client_secret_post",
    });
    let client = gateway.register(&metadata).send().is(201).json();
    assert_eq!(client["redirect_uris"], json!(usable));
    assert_eq!(client["token_endpoint_auth_method"], "none");
    let changes =
        [("client_id", client["client_id"].as_str().unwrap()), ("redirect_uri", usable[0])];
    gateway.grant("member", &changes, MEETINGS);
    for (metadata, error) in [
        (json!([]), "invalid_client_metadata"),
        (
            json!({ "redirect_uris": [CALLBACK], "more": "x".repeat(17_000) }),
            "invalid_client_metadata",
        ),
        (json!({}), "invalid_redirect_uri"),
        (json!({ "redirect_uris": ["javascript:alert(1)"] }), "invalid_redirect_uri"),
        (json!({ "redirect_uris": vec![CALLBACK; 11] }), "invalid_redirect_uri"),
    ] {
        gateway.register(&metadata).send().oauth_error(error);
    }
    assert_eq!(rows(&rig, "oauth_clients"), 1);
}

fn registrations_that_nobody_approved_make_room_and_expire(engine: Engine) {
    let rig = rig(engine, "");
    let gateway = rig.serve();
    let approved = register(&gateway);
    gateway.grant("member", &[("client_id", &approved)], MEETINGS);
    rig.sql(
        "WITH RECURSIVE n (i) AS (SELECT 1000 UNION ALL SELECT i + 1 FROM n WHERE i < 1999)
        INSERT INTO tollgate_oauth_clients SELECT '0000' || i, 'Old', '[]', 0, 4102444800000 FROM n",
    );
    let fresh = register(&gateway);
    let request = gateway.register(&json!({ "redirect_uris": [CALLBACK] }));
    let refusal = (0..400).map(|_| request.send()).find(|reply| reply.status != 201).unwrap();
    assert!(refusal.is(429).says("temporarily_unavailable").header("retry-after").is_some());
    assert_eq!(rows(&rig, "oauth_clients"), 1001);
    gateway.consent_page("member", &[("client_id", &fresh)]).is(200);

    let cookie =
        crate::rig::signed(&crate::rig::claims("member", json!({ "exp": 4_102_444_800_u64 })));
    for (days, statuses) in [(2, [200, 200]), (366, [200, 400])] {
        let (gateway, _clocks) = later(&rig, days * 86_400);
        let page = |client: &str| {
            let path = crate::rig::oauth::authorize_path(&[("client_id", client)]);
            gateway.call(&format!("GET {path}"), &cookie).status
        };
        assert_eq!([page(&approved), page(&fresh)], statuses);
    }
}

#[test]
#[ignore = "needs postgres"]
fn registrations_that_are_stuck_hold_up_no_revocation() {
    let rig = rig(Engine::Postgres, "");
    let gateway = rig.serve();
    let id = gateway.grant_id(&gateway.grant("member", &[], MEETINGS));
    let _stuck = OpenTransaction::with(&rig.store_url, "LOCK TABLE tollgate_oauth_clients");
    let request = gateway.register(&json!({ "redirect_uris": [CALLBACK] }));
    let waiting = Vec::from_iter((0..40).map(|_| request.open()));
    gateway.delete(&format!("/v1/grants/{id}"));
    for connection in waiting {
        let socket = connection.0.get_ref();
        socket.set_nonblocking(true).unwrap();
        assert!(socket.peek(&mut [0]).is_err(), "the revocation came after a registration");
    }
}

#[test]
fn registration_can_be_switched_off() {
    let rig = rig(Engine::Sqlite, "");
    let gateway = rig.serve();
    let earlier = register(&gateway);
    rig.configure(&super::settings("oauth.registration = false"));
    gateway.reload();
    gateway.register(&json!({ "redirect_uris": [CALLBACK] })).send().is(404);
    gateway.consent_page("member", &[("client_id", &earlier)]).is(400);
    let metadata = gateway.request("GET /.well-known/oauth-authorization-server").send().is(200);
    assert_eq!(metadata.json().get("registration_endpoint"), None);
}

#[test]
fn a_doubtful_client_does_not_load() {
    let client = |uri: &str| format!("[[oauth.clients]]\nid = 'a'\nredirect_uris = ['{uri}']\n");
    does_not_load(&client("http://plain.example/"), "needs redirect_uris");
    does_not_load(&client("https://*.example/"), "needs redirect_uris");
    does_not_load(&client(CALLBACK).repeat(2), "no two clients");
}

#[test]
fn a_faulty_link_sends_nobody_to_a_site_that_a_stranger_registered() {
    let rig = rig(Engine::Sqlite, "");
    let gateway = rig.serve();
    let faulty = [("client_id", &*register(&gateway)), ("code_challenge", "")];
    gateway.consent_page("member", &faulty).is(400).says("ode_challenge");
}

#[test]
fn a_registered_client_gets_no_more_tokens_once_registration_is_off() {
    let rig = rig(Engine::Sqlite, "");
    let gateway = rig.serve();
    let client = [("client_id", &*register(&gateway))];
    let (tokens, code) = (
        gateway.grant("member", &client, MEETINGS),
        gateway.approve("member", &client, MEETINGS).code(),
    );
    rig.configure("oauth.registration = false");
    gateway.reload();
    gateway.refresh(&tokens.refresh, &client).oauth_error("invalid_client");
    gateway.redeem(&code, &client).oauth_error("invalid_client");
}
