//! Features that could undo each other when both are on.

use serde_json::json;

use crate::rig::oauth::CLIENTS;
use crate::rig::{Engine, ORIGIN, Rig, Token, eventually, query, unix_time};

on_both_engines!(
    a_sync_that_deletes_a_user_ends_their_grant_for_good,
    an_imported_key_in_a_header_is_limited_and_counted_with_its_owner,
    a_composite_pin_works_in_the_console_and_in_a_grant,
);

#[test]
fn observe_mode_reports_each_kind_of_limit_and_a_reload_enforces_what_was_spent() {
    let limits = r#"
        rate_limit = { owner = "3/1h", anonymous = "1/1h" }
        routes = [{ path = "/export", read = "boards:read", rate_limit = "1/1h" }]"#;
    let rig = Rig::sqlite(&format!("access.mode = 'observe'{limits}"));
    let (gateway, token) = (rig.serve(), rig.personal_token("member"));
    let is_identified = |line| {
        let reply = gateway.call(line, &token).is(200);
        reply.app_saw("x-tollgate-user-id") == ["member"]
    };
    assert_eq!(["GET /export"; 2].map(is_identified), [true, false]);
    assert_eq!(["GET /me"; 3].map(is_identified), [true, true, false]);
    (0..2).for_each(|_| _ = gateway.request("GET /jobs/a").send().is(200));
    for route in ["/export", "/me", "/jobs/**"] {
        let series =
            format!("tollgate_would_refuse_total{{code=\"RATE_LIMITED\",route={route:?}}}");
        assert_eq!(gateway.metric(&series), 1.0, "{route}");
    }

    rig.configure(limits);
    gateway.reload();
    gateway.call("GET /me", &token).refused(429, "RATE_LIMITED");
    gateway.request("GET /jobs/a").send().refused(429, "RATE_LIMITED");
}

fn a_sync_that_deletes_a_user_ends_their_grant_for_good(engine: Engine) {
    let sync = "sync = { url = 'sqlite://app.db', users = 'SELECT id FROM people' }";
    let rig = Rig::with(engine, &format!("{CLIENTS}{sync}"));
    let sync_after = |statement| {
        query(&format!("sqlite://{}?mode=rwc", rig.path("app.db").display()), statement);
        rig.run("sync --force").ok();
    };
    sync_after("CREATE TABLE people AS SELECT 'ann' AS id UNION SELECT 'bob'");
    let gateway = rig.serve();
    let [ann, bob] = ["ann", "bob"].map(|user| gateway.grant(user, &[], "scope=profile:read"));
    let mut stream = gateway.with_tokens("GET /me", &ann).stream();

    sync_after("DELETE FROM people WHERE id = 'ann'");
    gateway.with_tokens("GET /me", &ann).send().is(401);
    stream.is_cut();
    sync_after("INSERT INTO people VALUES ('ann')");
    gateway.with_tokens("GET /me", &ann).send().is(401);
    gateway.refresh(&ann.refresh, &[]).oauth_error("invalid_grant");
    gateway.with_tokens("GET /me", &bob).send().is(200);
}

fn an_imported_key_in_a_header_is_limited_and_counted_with_its_owner(engine: Engine) {
    const KEY: &str = "old-0123456789abcdef0123456789abcdef";
    let rig = Rig::with(
        engine,
        r#"imports.old = { pattern = "old-[0-9a-f]{32}", header = "X-Api-Key" }
        tokens.headers = ["X-Api-Key"]
        rate_limit.owner = "2/1h""#,
    );
    rig.write("keys.csv", format!("key,user\n{KEY},member"));
    rig.run("token import keys.csv --format old --preset read_only").ok();
    let id = rig.listed("")[0]["id"].as_str().unwrap().to_owned();
    let (gateway, minted) = (rig.serve(), rig.personal_token("member"));
    let send = |secret: &str| gateway.request("GET /me").header("X-Api-Key", secret).send();
    for secret in [KEY, &minted] {
        let reply = send(secret).is(200);
        assert_eq!(reply.app_saw("x-tollgate-user-id"), ["member"]);
        assert!(reply.app_saw("x-api-key").is_empty());
    }
    send(KEY).refused(429, "RATE_LIMITED");
    eventually("the key's use is written", || {
        let usage = gateway.operator(&format!("GET /v1/tokens/{id}/usage")).send().json();
        let days = usage["data"].as_array().unwrap();
        let sum = |name| days.iter().map(|day| day[name].as_u64().unwrap()).sum::<u64>();
        ["allowed", "limited"].map(sum) == [1, 1]
    });
}

fn a_composite_pin_works_in_the_console_and_in_a_grant(engine: Engine) {
    let rig = Rig::with(
        engine,
        &format!(
            r#"{CLIENTS}access.board_param = ["owner", "repo"]
            embed = "-"
            routes = [{{ path = "/repos/{{owner}}/{{repo}}/**", read = "meetings:read" }}]"#
        ),
    );
    let board = |id| json!({ "id": id, "organization": "o1" });
    rig.apply(&json!({ "boards": [board("alice/api"), board("alice/web")] }).to_string());
    let (gateway, tokens) = (rig.serve(), "/_tollgate/console/boards/alice%2Fapi");
    let open = |path: &str| gateway.as_person("owner", &format!("GET {path}")).send().is(200);
    let post = |path: &str, form: &str| {
        let request = gateway.as_person("owner", &format!("POST {path}"));
        request.header("Origin", ORIGIN).body(form).send()
    };
    open("/_tollgate/console/boards").says(tokens);
    let page = post(
        &format!("{tokens}/new"),
        &format!("name=CI&access=read_only&expires=30&once={}000.1", unix_time()),
    )
    .text();
    let secret = page[page.find("tg_bat_").expect(&page)..][..51].to_owned();
    let token = Token { id: rig.listed("")[0]["id"].as_str().unwrap().into(), secret };
    let grant = gateway.grant("owner", &[], "scope=meetings:read&board=alice%2Fapi");
    for secret in [&token.secret, &grant.access] {
        let call =
            |line| gateway.request(line).header("Host", "gate.example").bearer(secret).send();
        assert_eq!(call("GET /repos/alice/api/a").app_saw("x-tollgate-board-id"), ["alice/api"]);
        call("GET /repos/alice/web/a").is(404);
    }

    let details = format!("{tokens}/tokens/{}", token.id);
    open(tokens).says(&details);
    open(&details).says("alice/api");
    post(&format!("{details}/revoke"), "").is(303);
    gateway.call("GET /repos/alice/api/a", &token).is(401);
}
