//! `tollgate init --openapi`.

use serde_json::{Value, json};

use crate::rig::{Gateway, Ran, Rig, project};

fn import(rig: &Rig, document: impl AsRef<[u8]>, flags: &str) -> (Ran, String) {
    let _ = std::fs::remove_file(rig.path("tollgate.toml"));
    rig.write("api", document);
    let ran = rig.run(&format!("init --upstream http://{} --openapi api {flags}", rig.app.address));
    (ran, std::fs::read_to_string(rig.path("tollgate.toml")).unwrap_or_default())
}

#[test]
fn a_document_becomes_routes_that_work_and_notes_on_the_rest() {
    let (rig, document) = (
        Rig::empty(String::new(), ""),
        std::fs::read_to_string(project("tests/fixtures/openapi.yaml")).unwrap(),
    );
    let (ran, written) = import(&rig, &document, "");
    insta::assert_snapshot!(format!(
        "{}{}\n{}",
        ran.stdout,
        ran.stderr,
        &written[written.find("[access]").unwrap()..]
    ));
    for saved in crate::configuration::as_people_save(&document) {
        assert_eq!(import(&rig, saved, "").1, written);
    }
    rig.write(
        "tollgate.toml",
        written + "[server]\nlisten = \"127.0.0.1:0\"\nadmin_listen = \"127.0.0.1:0\"",
    );
    let (gateway, token) = (rig.serve(), rig.mint("--kind bat --board p1"));
    gateway.request("GET /api/v2/health").send().is(401);
    for (line, status) in [
        ("GET /api/v2/projects/p1/tasks", 200),
        ("GET /api/v2/projects/p1/files/a.pdf", 200),
        ("POST /api/v2/projects/p1/tasks", 403),
        ("GET /api/v2/projects/p2/files/a.pdf", 404),
    ] {
        gateway.call(line, &token).is(status);
    }
}

#[test]
fn swagger_2_in_json_and_a_named_board_parameter() {
    let rig = Rig::empty(String::new(), "");
    let get = json!({ "get": { "security": [{ "oauth": ["things:read"] }] } });
    let document = json!({ "swagger": "2.0", "basePath": "/v1", "paths": { "/boards/{id}": get, "/boards/{id}/cards/{card}": get, "/users/{id}": get } }).to_string();
    let kinds = |flags| {
        import(&rig, &document, flags).0.ok();
        Value::from_iter(rig.run("check --json").json()["routes"].as_array().unwrap().iter().map(
            |route| {
                format!("{} {}", route["path"].as_str().unwrap(), route["kind"].as_str().unwrap())
            },
        ))
    };
    assert_eq!(
        kinds(""),
        json!([
            "/v1/boards/{boardId} board",
            "/v1/boards/{boardId}/cards/{card} board",
            "/v1/users/{id} account"
        ])
    );
    assert_eq!(
        kinds("--board-param card"),
        json!([
            "/v1/boards/{id} account",
            "/v1/boards/{id}/cards/{card} board",
            "/v1/users/{id} account"
        ])
    );
    import(&rig, &document, "--board-param deck").0.fails(1, "no path in api has {deck}");
}

#[test]
fn a_thousand_paths_pass_check() {
    let rig = Rig::empty(String::new(), "");
    let paths = Value::from_iter((0..1000).map(|n| {
        (
            format!("/teams/{{team}}/things{n}"),
            json!({ "get": {}, "put": { "tags": [format!("t{n}")] } }),
        )
    }));
    import(&rig, json!({ "openapi": "3.0.3", "paths": paths }).to_string(), "").0.ok();
    assert_eq!(rig.run("check --json").json()["routes"].as_array().unwrap().len(), 1000);
}

