//! `tollgate init --openapi`.

use serde_json::{Value, json};

use crate::rig::{Ran, Rig, project};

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
    gateway.request("GET /api/v2/health").send().is(200);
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
