//! JWTs in the shapes that identity providers document. The values are invented.

use std::process::Command;

use base64::Engine as _;
use jsonwebtoken::{Algorithm, EncodingKey};
use serde_json::{Value, json};

use super::BASE64;
use crate::rig::{Provider, Ran, Rig, TlsFront, claims, does_not_load, signed};

/// Puts these tables in place of the fixture's one.
fn with_issuers(tables: &str) -> Rig {
    let rig = Rig::sqlite("");
    rig.write("tollgate.toml", rig.config("jwt = \"-\"") + tables);
    rig
}

#[test]
fn each_providers_jwt_names_its_own_user() {
    let provider = Provider::start();
    let shapes = [
        (
            "cognito",
            "/eu-west-1_pool",
            "audience = 'app'\naudience_claim = 'client_id'",
            json!({ "sub": "u", "client_id": "app", "token_use": "access", "scope": "openid" }),
        ),
        (
            "entra",
            "/tenant/v2.0",
            "audience = ['api://app', 'app']\nuser_claim = 'oid'\nemail_claim = 'preferred_username'",
            json!({ "sub": "pairwise", "oid": "u", "aud": "app", "tid": "tenant", "ver": "2.0", "preferred_username": "u@example.com" }),
        ),
        (
            "keycloak",
            "/realms/main",
            "audience = 'app'\naudience_claim = 'azp'",
            json!({ "sub": "u", "aud": "account", "azp": "app", "typ": "Bearer", "realm_access": { "roles": [] } }),
        ),
        (
            "auth0",
            "/",
            "audience = 'https://api.example'\nemail_claim = 'https://app.example/email'",
            json!({ "sub": "u", "aud": ["https://api.example", "https://tenant.example/userinfo"], "https://app.example/email": "u@example.com" }),
        ),
        (
            "supabase",
            "/auth/v1",
            "audience = 'authenticated'\nuser_claim = '/app_metadata/id'",
            json!({ "sub": "other", "aud": "authenticated", "role": "authenticated", "app_metadata": { "id": "u" } }),
        ),
        (
            "google",
            "/accounts",
            "audience = '1.apps.example'",
            json!({ "sub": "u", "aud": "1.apps.example", "azp": "1.apps.example", "hd": "example.com", "email": "u@example.com" }),
        ),
    ];
    let tables = shapes.iter().map(|(name, path, settings, _)| {
        format!("[[jwt]]\nissuer = '{}{path}'\nuser_prefix = '{name}:'\n{settings}\n", provider.url)
    });
    let rig = with_issuers(&String::from_iter(tables));
    let gateway = rig.serve();
    for (name, path, _, shape) in &shapes {
        let reply = gateway.call("GET /me", &provider.sign(path, shape.clone()));
        assert_eq!(reply.app_saw("x-tollgate-user-id"), [format!("{name}:u")]);
        assert_eq!(
            reply.app_saw("x-tollgate-email").len(),
            usize::from(shape.to_string().contains('@')),
            "{name}"
        );
        let mut for_another = shape.clone();
        for claim in ["aud", "azp", "client_id"] {
            for_another[claim] = "another".into();
        }
        gateway.call("GET /me", &provider.sign(path, for_another)).is(401);
    }
    gateway.call("GET /me", &Provider::start().sign("/accounts", json!({ "iss": format!("{}/accounts", provider.url), "sub": "u", "aud": "1.apps.example" }))).is(401);
}

