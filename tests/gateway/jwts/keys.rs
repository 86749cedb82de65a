//! Keys that are missing, weak, or made for something else.

use std::process::Command;
use std::sync::{Arc, Mutex};

use base64::Engine as _;
use serde_json::{Value, json};

use super::{BASE64, Issuer};
use crate::rig::{Engine, Ran, Rig, claims, eventually, free_port, scripted_app, signed};

/// A host that refuses a request with no `User-Agent`, and is down while it has no keys.
#[derive(Default)]
struct Host {
    keys: Option<Vec<Value>>,
    served: usize,
}

fn host(keys: Option<Vec<Value>>) -> (Arc<Mutex<Host>>, String) {
    let host = Arc::new(Mutex::new(Host { keys, ..Host::default() }));
    let shared = Arc::clone(&host);
    let server = scripted_app(move |mut connection| {
        let is_named = connection.head().unwrap().header("user-agent").is_some();
        let mut host = shared.lock().unwrap();
        let (status, body) = match &host.keys {
            _ if !is_named => (403, String::new()),
            None => (502, String::new()),
            Some(keys) => (200, json!({ "keys": keys }).to_string()),
        };
        host.served += usize::from(status == 200);
        let length = body.len();
        connection.write(
            format!("HTTP/1.1 {status} X\r\nContent-Length: {length}\r\n\r\n{body}").as_bytes(),
        );
    });
    (host, format!("jwt.secret = \"-\"\n{}", server.replace("upstreams.app.url", "jwt.jwks_url")))
}

#[test]
#[ignore = "needs openssl"]
fn a_jwt_gets_503_until_keys_come_and_a_reload_keeps_them() {
    let (issuer, (host, settings)) = (Issuer::new("only"), host(None));
    let rig = Rig::sqlite(&settings);
    let mut gateway = rig.serve();
    let reply = gateway.call("GET /me", &issuer.sign("owner")).refused(503, "KEYS_UNAVAILABLE");
    assert_eq!(reply.header("retry-after"), Some("1"));
    gateway.logs("server error (502");
    gateway.call("GET /me", &signed(&claims("owner", json!({ "iss": "other" })))).is(401);

    host.lock().unwrap().keys = Some(vec![issuer.jwk()]);
    eventually("it tries again unasked", || host.lock().unwrap().served > 0);
    gateway.call("GET /me", &issuer.sign("owner")).is(200);

    host.lock().unwrap().keys = None;
    rig.configure(&format!("{settings}jwt.cookie = \"renamed\""));
    gateway.reload();
    let cookie = format!("renamed={}", issuer.sign("member"));
    gateway.request("GET /me").header("Cookie", &cookie).send().is(200);
}

#[test]
fn a_failed_fetch_is_logged_with_its_cause() {
    let url = format!("http://127.0.0.1:{}/keys", free_port());
    let rig = Rig::sqlite(&format!(r#"jwt = {{ secret = "-", jwks_url = "{url}" }}"#));
    rig.serve().logs("Connection refused");
}

#[test]
#[ignore = "needs openssl"]
fn every_published_key_counts_unless_it_is_for_something_else() {
    let with = |issuer: &Issuer, name: &str, value: Value| {
        let mut jwk = issuer.jwk();
        jwk[name] = value;
        jwk
    };
    let unfit = [
        ("key_ops", json!(["encrypt"]), "key_ops lack verify"),
        ("use", json!("enc"), "use is not sig"),
        ("alg", json!("ECDH-ES"), "alg is no signature algorithm"),
        ("alg", json!("ES384"), "alg does not fit"),
        ("d", json!("AA"), "publishes its secret"),
    ];
    let (good, bad) = (Issuer::new("good"), Issuer::new("bad"));
    let mut keys = Vec::from_iter((0..150).map(|n| with(&bad, "kid", n.to_string().into())));
    keys.extend(unfit.iter().map(|(name, value, _)| with(&bad, name, value.clone())));
    keys.extend([
        json!({ "kty": "OKP", "crv": "Ed25519", "kid": "short", "x": "AAAA" }),
        json!({ "kty": "RSA", "kid": "weak", "n": BASE64.encode([0xff; 128]), "e": "AQAB" }),
        with(&good, "key_ops", json!(["verify"])),
    ]);
    let rig = Rig::sqlite(&host(Some(keys)).1);
    let mut gateway = rig.serve();
    gateway.call("GET /me", &good.sign("owner")).is(200);
    gateway.call("GET /me", &bad.sign("owner")).is(401);
    let payload = BASE64.encode(claims("owner", Value::Null).to_string());
    for header in [r#"{"alg":"EdDSA","kid":"short"}"#, r#"{"alg":"ES256"}"#] {
        gateway.call("GET /me", &format!("{}.{payload}.AAAA", BASE64.encode(header))).is(401);
    }
    let others = ["no valid Ed25519 key", "RSA key of 1024 bits", "it needs a kid"];
    unfit.iter().map(|(.., why)| *why).chain(others).for_each(|why| gateway.logs(why));
}

#[test]
#[ignore = "needs openssl"]
fn a_key_that_cannot_verify_does_not_load_and_a_weak_one_warns() {
    let rig = Rig::new(Engine::Sqlite);
    let check = |kind: &str| {
        for words in [
            &format!("genpkey -out k.pem -algorithm {kind}"),
            "pkey -in k.pem -pubout -out public.pem",
        ] {
            Ran::of(Command::new("openssl").args(words.split(' ')).current_dir(rig.path("")), b"")
                .ok();
        }
        rig.configure(r#"jwt = { secret = "-", public_key_file = "public.pem" }"#);
        rig.run("check")
    };
    for curve in ["P-521", "P-224", "secp256k1", "brainpoolP384r1"] {
        check(&format!("EC -pkeyopt ec_paramgen_curve:{curve}"))
            .fails(1, "neither P-256 nor P-384");
    }
    for kind in ["ED448", "X25519"] {
        check(kind).fails(1, "holds no RSA, EC or Ed25519 public key");
    }
    check("EC -pkeyopt ec_paramgen_curve:P-384").ok();
    check("RSA -pkeyopt rsa_keygen_bits:1024").ok();
    rig.serve().logs("jwt.public_key_file is an RSA key of 1024 bits");
    for (secret, warning) in [("s", "shorter than 32 bytes"), ("-----BEGIN PUBLIC KEY", "in PEM")] {
        rig.configure(&format!("jwt.secret = {secret:?}"));
        rig.serve().logs(warning);
    }
}
