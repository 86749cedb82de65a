//! Finding an object's board, by SQL and by HTTP.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use serde_json::json;

use super::{board, refusal};
use crate::rig::{
    Connection, Gateway, Postgres, Proxy, Rig, claims, eventually, free_port, jwt, made_up_token,
    pgbouncer, query, scripted_app, signed, unix_time,
};
use crate::sync::app::{Database, Synced};

on_each_database!(an_object_is_judged_by_its_board, a_slug_and_a_number_name_one_board);
on_both_proxies!(a_credential_that_expires_during_a_lookup_does_not_pass);

const UUID: &str = "0a1b2c3d-0000-4000-8000-000000000001";

pub const ROUTES: &str = r#"server.access_log = true
routes = [
    { path = "/issues/{issue}.json", read = "issues:read", write = "issues:write", board = { path = "issue", via = "issue" }, also = { body = "/parent", via = "issue" } },
    { path = "/issues", read = "issues:read", board = { query = "id", via = "issue", list = true } },
]
"#;

/// The issues 1 and 2 are on `b1`, 3 is on `b2`, 4 is on both and 5 is on none.
pub fn with_issues(database: Database) -> Synced {
    let app = Synced::new(database);
    query(
        &app.url,
        "CREATE TABLE issues (id INTEGER, project VARCHAR(9));
        INSERT INTO issues VALUES (1, 'b1'), (2, 'b1'), (3, 'b2'), (4, 'b1'), (4, 'b2'), (5, NULL)",
    );
    app
}

pub fn by_sql(name: &str, url: &str, sql: &str) -> String {
    format!("[lookups.{name}]\ndatabase = {url:?}\nsql = {sql:?}\n")
}

pub const ISSUE: &str = "SELECT id, project AS board_id FROM issues WHERE id = :id; -- by its key";

fn count(gateway: &Gateway, result: &str) -> f64 {
    gateway.metric(&format!("tollgate_lookups_total{{lookup=\"issue\",result=\"{result}\""))
}

