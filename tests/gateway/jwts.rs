//! The app's own JWTs.

mod clusters;
mod keys;
mod providers;

use std::sync::{Arc, Mutex};

use base64::Engine as _;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use crate::rig::{
    Engine, ORIGIN, Ran, Rig, claims, eventually, jwt, scripted_app, signed, unix_time,
};

#[test]
fn a_jwt_holds_what_its_user_holds() {
    let rig = Rig::sqlite(r#"rate_limit.default = "9/1h""#);
    let gateway = rig.serve();
    let viewer = jwt("viewer");
    let reply = gateway.call("GET /boards/b1", &viewer);
    assert_eq!(reply.app_saw("authorization"), [format!("Bearer {viewer}")]);
    assert_eq!(
        (reply.app_saw("x-tollgate-auth-type"), reply.app_saw("x-tollgate-token-id").len()),
        (vec!["jwt".into()], 0)
    );
    assert_eq!(
        reply.app_saw("x-tollgate-scopes"),
        ["boards:read documents:read meetings:read profile:read"]
    );
    let another =
        signed(&claims("viewer", json!({ "jti": 2, "email": "not-the-directorys@example.com" })));
    let reply = gateway.call("GET /api/v1/whoami", &another);
    assert_eq!(
        reply.json(),
        json!({ "object": "whoami", "authType": "jwt", "userId": "viewer", "email": "viewer@example.com" })
    );
    assert_eq!(reply.header("x-ratelimit-remaining"), Some("7"), "one budget for each user");

    let newcomer = signed(&claims(
        "",
        json!({ "sub": 42, "email": "new@example.com", "aud": ["other", "boards"] }),
    ));
    assert_eq!(gateway.call("GET /me", &newcomer).app_saw("x-tollgate-email"), ["new@example.com"]);
    gateway.call("GET /boards/b1", &newcomer).is(404);
    gateway.operator("GET /v1/users/42").send().is(404);
    gateway.mint("/_tollgate/v1/tokens", &newcomer, json!({ "name": "first", "preset": "read" }));
    assert_eq!(gateway.operator("GET /v1/users/42").send().json()["email"], "new@example.com");
}

#[test]
fn a_wrong_jwt_is_refused() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    let now = unix_time();
    for changes in [
        json!({ "exp": null }),
        json!({ "exp": now - 1 }),
        json!({ "exp": "never" }),
        json!({ "nbf": now + 3600 }),
        json!({ "iss": "other" }),
        json!({ "iss": null }),
        json!({ "aud": "other" }),
        json!({ "aud": null }),
        json!({ "sub": null }),
        json!({ "sub": "" }),
        json!({ "sub": ["owner"] }),
    ] {
        assert_eq!(
            gateway.call("GET /me", &signed(&claims("owner", changes.clone()))).status,
            401,
            "{changes}"
        );
    }
    let unsigned = format!(
        "{}.{}.",
        BASE64.encode(r#"{"alg":"none"}"#),
        BASE64.encode(claims("owner", Value::Null).to_string())
    );
    for forged in [unsigned, jwt("owner") + "x"] {
        gateway.call("GET /me", &forged).refused(401, "INVALID_API_TOKEN");
        gateway.call("GET /mixed/x", &forged).is(401);
    }
    gateway.call("GET /mixed/x", &signed(&claims("owner", json!({ "iss": "other" })))).is(200);
    let brief = signed(&claims("owner", json!({ "exp": unix_time() + 6 })));
    gateway.call("GET /me", &brief).is(200);
    eventually("the cached JWT expires", || gateway.call("GET /me", &brief).status == 401);

    gateway.call("GET /me", &jwt("owner")).is(200);
    let cached = jwt("owner");
    gateway.call("GET /me", &cached).is(200);
    rig.configure(r#"jwt.secret = "another secret, after the first one leaked""#);
    gateway.reload();
    gateway.call("GET /me", &cached).is(401);
}

#[test]
fn a_jwt_made_for_another_purpose_is_refused() {
    let rig = Rig::new(Engine::Sqlite);
    let mut gateway = rig.serve();
    let key = EncodingKey::from_secret(b"a shared secret that only the tests know").unwrap();
    let sign = |header, more| jsonwebtoken::encode(&header, &claims("owner", more), &key).unwrap();
    let typed = |typ: &str| sign(Header { typ: Some(typ.into()), ..Header::default() }, json!({}));
    let claiming = |more| sign(Header::default(), more);
    let critical = Header { crit: Some(vec!["new".into()]), ..Header::default() };
    for (jwt, cause) in [
        (typed("logout+jwt"), "another purpose"),
        (typed("application/SecEvent+JWT"), "another purpose"),
        (typed("dpop+jwt"), "another purpose"),
        (typed("dc+sd-jwt"), "another purpose"),
        (claiming(json!({ "events": { "urn:logout": {} } })), "events claim"),
        (claiming(json!({ "cnf": { "jkt": "x" } })), "proof of possession"),
        (claiming(json!({ "token_type": "refresh" })), "refresh token"),
        (claiming(json!({ "nbf": "soon" })), "claims are malformed"),
        (sign(critical, json!({})), "its crit"),
    ] {
        assert_eq!(gateway.call("GET /me", &jwt).status, 401, "{cause}");
        gateway.logs(cause);
    }
    let accepted = ["at+jwt", "JWS", "session+jwt"].map(typed);
    for jwt in accepted.into_iter().chain([claiming(json!({ "events": ["gala"] }))]) {
        gateway.call("GET /me", &jwt).is(200);
    }
}

#[test]
fn our_own_assertion_is_no_credential() {
    let rig = Rig::sqlite("upstreams.app.assertion = true");
    let front = rig.serve();
    let reply = front.call("GET /me", &rig.personal_token("owner"));
    rig.configure(&format!(
        r#"jwt = {{ secret = "-", issuer = "{ORIGIN}", audience = "app", jwks_url = "{}/_tollgate/jwks.json" }}"#,
        front.url()
    ));
    let mut gateway = rig.serve();
    gateway.call("GET /me", &reply.app_saw("x-tollgate-assertion")[0]).is(401);
    gateway.logs("X-Tollgate-Assertion");
}

#[test]
fn a_cookie_writes_only_from_our_own_origin() {
    let rig = Rig::sqlite(r#"cors.origins = ["https://friend.example", "*"]"#);
    let gateway = rig.serve();
    let cookie = format!("theme=dark; session={}", jwt("owner"));
    let with_cookie = |line: &str| gateway.request(line).header("Cookie", &cookie);
    assert_eq!(with_cookie("GET /boards/b1").send().app_saw("cookie"), [&*cookie]);
    with_cookie("POST /boards/b1").send().refused(403, "FORBIDDEN");
    for (name, value, status) in [
        ("Origin", ORIGIN, 200),
        ("Origin", "https://friend.example", 200),
        ("Referer", "https://gate.example/page", 200),
        ("Origin", "https://evil.example", 403),
        ("Origin", "https://gate.example.evil.example", 403),
        ("Origin", &gateway.url(), 403),
        ("Origin", "null", 403),
        ("Referer", "https://evil.example/https://gate.example", 403),
        ("Sec-Fetch-Site", "same-site", 403),
    ] {
        assert_eq!(
            with_cookie("POST /boards/b1").header(name, value).send().status,
            status,
            "{value}"
        );
    }
    with_cookie("POST /_tollgate/v1/tokens")
        .header("Origin", "https://evil.example")
        .json(&json!({ "name": "x", "preset": "read" }))
        .send()
        .is(403);
    with_cookie("GET /boards/b1")
        .header("Upgrade", "websocket")
        .header("Origin", "https://evil.example")
        .send()
        .is(403);
    with_cookie("GET /boards/b1").bearer("wrong").send().is(401);
    with_cookie("GET /boards/b1")
        .header("Cookie", &format!("session={}", jwt("member")))
        .send()
        .is(401);
    assert_eq!(with_cookie("GET /mixed/x").send().app_saw("x-tollgate-user-id"), ["owner"]);
    gateway.request("POST /mixed/x").header("Cookie", "session=the-apps-own").send().is(200);
}

struct Issuer {
    id: &'static str,
    pair: rcgen::KeyPair,
}

impl Issuer {
    fn new(id: &'static str) -> Self {
        let mut openssl = std::process::Command::new("openssl");
        let pem = Ran::of(
            openssl.args("genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256".split(' ')),
            b"",
        )
        .ok();
        Self { id, pair: rcgen::KeyPair::from_pem(&pem).unwrap() }
    }

    fn jwk(&self) -> Value {
        let (x, y) = self.pair.public_key_raw()[1..].split_at(32);
        json!({ "kty": "EC", "crv": "P-256", "kid": self.id, "x": BASE64.encode(x), "y": BASE64.encode(y) })
    }

    fn sign(&self, user: &str) -> String {
        let header = Header { kid: Some(self.id.into()), ..Header::new(Algorithm::ES256) };
        jsonwebtoken::encode(
            &header,
            &claims(user, Value::Null),
            &EncodingKey::from_ec_pem(self.pair.serialize_pem().as_bytes()).unwrap(),
        )
        .unwrap()
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_public_key_decides_the_algorithm() {
    let rig = Rig::new(Engine::Sqlite);
    let openssl = |words: &str| {
        Ran::of(
            std::process::Command::new("openssl").args(words.split(' ')).current_dir(rig.path("")),
            b"",
        )
        .ok()
    };
    type Reader = fn(&[u8]) -> jsonwebtoken::errors::Result<EncodingKey>;
    let kinds: [(&str, Algorithm, Reader); 3] = [
        ("RSA", Algorithm::RS256, EncodingKey::from_rsa_pem),
        ("EC -pkeyopt ec_paramgen_curve:P-256", Algorithm::ES256, EncodingKey::from_ec_pem),
        ("ED25519", Algorithm::EdDSA, EncodingKey::from_ed_pem),
    ];
    let mut all = String::new();
    for (kind, algorithm, read) in kinds {
        let private = openssl(&format!("genpkey -algorithm {kind}"));
        rig.write("private.pem", &private);
        let public = openssl("pkey -in private.pem -pubout");
        // Each key is the last of a file that also holds the earlier ones.
        all += &public;
        rig.write("public.pem", &all);
        rig.configure(
            r#"jwt = { secret = "-", public_key_file = "public.pem", user_claim = "uid" }"#,
        );
        let (gateway, claims) = (rig.serve(), claims("ignored", json!({ "uid": "owner" })));
        let sign =
            |algorithm, key| jsonwebtoken::encode(&Header::new(algorithm), &claims, &key).unwrap();
        gateway.call("GET /boards/b1", &sign(algorithm, read(private.as_bytes()).unwrap())).is(200);
        gateway
            .call(
                "GET /boards/b1",
                &sign(Algorithm::HS256, EncodingKey::from_secret(public.as_bytes()).unwrap()),
            )
            .is(401);
    }
    rig.configure(r#"jwt = { secret = "-", public_key_file = "private.pem" }"#);
    rig.run("check").fails(1, "holds no RSA, EC or Ed25519 public key");
}

#[test]
#[ignore = "needs openssl"]
fn published_keys_are_fetched_again_when_needed_and_not_more() {
    let (first, second, unknown) =
        (Issuer::new("first"), Issuer::new("second"), Issuer::new("unknown"));
    let unusable = [
        json!({ "kty": "quantum", "kid": "q" }),
        json!({ "kty": "oct", "kid": "s", "k": BASE64.encode("published") }),
        json!("junk"),
    ];
    let published = Arc::new(Mutex::new((
        json!({ "keys": [unusable[0], first.jwk(), unusable[1], unusable[2]] }).to_string(),
        0,
    )));
    let served = Arc::clone(&published);
    let server = scripted_app(move |mut connection| {
        connection.head().unwrap();
        let (body, fetches) = &mut *served.lock().unwrap();
        *fetches += 1;
        connection.write(
            format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes(),
        );
    });
    let rig = Rig::sqlite(&format!(
        "jwt.secret = \"-\"\n{}",
        server.replace("upstreams.app.url", "jwt.jwks_url")
    ));
    let (gateway, fetches) = (rig.serve(), || published.lock().unwrap().1);
    let cached = first.sign("owner");
    gateway.call("GET /me", &cached).is(200);
    let header = Header { kid: Some("s".into()), ..Header::default() };
    let by_published_secret = jsonwebtoken::encode(
        &header,
        &claims("owner", Value::Null),
        &EncodingKey::from_secret(b"published").unwrap(),
    )
    .unwrap();

    published.lock().unwrap().0 =
        json!({ "keys": [first.jwk(), second.jwk(), unusable[1]] }).to_string();
    gateway.call("GET /me", &second.sign("owner")).is(200);
    gateway.call("GET /me", &by_published_secret).is(401);
    let stranger = unknown.sign("owner");
    (0..30).for_each(|_| drop(gateway.call("GET /me", &stranger).is(401)));
    assert!((2..=3).contains(&fetches()));

    let refetch_with = |body: String| {
        let before = std::mem::replace(&mut *published.lock().unwrap(), (body, 0)).1;
        eventually("it fetches again", || {
            gateway.call("GET /me", &stranger).status == 401 && fetches() > 0
        });
        before
    };
    refetch_with("<html>an outage</html>".into());
    gateway.call("GET /me", &first.sign("member")).is(200);
    refetch_with(json!({ "keys": [second.jwk()] }).to_string());
    gateway.call("GET /me", &cached).is(401);
}
