//! What a browser is shown when it is refused or signs out, and that programs still get JSON.

use serde_json::json;

use crate::rig::{Gateway, ORIGIN, Provider, Reply, Request, Rig, free_port, jwt, scripted_app};

const HTML: &str = "text/html,application/xhtml+xml,*/*;q=0.8";

fn browse(request: Request) -> Reply {
    request.header("Accept", HTML).header("Sec-Fetch-Mode", "navigate").send()
}

fn with(gateway: &Gateway, cookies: &str, line: &str) -> Request {
    gateway.request(line).header("Cookie", cookies).header("Origin", ORIGIN)
}

#[test]
fn only_a_browsers_navigation_gets_a_page() {
    let rig = Rig::sqlite(&format!(
        "upstreams.app.url = 'http://127.0.0.1:{}'{}",
        free_port(),
        crate::wording::WORDS
    ));
    rig.apply(r#"users = [{ id = "viewer", name = "<i>Vi</i>" }]"#);
    let gateway = rig.serve();
    let viewer = |line| gateway.as_person("viewer", line).header("Origin", ORIGIN);
    for (request, status, words) in [
        (gateway.request("GET /me"), 401, "needs a sign-in or a token"),
        (viewer("POST /boards/b1/documents"), 403, "“Change documents”"),
        (viewer("GET /boards/b3"), 404, "Use another account"),
        (viewer("GET /boards/b1"), 502, "Try again"),
        (viewer("GET /_tollgate/console/tokenz"), 404, "Back to the tokens"),
    ] {
        let page = browse(request.clone()).is(status).says(words).says("Acme");
        let page = page.says("request's id");
        assert!(!page.text().contains("<i>"));
        assert!(page.header("content-security-policy").unwrap().contains("default-src 'none'"));
        assert_eq!(page.header("cache-control"), Some("no-store"));
        let over_http = request.clone().header("Upgrade-Insecure-Requests", "1");
        over_http.header("Accept", HTML).send().is(status).says(words);
        for program in [
            request.clone(),
            request.clone().header("Accept", "text/html, image/gif, image/jpeg, */*; q=.2"),
            request.header("Accept", HTML).header("Sec-Fetch-Mode", "cors"),
        ] {
            let answer = program.send().is(status);
            assert!(answer.json()["code"].is_string());
            assert_eq!(answer.all("www-authenticate"), page.all("www-authenticate"));
        }
    }
    assert!(browse(gateway.operator("GET /v1/users/nobody")).is(404).json()["code"].is_string());
}

#[test]
fn a_refusal_in_the_console_has_the_apps_words_and_a_way_on() {
    let rig = Rig::sqlite(crate::wording::WORDS);
    let gateway = rig.serve();
    let open =
        |user, path| gateway.as_person(user, &format!("GET /_tollgate/console{path}")).send();
    let page = open("viewer", "/boards/b1/new").is(403).says("Manage a project");
    let page = page.says("logout?return=%2F_tollgate%2Fconsole%2Fboards%2Fb1%2Fnew");
    assert!(!page.text().contains("board.tokens.manage"));
    let list = open("member", "/organizations").is(200).says("First").says("one of your own");
    assert!(!list.text().contains("/organizations/o1"));

    gateway.put("/v1/users/member", json!({ "status": "suspended" }));
    open("member", "").is(403).says("Use another account");
    open("member", "/logout").is(200).says("Sign out now");
    let out =
        with(&gateway, &format!("session={}", jwt("member")), "POST /_tollgate/console/logout");
    assert_eq!(out.send().is(303).cookie(), "session=");
}

/// `[sign_in.app]`, for an app that always answers so.
fn app_answering(status: u16) -> String {
    let server = scripted_app(move |mut connection| {
        connection.head().unwrap();
        let answer =
            format!("HTTP/1.1 {status} X\r\nContent-Length: 14\r\n\r\n{{\"id\":\"owner\"}}");
        connection.write(answer.as_bytes());
    });
    server.replace("upstreams.app", "sign_in.app") + "sign_in.app.user = '/id'\n"
}

#[test]
fn signing_out_ends_every_stored_sign_in_and_tells_what_is_left() {
    let provider = Provider::start();
    let rig = Rig::sqlite(&(app_answering(200) + &provider.sign_in_settings("require = false")));
    let gateway = rig.serve();
    let by_oidc =
        provider.callback(&gateway, "/_tollgate/console", json!({ "sub": "member" })).send();
    let link = rig.run("login-link --user viewer").ok();
    let (path, form) = link.trim().strip_prefix(ORIGIN).unwrap().split_once('?').unwrap();
    let by_link =
        gateway.request(&format!("POST {path}")).header("Origin", ORIGIN).body(form).send();
    let (cookies, line) = (
        format!("{}; {}", by_oidc.cookie(), by_link.cookie()),
        "POST /_tollgate/console/logout?return=//other.example",
    );
    gateway
        .request(line)
        .header("Cookie", &cookies)
        .header("Origin", "https://other.example")
        .send()
        .is(403);
    let out = with(&gateway, &cookies, line).send().is(303);
    assert_eq!(out.header("location"), Some("/_tollgate/console/signed-out"));
    for cookie in [by_oidc.cookie(), by_link.cookie()] {
        with(&gateway, cookie, "GET /_tollgate/v1/tokens").send().is(401);
    }
    let after = "GET /_tollgate/console/signed-out";
    gateway.request(after).send().says("You are signed out").says("account=other");
    let left =
        with(&gateway, "sid=1", after).send().says("still signed in").says("owner@example.com");
    assert!(!left.text().contains("You are signed out"));
    let for_the_domain = format!("session={}", jwt("owner"));
    with(&gateway, &for_the_domain, after).send().says("only the app can remove");
    let other = gateway.request("GET /_tollgate/sign-in?by=oidc&account=other").send();
    assert_eq!(other.sent_back("prompt").as_deref(), Some("login"));
}

#[test]
fn with_the_apps_login_down_single_sign_on_is_offered() {
    let provider = Provider::start();
    let rig = Rig::sqlite(&(app_answering(500) + &provider.sign_in_settings("require = false")));
    let gateway = rig.serve();
    let page = browse(with(&gateway, "sid=1", "GET /_tollgate/console/new")).is(503);
    page.says("Use single sign-on").says("return=%2F_tollgate%2Fconsole%2Fnew");
    with(&gateway, "sid=1", "GET /_tollgate/console/signed-out")
        .send()
        .says("may still be signed in");
}
