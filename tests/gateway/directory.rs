//! `tollgate apply`, and the operator API's side of the directory.

use serde_json::json;

use crate::rig::{ADMIN_KEY, Engine, Request, Rig, jwt};

on_both_engines!(
    apply_replaces_named_records_and_prunes_the_rest,
    a_wrong_file_changes_nothing,
    deleting_an_owner_revokes_for_good,
    the_operator_api_keeps_the_directory,
    a_large_directory_applies
);

fn apply_replaces_named_records_and_prunes_the_rest(engine: Engine) {
    let rig = Rig::new(engine);
    let (gateway, viewer, board) =
        (rig.serve(), rig.personal_token("viewer"), rig.board_token("b2"));
    assert_eq!(
        rig.run("apply change.toml --json").json()["users"],
        json!({ "created": 0, "updated": 0, "unchanged": 5, "deleted": 0 })
    );
    rig.write("small.json", r#"{"users": [{"id": "viewer"}, {"id": 7, "status": " Active "}], "boards": [{"id": "b1", "members": {"7": "owner"}}]}"#);
    let planned = rig.run("apply small.json --prune --dry-run --json").json();
    assert_eq!(
        (&planned["boards"]["deleted"], &planned["tokensRevoked"], &planned["dryRun"]),
        (&json!(5), &json!(1), &json!(true))
    );
    gateway.call("GET /boards/b1", &viewer).is(200);

    rig.run("apply small.json").ok();
    gateway.call("GET /boards/b1", &viewer).is(404);
    gateway.call("GET /boards/b1", &jwt("7")).is(200);
    gateway.call("GET /boards/b2", &board).is(200);
    assert_eq!(gateway.operator("GET /v1/users/viewer").send().json()["email"], json!(null));
    rig.run("apply small.json --prune").ok();
    gateway.call("GET /boards/b2", &board).is(401);
    gateway.call("GET /me", &jwt("owner")).refused(403, "ACCOUNT_INACTIVE");
    gateway.call("GET /me", &viewer).is(200);
}

fn a_wrong_file_changes_nothing(engine: Engine) {
    let rig = Rig::new(engine);
    let before = crate::secrets::dump(&rig);
    for (rest, flags, message) in [
        (
            "[[users]]\nid = \"x\"\nemial = \"a\"",
            "",
            "wrong.toml:5: unknown key \"emial\" (did you mean \"email\"?)",
        ),
        (
            "[[users]]\nid = \"x\"\nstatus = \"banned\"",
            "",
            "wrong.toml:5: \"banned\" is not one of active, suspended, inactive",
        ),
        ("[[users]]\nid = \"x \"", "", "must not start or end with a space"),
        ("[[users]]\nid = \"x\u{200b}\"", "", "must not start or end with a space"),
        ("[[users]]\nid = 1.5", "", "a string or a whole number"),
        ("[[users]]\nemail = \"a\"", "", "missing key `id`"),
        ("[[users]]\nid = \"new\"", "", "user \"new\" is listed twice"),
        ("[[users]]\nid = \"x\"\nname = \"a\\u0000\"", "", "NUL"),
        (
            "[[users]]\nid = \"x\"\nrole = \"ownr\"",
            "",
            "unknown role \"ownr\" (did you mean \"owner\"?)",
        ),
        (
            "[[boards]]\nid = \"x\"\norganization = \"o9\"",
            "",
            "board \"x\": its organization \"o9\" is not in the directory",
        ),
        ("[[boards]]\nid = \"x\"\nmembers = { ghost = \"viewer\" }", "", "its member \"ghost\""),
        (
            "[[boards]]\nid = \"x\"\nmembers = { owner = \"viewer\" }",
            "--prune",
            "its member \"owner\"",
        ),
    ] {
        rig.write("wrong.toml", format!("[[users]]\nid = \"new\"\n{rest}"));
        rig.run(&format!("apply wrong.toml {flags}")).fails(1, message);
    }
    rig.write("wrong.json", "{\n\"users\": [{\"id\": \"a\"},]}");
    rig.run("apply wrong.json").fails(1, "wrong.json:2: trailing comma");
    for (name, text, message) in [
        ("empty.toml", "\n", "lists nothing"),
        ("empty.toml", "# the export failed", "lists nothing"),
        ("empty.json", "{}", "lists nothing"),
        ("empty.json", r#"{"users": null}"#, "lists nothing"),
        ("empty.json", "[]", "expected a JSON object"),
        ("null.json", r#"{"users": [{"id": 1, "status": null}]}"#, "users[0].status: invalid type"),
        (
            "twice.json",
            r#"{"boards": [{"id": 1, "members": {"a": "viewer", "a": "owner"}}]}"#,
            "\"a\" is named twice",
        ),
        ("dots.toml", "boards = [{ id = 1, members = { a.b = \"viewer\" } }]", "needs quotes"),
    ] {
        rig.write(name, text);
        rig.run(&format!("apply {name} --prune")).fails(1, message);
    }
    let gateway = rig.serve();
    for twice in
        [r#"{"name": "a", "name": "b"}"#, r#"{"members": {"owner": "viewer", "owner": "owner"}}"#]
    {
        gateway.operator("PUT /v1/boards/b1").body(twice).send().is(400).says("named twice");
    }
    { gateway }.process.stop();
    rig.run("apply absent.toml").fails(1, "cannot read absent.toml");
    rig.run("apply /dev/zero").fails(1, "larger than the limit of 64 MiB");
    assert!(crate::secrets::dump(&rig) == before);
}

fn deleting_an_owner_revokes_for_good(engine: Engine) {
    let rig = Rig::new(engine);
    let gateway = rig.serve();
    let (personal, board, enterprise) = (
        rig.personal_token("member"),
        rig.board_token("b2"),
        rig.mint("--kind eat --organization o2 --preset read"),
    );
    let sessions = [gateway.embed(&jwt("member"), "open"), gateway.embed(&jwt("owner"), "b2")];
    for path in
        ["/v1/users/member", "/v1/boards/b2", "/v1/organizations/o2", "/v1/users/never-listed"]
    {
        gateway.delete(path);
        gateway.delete(path);
        gateway.operator(&format!("GET {path}")).send().is(404);
    }
    gateway.call("GET /me", &jwt("never-listed")).refused(403, "ACCOUNT_INACTIVE");
    rig.run("token create --kind pat --user member --preset read --name x").fails(1, "was deleted");
    assert_eq!(gateway.operator("GET /v1/boards/b3").send().json()["organization"], json!(null));
    assert_eq!(
        gateway.operator("GET /v1/organizations/o1").send().json()["members"],
        json!({ "owner": "owner" })
    );
    rig.run("apply change.toml").ok();
    gateway.call("GET /me", &jwt("member")).is(200);
    for token in [&personal, &board, &enterprise].into_iter().chain(&sessions) {
        gateway.call("GET /api/v1/whoami", token).is(401);
    }
    assert_eq!(rig.run("audit --json --user member").json()["data"][0]["action"], "token.revoked");
}

fn the_operator_api_keeps_the_directory(engine: Engine) {
    let rig = Rig::new(engine);
    let gateway = rig.serve();
    let user = gateway
        .put("/v1/users/a%2Fb%20%C3%B6", json!({ "email": "x@example.com", "role": "admin" }));
    assert_eq!(
        user,
        json!({ "id": "a/b ö", "email": "x@example.com", "name": null, "status": "active", "role": "admin" })
    );
    assert_eq!(gateway.put("/v1/users/a%2Fb%20%C3%B6", user.clone()), user);
    assert_eq!(
        gateway.put("/v1/boards/b1", json!({ "name": "Renamed" }))["members"],
        json!({ "viewer": "viewer" })
    );
    gateway.put("/v1/boards/b1/members/owner", json!({ "role": "admin" }));
    gateway.delete("/v1/boards/b1/members/viewer");
    assert_eq!(
        gateway.operator("GET /v1/boards/b1").send().json()["members"],
        json!({ "owner": "admin" })
    );
    assert_eq!(gateway.put("/v1/organizations/o1", json!({ "members": {} }))["members"], json!({}));
    for (path, body, status, message) in [
        ("/v1/users/x", json!({ "status": "gone" }), 400, "status"),
        ("/v1/users/x", json!({ "id": "y" }), 400, "id"),
        ("/v1/users/x", json!({ "role": "emperor" }), 400, "role"),
        ("/v1/users/x", json!([]), 400, "object"),
        ("/v1/users/%00", json!({}), 400, "NUL"),
        ("/v1/boards/x", json!({ "organization": "o9" }), 400, "organization"),
        ("/v1/boards/b1/members/owner", json!({ "role": "emperor" }), 400, "role"),
        ("/v1/boards/b1/members/ghost", json!({ "role": "viewer" }), 404, "ghost"),
        ("/v1/organizations/o9/members/owner", json!({ "role": "viewer" }), 404, "o9"),
    ] {
        gateway.operator(&format!("PUT {path}")).json(&body).send().is(status).says(message);
    }
}

fn a_large_directory_applies(engine: Engine) {
    let rig = Rig::new(engine);
    let (gateway, viewer) = (rig.serve(), rig.personal_token("viewer"));
    gateway.call("GET /boards/b1", &viewer).is(200);
    let users = Vec::from_iter((0..12_000).map(|id| json!({ "id": id })));
    let members =
        serde_json::Map::from_iter((0..12_000).map(|id| (id.to_string(), json!("viewer"))));
    rig.write(
        "large.json",
        json!({ "users": users, "boards": [{ "id": "b1", "members": members }] }).to_string(),
    );
    assert_eq!(rig.run("apply large.json --json").json()["memberships"]["created"], 12_000);
    gateway.call("GET /boards/b1", &viewer).is(404);
    gateway.call("GET /boards/b1", &jwt("11999")).is(200);
}

#[test]
fn the_operator_api_needs_its_key_and_its_listener() {
    let mut rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    let request = Request::new(gateway.admin_address, "GET /v1/tokens");
    request.send().refused(401, "UNAUTHENTICATED");
    for wrong in [&ADMIN_KEY[1..], &rig.personal_token("admin"), &jwt("admin")] {
        request.clone().bearer(wrong).send().is(401);
    }
    gateway.call("GET /v1/tokens", ADMIN_KEY).is(401);
    rig.env.retain(|(name, _)| *name != "TOLLGATE_ADMIN_KEY");
    rig.serve().operator("GET /v1/tokens").send().is(404).says("TOLLGATE_ADMIN_KEY");
}

#[test]
fn a_put_with_no_body_creates_a_record_but_changes_none() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    gateway.put("/v1/users/member", json!({ "status": "suspended" }));
    for path in ["/v1/users/member", "/v1/boards/unpaid", "/v1/organizations/o1"] {
        let stored = || gateway.operator(&format!("GET {path}")).send().json();
        let before = stored();
        for body in ["", " \r\n", "\u{feff}"] {
            gateway.operator(&format!("PUT {path}")).body(body).send().is(400).says("needs a body");
        }
        assert_eq!(stored(), before);
        (0..2).for_each(|_| drop(gateway.operator(&format!("PUT {path}-new")).send().is(200)));
    }
}

#[test]
fn a_message_shows_no_escape_code_or_line_break_of_a_file() {
    let rig = Rig::sqlite("");
    for (name, text) in [
        ("a.json", r#"{"users": [{"id": "u", "a\u001b[2J\nb": 1}]}"#),
        ("a.json", r#"{"boards": [{"id": "b", "members": {"a\u001b[2J\nb": 1}}]}"#),
        ("a.toml", r#""a\u001b[2J\nb" = 1"#),
    ] {
        rig.write(name, text);
        let ran = rig.run(&format!("apply {name}"));
        assert!(ran.code == 1 && !ran.stderr.trim_end().contains(char::is_control), "{ran:?}");
    }
}
