//! What an app with its own users and keys needs: a header to act as someone, its keys' other
//! carriers, sign-in by its HTML, and defaults for its many routes.

use serde_json::json;

use crate::rig::{Reply, Request, Rig, does_not_load, scripted_app};

const ACTING: &str =
    "upstreams.app.headers = { X-Admin-Key = 'the-apps-own-key', X-Act-As = '{user_id}' }\n";
const REQUIRED: &str = "upstreams.app.required_headers = ['X-Act-As']\n";

#[test]
fn a_caller_with_no_value_for_a_required_header_never_reaches_the_app() {
    let rig = Rig::sqlite(ACTING);
    assert!(rig.run("check").stderr.contains("list it in required_headers"));
    rig.configure(&format!("{ACTING}{REQUIRED}"));
    assert!(!rig.run("check").stderr.contains("required_headers"));
    let gateway = rig.serve();
    gateway.call("GET /boards/b1", &rig.board_token("b1")).refused(403, "FORBIDDEN");
    assert_eq!(rig.app.hits(), 0);
    let seen = gateway.call("GET /boards/b1", &rig.personal_token("owner")).is(200);
    assert_eq!(seen.app_saw("x-act-as"), ["owner"]);
    assert!(gateway.request("GET /mixed/x").send().is(200).app_saw("x-admin-key").is_empty());
    does_not_load(REQUIRED, "not among this upstream's headers");
}

#[test]
fn the_first_value_that_can_be_filled_in_is_sent() {
    let rig = Rig::sqlite(
        &(ACTING.replace("'{user_id}'", "['{user_id}', 'bot-{board_id}']")
            + REQUIRED
            + "routes = [{ path = '/mcp', mcp.tools.a.scopes = 'boards:read' }]"),
    );
    let gateway = rig.serve();
    for (token, name) in [(rig.board_token("b1"), "bot-b1"), (rig.personal_token("owner"), "owner")]
    {
        assert_eq!(gateway.call("GET /boards/b1", &token).is(200).app_saw("x-act-as"), [name]);
    }
    let start = json!({ "jsonrpc": "2.0", "id": 1, "method": "initialize", "params": {} });
    let started = gateway.post("/mcp", &rig.board_token("b1"), start).is(200);
    assert_eq!(started.app_saw("x-act-as"), ["bot-b1"]);
    does_not_load("upstreams.app.headers.X-Act-As = []", "the list of values is empty");
}

#[test]
fn an_imported_key_is_judged_in_the_query_and_in_basic() {
    const KEY: &str = "0123456789abcdef0123456789abcdef01234567";
    let rig = Rig::sqlite(
        "server.access_log = true
        imports.old = { pattern = '[0-9a-f]{40}', header = 'X-Old-Key', query = 'key', basic = true }",
    );
    rig.write("keys.csv", format!("key,user\n{KEY},owner"));
    rig.run("token import keys.csv --format old --preset read_only").ok();
    let mut gateway = rig.serve();
    let carriers = |path: &str| -> Vec<Request> {
        let with = |query: &str| gateway.request(&format!("GET {path}?a=1{query}"));
        let queries = ["&key=", "&KEY=", "&k%65y=", "&key[]=", ";key=", "&key=+"];
        let in_query = queries.map(|start| with(&format!("{start}{KEY}")));
        let encoded = with(&format!("&key=%30{}", &KEY[1..]));
        let others = [encoded, with("").basic(KEY, "x"), with("").basic("x", KEY)];
        in_query.into_iter().chain(others).collect()
    };
    let is_hidden = |reply: &Reply| {
        !reply.text().contains(&KEY[1..]) && reply.app_saw("authorization").is_empty()
    };
    for request in carriers("/mixed/x") {
        let reply = request.send().is(200).says("a=1");
        assert!(is_hidden(&reply) && reply.app_saw("x-tollgate-user-id") == ["owner"]);
    }
    let native = rig.personal_token("owner");
    assert_ne!(gateway.request(&format!("GET /me?key={}", native.secret)).send().status, 200);

    let imported = rig.listed("").pop().unwrap();
    rig.run(&format!("token revoke {}", imported["id"].as_str().unwrap())).ok();
    carriers("/mixed/x").iter().for_each(|request| drop(request.send().is(401)));
    assert!(carriers("/public/x").iter().all(|request| is_hidden(&request.send())));
    gateway.logs("/public/x");
    assert!(!gateway.process.log().contains(&KEY[1..]));
}

