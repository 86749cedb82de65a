//! The console: in Chromium, and what only a plain client can show.

use serde_json::json;

use crate::real_apps::{passes, peer};
use crate::rig::{Engine, Gateway, ORIGIN, Ran, Reply, Request, Rig, jwt};

on_both_engines!(a_link_signs_in_once_and_only_to_the_console, lists_search_filter_and_page);

const HOME: &str = "/_tollgate/console";

fn link(rig: &Rig, user: &str) -> String {
    rig.run(&format!("login-link --user {user}")).ok().trim().strip_prefix(ORIGIN).unwrap().into()
}

fn follow(gateway: &Gateway, link: &str, origin: &str) -> Reply {
    let (path, form) = link.split_once('?').unwrap();
    gateway.request(&format!("POST {path}")).header("Origin", origin).body(form).send()
}

fn as_user(gateway: &Gateway, method: &str, path: &str, user: &str) -> Request {
    gateway
        .request(&format!("{method} {HOME}{path}"))
        .header("Cookie", &format!("session={}", jwt(user)))
}

#[test]
#[ignore = "needs node, chromium"]
fn an_owner_and_a_viewer_go_through_it_in_chromium() {
    let rig = Rig::sqlite(&crate::browsers::at_its_own_address());
    rig.apply(r#"users = [{ id = "owner", email = "owner@example.com", role = "admin" }]"#);
    Ran::of(
        rig.command("token create --kind bat --board b1 --expires 3d --name").arg("Wall display"),
        b"",
    )
    .ok();
    let (gateway, link) = (rig.serve(), rig.run("login-link --user owner").ok());
    passes(&mut peer("console.mjs", &[&gateway.url(), link.trim(), &jwt("viewer")]));
}

fn a_link_signs_in_once_and_only_to_the_console(engine: Engine) {
    let rig = Rig::new(engine);
    let (gateway, first) = (rig.serve(), link(&rig, "owner"));
    (0..2).for_each(|_| {
        assert!(
            gateway.request(&format!("GET {first}")).send().is(200).header("set-cookie").is_none()
        )
    });
    follow(&gateway, &first, "https://evil.example").is(403);
    let signed_in = follow(&gateway, &first, ORIGIN).is(303);
    follow(&gateway, &first, ORIGIN).is(401).says("has been used");
    let (cookie, attributes) = signed_in.header("set-cookie").unwrap().split_once("; ").unwrap();
    assert_eq!(attributes, "HttpOnly; SameSite=Lax; Secure; Path=/_tollgate/; Max-Age=3600");

    let status = |line: &str, cookie: &str| {
        gateway.request(line).header("Cookie", cookie).header("Origin", ORIGIN).send().status
    };
    assert_eq!(
        [&format!("GET {HOME}"), "GET /_tollgate/v1/tokens", "GET /me", "GET /api/v1/whoami"]
            .map(|line| status(line, cookie)),
        [200, 200, 401, 401]
    );
    gateway.call("GET /_tollgate/v1/tokens", cookie.split_once('=').unwrap().1).is(401);
    assert!(
        gateway
            .request("GET /public/x")
            .header("Cookie", cookie)
            .send()
            .app_saw("cookie")
            .is_empty()
    );
    assert_eq!(
        [format!("POST {HOME}/logout"), format!("GET {HOME}")].map(|line| status(&line, cookie)),
        [303, 401]
    );

    let (again, unused) = (follow(&gateway, &link(&rig, "owner"), ORIGIN), link(&rig, "owner"));
    let cookie = again.header("set-cookie").unwrap().split(';').next().unwrap();
    assert_eq!(status(&format!("GET {HOME}"), cookie), 200);
    gateway.put("/v1/users/owner", json!({ "status": "suspended" }));
    rig.run("login-link --user owner").fails(1, "is suspended");
    gateway.put("/v1/users/owner", json!({}));
    assert_eq!(
        (status(&format!("GET {HOME}"), cookie), follow(&gateway, &unused, ORIGIN).status),
        (401, 401)
    );

    let late = link(&rig, "owner");
    rig.sql("UPDATE tollgate_tickets SET expires_at = expires_at - 600001");
    follow(&gateway, &late, ORIGIN).is(401);
    rig.run("login-link --user ghost").fails(1, "not in the directory");
}

#[test]
fn pages_are_locked_down_and_forms_obey_the_same_rules_as_the_api() {
    let rig = Rig::new(Engine::Sqlite);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let form = as_user(&gateway, "GET", "/boards/b1/new", "owner").send().is(200);
    for page in [&form, &gateway.request(&format!("GET {HOME}")).send().is(401)] {
        let policy = page.header("content-security-policy").unwrap();
        assert!(
            policy.contains("frame-ancestors 'none'")
                && policy.contains("default-src 'none'")
                && !policy.contains("unsafe")
        );
        assert_eq!(page.header("cache-control"), Some("no-store"));
    }
    gateway.call(&format!("GET {HOME}"), &rig.personal_token("owner")).is(403);

    let once = form
        .text()
        .split("name=\"once\" value=\"")
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap()
        .to_owned();
    let body = format!("once={once}&name=x&access=read_only&expires=90&overlap=0");
    for path in [
        "/boards/b1/new".into(),
        format!("/boards/b1/tokens/{}/revoke", token.id),
        format!("/boards/b1/tokens/{}/rotate", token.id),
    ] {
        let post = |user, origin| {
            as_user(&gateway, "POST", &path, user)
                .header("Origin", origin)
                .body(body.clone())
                .send()
                .status
        };
        assert_eq!(
            [
                post("owner", "https://evil.example"),
                post("viewer", ORIGIN),
                post("outsider", ORIGIN)
            ],
            [403, 403, 404],
            "{path}"
        );
    }
    for (path, status) in [
        ("/boards/b3", 404),
        ("/organizations/o1", 403),
        ("/organizations/o1/audit", 403),
        ("/service-tokens", 403),
        ("/audit", 404),
    ] {
        assert!(
            !as_user(&gateway, "GET", path, "member").send().is(status).text().contains("Theirs")
        );
    }
    assert_eq!(rig.listed("--board b1")[0]["state"], "active");
    let send = |_| {
        as_user(&gateway, "POST", "/boards/b1/new", "owner")
            .header("Origin", ORIGIN)
            .body(body.clone())
            .send()
            .status
    };
    assert_eq!(crate::rig::in_parallel(4, send), [201; 4]);
    assert_eq!(rig.listed("--board b1").len(), 2);
}

fn lists_search_filter_and_page(engine: Engine) {
    let rig = Rig::new(engine);
    let gateway = rig.serve();
    for name in
        ["ÉCLAIR 100%".into()].into_iter().chain((0..26).map(|number| format!("token {number}")))
    {
        gateway.mint("/_tollgate/v1/boards/b1/tokens", &jwt("owner"), json!({ "name": name }));
    }
    rig.sql("UPDATE tollgate_tokens SET created_at = 1 WHERE name LIKE 'token 2%'");
    let page = |query: &str| {
        as_user(&gateway, "GET", &format!("/boards/b1?{query}"), "viewer").send().is(200).text()
    };
    let rows = |query: &str| page(query).matches("<th scope=\"row\">").count();
    assert_eq!(
        ["", "q=%C3%A9clair", "q=%25", "q='", "q=%00absent", "stale=on", "stale=on&q=token+25"]
            .map(rows),
        [25, 1, 1, 0, 0, 7, 1]
    );
    let older = page("").split("/boards/b1?").last().unwrap().split('"').next().unwrap().to_owned();
    assert_eq!(rows(&older), 2);
    assert!(
        as_user(&gateway, "GET", "/boards", "viewer")
            .send()
            .says("Roadmap")
            .text()
            .matches("<li>")
            .count()
            == 1
    );
}

#[test]
fn a_long_list_of_places_says_so_and_a_refusal_is_counted() {
    let rig = Rig::new(Engine::Sqlite);
    let entry =
        |n| format!("[[organizations]]\nid = \"many{n}\"\nmembers = {{ owner = \"owner\" }}\n");
    rig.apply(&String::from_iter((0..301).map(entry)));
    let (mut gateway, owner) = (rig.serve(), jwt("owner"));
    gateway.call("GET /_tollgate/console/organizations", &owner).says("These are not all");
    let opened = gateway.call("GET /_tollgate/console/organizations?id=many99", &owner);
    assert_eq!(opened.header("location"), Some("/_tollgate/console/organizations/many99"));
    gateway.request("GET /_tollgate/console").send().is(401).says("You are signed out");
    gateway.logs("no credential was sent");
    gateway.comes_to_count(r#"tollgate_requests_total{outcome="unauthenticated""#, 1.0);
}
