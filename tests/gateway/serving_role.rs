//! A gateway whose Postgres role can only serve. Roles belong to a server, so each test has its own.

use serde_json::json;

use crate::oauth::exchange::{entries, github};
use crate::rig::oauth::CLIENTS;
use crate::rig::{
    Engine, Gateway, ORIGIN, Postgres, Provider, Ran, Rig, eventually, jwt, query, race_for_quota,
};
use crate::token_life::webhooks::Receiver;

/// A server with the role `Side"car`, whose name needs quoting, and that role's URL.
fn server() -> (Postgres, String) {
    let server = Postgres::start("-c fsync=off");
    query(
        &server.url,
        r#"REVOKE CREATE ON SCHEMA public FROM PUBLIC; CREATE ROLE "Side""car" LOGIN"#,
    );
    let url = server.url.replace("postgres@", "Side%22car@");
    (server, url)
}

const GRANT: &str = r#"migrate --grant Side"car"#;

fn run_as(rig: &Rig, url: &str, words: &str) -> Ran {
    Ran::of(rig.command(words).env("TOLLGATE_DATABASE_URL", url), b"")
}

#[test]
#[ignore = "needs postgres"]
fn it_verifies_limits_and_counts_and_refuses_to_write_a_right() {
    let ((server, url), provider) = (server(), Provider::start());
    let sign_in = provider.sign_in_settings("require = false");
    let rig = Rig::on(server.url.clone(), &format!("{CLIENTS}{sign_in}{}", entries(&provider)));
    rig.run(GRANT).ok();
    let (full, mut serving) = (rig.serve(), rig.serve_through(&url));
    serving.logs("has the serving role");
    let (token, tokens) = (rig.board_token("b1"), full.grant("owner", &[], "scope=meetings:read"));
    serving.call("GET /boards/b1", &token).is(200);
    serving.with_tokens("GET /boards/b1/meetings", &tokens).send().is(200);
    let counted = rig.mint("--kind bat --board b1 --quota 30/total");
    assert_eq!(race_for_quota(std::slice::from_ref(&serving), &counted, 2), 30);

    let mint = json!({ "name": "more", "preset": "read_only" });
    let session = json!({ "boardId": "b1", "userId": "guest", "email": "guest@example.com" });
    let client = json!({ "redirect_uris": ["https://client.example/callback"] });
    for reply in [
        serving.post("/_tollgate/v1/tokens", &jwt("owner"), mint),
        serving.post("/api/embed/sessions", &jwt("owner"), session),
        serving.operator(&format!("DELETE /v1/tokens/{}", token.id)).send(),
        serving.operator("PUT /v1/users/eve").json(&json!({})).send(),
        serving.refresh(&tokens.refresh, &[]),
        serving.give_up(&tokens.refresh, &[]),
        serving.exchange("deploy", &github(&provider, json!({})), &[]),
        serving.register(&client).send(),
        serving.post("/_tollgate/v1/revoke", "", json!({ "tokens": ["made up"] })),
    ] {
        reply.refused(503, "STORE_READ_ONLY");
    }
    let link = rig.run("login-link --user owner").ok();
    let (path, form) = link.trim().strip_prefix(ORIGIN).unwrap().split_once('?').unwrap();
    for page in [
        serving.request(&format!("POST {path}")).header("Origin", ORIGIN).body(form).send(),
        serving.request("GET /_tollgate/console").header("Accept", "text/html").send(),
        serving.approve("owner", &[], "scope=meetings:read"),
    ] {
        page.is(503).says("not make or change them");
    }
    for words in ["token create --kind bat --board b1 --name x", "apply change.toml", "migrate"] {
        run_as(&rig, &url, words).fails(1, "may only serve");
    }
    assert!(run_as(&rig, &url, "token list").ok().contains(&token.id));
    assert!(run_as(&rig, &url, "gateway list").ok().contains("serving"));

    rig.revoke(&token);
    serving.call("GET /boards/b1", &token).is(401);
    assert_eq!(serving.process.stop(), Some(0));
    assert!(!serving.process.log().contains("permission denied"), "{}", serving.process.log());
    let used = |table| rig.sql(&format!("SELECT id FROM {table} WHERE last_used_at > 0")).len();
    assert_eq!((used("tollgate_tokens"), used("tollgate_grants")), (2, 1));
    assert_eq!(rig.sql("SELECT SUM(allowed)::text FROM tollgate_usage"), ["32"]);
    assert_eq!(rig.sql("SELECT 'x' FROM tollgate_gateways").len(), 1);
}

#[test]
#[ignore = "needs postgres"]
fn an_embed_session_that_is_used_there_keeps_its_maker_from_looking_idle() {
    let (server, url) = server();
    let rig = Rig::on(server.url.clone(), "tokens.max_idle = '90d'");
    rig.run(GRANT).ok();
    let session = rig.serve().embed(&rig.personal_token("owner"), "b1");
    rig.sql("UPDATE tollgate_tokens SET last_used_at = 1");
    let serving = rig.serve_through(&url);
    serving.call("GET /boards/b1", &session).is(200);
    eventually("it is written", || {
        rig.sql("SELECT id FROM tollgate_tokens WHERE last_used_at = 1").is_empty()
    });
}