#[test]
fn with_forward_the_app_gets_a_key_in_the_query_and_in_basic_until_it_is_revoked() {
    const KEY: &str = "0123456789abcdef0123456789abcdef01234567";
    let rig = Rig::sqlite(
        "imports.old = { pattern = '[0-9a-f]{40}', query = 'key', basic = true, forward = true }",
    );
    rig.write("keys.csv", format!("key,user\n{KEY},owner"));
    rig.run("token import keys.csv --format old --preset read_only").ok();
    let gateway = rig.serve();
    let in_query = gateway.request(&format!("GET /me?key={KEY}"));
    let in_basic = gateway.request("GET /me").basic(KEY, "x");
    assert_eq!(in_query.send().is(200).json()["target"], format!("/me?key={KEY}"));
    assert!(in_basic.send().is(200).app_saw("authorization")[0].starts_with("Basic "));
    rig.run(&format!("token revoke {}", rig.listed("")[0]["id"].as_str().unwrap())).ok();
    assert_eq!([in_query, in_basic].map(|it| it.send().status), [401; 2]);
}

#[test]
fn a_pattern_must_find_exactly_one_user_in_the_apps_page() {
    let server = scripted_app(|mut connection| {
        let head = connection.head().unwrap();
        let names = head.header("cookie").unwrap().split_once('=').unwrap().1.split_terminator('+');
        let page = String::from_iter(names.map(|name| format!("<b id=me>{name}</b>")));
        let page = page.replace('&', "&amp;");
        let answer = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{page}", page.len());
        connection.write(answer.as_bytes());
    });
    let settings = |pattern: &str| {
        let user = format!("sign_in.app.user = {{ pattern = '{pattern}' }}");
        server.replace("upstreams.app", "sign_in.app") + &user
    };
    let rig = Rig::sqlite(&settings("<b id=me>([^<]*)</b>"));
    let gateway = rig.serve();
    rig.apply("users = [{ id = 'r&d' }]");
    let token = rig.personal_token("r&d");
    let list = |names: &str| {
        gateway.request("GET /_tollgate/v1/tokens").header("Cookie", &format!("s={names}")).send()
    };
    list("r&d+r&d").is(200).says(&token.id);
    list("owner+admin").is(401);
    list("").is(401);
    rig.configure(
        &(server.replace("upstreams.app", "sign_in.app") + "sign_in.app.user = '<b>(.*)</b>'"),
    );
    assert!(rig.run("check").stderr.contains("write a pattern as"));
    does_not_load(&settings("(a)(b)"), "exactly one group");
    does_not_load(&settings("(a"), "not a regular expression");
}

#[test]
fn the_address_and_the_name_can_come_from_patterns_too() {
    let server = scripted_app(|mut connection| {
        let page = match connection.head().unwrap().header("cookie") {
            Some("s=1") => "<b>one</b><u>R &amp; D</u>",
            _ => "<b>two</b><i>two@example.com</i>",
        };
        let answer = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{page}", page.len());
        connection.write(answer.as_bytes());
    });
    let patterns = [("user", "b"), ("email", "i"), ("name", "u")]
        .map(|(key, tag)| format!("sign_in.app.{key} = {{ pattern = '<{tag}>([^<]*)<' }}\n"));
    let rig = Rig::sqlite(&(server.replace("upstreams.app", "sign_in.app") + &patterns.concat()));
    let gateway = rig.serve();
    for (cookie, shown) in [("s=1", "R &#38; D"), ("s=2", "two@example.com")] {
        gateway
            .request("GET /_tollgate/console")
            .header("Cookie", cookie)
            .send()
            .is(200)
            .says(shown);
    }
}

