//! What real providers and browsers do during a sign-in by OIDC.

use serde_json::{Value, json};

use crate::rig::{Gateway, ORIGIN, Provider, Reply, Rig, claims, signed};

struct Site {
    provider: Provider,
    gateway: Gateway,
    rig: Rig,
}

impl Site {
    fn with(settings: &str) -> Self {
        let provider = Provider::start();
        let route = "routes = [{ path = '/wiki/**', sign_in = true, read = 'wiki:read' }]";
        let rig = Rig::sqlite(&format!("{route}\n{}", provider.sign_in_settings(settings)));
        Self { provider, gateway: rig.serve(), rig }
    }

    fn sign_in(&self, claims: Value) -> Reply {
        self.provider.callback(&self.gateway, "/wiki/a", claims).send()
    }

    fn user(&self, id: &str) -> Value {
        self.gateway.operator(&format!("GET /v1/users/{id}")).send().json()
    }
}

#[test]
fn groups_that_cannot_be_read_change_no_role() {
    let mut site = Site::with("require = false\nroles = { admins = 'admin', guests = 'viewer' }");
    for (name, value) in [
        ("_claim_names", json!({ "groups": "src1" })),
        ("hasgroups", json!(true)),
        ("groups", json!([{ "name": "admins" }])),
    ] {
        for (group, role) in [("admins", "admin"), ("guests", "viewer")] {
            site.sign_in(json!({ "sub": "ann", "groups": [group] })).is(303);
            site.sign_in(json!({ "sub": "ann", name: value })).is(303);
            assert_eq!(site.user("ann")["role"], role, "{name}");
        }
        site.sign_in(json!({ "sub": "new", name: value })).is(403).says("did not send");
    }
    site.gateway.logs("its groups cannot be read");
    site.sign_in(json!({ "sub": "ann" })).is(303);
    assert_eq!(site.user("ann")["role"], "member");
}

#[test]
fn only_a_verified_address_reaches_the_app() {
    for (setting, verified, passes) in [
        ("", json!(null), false),
        ("", json!("true"), true),
        ("trust_email = true", json!(null), true),
        ("trust_email = true", json!(false), false),
    ] {
        let site = Site::with(&format!("require = false\n{setting}"));
        let reply = site.sign_in(
            json!({ "sub": "ann", "email": "ann@example.com", "email_verified": verified }),
        );
        let page =
            site.gateway.request("GET /wiki/a").header("Cookie", reply.cookie()).send().is(200);
        assert_eq!(page.text().contains("ann@example.com"), passes, "{setting} {verified}");
        assert_eq!(site.rig.run("check").stderr.contains("trust_email"), setting.is_empty());
        let doubted =
            signed(&claims("bob", json!({ "email": "bob@example.com", "email_verified": false })));
        assert!(!site.gateway.call("GET /me", &doubted).is(200).text().contains("bob@example.com"));
    }
}

#[test]
fn a_domain_has_no_case() {
    let site = Site::with(
        "require = { email = '*@example.COM' }\nuser_claim = 'email'\ntrust_email = true",
    );
    let with = |address: &str| site.sign_in(json!({ "sub": "s", "email": address }));
    for stored in ["ann@example.com", "bob@EXAMPLE.com"] {
        site.gateway.put(&format!("/v1/users/{stored}"), json!({ "status": "suspended" }));
    }
    for address in ["ann@Example.com", "bob@example.com"] {
        with(address).is(403).says("suspended");
    }
    with("Cy@Example.com").is(303);
    assert_eq!(site.user("Cy@example.com")["status"], "active");
}

#[test]
fn a_domain_has_no_case_in_a_bearer_jwt() {
    let rig = crate::rig::Rig::sqlite("jwt.user_claim = 'email'");
    let gateway = rig.serve();
    gateway.put("/v1/users/ann@example.com", json!({ "status": "suspended" }));
    let claims = crate::rig::claims("s", json!({ "email": "ann@Example.com" }));
    gateway.call("GET /me", &crate::rig::signed(&claims)).refused(403, "ACCOUNT_SUSPENDED");
}

#[test]
fn userinfo_may_be_signed_and_its_failure_is_named() {
    let site = Site::with("require = { hd = 'example.com' }");
    let info = |audience: &str| json!({ "sub": "ann", "hd": "example.com", "aud": audience, "exp": null, "iss": format!("{}/sso", site.provider.url) });
    for (answer, status, message) in [
        ((200, "application/jwt", site.provider.sign("/sso", info("gate"))), 303, ""),
        (
            (200, "application/jwt", site.provider.sign("/sso", info("other"))),
            503,
            "signed for another client",
        ),
        (
            (200, "application/jwt", Provider::start().sign("/sso", info("gate"))),
            503,
            "keys signed it",
        ),
        ((401, "text/plain", String::new()), 503, "401 Unauthorized"),
    ] {
        *site.provider.userinfo.lock().unwrap() = Some(answer);
        let reply = site.sign_in(json!({ "sub": "ann" })).is(status).says(message);
        assert!(!reply.text().contains("cannot be reached"));
    }
}

#[test]
fn a_late_repeated_or_misplaced_callback_leads_to_the_page() {
    let site = Site::with("require = false");
    let session = site.sign_in(json!({ "sub": "ann" })).cookie().to_owned();
    let begin = site
        .gateway
        .request("GET /wiki/b")
        .header("Accept", "text/html")
        .header("Host", "alias.example")
        .send();
    let callback = site.gateway.request(&format!(
        "GET /_tollgate/oidc/callback?state={}&code=spent",
        begin.sent_back("state").unwrap()
    ));
    for cookies in [session.clone(), format!("{session}; {}", begin.cookie())] {
        let reply = callback.clone().header("Cookie", &cookies).send().is(303);
        assert_eq!(reply.header("location"), Some("/wiki/b"));
    }
    // Its cookie stayed on the other name, so it begins again, and only once.
    let state = callback.send().sent_back("state").unwrap();
    site.gateway
        .request(&format!("GET /_tollgate/oidc/callback?state={state}&code=x"))
        .send()
        .is(400)
        .says("wiki%2Fb");
}

#[test]
fn signing_out_gives_the_provider_its_id_token() {
    let site = Site::with("require = false");
    let reply = site.sign_in(json!({ "sub": "ann" }));
    let hint = reply.all("set-cookie")[0].split(';').next().unwrap();
    let out = site.gateway.request("POST /_tollgate/console/logout").header("Origin", ORIGIN);
    let out = out.header("Cookie", reply.cookie()).body("").send().is(303);
    let page = site
        .gateway
        .request(&format!("GET {}", out.header("location").unwrap()))
        .header("Cookie", hint)
        .send();
    assert_eq!(
        page.says(&hint.replace("tollgate_hint", "id_token_hint")).cookie(),
        "tollgate_hint="
    );
}