fn an_object_is_judged_by_its_board(database: Database) {
    let Synced { rig, url } = with_issues(database);
    rig.configure(&(ROUTES.to_owned() + &by_sql("issue", &url, ISSUE)));
    let (mut gateway, token) = (rig.serve(), rig.board_token("b1"));
    gateway.call("GET /issues/1.json", &made_up_token(1)).is(401);
    assert_eq!(gateway.metric("tollgate_lookups_total"), 0.0);
    assert_eq!(board(gateway.call("DELETE /issues/1.json", &token)), "b1");
    gateway.logs(r#""lookups":1,"lookupUs":"#);
    assert_eq!(board(gateway.call("GET /issues?id=2&id=1", &token)), "b1");
    gateway.call("GET /issues/4.json", &jwt("owner")).is(200);

    let foreign = refusal(gateway.call("GET /issues/3.json", &token).is(404));
    let odd = "4 5 9 01 1,3 1abc 1.0 %2B1 1%20 %27%20OR%201=1-- %5C%27%20OR%201--%20 99999999999999999999 %F0%9F%92%A5 1%00";
    for id in odd.split(' ') {
        assert_eq!(refusal(gateway.call(&format!("GET /issues?id={id}"), &token)), foreign, "{id}");
    }
    // A missing scope must not tell a foreign object from a missing one.
    let reader = rig.mint("--kind bat --board b1 --preset read_only");
    for (bearer, parent) in [(&token, 3), (&token, 9), (&reader, 3), (&reader, 9)] {
        assert_eq!(
            refusal(gateway.post("/issues/1.json", bearer, json!({ "parent": parent }))),
            foreign
        );
    }
    assert_eq!(count(&gateway, "failed"), 0.0);

    // A stream outlasts the object that it was let in for, but no new request does.
    let mut stream =
        gateway.request("GET /issues/2.json").bearer(&token).header("X-App", "events").stream();
    query(&url, "UPDATE issues SET project = 'b2' WHERE id = 2");
    gateway.call("GET /issues/2.json", &token).is(404);
    query(&url, "DROP TABLE issues");
    let failed = gateway.call("GET /issues/1.json", &token).refused(503, "LOOKUP_UNAVAILABLE");
    assert!(failed.header("retry-after").is_some() && !failed.text().contains("issues"));
    gateway.logs("a lookup failed");
    rig.revoke(&reader);
    rig.app.nudge();
    assert!(!stream.chunk().unwrap().is_empty());
    rig.revoke(&token);
    stream.is_cut();
}

fn a_slug_and_a_number_name_one_board(database: Database) {
    let Synced { rig, url } = Synced::new(database);
    let (uuid, text) = match database {
        Database::Postgres => ("UUID", "TEXT"),
        Database::MariaDb => ("UUID", "CHAR"),
        Database::Sqlite => ("TEXT", "TEXT"),
    };
    query(
        &url,
        &format!(
            "CREATE TABLE spaces (id INTEGER PRIMARY KEY, slug VARCHAR(20), uid {uuid});
        INSERT INTO spaces VALUES (1, 'it''s é', '{UUID}'), (2, 'two', NULL)"
        ),
    );
    let select = |id: &str, column: &str| {
        format!("SELECT {id} AS id, id AS board_id FROM spaces WHERE {column} = :id")
    };
    let cast = |column: &str| select(&format!("CAST({column} AS {text})"), column);
    let sql = [cast("id"), select("slug", "slug"), cast("uid")].join(" UNION ALL ");
    rig.configure(&format!(
        "access = {{ board_via = 'space', membership = 'upstream' }}\n{}",
        by_sql("space", &url, &sql)
    ));
    let (gateway, token) = (rig.serve(), rig.board_token("1"));
    for name in ["1", "it's%20%C3%A9", UUID] {
        assert_eq!(board(gateway.call(&format!("GET /boards/{name}/meetings"), &token)), "1");
        gateway.call(&format!("DELETE /boards/{name}"), &token).is(403);
    }
    for name in ["2", "two", "IT'S%20%C3%A9", &UUID.to_uppercase()] {
        gateway.call(&format!("GET /boards/{name}/meetings"), &token).is(404);
    }
    let copy = |to: &str| {
        gateway.request("COPY /boards/1/meetings/a").bearer(&token).header("Destination", to).send()
    };
    copy(&format!("/boards/{UUID}/meetings/b")).is(200);
    copy("/boards/two/meetings/b").is(404);
}

#[test]
#[ignore = "needs postgres, pgbouncer"]
fn on_postgres_it_uses_the_index_and_only_reads_behind_a_pooler_too() {
    let url = Postgres::new_database();
    query(&url, "CREATE TABLE issues AS SELECT n AS id, 'b1' AS project FROM generate_series(1, 50000) AS n;
        CREATE INDEX by_id ON issues (id); ANALYZE issues; CREATE SEQUENCE counter");
    let (pooled, _pooler, _folder) = pgbouncer(&url);
    let rig = Rig::sqlite(&(ROUTES.to_owned() + &by_sql("issue", &pooled, ISSUE)));
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let end_sessions = || {
        query(
            &url,
            "SELECT pg_terminate_backend(pid)::text FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()",
        )
    };
    (1..=5).for_each(|id| drop(gateway.call(&format!("GET /issues/{id}.json"), &token).is(200)));
    rig.configure(&(ROUTES.to_owned() + &by_sql("issue", &url, ISSUE)));
    gateway.reload();
    for _ in 0..2 {
        gateway.call("GET /issues/1.json", &token).is(200);
        end_sessions();
    }
    let scans = "SELECT idx_scan::text FROM pg_stat_user_indexes WHERE indexrelname = 'by_id'";
    eventually("each lookup is one scan of the index", || query(&url, scans) == ["7"]);

    let writing = "SELECT id, nextval('counter') AS board_id FROM issues WHERE id = :id";
    rig.configure(&(ROUTES.to_owned() + &by_sql("issue", &url, writing)));
    gateway.reload();
    gateway.call("GET /issues/1.json", &token).is(503);
}

#[test]
#[ignore = "needs postgres"]
fn on_postgres_text_and_uuid_ids_use_their_indexes_too() {
    let url = Postgres::new_database();
    query(&url, &format!("CREATE TABLE issues AS SELECT md5(n::text)::uuid AS key, ('i' || n)::varchar(9) AS slug
        FROM generate_series(1, 50000) AS n; INSERT INTO issues VALUES ('{UUID}', 'first');
        CREATE INDEX by_key ON issues (key); CREATE INDEX by_slug ON issues (slug); ANALYZE issues"));
    for (column, id) in [("key", UUID), ("slug", "first")] {
        let sql =
            format!("SELECT {column} AS id, 'b1' AS board_id FROM issues WHERE {column} = :id");
        let rig = Rig::sqlite(&(ROUTES.to_owned() + &by_sql("issue", &url, &sql)));
        // The gateway's session ends with it, and only then reports its scans.
        rig.serve().call(&format!("GET /issues/{id}.json"), &rig.board_token("b1")).is(200);
        let scans = format!(
            "SELECT idx_scan::text FROM pg_stat_user_indexes WHERE indexrelname = 'by_{column}'"
        );
        eventually("the lookup is one scan of the index", || query(&url, &scans) == ["1"]);
    }
}

#[test]
#[ignore = "needs postgres"]
fn a_query_that_takes_too_long_is_refused_and_cancelled() {
    let Synced { rig, url } = with_issues(Database::Postgres);
    let sql = "SELECT id, project AS board_id FROM issues, pg_sleep(600) WHERE id = :id";
    rig.configure(&(ROUTES.to_owned() + &by_sql("issue", &url, sql)));
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    gateway.call("GET /issues/1.json", &token).refused(503, "LOOKUP_UNAVAILABLE");
    let sleeping = "SELECT 'x' FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'";
    eventually("the database has stopped too", || query(&url, sleeping).is_empty());
}

#[test]
fn a_board_token_cannot_delete_its_board_by_another_name() {
    let Synced { rig, url } = with_issues(Database::Sqlite);
    rig.configure(&format!("{ROUTES}{}names_board = true", by_sql("issue", &url, ISSUE)));
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    gateway.call("PUT /issues/1.json", &token).is(200);
    gateway.call("DELETE /issues/1.json", &token).is(403).says("cannot delete it");
    gateway.call("DELETE /issues/1.json", &jwt("owner")).is(200);
}

#[test]
fn a_request_over_its_rate_limit_is_neither_read_nor_looked_up() {
    let Synced { rig, url } = with_issues(Database::Sqlite);
    rig.configure(&(ROUTES.to_owned() + &by_sql("issue", &url, ISSUE)));
    let token = rig.mint("--kind bat --board b1 --preset read_write --rate-limit 1/1h");
    let gateway = rig.serve();
    gateway.call("GET /issues/1.json", &token).is(200);
    let request = gateway.request("PUT /issues/1.json").bearer(&token);
    let request = request.header("Content-Type", "application/json").header("Content-Length", "2");
    request.header("Expect", "100-continue").open().head().unwrap().is(429);
    assert_eq!(gateway.metric("tollgate_lookups_total"), 1.0);
}

#[test]
#[ignore = "needs postgres"]
fn on_postgres_it_runs_in_the_databases_time_zone() {
    let Synced { rig, url } = with_issues(Database::Postgres);
    let database = url.rsplit('/').next().unwrap();
    query(&url, &format!("ALTER DATABASE {database} SET timezone = 'Asia/Tokyo'"));
    let sql = "SELECT id, project AS board_id FROM issues
        WHERE id = :id AND current_setting('TimeZone') = 'Asia/Tokyo'";
    rig.configure(&(ROUTES.to_owned() + &by_sql("issue", &url, sql)));
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    (1..=2).for_each(|id| drop(gateway.call(&format!("GET /issues/{id}.json"), &token).is(200)));
}

/// Returns the lookup's settings, and the heads that its server got.
fn by_http(more: &str) -> (String, Arc<Mutex<Vec<String>>>) {
    let heads = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&heads);
    let overlay = scripted_app(move |mut connection: Connection| {
        loop {
            let lines =
                std::iter::from_fn(|| connection.line().ok().filter(|it| !it.trim().is_empty()));
            let head = Vec::from_iter(lines).join("\n");
            let Some(id) = head.split(['/', '?']).nth(2).map(String::from) else { return };
            seen.lock().unwrap().push(head);
            let (status, body) = match id.as_str() {
                "1" | "01" => (200, r#"{"issue": {"id": 1, "on": "b1"}}"#),
                "3" => (200, r#"{"issue": {"id": "3", "on": "b2"}}"#),
                "4" => (200, r#"{"issue": {"id": 4, "on": ["b1", "b2"]}}"#),
                "html" => (200, "<html>"),
                "silent" => continue,
                status => (status.parse().unwrap_or(404), ""),
            };
            let head =
                format!("HTTP/1.1 {status} X\r\nLocation: /i/1?\r\nContent-Length: {}", body.len());
            connection.write(format!("{head}\r\n\r\n{body}").as_bytes());
        }
    });
    let url = overlay.split('"').nth(1).unwrap();
    let lookup = format!(
        "[lookups.issue]\nurl = '{url}/i/{{id}}?x'\nid = '/issue/id'\nboard_id = '/issue/on'\nheaders.X-Key = 'app-key'\n{more}"
    );
    (ROUTES.to_owned() + &lookup, heads)
}

#[test]
fn the_app_is_asked_by_http_and_only_its_clear_answers_count() {
    let (settings, heads) = by_http("");
    let rig = Rig::sqlite(&settings);
    let (mut gateway, token) = (rig.serve(), rig.board_token("b1"));
    let get = |id: &str| gateway.call(&format!("GET /issues?id={id}"), &token);
    assert_eq!([board(get("1")), board(get("1"))], ["b1", "b1"]);
    assert_eq!(count(&gateway, "found"), 2.0);
    ["3", "4", "01", "400", "403", "404", "..", "a/../1", "a%3Fb%23%26"]
        .iter()
        .for_each(|id| drop(get(id).is(404)));
    ["401", "302", "500", "html"]
        .iter()
        .for_each(|id| drop(get(id).refused(503, "LOOKUP_UNAVAILABLE")));
    let heads = heads.lock().unwrap().join("\n");
    assert!(heads.contains("GET /i/a%3Fb%23%26?x ") && heads.contains("app-key"), "{heads}");
    assert!(!heads.contains("..") && !heads.contains(&*token), "{heads}");
    gateway.process.stop();
    assert!(!gateway.process.log().contains("app-key"));
}

/// The settings of a lookup that answers only once the JWT has expired, and that JWT.
fn outlasting_a_jwt() -> (String, impl Fn() -> String) {
    let expiry = Arc::new(AtomicU64::new(0));
    let awaited = Arc::clone(&expiry);
    let overlay = scripted_app(move |mut connection| {
        while connection.head().is_ok() {
            eventually("the JWT expires", || unix_time() >= awaited.load(SeqCst));
            let body = r#"{"id": 1, "on": "b1"}"#;
            let answer = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
            connection.write(answer.as_bytes());
        }
    });
    let url = overlay.split('"').nth(1).unwrap();
    let settings = format!(
        "routes = [{{ path = '/issues', read = 'boards:read', board = {{ query = 'id', via = 'issue' }} }}]
        lookups.issue = {{ url = '{url}/{{id}}', id = '/id', board_id = '/on' }}\n"
    );
    let sign = move || {
        expiry.store(unix_time() + 1, SeqCst);
        signed(&claims("owner", json!({ "exp": expiry.load(SeqCst) })))
    };
    (settings, sign)
}

fn a_credential_that_expires_during_a_lookup_does_not_pass(proxy: Proxy) {
    let (settings, sign) = outlasting_a_jwt();
    let rig = Rig::sqlite(&settings);
    let gateway = rig.serve_by(proxy);
    gateway.call("GET /issues?id=1", &jwt("owner")).is(200);
    gateway.call("GET /issues?id=1", &sign()).is(401);
    assert_eq!(rig.app.hits(), 1);
}

#[test]
fn nor_does_it_pass_forward_auth() {
    let ((settings, sign), port) = (outlasting_a_jwt(), free_port());
    let asked = format!("forward_auth = {{ listen = '127.0.0.1:{port}', proxy = 'envoy' }}");
    let rig = Rig::sqlite(&(settings + &asked));
    let gateway = rig.serve();
    let question = || gateway.request("GET /issues?id=1").at(([127, 0, 0, 1], port).into());
    question().bearer(&jwt("owner")).send().is(200);
    question().bearer(&sign()).send().is(401);
}

#[test]
fn a_cached_board_is_asked_for_again_when_its_time_is_up() {
    let rig = Rig::sqlite(&by_http("cache = '1s'").0);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    eventually("it is looked up twice", || {
        gateway.call("GET /issues/1.json", &token).is(200);
        count(&gateway, "found") == 2.0
    });
}

#[test]
fn a_cached_board_outlasts_a_reload_and_a_silent_source_holds_up_nothing_else() {
    let (settings, heads) = by_http("cache = '10m'");
    let rig = Rig::sqlite(&settings);
    let (mut gateway, token) = (rig.serve(), rig.board_token("b1"));
    for _ in 0..2 {
        gateway.call("GET /issues/1.json", &token).is(200);
        gateway.call("GET /issues/404.json", &token).is(404);
        gateway.reload();
    }
    assert_eq!(
        ["found", "cached", "missing"].map(|result| count(&gateway, result)),
        [1.0, 1.0, 2.0]
    );

    let waiting = Vec::from_iter(
        (0..40).map(|_| gateway.request("GET /issues/silent.json").bearer(&token).open()),
    );
    eventually("the source is full", || heads.lock().unwrap().len() >= 3 + 16);
    gateway.call("GET /issues/1.json", &token).is(200);
    gateway.call("GET /boards/b1", &token).is(200);
    waiting
        .into_iter()
        .for_each(|mut it| drop(it.reply().unwrap().refused(503, "LOOKUP_UNAVAILABLE")));
    // The log is written in batches, and whole only at the end.
    gateway.process.stop();
    assert_eq!(gateway.process.log().matches("a lookup failed").count(), 1);
}

#[test]
fn an_id_that_may_be_new_is_judged_only_if_it_exists() {
    let app = with_issues(Database::Sqlite);
    let route = "routes = [{ path = '/boards/{boardId}/new', read = 'boards:read', also = { query = 'id', via = 'issue', may_be_new = true } }]\n";
    let rig = Rig::sqlite(&(route.to_owned() + &by_sql("issue", &app.url, ISSUE)));
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let status = |id| gateway.call(&format!("GET /boards/b1/new?id={id}"), &token).status;
    assert_eq!([1, 99, 3, 4].map(status), [200, 200, 404, 404]);
}

#[test]
fn a_route_never_takes_away_a_default_reference() {
    let app = with_issues(Database::Sqlite);
    let with = |keys: &str| {
        let defaults = "route_defaults.also = { query = 'id', via = 'issue' }";
        let route = format!("{{ path = '/i/{{boardId}}', read = 'boards:read', {keys} }}");
        format!("{defaults}\nroutes = [{route}]\n{}", by_sql("issue", &app.url, ISSUE))
    };
    crate::rig::does_not_load(&with("force.id = 1"), "both forced and read");
    let rig = Rig::sqlite(&with("also = { query = 'id' }"));
    // As a board it is the token's own, and as an issue it is missing.
    rig.serve().call("GET /i/b1?id=b1", &rig.board_token("b1")).is(404);
}
