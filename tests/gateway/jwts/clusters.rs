//! An issuer like a cluster's own: its keys are behind a token and a private authority, or in a file.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::rig::{
    ORIGIN, Provider, Request, Rig, TlsFront, claims, does_not_load, eventually, scripted_app,
};

fn keys_of(provider: &Provider) -> String {
    let address = provider.url.strip_prefix("http://").unwrap().parse().unwrap();
    Request::new(address, "GET /keys").send().text()
}

/// Shows its documents to the token `current`, and notes each `Authorization` that it gets.
struct ApiServer {
    url: String,
    /// To the discovery document and to the keys. A URL in place of one is a redirect.
    answers: Arc<Mutex<[String; 2]>>,
    seen: Arc<Mutex<Vec<String>>>,
}

impl ApiServer {
    fn start() -> Self {
        let answers = Arc::new(Mutex::new(<[String; 2]>::default()));
        let seen = Arc::new(Mutex::new(Vec::new()));
        let (given, noted) = (Arc::clone(&answers), Arc::clone(&seen));
        let overlay = scripted_app(move |mut connection| {
            let is_for_keys = connection.line().unwrap().contains("/jwks");
            let lines = std::iter::from_fn(|| connection.line().ok().filter(|it| it.len() > 2));
            let head = String::from_iter(lines.map(|line| line.to_lowercase() + "\n"));
            let token = head.lines().find_map(|line| line.strip_prefix("authorization: bearer "));
            let token = token.unwrap_or("none").trim().to_owned();
            let answer = given.lock().unwrap()[usize::from(is_for_keys)].clone();
            let status = match &*token {
                "current" if answer.starts_with("http") => format!("302 X\r\nLocation: {answer}"),
                "current" => "200 OK".into(),
                _ => "401 X".into(),
            };
            noted.lock().unwrap().push(token);
            let framing = format!("Connection: close\r\nContent-Length: {}", answer.len());
            connection.write(format!("HTTP/1.1 {status}\r\n{framing}\r\n\r\n{answer}").as_bytes());
        });
        Self { url: overlay.split('"').nth(1).unwrap().into(), answers, seen }
    }
}

#[test]
fn a_pod_exchanges_its_jwt_under_the_clusters_own_issuer() {
    let (provider, api, rig) = (Provider::start(), ApiServer::start(), Rig::sqlite(""));
    let front = TlsFront::to(&api.url);
    let tls = &front.gateway;
    std::fs::copy(&front.ca_file, rig.path("ca.crt")).unwrap();
    let issuer = format!("https://localhost:{}/public", tls.address.port());
    let jwks_uri = format!("https://{}/public/jwks", tls.address);
    let discovery = json!({ "issuer": issuer, "jwks_uri": jwks_uri }).to_string();
    *api.answers.lock().unwrap() = [discovery, keys_of(&provider)];
    rig.write("token", "expired\n");
    rig.configure(&format!(
        "[[oauth.trust]]\nname = 'pod'\nissuer = '{issuer}'\nca_file = 'ca.crt'\nbearer_file = 'token'
        claims.sub = 'deploy'\nboard = 'b1'\nscopes = 'meetings:read'\nsingle_use = false"
    ));
    let mut gateway = rig.serve();
    let jwt = provider.sign("", json!({ "iss": issuer, "aud": ORIGIN, "sub": "deploy" }));
    gateway.logs("client error (401");
    rig.write("token", "current\n");
    eventually("it has the keys", || gateway.exchange("pod", &jwt, &[]).status == 200);
    assert!(api.seen.lock().unwrap().ends_with(&["current".into(), "current".into()]));
    assert!(!gateway.process.log().contains("reloaded"));
}

#[test]
fn the_token_follows_no_redirect_and_goes_to_no_stranger() {
    let (api, stranger, rig) = (ApiServer::start(), ApiServer::start(), Rig::sqlite(""));
    let elsewhere = format!("{}/jwks", stranger.url);
    rig.write("token", "current");
    rig.configure(&format!(
        "jwt = {{ secret = '-', issuer = '{}', bearer_file = 'token' }}",
        api.url
    ));
    let discovery = |jwks_uri: &str| json!({ "issuer": api.url, "jwks_uri": jwks_uri }).to_string();
    for (answers, cause) in [
        ([elsewhere.clone(), String::new()], "is a redirect"),
        ([discovery(&format!("{}/jwks", api.url)), elsewhere.clone()], "is a redirect"),
        ([discovery(&elsewhere), String::new()], "gets no token"),
    ] {
        *api.answers.lock().unwrap() = answers;
        rig.serve().logs(cause);
    }
    let seen = stranger.seen.lock().unwrap();
    assert!(!seen.is_empty() && seen.iter().all(|token| token == "none"), "{seen:?}");
}

#[test]
fn keys_come_from_a_file_and_change_with_it() {
    let (first, second, rig) = (Provider::start(), Provider::start(), Rig::sqlite(""));
    rig.write("keys.json", keys_of(&first));
    rig.configure("jwt = { secret = '-', jwks_file = 'keys.json' }");
    let gateway = rig.serve();
    let jwts = [&first, &second].map(|it| it.sign("", claims("owner", Value::Null)));
    let statuses = || jwts.each_ref().map(|jwt| gateway.call("GET /me", jwt).status);
    assert_eq!(statuses(), [200, 401]);
    rig.write("keys.json", keys_of(&second));
    eventually("the new key replaces the old", || statuses() == [401, 200]);

    for (content, cause) in [
        ("-----BEGIN", "a JWK set is JSON"),
        ("{}", "no list of \"keys\""),
        (r#"{"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}"#, "it publishes its secret"),
    ] {
        rig.write("keys.json", content);
        rig.run("check").fails(1, cause);
    }
}

#[test]
fn a_trust_entry_takes_its_keys_from_a_file_too() {
    let (known, stranger, rig) = (Provider::start(), Provider::start(), Rig::sqlite(""));
    rig.write("keys.json", keys_of(&known));
    // Its issuer has no discovery document, so only the file can have the key.
    let issuer = "https://cluster.invalid";
    rig.configure(&format!(
        "oauth.trust = [{{ name = 'pod', issuer = '{issuer}', jwks_file = 'keys.json', claims.sub = 'pod',\
        board = 'b1', scopes = 'boards:read', single_use = false }}]"
    ));
    let gateway = rig.serve();
    let exchange = |signer: &Provider| {
        let jwt = signer.sign("", json!({ "iss": issuer, "aud": ORIGIN, "sub": "pod" }));
        gateway.exchange("pod", &jwt, &[])
    };
    gateway.call("GET /boards/b1", &exchange(&known).tokens().access).is(200);
    exchange(&stranger).is(400);
}

#[test]
fn key_settings_that_cannot_work_do_not_load() {
    for (settings, cause) in [
        ("jwks_file = 'keys.json'", "exactly one of"),
        ("secret = '-', jwks_file = 'k', jwks_url = 'https://a.example'", "exactly one of"),
        ("bearer_file = 'token'", "these are not fetched"),
        ("secret = '-', bearer_file = 'token'", "bearer_file: cannot read"),
        ("secret = '-', bearer_file = 'tollgate.toml'", "must hold one token"),
        ("secret = '-', bearer_file = 't', jwks_url = 'http://a.example'", "in the clear"),
    ] {
        does_not_load(&format!("jwt = {{ {settings} }}"), cause);
    }
}
