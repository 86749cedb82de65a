//! Routes for real URLs: hosts, text around a parameter, composite pins, `lenient` and `upgrade`.

use std::cell::Cell;

use proptest::prelude::*;
use serde_json::json;

use crate::model::seeded;
use crate::rig::{Connection, Engine, Gateway, Ran, Rig, does_not_load, jwt};

#[track_caller]
fn statuses(gateway: &Gateway, token: &str, expected: &[(&str, u16)]) {
    for (line, status) in expected {
        assert_eq!(gateway.call(line, token).status, *status, "{line}");
    }
}

#[test]
fn a_wildcard_host_is_one_label_and_an_exact_name_wins() {
    let rig = Rig::sqlite(
        r#"routes = [{ path = "/x", host = "*.Example.com", public = true }, { path = "/x", host = "api.example.com", read = [] }]"#,
    );
    let gateway = rig.serve();
    let token = rig.personal_token("member");
    for (host, status) in
        [("a.example.com", 200), ("A.example.com.:80", 200), ("api.example.com", 401)]
    {
        assert_eq!(gateway.request("GET /x").header("Host", host).send().status, status, "{host}");
    }
    for host in ["example.com", ".example.com", "a.b.example.com", "aexample.com"] {
        gateway.request("GET /x").header("Host", host).bearer(&token).send().is(404);
    }
    does_not_load(
        r#"routes = [{ path = "/x", host = "a.*.com", public = true }]"#,
        "is not a host name",
    );
}

