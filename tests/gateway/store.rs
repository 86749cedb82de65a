//! Opening a store: migrations, keys, TLS, and what a store may hold.

use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::rig::{
    Engine, Gateway, MASTER_KEY, OpenTransaction, Postgres, Ran, Rig, eventually, free_port,
    in_parallel,
};

on_both_engines!(
    several_commands_can_create_one_store_at_once,
    the_master_key_can_change,
    a_newer_store_is_refused_untouched,
    text_that_looks_like_sql_is_stored_as_it_is
);

fn several_commands_can_create_one_store_at_once(engine: Engine) {
    let mut rig = Rig::empty(Rig::store_for(engine), r#"access.membership = "upstream""#);
    if engine == Engine::Sqlite {
        rig.env.clear();
    }
    let tokens = in_parallel(8, |_| rig.board_token("b1"));
    let gateway = rig.serve();
    tokens.iter().for_each(|token| drop(gateway.call("GET /boards/b1", token).is(200)));
}

fn the_master_key_can_change(engine: Engine) {
    let mut rig = Rig::new(engine);
    let old = rig.board_token("b1");
    let session = rig.serve().embed(&crate::rig::jwt("owner"), "b1");
    rig.env = vec![("TOLLGATE_MASTER_KEY", "the next master key, of 32 bytes or more".into())];
    rig.run("token list").fails(1, "the master key does not match the store");
    rig.run("serve").fails(1, "the master key does not match the store");

    rig.env.push(("TOLLGATE_PREVIOUS_MASTER_KEYS", format!("{}, {MASTER_KEY}", "x".repeat(32))));
    let (new, gateway) = (rig.board_token("b1"), rig.serve());
    [&old, &session, &new]
        .into_iter()
        .for_each(|token| drop(gateway.call("GET /boards/b1", token).is(200)));
    let published = gateway.request("GET /_tollgate/jwks.json").send().json();
    assert_eq!(published["keys"].as_array().unwrap().len(), 3);
    drop(gateway);

    rig.env.pop();
    let mut gateway = rig.serve();
    gateway.call("GET /boards/b1", &new).is(200);
    gateway.call("GET /boards/b1", &old).is(401);
    gateway.logs("a master key that this gateway lacks");

    let with_comma = std::mem::replace(&mut rig.env[0].1, "y".repeat(32));
    rig.env.push(("TOLLGATE_PREVIOUS_MASTER_KEYS", with_comma.replace(',', "\\,")));
    rig.serve().call("GET /boards/b1", &new).is(200);
}

fn a_newer_store_is_refused_untouched(engine: Engine) {
    let rig = Rig::new(engine);
    rig.sql("INSERT INTO tollgate_formats VALUES (99, 0)");
    let before = crate::secrets::dump(&rig);
    for command in
        ["serve", "token create --kind bat --board b1 --name x", "apply change.toml --prune"]
    {
        rig.run(command).fails(1, "from a newer release");
    }
    assert!(crate::secrets::dump(&rig) == before);
}

fn text_that_looks_like_sql_is_stored_as_it_is(engine: Engine) {
    let rig = Rig::new(engine);
    let gateway = rig.serve();
    let each_character =
        (' '..='~').chain(['\n', 'Ж']).map(|sign| format!("a{sign}b{sign}{sign}c"));
    let phrases = ["'; DELETE FROM tollgate_users; --", "\\'", "$1 ? $$ /*", "E\\x27", "NULL"];
    for text in each_character.chain(phrases.map(String::from)) {
        let path = "/v1/organizations/o9";
        gateway.operator(&format!("PUT {path}")).json(&json!({ "name": text })).send().is(200);
        assert_eq!(gateway.operator(&format!("GET {path}")).send().json()["name"], text);
    }
    gateway.operator("GET /v1/users/member").send().is(200);
}

#[test]
fn sqlite_makes_a_private_key_file_once() {
    let mut rig = Rig::empty(Rig::store_for(Engine::Sqlite), "");
    rig.env.clear();
    rig.run("token list").ok();
    for file in ["tollgate.db.key", "tollgate.db"] {
        assert_eq!(rig.path(file).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    std::fs::rename(rig.path("tollgate.db.key"), rig.path("moved.key")).unwrap();
    rig.run("token list").fails(1, "tollgate.db.key is missing");
    assert!(!rig.path("tollgate.db.key").exists());
    rig.env.push(("TOLLGATE_MASTER_KEY_FILE", "moved.key".into()));
    rig.run("token list").ok();
}

#[test]
fn wrong_keys_and_stores_are_said_plainly() {
    let unreachable = format!("postgres://user:hunter2secret@127.0.0.1:{}/db", free_port());
    let mut rig = Rig::empty(unreachable, "");
    let ran = rig.run("token list");
    ran.fails(1, "cannot reach the store at postgres://127.0.0.1:");
    let mut gateway = Gateway::start(rig.command("serve"));
    gateway.logs("waiting for the store");
    assert_eq!(gateway.process.stop(), Some(0));
    assert!(!(ran.stderr + &gateway.process.log()).contains("hunter2secret"));

    rig.write(
        "junk.db",
        "this is not a database, though it is long enough to be taken for one".repeat(9),
    );
    for (env, message) in [
        (vec![], "Postgres needs TOLLGATE_MASTER_KEY"),
        (vec![("TOLLGATE_MASTER_KEY", "short")], "at least 32 bytes"),
        (vec![("TOLLGATE_ADMIN_KEY", "two words")], "ASCII without spaces"),
        (
            vec![("TOLLGATE_MASTER_KEY_FILE", "absent")],
            "TOLLGATE_MASTER_KEY_FILE: cannot read absent",
        ),
        (vec![("TOLLGATE_MASTER_KEY", MASTER_KEY), ("TOLLGATE_MASTER_KEY_FILE", "x")], "keep one"),
        (
            vec![("TOLLGATE_DATABASE_URL", "mysql://x")],
            "TOLLGATE_DATABASE_URL: the store's url must look like",
        ),
        (
            vec![("TOLLGATE_DATABASE_URL", "sqlite://no/such/folder.db")],
            "cannot open the store at no/such/folder.db",
        ),
        (
            vec![("TOLLGATE_DATABASE_URL", "sqlite://junk.db"), ("TOLLGATE_PORT", "tcp://ignored")],
            "not a database",
        ),
    ] {
        rig.env = env.into_iter().map(|(name, value)| (name, value.into())).collect();
        rig.run("serve").fails(1, message);
    }
}

#[test]
#[ignore = "needs postgres"]
fn postgres_over_tls_is_verified() {
    let (postgres, authority) = (Postgres::start("-c fsync=off"), crate::tls::Authority::new());
    let (certificate, key) = authority.issue();
    postgres.require_tls(&certificate, &key);
    let url =
        |query: &str| format!("postgres://postgres@localhost:{}/postgres?{query}", postgres.port());
    let mut rig = Rig::empty(
        url("sslmode=verify-full&sslrootcert=ca.pem"),
        r#"access.membership = "upstream""#,
    );
    rig.write("ca.pem", authority.pem());
    let (token, gateway) = (rig.board_token("b1"), rig.serve());
    gateway.call("GET /boards/b1", &token).is(200);
    rig.revoke(&token);
    gateway.call("GET /boards/b1", &token).is(401);
    let list = |query: &str| {
        Ran::of(rig.command("token list").env("TOLLGATE_DATABASE_URL", url(query)), b"")
    };
    list("sslmode=allow").ok();
    list("sslmode=require&channel_binding=require&sslrootcert=ca.pem").ok();
    list("sslmode=require&channel_binding=require").fails(1, "certificate");
    list("sslmode=verify-full&sslrootcert=ca.pem&sslcrl=list.pem").fails(1, "\"sslcrl\"");
    rig.write("ca.pem", crate::tls::Authority::new().pem());
    list("sslmode=require&sslrootcert=ca.pem").fails(1, "certificate");
    rig.run("token list").fails(1, "certificate");
    rig.env.push(("TOLLGATE_DATABASE_URL", url("sslmode=disable")));
    rig.run("serve").fails(1, "cannot open the store");
}

#[test]
#[ignore = "needs postgres"]
fn a_database_that_cannot_hold_every_name_is_refused() {
    let postgres = Postgres::start("-c fsync=off");
    crate::rig::query(&postgres.url, "CREATE DATABASE narrow ENCODING 'LATIN1' TEMPLATE template0");
    let rig = Rig::empty(format!("postgres://postgres@127.0.0.1:{}/narrow", postgres.port()), "");
    rig.run("serve").fails(1, "create it with ENCODING 'UTF8'");
}

#[test]
#[ignore = "needs postgres"]
fn a_revocation_outlasts_a_crash_where_commits_do_not_wait_for_the_disk() {
    let postgres =
        Postgres::start("-c fsync=off -c synchronous_commit=off -c wal_writer_delay=10s");
    let rig = Rig::on(postgres.url.clone(), "");
    rig.revoke(&rig.board_token("b1"));
    postgres.control("restart -m immediate");
    assert_eq!(rig.listed("")[0]["state"], "revoked");
}

#[test]
#[ignore = "needs postgres, openssl"]
fn postgres_is_reached_by_the_urls_that_psql_takes() {
    let (postgres, replica) =
        (Postgres::start("-c fsync=off"), Postgres::start("-c default_transaction_read_only=on"));
    let rig = Rig::on(format!("{}?sslmode=disable", postgres.url), "");
    // Signing a request with no extensions gives a certificate of X.509 version 1.
    let script =
        "openssl req -new -nodes -newkey rsa:2048 -subj /CN=db -keyout key.pem -out csr.pem &&
        openssl x509 -req -in csr.pem -signkey key.pem -out v1.pem";
    Ran::of(std::process::Command::new("sh").args(["-c", script]).current_dir(&rig.folder), b"")
        .ok();
    let read = |name| std::fs::read_to_string(rig.path(name)).unwrap();
    postgres.serve_tls("host", &read("v1.pem"), &read("key.pem"));
    let (port, folder) = (postgres.port(), postgres.folder.display());
    let others = format!("127.0.0.1:{},127.0.0.1:{}", free_port(), replica.port());
    for url in [
        postgres.url.clone(),
        format!("postgresql://postgres:pw@/postgres?host={folder}&port={port}&sslmode=require"),
        format!("postgresql://postgres@{others},127.0.0.1:{port}/postgres"),
    ] {
        let (gateway, token) = (rig.serve_through(&url), rig.board_token("b1"));
        gateway.call("GET /boards/b1", &token).is(200);
        gateway.delete(&format!("/v1/tokens/{}", token.id));
        gateway.call("GET /boards/b1", &token).is(401);
        let listening = "SELECT query FROM pg_stat_activity WHERE query LIKE 'LISTEN%'";
        eventually("it listens", || !rig.sql(listening).is_empty());
    }
}

#[test]
fn a_parameter_with_no_effect_is_named() {
    for (url, warning) in [
        ("postgres://db.internal/app?pool_timeout=3", "\"pool_timeout\" has no effect"),
        ("sqlite://tollgate.db?mode=ro", "SQLite url has no effect"),
    ] {
        Rig::empty(url.into(), "").run("check").fails(0, warning);
    }
}

#[test]
#[ignore = "needs postgres"]
fn postgres_cancels_what_the_gateway_gave_up_on() {
    let rig = Rig::with(Engine::Postgres, "store.max_connections = 4");
    let (gateway, tokens) = (rig.serve(), [(); 3].map(|()| rig.board_token("b1")));
    let lock = OpenTransaction::with(&rig.store_url, "LOCK TABLE tollgate_tokens, tollgate_users");
    // The last is a statement with a bound value, which is sent in another way.
    in_parallel(4, |index| match tokens.get(index) {
        Some(token) => gateway.call("GET /boards/b1", token).is(503),
        None => gateway.operator("GET /v1/users/o'brien").send().is(503),
    });
    let waiting = "SELECT query FROM pg_stat_activity
        WHERE datname = current_database() AND wait_event_type = 'Lock'";
    eventually("no backend waits", || rig.sql(waiting).is_empty());
    drop(lock);
    gateway.call("GET /boards/b1", &tokens[0]).is(200);
}

#[test]
fn sqlite_needs_no_folder_for_temporary_files() {
    let mut rig = Rig::new(Engine::Sqlite);
    std::fs::create_dir(rig.path("temporary")).unwrap();
    let changed_at = |rig: &Rig| rig.path("temporary").metadata().unwrap().modified().unwrap();
    let before = changed_at(&rig);
    rig.env.push(("SQLITE_TMPDIR", "temporary".into()));
    for name in ["first", "second"] {
        let users = (0..5000).map(|id| json!({ "id": format!("u{id}"), "name": name.repeat(20) }));
        rig.apply(&json!({ "users": Vec::from_iter(users) }).to_string());
    }
    assert_eq!(changed_at(&rig), before);
}

#[test]
#[ignore = "needs postgres"]
fn a_refusal_by_postgres_is_in_its_own_words_and_its_return_is_logged() {
    let postgres = Postgres::start("-c fsync=off");
    let rig = Rig::empty(postgres.url.replace("//postgres@", "//nobody@"), "");
    let ran = rig.run("token list");
    assert!(ran.stderr.trim_end().ends_with("does not exist"), "{ran:?}");
    postgres.control("stop");
    let mut gateway = Gateway::start(rig.serve_command(&postgres.url));
    gateway.logs("waiting for the store");
    postgres.control("restart");
    gateway.logs("reached the store");
}