#[test]
fn routes_take_the_defaults_that_they_do_not_set() {
    let rig = Rig::sqlite(
        "route_defaults = { read = 'boards:read', write = 'boards:write', board = { query = 'b' }, also = { query = 'from' }, fields = ['page'] }
        routes = [
            { path = '/cards', fields = ['sort'], also = { query = 'to' } },
            { path = '/notes', read = 'documents:read' },
        ]",
    );
    let (gateway, token) = (rig.serve(), rig.mint("--kind bat --board b1 --scope boards:read"));
    for (line, status) in [
        ("GET /cards?b=b1&page=1&sort=x&from=b1&to=b1", 200),
        ("GET /cards?b=b1&from=b2", 404),
        ("GET /cards?b=b1&to=b2", 404),
        ("GET /cards?b=b1&other=1", 400),
        ("GET /cards", 400),
        ("POST /cards?b=b1", 403),
        ("GET /notes?b=b1", 403),
        ("GET /boards/b1?page=1", 200),
        ("GET /public/x?other=1", 200),
    ] {
        assert_eq!(gateway.call(line, &token).status, status, "{line}");
    }
    assert_eq!(rig.run("check").ok().matches("the query parameter from").count(), 1);
    rig.configure("route_defaults = { also = { path = 'isue' }, force.scope = 'mine' }");
    let checked = rig.run("check");
    assert!(checked.stderr.contains("no route's path has {isue}"));
    assert!(checked.ok().contains("force: scope=mine"));
    does_not_load("route_defaults.path = '/x'", "path");
}

#[test]
fn check_gives_one_line_to_a_warning_about_many_routes() {
    let route = |n| format!("{{ path = '/r{n}', read = 'a:read', board = {{ body = '/b' }} }}");
    let routes = Vec::from_iter((0..3).map(route)).join(",");
    let warned = Rig::sqlite(&format!("access.mode = 'observe'\nroutes = [{routes}]")).run("check");
    for part in ["observe mode", "most apps do not read there"] {
        assert_eq!(warned.stderr.matches(part).count(), 1, "{}", warned.stderr);
    }
}

#[test]
fn a_reference_may_be_part_of_a_value_or_name_what_is_on_a_board() {
    let rig = Rig::sqlite(
        "route_defaults = { read = 'boards:read', write = 'boards:write' }
        routes = [
            { path = '/files', board = { query = 'path', pattern = '([a-z0-9]+)/[a-z]+' } },
            { path = '/runs', board = { query = 'b', list = true, brackets = false } },
            { path = '/labels', board = { query = 'b', deletes_board = false } },
            { path = '/api/{version}/board', board = { query = 'b', deletes_board = true } },
            { path = '/json', board = { body = '/b' }, json_only = true },
        ]",
    );
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    for (line, status) in [
        ("GET /files?path=b1/a", 200),
        ("GET /files?path=b2/a", 404),
        ("GET /files?path=b1/../b2/a", 400),
        ("GET /runs?b=b1&b=b1", 200),
        ("GET /runs?b[]=b1", 400),
        ("DELETE /runs?b=b1", 403),
        ("DELETE /labels?b=b1", 200),
        ("DELETE /labels?b=b2", 404),
        ("GET /api/v1/board?b=b1", 200),
        ("DELETE /api/v1/board?b=b1", 403),
    ] {
        assert_eq!(gateway.call(line, &token).status, status, "{line}");
    }
    gateway.post("/json", &token, json!({ "b": "b1" })).is(200);
    let form = gateway.request("POST /json").bearer(&token).body("b=b1");
    form.header("Content-Type", "application/x-www-form-urlencoded").send().is(415);
}