#[test]
fn a_wrong_document_says_why_and_writes_nothing() {
    let rig = Rig::empty(String::new(), "");
    let laughs = String::from_iter(
        (1..30).map(|level| format!("a{level}: &a{level} [*a{0}, *a{0}, *a{0}]\n", level - 1)),
    );
    let (wide, scopes) = (
        format!("a: &a [{}]\nb: [{}]", "x,".repeat(1500), "*a,".repeat(1500)),
        vec!["s".repeat(190); 100],
    );
    let paths = Value::from_iter((0..1000).map(|n| (format!("/p{n}"), json!({ "get": {} }))));
    let shared = json!({ "openapi": "3.0.0", "security": [{ "oauth": scopes }], "paths": paths });
    for (document, message) in [
        ("{\"openapi\": \"3.0.0\",\n\"paths\": [}", "line 2"),
        ("openapi: 3.0.0\n paths: [", "line 2"),
        ("<html>", "is not an OpenAPI 3 or Swagger 2 document"),
        ("openapi: 3.0.0\npaths:\n  /a: { $ref: '#/paths/~1a' }", "has no path"),
        (&format!("a0: &a0 x\n{laughs}"), "api: "),
        (&wide, "too large or too complex"),
        (&format!("x: {}", "[".repeat(200_000)), "api: "),
        (&shared.to_string(), "would pass a configuration's limit of 16 MiB"),
    ] {
        let (ran, written) = import(&rig, document, "");
        ran.fails(1, message);
        assert_eq!(written, "");
    }
}

#[test]
fn yaml_as_people_write_it_gives_the_same_route() {
    let rig = Rig::empty(String::new(), "");
    let chain = String::from_iter(
        (0..10).map(|n| format!("v{n}: {{default: '{}'}}, ", format!("{{v{}}}", n + 1).repeat(10))),
    );
    let clean = import(&rig, "openapi: 3.0.0\npaths:\n  /a:\n    get: {}", "").1;
    assert!(clean.contains("a:read"));
    let versioned = "openapi: 3.0.0\nservers: [{url: '/v{v}', variables: {v: {default: 1.0}}}]";
    assert!(
        import(&rig, format!("{versioned}\npaths: {{/a: {{get: }}}}"), "").1.contains("/v1.0/a")
    );
    for document in [
        "openapi: 3.0\npaths:\n  /a:\n    GET:\n---\n",
        "{openapi: 3.0.0, paths: {/a: {get: {responses: {200: {}}}}}}",
        "openapi: 3.0.0\nx-most: [18446744073709552000, .inf, 1e999]\npaths: {/a: {get: {}}}",
        "openapi: 3.0.0\nx-odd: {null: !!binary /w==}\npaths: {/a: {get: {}}}",
        "openapi: 3.1.0\nx-item: &item {get: {}}\npaths: {/a: {<<: *item}}",
        "openapi: 3.1.0\ncomponents: {pathItems: {a: {get: {}}}}\npaths: {/a: {$ref: '#/components/pathItems/a'}}",
        &format!(
            "openapi: 3.0.0\nservers: [{{url: 'http://{{v0}}', variables: {{{chain}}}}}]\npaths: {{/a: {{get: {{}}}}}}"
        ),
    ] {
        let (ran, written) = import(&rig, document, "");
        assert_eq!(written, clean, "{document}: {ran:?}");
    }
}

/// A gateway on the routes that `paths` give, with `top` laid over the document.
fn serve_imported(rig: &Rig, mut top: Value, paths: Value, flags: &str) -> (Ran, Gateway) {
    (top["openapi"], top["paths"]) = ("3.0.3".into(), paths);
    let (ran, written) = import(rig, top.to_string(), flags);
    assert_eq!(ran.code, 0, "{ran:?}");
    rig.write(
        "tollgate.toml",
        written + "[server]\nlisten = \"127.0.0.1:0\"\nadmin_listen = \"127.0.0.1:0\"",
    );
    (ran, rig.serve())
}