#[test]
fn no_issuer_can_name_anothers_users() {
    let own = "[[jwt]]\nissuer = 'https://app.example'\naudience = 'boards'\nsecret = 'a shared secret that only the tests know'\n";
    let partner = |prefix: &str| {
        format!(
            "[[jwt]]\nissuer = 'partner'\naudience = 'boards'\nsecret = 'another'\nuser_prefix = '{prefix}'\n"
        )
    };
    let rig = with_issuers(&(own.to_owned() + &partner("p:")));
    let gateway = rig.serve();
    gateway.call("GET /me", &signed(&claims("owner", Value::Null))).is(200);
    gateway.call("GET /me", &signed(&claims("p:owner", Value::Null))).is(401);
    gateway.call("GET /me", &signed(&claims("owner", json!({ "iss": "partner" })))).is(401);
    for (tables, message) in [
        (own.to_owned() + &partner(""), "two issuers lack a user_prefix"),
        (partner("p") + &partner("p:"), "overlaps"),
        (own.replace("'https://app.example'", "false") + &partner("p:"), "only for a lone [jwt]"),
    ] {
        with_issuers(&tables).run("check").fails(1, message);
    }
    does_not_load(
        r#"jwt = { issuer = false, secret = "-", jwks_url = "http://127.0.0.1:1" }"#,
        "needs secret or public_key_file",
    );
    does_not_load("jwt.audience = true", "must not be empty or true");
}

#[test]
fn an_app_that_names_no_issuer_and_no_audience_can_say_so() {
    let rig = Rig::sqlite("jwt = { issuer = false, audience = false }");
    let gateway = rig.serve();
    gateway.call("GET /me", &signed(&claims("owner", json!({ "iss": null, "aud": null })))).is(200);
    gateway.call("GET /me", &signed(&claims("owner", json!({ "exp": null })))).is(401);
}

#[test]
fn a_discovery_document_must_name_its_own_issuer() {
    let provider = Provider::start();
    let issuer = provider.url.replace("127.0.0.1", "localhost");
    let rig = Rig::sqlite(&format!("jwt = {{ secret = '-', issuer = '{issuer}' }}"));
    let mut gateway = rig.serve();
    gateway.call("GET /me", &provider.sign("", claims("owner", json!({ "iss": issuer })))).is(503);
    gateway.logs("the two must be the same");
}

#[test]
#[ignore = "needs openssl"]
fn a_padded_modulus_and_the_name_ed25519_work() {
    let provider = Provider::start();
    let rig = Rig::sqlite(&format!("jwt = {{ secret = '-', jwks_url = '{}/keys' }}", provider.url));
    let mut jwts = Vec::new();
    for (kind, name, algorithm) in
        [("RSA", "RS256", Algorithm::RS256), ("ED25519", "Ed25519", Algorithm::EdDSA)]
    {
        let pem = Ran::of(Command::new("openssl").args(["genpkey", "-algorithm", kind]), b"").ok();
        let key = if kind == "RSA" {
            EncodingKey::from_rsa_pem(pem.as_bytes())
        } else {
            EncodingKey::from_ed_pem(pem.as_bytes())
        }
        .unwrap();
        let mut jwk = json!(jsonwebtoken::jwk::Jwk::from_encoding_key(&key, algorithm).unwrap());
        jwk["alg"] = name.into();
        if let Some(modulus) = jwk["n"].as_str() {
            jwk["n"] = base64::prelude::BASE64_URL_SAFE
                .encode([vec![0], BASE64.decode(modulus).unwrap()].concat())
                .into();
        }
        provider.publish(jwk);
        let unsigned = [json!({ "alg": name }), claims("owner", Value::Null)]
            .map(|part| BASE64.encode(part.to_string()))
            .join(".");
        jwts.push(format!(
            "{unsigned}.{}",
            jsonwebtoken::crypto::sign(unsigned.as_bytes(), &key, algorithm).unwrap()
        ));
    }
    let gateway = rig.serve();
    jwts.iter().for_each(|jwt| drop(gateway.call("GET /me", jwt).is(200)));
}

#[test]
fn keys_are_fetched_under_a_private_authority() {
    let provider = Provider::start();
    let front = TlsFront::to(&provider.url);
    let (rig, jwt) = (Rig::sqlite(""), provider.sign("", claims("owner", Value::Null)));
    for (ca_file, status) in
        [(String::new(), 503), (format!("jwt.ca_file = {:?}", front.ca_file), 200)]
    {
        rig.configure(&format!(
            "jwt.secret = '-'\njwt.jwks_url = 'https://{}/public/keys'\n{ca_file}",
            front.gateway.address
        ));
        rig.serve().call("GET /me", &jwt).is(status);
    }
}
