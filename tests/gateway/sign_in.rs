//! Signing in by OIDC, and by the app's own session.

use std::sync::{Arc, Mutex};

use serde_json::json;

use crate::real_apps::{passes, peer};
use crate::rig::{
    ADMIN_KEY, Clocks, Engine, Gateway, ORIGIN, Provider, Request, Rig, does_not_load, eventually,
    free_port, scripted_app,
};

on_both_engines!(a_session_holds_what_its_user_holds_until_it_is_taken_away);

const WIKI: &str = r#"routes = [{ path = "/wiki/**", sign_in = true, read = "wiki:read", write = "wiki:write" }]
"#;

fn navigate(gateway: &Gateway, page: &str) -> Request {
    gateway.request(&format!("GET {page}")).header("Accept", "text/html")
}

#[test]
#[ignore = "needs node, chromium"]
fn a_real_provider_signs_people_in_and_out_in_chromium() {
    let port = free_port().to_string();
    let rig = Rig::sqlite(&format!(
        r#"{WIKI}server.public_url = "-"
        [sign_in.oidc]
        issuer = "http://localhost:{port}"
        client_id = "tollgate"
        client_secret = "a secret: with + and %"
        require = {{ hd = "example.com" }}
        user_prefix = "sso:"
        roles = {{ admins = "admin" }}"#
    ));
    let gateway = rig.serve();
    passes(&mut peer(
        "oidc.mjs",
        &[&port, &gateway.url(), &format!("http://{}", gateway.admin_address), ADMIN_KEY],
    ));
    let events = gateway.operator("GET /v1/audit?all=true").send();
    events.says("user.signed_in").says("user.role_changed");
}

fn a_session_holds_what_its_user_holds_until_it_is_taken_away(engine: Engine) {
    let provider = Provider::start();
    let settings = |require: &str| {
        WIKI.to_owned() + &provider.sign_in_settings(&format!("require = {require}"))
    };
    let rig = Rig::with(engine, &settings("false"));
    let (first, second) = (rig.serve(), rig.serve());
    let sign_in = |user: &str| {
        let reply = provider
            .callback(&first, "/wiki/a?b", json!({ "sub": user }))
            .at(second.address)
            .send()
            .is(303);
        assert_eq!(reply.header("location"), Some("/wiki/a?b"));
        reply.cookie().to_owned()
    };
    let with = |cookie: &str, line: &str| first.request(line).header("Cookie", cookie);
    let (member, viewer, owner) = (sign_in("member"), sign_in("viewer"), sign_in("owner"));
    assert_eq!(with(&member, "GET /wiki/a").send().app_saw("x-tollgate-auth-type"), ["session"]);
    with(&member, "POST /wiki/a").send().is(403);
    with(&member, "POST /wiki/a").header("Origin", ORIGIN).send().is(200);
    with(&member, "GET /_tollgate/v1/tokens").send().is(200);
    with(&member, "GET /me").send().is(401);
    let secret = member.split_once('=').unwrap().1;
    first.call("GET /wiki/a", secret).is(401);
    with(&format!("tollgate_console={secret}"), "GET /_tollgate/v1/tokens").send().is(401);
    for script in [
        first.request("GET /wiki/a"),
        navigate(&first, "/wiki/a").header("Sec-Fetch-Mode", "cors"),
        navigate(&first, "/wiki/a").bearer("wrong"),
    ] {
        script.send().is(401);
    }

    let mut stream = with(&member, "GET /wiki/a").stream();
    second.put("/v1/users/member", json!({ "status": "suspended" }));
    stream.is_cut();
    second.put("/v1/users/member", json!({}));
    with(&member, "GET /wiki/a").send().is(401);
    second.delete("/v1/users/viewer");
    with(&viewer, "GET /wiki/a").send().is(401);
    provider.callback(&first, "/wiki/a", json!({ "sub": "viewer" })).send().is(403);

    with(&owner, "GET /wiki/a").send().is(200);
    rig.configure(&settings("{ hd = 'example.com' }"));
    first.reload();
    with(&owner, "GET /wiki/a").send().is(401);
}