#[test]
fn nothing_is_public_unasked_and_never_more_than_the_document_opens() {
    let rig = Rig::empty(String::new(), "");
    let closed = json!({ "security": [{ "key": [] }] });
    let marked = json!([{ "name": "key", "in": "path", "x-multi-segment": true }]);
    let paths = json!({ "/{name}.png": { "get": {} }, "/news": { "get": {}, "delete": closed }, "/v/{a}.{b}": { "get": {} },
        "/f/{path}": { "get": {} }, "/m/{key}": { "get": { "parameters": marked } } });
    let open = ["GET /a.png", "GET /news", "GET /f/a", "GET /m/a/b"];
    let never = [
        "DELETE /a.png",
        "GET /admin",
        "DELETE /news",
        "OPTIONS /news",
        "GET /v/a",
        "GET /f/a/b",
        "GET /f",
        "GET /m",
    ];
    for (flags, status, summary) in
        [("", 401, "Open:     nothing; 5 operations"), ("--allow-public", 200, "GET /{name}.png")]
    {
        let (ran, gateway) = serve_imported(&rig, json!({ "security": [] }), paths.clone(), flags);
        assert!(ran.stdout.contains(summary), "{ran:?}");
        open.iter().for_each(|line| drop(gateway.request(line).send().is(status)));
        never.iter().for_each(|line| drop(gateway.request(line).send().is(401)));
        gateway.request("GET /news").header("Upgrade", "websocket").send().is(401);
    }
}

#[test]
fn a_repository_is_pinned_with_its_owner_and_a_file_path_has_slashes() {
    let rig = Rig::empty(String::new(), "");
    let get = json!({ "get": { "tags": ["code"] } });
    let paths = json!({ "/repos/{owner}/{repo}": get, "/repos/{owner}/{repo}/contents/{filepath}": get, "/users/{owner}": get,
        "/reports/{report_id}": get, "/reports/{report_id}/a": get, "/reports/{report_id}/b": get });
    let servers = json!({ "servers": [{ "url": "https://x.example/{base}", "variables": { "base": { "default": "/api/v1" } } }] });
    for flags in ["", "--board-param owner --board-param repo"] {
        let (ran, gateway) = serve_imported(&rig, servers.clone(), paths.clone(), flags);
        assert!(
            ran.stdout.contains("2 routes; board tokens are pinned on {owner}/{repo}"),
            "{ran:?}"
        );
        ran.fails(0, "set lenient = true");
        let token = rig.mint("--kind bat --board alice/api");
        for (path, status) in [
            ("repos/alice/api/contents/src/main.rs", 200),
            ("repos/alice/api/contents/docs%2Fa.md", 200),
            ("repos/bob/api", 404),
            ("users/alice", 403),
            ("reports/1", 403),
        ] {
            gateway.call(&format!("GET /api/v1/{path}"), &token).is(status);
        }
    }
}

#[test]
fn read_only_is_usable_and_cannot_write_whatever_the_documents_scopes() {
    let rig = Rig::empty(String::new(), "");
    let needing = |scope: &str| json!({ "security": [{ "oauth": [scope] }] });
    let paths = json!({ "/work": { "get": needing("read:work"), "delete": needing("read:work") }, "/search": { "post": needing("read:work") },
        "/all": { "get": needing("api"), "post": needing("api") } });
    let (ran, gateway) = serve_imported(&rig, json!({}), paths, "");
    assert!(ran.stderr.contains("POST /search: it needs only a read scope"), "{ran:?}");
    let [reader, writer] = ["read_only", "read_write"]
        .map(|preset| rig.mint(&format!("--kind pat --user me --preset {preset}")));
    for (line, status) in [
        ("GET /work", 200),
        ("POST /search", 200),
        ("GET /all", 200),
        ("DELETE /work", 403),
        ("POST /all", 403),
    ] {
        gateway.call(line, &reader).is(status);
        gateway.call(line, &writer).is(200);
    }
    gateway.request("GET /work").bearer(&reader).header("Upgrade", "websocket").send().is(403);
}

#[test]
fn a_public_route_does_not_open_a_protected_path_that_was_left_out() {
    let (rig, closed) = (Rig::empty(String::new(), ""), json!({ "security": [{ "key": [] }] }));
    let paths = json!({ "/items/{id}": { "get": {} }, "/items/export?format=csv": { "get": closed }, "/news/{id}": { "get": {} } });
    let (_, gateway) = serve_imported(&rig, json!({ "security": [] }), paths, "--allow-public");
    gateway.request("GET /items/export?format=csv").send().is(401);
    gateway.request("GET /news/1").send().is(200);
}