#[test]
#[ignore = "needs postgres"]
fn a_quota_that_runs_out_there_is_told_by_a_gateway_with_the_full_role() {
    let ((server, url), receiver) = (server(), Receiver::answering(200));
    let rig = Rig::on(server.url.clone(), &receiver.table("events = 'quota.*'"));
    rig.run(GRANT).ok();
    let (_full, serving) = (rig.serve(), rig.serve_through(&url));
    let token = rig.mint("--kind bat --board b1 --quota 1/total");
    assert_eq!([(); 2].map(|()| serving.call("GET /boards/b1", &token).status), [200, 429]);
    eventually("it is told", || !receiver.taken("quota.exhausted").is_empty());
    assert_eq!(receiver.taken("quota.exhausted")[0]["tokenId"], token.id);
}

#[test]
#[ignore = "needs postgres"]
fn its_own_sql_cannot_mint_restore_or_widen() {
    let (server, url) = server();
    let rig = Rig::on(server.url.clone(), "");
    rig.revoke(&rig.board_token("b1"));
    rig.sql(r#"GRANT ALL ON ALL TABLES IN SCHEMA public TO "Side""car""#);
    rig.run(GRANT).ok();
    let is_denied = |statement: &str| {
        let attempt = format!(
            "DO $$ BEGIN {statement}; PERFORM set_config('test.outcome', 'ran', false);
            EXCEPTION WHEN insufficient_privilege THEN PERFORM set_config('test.outcome', 'denied', false);
            END $$; SELECT current_setting('test.outcome')"
        );
        query(&url, &attempt) == ["denied"]
    };
    assert!(!is_denied("UPDATE tollgate_tokens SET last_used_at = 1"));
    for statement in [
        "UPDATE tollgate_tokens SET revoked_at = NULL",
        "UPDATE tollgate_tokens SET scopes = 'boards:write'",
        "UPDATE tollgate_tokens SET expires_at = NULL",
        "UPDATE tollgate_grants SET revoked_at = NULL",
        "UPDATE tollgate_gateways SET lease_ms = 0",
        "ALTER TABLE tollgate_tokens DROP COLUMN revoked_at",
        "CREATE TABLE tollgate_later (id BIGINT)",
    ] {
        assert!(is_denied(statement), "{statement}");
    }
    // From the catalog, so that a table which the list of grants forgets is found.
    let counts =
        ["gateways", "gateway_details", "usage", "usage_writers", "quota_counts", "notices"];
    let tables = rig.sql("SELECT tablename::text FROM pg_tables WHERE schemaname = 'public'");
    assert!(tables.len() > counts.len());
    for table in tables {
        let holds_counts = counts.iter().any(|name| table == format!("tollgate_{name}"));
        assert!(!is_denied(&format!("PERFORM 1 FROM {table}")), "{table}");
        let insert = format!("INSERT INTO {table} SELECT * FROM {table} LIMIT 0");
        assert_eq!(is_denied(&insert), !holds_counts, "{table}");
        assert_eq!(
            is_denied(&format!("DELETE FROM {table}")),
            !table.starts_with("tollgate_gateway")
        );
        assert!(is_denied(&format!("TRUNCATE {table}")), "{table}");
    }
}

#[test]
#[ignore = "needs postgres"]
fn it_waits_for_migrate_and_leaves_sync_and_pruning_alone() {
    let (server, url) = server();
    let sync = format!("sync = {{ every = '1s', url = '{url}', users = \"SELECT 'ann' AS id\" }}");
    let rig = Rig::empty(server.url.clone(), &format!("store.app = 'boards'\n{sync}"));
    let mut gateway = Gateway::start(rig.serve_command(&url));
    gateway.logs("Run `tollgate migrate --grant ROLE`");
    rig.write("nameless.toml", rig.config(""));
    rig.run(&format!("{GRANT} -c nameless.toml")).ok();
    gateway.logs("store.app is not recorded");
    rig.sql(r#"REVOKE INSERT ON tollgate_usage FROM "Side""car""#);
    gateway.logs("it lacks INSERT on tollgate_usage");
    gateway.probe("/readyz").is(503);
    rig.sql("INSERT INTO tollgate_gateway_details VALUES (1, 'gone', NULL, 0)");
    let report = rig.run(&format!("{GRANT} --json")).json();
    assert_eq!((&report["app"], &report["granted"]), (&json!("boards"), &json!("Side\"car")));
    let gateway = gateway.ready();

    let _full = rig.serve();
    eventually("a full gateway syncs and prunes", || {
        rig.sql("SELECT id FROM tollgate_users") == ["ann"]
            && rig.sql("SELECT version FROM tollgate_gateway_details WHERE id = 1").is_empty()
    });
    assert!(!gateway.process.log().contains("failed"), "{}", gateway.process.log());
}

#[test]
#[ignore = "needs postgres"]
fn a_role_that_could_do_more_is_refused() {
    let (server, _) = server();
    let rig = Rig::on(server.url.clone(), "");
    rig.run("migrate --grant nobody").fails(1, "it does not exist");
    rig.run("migrate --grant postgres").fails(1, "it owns the tables");
    rig.sql(
        "CREATE ROLE editors; GRANT UPDATE (revoked_at) ON tollgate_tokens TO editors;
        CREATE ROLE editor NOINHERIT IN ROLE editors; CREATE ROLE builder;
        GRANT CREATE ON SCHEMA public TO builder",
    );
    rig.run("migrate --grant editor").fails(1, "also has UPDATE (revoked_at) on tollgate_tokens");
    let reads = "SELECT has_table_privilege('editor', 'tollgate_tokens', 'SELECT')::text";
    assert_eq!(rig.sql(reads), ["false"]);
    rig.run("migrate --grant builder").fails(0, "may create objects");
    Rig::new(Engine::Sqlite).run(GRANT).fails(1, "SQLite has no roles");
}