#[test]
#[ignore = "needs linux"]
fn the_groups_claim_the_scopes_and_the_life_can_be_set() {
    let provider = Provider::start();
    let settings = r#"require = false
        roles = { staff = "viewer" }
        groups_claim = "/realm/groups"
        scopes = ["email", "groups"]
        life = "1h""#;
    let rig = Rig::sqlite(&format!("{WIKI}{}", provider.sign_in_settings(settings)));
    let gateway = rig.serve();
    let asked = navigate(&gateway, "/wiki/a").send().sent_back("scope");
    assert_eq!(asked.as_deref(), Some("openid email groups"));
    let claims = json!({ "sub": "new", "realm": { "groups": ["staff"] } });
    let signed_in = provider.callback(&gateway, "/wiki/a", claims).send().is(303);
    assert_eq!(gateway.operator("GET /v1/users/new").send().json()["role"], "viewer");
    for (later, status) in [(3500, 200), (3700, 401)] {
        let clocks = Clocks::ahead_by(later);
        let gateway = Gateway::start(clocks.give_to(rig.command("serve"))).ready();
        gateway.request("GET /wiki/a").header("Cookie", signed_in.cookie()).send().is(status);
    }
}

#[test]
fn a_callback_that_is_not_ours_ends_in_a_page() {
    let provider = Provider::start();
    let rig = Rig::sqlite(
        &(WIKI.to_owned() + &provider.sign_in_settings("require = { email = '*@example.com' }")),
    );
    let gateway = rig.serve();
    let good = json!({ "sub": "new", "email": "new@example.com", "email_verified": true });
    for (claim, value, status) in [
        ("nonce", json!("another"), 400),
        ("aud", json!("another"), 400),
        ("aud", json!(["gate", "another"]), 400),
        ("azp", json!("another"), 400),
        ("iss", json!("another"), 400),
        ("exp", json!(1), 400),
        ("email", json!("new@example.com.other.example"), 403),
        ("email_verified", json!(false), 403),
    ] {
        let mut claims = good.clone();
        claims[claim] = value;
        let reply =
            provider.callback(&gateway, "/wiki/a", claims).send().is(status).says("Try again");
        assert_eq!(reply.header("set-cookie"), None, "{claim}");
    }
    let callback =
        String::from_utf8(provider.callback(&gateway, "/wiki/a", good.clone()).bytes()).unwrap();
    let in_another_browser = gateway.request(callback.split(" HTTP/").next().unwrap());
    in_another_browser
        .header("Cookie", navigate(&gateway, "/wiki/a").send().cookie())
        .send()
        .is(400);
    let reply = provider
        .callback(&gateway, "/_tollgate/sign-in?return=//other.example", good)
        .send()
        .is(303);
    assert_eq!(reply.header("location"), Some("/_tollgate/console"));
}

#[test]
fn a_provider_that_is_down_gets_a_page_and_a_doubtful_setting_does_not_load() {
    let table = format!(
        "[sign_in.oidc]\nissuer = 'http://127.0.0.1:{}'\nclient_id = 'gate'\n",
        free_port()
    );
    let rig = Rig::sqlite(&format!("{WIKI}{table}require = false\nuser_prefix = ''"));
    navigate(&rig.serve(), "/wiki/a").send().is(503).says("provider cannot be reached");
    for (overlay, message) in [
        (format!("{table}user_prefix = ''"), "must say who may sign in"),
        (format!("{table}require = false"), "needs a user_prefix"),
        (
            format!("{table}require = false\nuser_prefix = ''\nroles.a = 'admim'"),
            "did you mean \"admin\"",
        ),
        (WIKI.into(), "needs [sign_in.oidc]"),
        (
            format!("{}{table}", WIKI.replace("sign_in", "optional = true, sign_in")),
            "cannot be public or optional",
        ),
    ] {
        does_not_load(&overlay, message);
    }
}

