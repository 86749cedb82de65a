//! No table, log line or later answer holds a usable secret.

use serde_json::json;

use crate::rig::{ADMIN_KEY, Engine, MASTER_KEY, Postgres, Proxy, Ran, Rig, Token, jwt};

on_both_engines_and_proxies!(no_secret_is_stored_logged_or_shown_again);

/// Everything that the store holds: SQLite's files byte for byte, or a dump of Postgres.
pub fn dump(rig: &Rig) -> String {
    if rig.store_url.starts_with("sqlite") {
        let files = ["tollgate.db", "tollgate.db-wal"]
            .map(|name| std::fs::read(rig.path(name)).unwrap_or_default());
        return String::from_utf8_lossy(&files.concat()).into();
    }
    let dump = Ran::of(Postgres::program("pg_dump").arg(&rig.store_url), b"").ok();
    // Its psql commands hold a random key.
    dump.lines().filter(|line| !line.starts_with('\\')).collect::<Vec<_>>().join("\n")
}

fn no_secret_is_stored_logged_or_shown_again(engine: Engine, proxy: Proxy) {
    let mut rig = Rig::new(engine);
    rig.env.push(("RUST_LOG", "trace".into()));
    let mut gateway = rig.serve_by(proxy);
    let (owner, admin) = (jwt("owner"), jwt("admin"));
    let collections = [
        "/_tollgate/v1/tokens",
        "/_tollgate/v1/boards/b1/tokens",
        "/_tollgate/v1/organizations/o1/tokens",
    ];
    let mut tokens =
        Vec::from_iter(collections.map(|path| {
            gateway.mint(path, &owner, json!({ "name": "findable", "preset": "read" }))
        }));
    tokens.push(gateway.mint(
        &format!("{}/{}/rotate", collections[0], tokens[0].id),
        &owner,
        json!({ "overlapSeconds": 60 }),
    ));
    tokens.push(gateway.mint(
        "/v1/api-tokens",
        &admin,
        json!({ "name": "x", "expiry": "2099-01-01T00:00:00Z", "permissions": ["api.jobs.read"] }),
    ));
    let session = gateway.embed(&owner, "b1");
    gateway.request(&format!("GET /embed?token={}", &*session)).send().is(303);
    let link =
        rig.run("login-link --user owner").ok().trim().rsplit('=').next().unwrap().to_owned();
    tokens.extend([session, Token { id: String::new(), secret: link }]);

    let mut seen = String::new();
    for token in &tokens {
        seen += &gateway.call("GET /api/v1/whoami", token).text();
        seen += &gateway.call("GET /boards/b1", token).text();
        seen += &gateway
            .post(collections[0], &owner, json!({ "name": "x", "scopes": [&**token] }))
            .is(400)
            .text();
    }
    for path in collections.into_iter().chain(["/_tollgate/v1/organizations/o1/audit"]) {
        seen += &gateway.call(&format!("GET {path}"), &owner).is(200).text();
    }
    seen += &gateway.call("GET /v1/api-tokens", &admin).is(200).text();
    seen.extend(
        ["/v1/tokens", "/v1/audit", "/metrics"]
            .map(|path| gateway.operator(&format!("GET {path}")).send().is(200).text()),
    );
    seen.extend(["token list --json", "audit --json"].map(|words| rig.run(words).ok()));
    gateway.process.stop();
    let stored = dump(&rig);
    assert!(stored.contains("findable"));
    seen += &(stored + &gateway.process.log());
    let random_parts = tokens.iter().map(|token| &token.rsplit('_').next().unwrap()[..32]);
    for secret in random_parts.chain([MASTER_KEY, ADMIN_KEY, owner.rsplit('.').next().unwrap()]) {
        let hex = String::from_iter(secret.bytes().map(|byte| format!("{byte:02x}")));
        assert!(!seen.contains(secret) && !seen.contains(&hex), "{secret}");
    }
}