#[test]
fn text_around_a_parameter_ranks_between_a_literal_and_a_bare_one() {
    let rig = Rig::sqlite(
        r#"routes = [{ path = "/r/{boardId}.git/**", read = "boards:read" }, { path = "/r/open.git/**", public = true }, { path = "/r/{name}/**", public = true }]"#,
    );
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    assert_eq!(gateway.call("GET /r/b1.git/HEAD", &token).app_saw("x-tollgate-board-id"), ["b1"]);
    statuses(
        &gateway,
        &token,
        &[("GET /r/b2.git", 404), ("GET /r/open.git", 200), ("GET /r/b2", 200)],
    );
    for odd in [
        "b2.GIT",
        "b2.git;x",
        "b2;x.git",
        "b2.git.",
        "b2%2Egit",
        "b2.g%2569t",
        "b2.ｇit",
        "b2;x.ｇit",
        "b1%20.git",
    ] {
        assert_eq!(gateway.call(&format!("GET /r/{odd}/HEAD"), &token).status, 400, "{odd}");
    }
    does_not_load(r#"routes = [{ path = "/{a}.{b}", public = true }]"#, "one {name}");
}

const COMPOSITE: &str = r#"
    access.board_param = ["owner", "repo"]
    embed.path = "/repos/{owner}/{repo}/view"
    routes = [
        { path = "/repos/{owner}/{repo}/**", read = "meetings:read", write = "meetings:write", lenient = true },
        { path = "/users/{owner}", read = "profile:read", account = true },
    ]"#;

#[test]
fn a_composite_pin_is_all_of_its_parts() {
    let rig = Rig::sqlite(COMPOSITE);
    rig.apply(r#"boards = [{ id = "alice/api", organization = "o1" }, { id = "bob/api" }]"#);
    let gateway = rig.serve();
    let body = json!({ "name": "x", "preset": "read_write" });
    let token = gateway.mint("/_tollgate/v1/boards/alice%2Fapi/tokens", &jwt("owner"), body);
    assert_eq!(
        gateway.call("GET /repos/alice/api/a%2Fb", &token).app_saw("x-tollgate-board-id"),
        ["alice/api"]
    );
    statuses(
        &gateway,
        &token,
        &[
            ("GET /repos/bob/api", 404),
            ("GET /repos/alice%2Fapi/x", 400),
            ("GET /repos/alice%252Fapi/x", 400),
            ("GET /repos/alice／api/x", 400),
            ("GET /repos/alice%5Capi/x", 400),
            ("GET /repos//alice/api", 400),
            ("GET /users/alice", 403),
            ("DELETE /repos/alice/api/x", 200),
            ("DELETE /repos/alice/api", 403),
            ("DELETE /repos/alice/api//", 403),
            ("DELETE /repos/alice/api/;a%2Fb", 403),
        ],
    );
    gateway
        .call("GET /_tollgate/console/boards", &jwt("owner"))
        .is(200)
        .says("/boards/alice%2Fapi");
    gateway.call("GET /_tollgate/console/boards/alice%2Fapi", &jwt("owner")).is(200);
    let session = gateway.embed(&jwt("owner"), "alice/api");
    let entered = gateway.request(&format!("GET /embed?token={}", &*session)).send().is(303);
    assert_eq!(entered.header("location"), Some("/repos/alice/api/view"));
    does_not_load(&COMPOSITE.replace(", account = true", ""), "add {repo}, or say account = true");
    does_not_load(
        r#"routes = [{ path = "/a/{boardId}", read = [], account = true }]"#,
        "cannot say account",
    );
}

#[test]
fn a_route_is_public_for_its_methods_alone() {
    let rig = Rig::sqlite(
        r#"routes = [{ path = "/docs/**", public = ["get", "HEAD"], write = "docs:write", upgrade = "docs:write" }]"#,
    );
    let (gateway, token) = (rig.serve(), rig.personal_token("member"));
    for (line, status) in [
        ("GET /docs/a", 200),
        ("PUT /docs/a", 401),
        ("OPTIONS /docs/a", 401),
        ("GET /docs/a?_method=PUT", 400),
    ] {
        assert_eq!(gateway.request(line).send().status, status, "{line}");
    }
    gateway.request("GET /docs/a").header("Upgrade", "websocket").send().is(401);
    gateway.call("PUT /docs/a", &token).is(200);
    assert!(gateway.call("GET /docs/a", &token).app_saw("x-tollgate-user-id").is_empty());
}

#[test]
fn an_upgrade_has_its_own_rule_and_is_a_write() {
    let rig = Rig::sqlite(
        r#"routes = [{ path = "/k/{boardId}", read = "boards:read", upgrade = "boards:write" }]"#,
    );
    let gateway = rig.serve();
    let reader = rig.mint("--kind bat --board b1");
    let upgrade = |board: &str, token: &str| {
        gateway
            .request(&format!("GET /k/{board}"))
            .bearer(token)
            .header("Upgrade", "WebSocket")
            .send()
    };
    gateway.call("GET /k/b1", &reader).is(200);
    upgrade("b1", &reader).is(403).says("boards:write");
    upgrade("b1", &rig.board_token("b1")).is(200);
    upgrade("frozen", &rig.board_token("frozen")).refused(403, "BILLING_RESTRICTED");
    assert!(
        rig.run(&format!("explain GET /k/b1 --websocket --token-id {}", reader.id))
            .stdout
            .contains("denied: 403")
    );
}

#[test]
fn odd_separators_pass_where_lenient_and_a_refusal_names_the_setting() {
    let routes = |lenient: bool| {
        format!(
            r#"routes = [{{ path = "/**", public = true, lenient = {lenient} }}, {{ path = "/tiddlers/{{title}}/**", public = true, lenient = {lenient} }}]"#
        )
    };
    let odd = [
        "/api//items",
        "/resize/300/https://img.example/a.png",
        "/users/CORP%5Cuser1",
        "/files/%3Bnotes.txt",
        "/;jsessionid=1",
        "/tiddlers/%24%3A%2Fx",
    ];
    let rig = Rig::sqlite(&routes(false));
    let mut gateway = rig.serve();
    for target in odd {
        assert!(
            !gateway.request(&format!("GET {target}")).send().is(400).text().contains("lenient")
        );
        assert!(
            rig.run(&format!("explain GET {target}")).stdout.contains("lenient = true"),
            "{target}"
        );
    }
    gateway.logs("set lenient = true on its route");
    rig.configure(&routes(true));
    gateway.reload();
    for target in odd {
        assert_eq!(
            gateway.request(&format!("GET {target}")).send().is(200).json()["target"],
            target
        );
    }
    for target in [
        "//me",
        "/;x/me",
        "/%2Fme",
        "/\\me",
        "//host/me",
        "/a\\..\\me",
        "/a/%252e%252e%5Cme",
        "/me//",
        "/boards//b1",
        "/boards%2Fb1",
        "/_tollgate//console",
    ] {
        assert_eq!(gateway.request(&format!("GET {target}")).send().status, 400, "{target}");
    }
}

#[test]
fn no_reader_lands_on_another_route_or_board_than_the_one_judged() {
    let start = prop::sample::select(vec![
        "", "/a", "/b", "/b/x", "/b/x/y", "/c", "/c/n", "/api", "/api/b", "/v1",
    ]);
    let separator = prop::sample::select(vec![
        "/", "/", "/", "/", "//", "%2F", "%252f", "\\", "%5C", ";", "%3B", ";p/", "",
    ]);
    let word = prop::sample::select(vec![
        "a", "b", "c", "x", "y", "A", "%61", "%2562", ".git", "r.git", "r.GIT", ".", "%2e", "api",
        "",
    ]);
    let (passed, odd) = (Cell::new(0), Cell::new(0));
    seeded(12_000, (start, prop::collection::vec((separator, word), 1..5)), |(start, pieces)| {
        let path = String::from_iter(
            [start].into_iter().chain(pieces.into_iter().flat_map(<[&str; 2]>::from)),
        );
        if tollgate::internals::readers::check_path(path.as_bytes()) {
            passed.update(|count| count + 1);
            odd.update(|count| {
                count + usize::from(["//", "%2F", "\\"].iter().any(|it| path.contains(it)))
            });
        }
    });
    assert!(passed.get() > 2000 && odd.get() > 500, "{passed:?} {odd:?}");
}

#[test]
#[ignore = "needs curl"]
fn a_raw_quote_or_angle_bracket_in_a_query_passes() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    let (sent, seen) =
        (r#"/public/q?query=up{job="api"}>1&b=<"#, "/public/q?query=up{job=%22api%22}%3E1&b=%3C");
    let mut curl = std::process::Command::new("curl");
    assert_eq!(
        Ran::of(curl.args(["-sg", "--noproxy", "*", &format!("{}{sent}", gateway.url())]), b"")
            .json()["target"],
        seen
    );

    let request =
        gateway.request(&format!("POST {sent}")).header("X-Quoted", "\"a\"").body("?<\">").bytes();
    let mut connection = Connection::to(gateway.address).unwrap();
    connection.write(&request.repeat(3));
    request.chunks(7).for_each(|piece| connection.write(piece));
    for _ in 0..4 {
        let echo = connection.reply().unwrap().is(200).json();
        assert_eq!(
            (&echo["target"], &echo["body"], &echo["headers"]["x-quoted"][0]),
            (&json!(seen), &json!("?<\">"), &json!("\"a\""))
        );
    }
}

#[test]
fn check_names_each_way_for_a_token_to_exceed_its_scopes() {
    let secret = "upstreams.app.headers.Authorization = \"token abc\"";
    for (overlay, warning) in [
        (secret, "set drop_cookies = true"),
        (secret, "has no upgrade rule"),
        (r#"routes = [{ path = "/a", write = [] }]"#, "a read-only token passes the write rule"),
        (
            r#"routes = [{ path = "/a", methods = { DELETE = "a:read" } }]"#,
            "passes the DELETE rule",
        ),
        (r#"routes = [{ path = "/**", public = ["GET"] }]"#, "encloses protected routes"),
        (
            r#"routes = [{ path = "/x/jobs/**", strip_prefix = "/x", public = true }]"#,
            "the weaker rule is enough",
        ),
        (
            r#"routes = [{ path = "/mcp", mcp.open_methods = ["resources/read"] }]"#,
            "whatever its scopes",
        ),
        (r#"jwt = { secret = "-", audience = false }"#, "made for any other app"),
    ] {
        let report = Rig::empty(Rig::store_for(Engine::Sqlite), overlay).run("check --json").json();
        assert!(
            report["warnings"].to_string().contains(warning),
            "{warning}: {}",
            report["warnings"]
        );
    }
    assert_eq!(Rig::sqlite("").run("check --json").json()["warnings"], json!([]));
}