#[test]
fn the_app_says_who_is_signed_in() {
    let app = Arc::new(Mutex::new((
        200,
        json!({ "user": { "id": 7, "mail": "7@example.com" } }).to_string(),
        Vec::new(),
    )));
    let shared = Arc::clone(&app);
    let server = scripted_app(move |mut connection| {
        let (head, (status, body, cookies)) =
            (connection.head().unwrap(), &mut *shared.lock().unwrap());
        cookies.push(head.header("cookie").unwrap().to_owned());
        assert_eq!(
            [head.header("host"), head.header("x-forwarded-proto")],
            [Some("gate.example"), Some("https")]
        );
        connection.write(
            format!("HTTP/1.1 {status} X\r\nContent-Length: {}\r\n\r\n{body}", body.len())
                .as_bytes(),
        );
    });
    let settings = "sign_in.app.user = '/user/id'\nsign_in.app.email = '/user/mail'\nsign_in.app.login_url = '/login?next={return}'";
    let rig = Rig::sqlite(&(server.replace("upstreams.app", "sign_in.app") + settings));
    let gateway = rig.serve();
    let with = |cookie: &str, line: &str| gateway.request(line).header("Cookie", cookie);

    // A visit that could not be recorded has not begun, so trying again does not get round the log.
    rig.sql(
        "CREATE TRIGGER no_room BEFORE INSERT ON tollgate_events WHEN NEW.action = 'user.signed_in'
        BEGIN SELECT RAISE(ABORT, 'full'); END",
    );
    for _ in 0..2 {
        assert!(with("sid=1", "GET /_tollgate/console").send().status >= 500);
    }
    rig.sql("DROP TRIGGER no_room");
    with("sid=1; tollgate_x=2", "GET /_tollgate/console").send().is(200).says("7@example.com");
    let mint =
        with("sid=1", "POST /_tollgate/v1/tokens").json(&json!({ "name": "x", "preset": "read" }));
    mint.send().is(403);
    let token = crate::rig::Token::of(&mint.header("Origin", ORIGIN).send().is(201).json());
    with("sid=1", "GET /me").send().is(401);
    with("sid=1; tollgate_console=stale", "GET /_tollgate/v1/tokens").send().is(200);
    assert!(app.lock().unwrap().2.iter().all(|cookie| cookie == "sid=1"));
    let traded = gateway
        .request("GET /me")
        .bearer(&token)
        .header("X-Answer-With", "Set-Cookie: sid=3")
        .send();
    assert_eq!(traded.is(200).header("set-cookie"), None);
    gateway.operator("GET /v1/audit?all=true").send().says("user.signed_in");

    for (status, body, answer) in [
        (401, "", 401),
        (403, "", 401),
        (302, "", 401),
        (200, "{}", 401),
        (200, "<html>", 401),
        (404, "", 503),
        (500, "", 503),
    ] {
        app.lock().unwrap().0 = status;
        app.lock().unwrap().1 = body.into();
        with("sid=2", "GET /_tollgate/v1/tokens").send().is(answer);
    }
    navigate(&gateway, "/_tollgate/console")
        .header("Cookie", "sid=2")
        .send()
        .is(503)
        .says("could not be asked");
    app.lock().unwrap().0 = 401;
    eventually("its answer is forgotten", || {
        with("sid=1", "GET /_tollgate/v1/tokens").send().status == 401
    });

    let mut cookie = "sid=2".to_owned();
    for _ in 0..3 {
        let reply =
            navigate(&gateway, "/_tollgate/console/new").header("Cookie", &cookie).send().is(303);
        assert_eq!(reply.header("location"), Some("/login?next=%2F_tollgate%2Fconsole%2Fnew"));
        cookie = reply.cookie().into();
    }
    navigate(&gateway, "/_tollgate/console")
        .header("Cookie", &cookie)
        .send()
        .is(401)
        .says("still says");
}
