//! What the store and the log keep, and for how long.

use serde_json::json;

use super::exchange::{entries, github};
use super::{MEETINGS, READ, later, rig, rows};
use crate::rig::oauth::CALLBACK;
use crate::rig::{Engine, Gateway, Provider, eventually};
use crate::secrets::dump;

on_both_engines!(no_usable_secret_is_stored_or_logged);
on_both_engines!(on linux:
    what_has_expired_is_pruned,
);

fn no_usable_secret_is_stored_or_logged(engine: Engine) {
    let provider = Provider::start();
    let rig = rig(engine, &entries(&provider));
    let mut command = rig.command("serve");
    command.env("RUST_LOG", "trace");
    let mut gateway = Gateway::start(command).ready();
    let (code, jwt) =
        (gateway.approve("member", &[], MEETINGS).code(), github(&provider, json!({})));
    let first = gateway.redeem(&code, &[]).tokens();
    let second = gateway.refresh(&first.refresh, &[]).tokens();
    let workload = gateway.exchange("deploy", &jwt, &[]).tokens();
    let secrets =
        [code, jwt, first.access, first.refresh, second.access, second.refresh, workload.access];
    let mut seen = String::new();
    for secret in &secrets {
        seen += &gateway.request(READ).header("Host", "gate.example").bearer(secret).send().text();
        seen += &gateway.call("GET /api/v1/whoami", secret).text();
        seen += &gateway.refresh(secret, &[("client_id", "other")]).text();
        seen += &gateway.exchange("deploy", secret, &[]).text();
    }
    for secret in &secrets[2..] {
        seen += &gateway.request(&format!("GET /boards/{secret}")).send().text();
    }
    seen.extend(["grant list --json", "audit --all --json"].map(|words| rig.run(words).ok()));
    gateway.process.stop();
    let stored = dump(&rig);
    assert!(stored.contains(CALLBACK));
    seen += &(stored + &gateway.process.log());
    // Each starts with its grant's id, which is no secret.
    for secret in secrets {
        for part in [&secret[secret.len() - 36..][..12], &secret[secret.len() - 12..]] {
            assert!(!seen.contains(part), "{secret}");
        }
    }
}

fn what_has_expired_is_pruned(engine: Engine) {
    let provider = Provider::start();
    let rig = rig(engine, &entries(&provider));
    let gateway = rig.serve();
    gateway.register(&json!({ "redirect_uris": [CALLBACK] })).send().is(201);
    gateway.approve("member", &[], MEETINGS).code();
    gateway.exchange("deploy", &github(&provider, json!({})), &[]).tokens();
    let tokens = gateway.grant("member", &[], MEETINGS);
    let tables = ["grants", "embed_sessions", "access_tokens", "spent_jwts", "oauth_clients"];
    let counts = || tables.map(|table| rows(&rig, table));
    assert_eq!(counts(), [3, 3, 2, 1, 1]);

    let (in_two_days, _clocks) = later(&rig, 2 * 86_400);
    eventually("the working grant and the registration are left", || counts() == [1, 1, 0, 0, 1]);
    let tokens = in_two_days.refresh(&tokens.refresh, &[]).tokens();
    in_two_days.with_tokens(READ, &tokens).send().is(200);
    let _after_its_end = later(&rig, 367 * 86_400);
    eventually("nothing is left", || counts() == [0; 5]);
}
