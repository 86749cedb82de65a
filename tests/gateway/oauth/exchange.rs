//! A CI job or a pod trades its own JWT for a token. The issuers are stand-ins.

use serde_json::{Value, json};

use super::{AT_MCP, READ, WRITE, events, later, rig, rows, settings};
use crate::rig::{
    Engine, ORIGIN, OpenTransaction, Provider, RUNTIME, Rig, does_not_load, eventually, in_parallel,
};

on_both_engines!(github_gitlab_and_kubernetes_each_get_their_entrys_reach);
on_both_engines!(on linux:
    a_jwt_is_spent_once,
);

pub fn entries(provider: &Provider) -> String {
    let url = &provider.url;
    format!(
        r#"[[oauth.trust]]
        name = "deploy"
        issuer = "{url}/github"
        claims = {{ repository_id = "123", ref = "refs/heads/*" }}
        board = "b1"
        scopes = ["meetings:read", "meetings:write"]
        life = "15m"
        [[oauth.trust]]
        name = "pipeline"
        issuer = "{url}/gitlab"
        claims = {{ project_id = 20, ref_protected = true }}
        organization = "o1"
        scopes = "meetings:read"
        [[oauth.trust]]
        name = "pod"
        issuer = "{url}/cluster"
        claims = {{ sub = "system:serviceaccount:ci:sync", "/kubernetes.io/namespace" = "ci" }}
        everywhere = true
        scopes = "meetings:read"
        single_use = false"#
    )
}

pub fn github(provider: &Provider, changes: Value) -> String {
    let mut claims = json!({
        "aud": ORIGIN, "jti": rand::random::<u64>().to_string(), "sub": "repo:acme@7/site@123:ref:refs/heads/main",
        "repository": "acme/site", "repository_id": "123", "ref": "refs/heads/main", "run_id": "9001",
    });
    let fields = claims.as_object_mut().unwrap();
    fields.extend(changes.as_object().cloned().unwrap_or_default());
    fields.retain(|_, value| !value.is_null());
    provider.sign("/github", claims)
}

fn github_gitlab_and_kubernetes_each_get_their_entrys_reach(engine: Engine) {
    let provider = Provider::start();
    let rig = rig(engine, &entries(&provider));
    let (gateway, other) = (rig.serve(), rig.serve());
    let gitlab = json!({
        "aud": ORIGIN, "jti": "j1", "sub": "project_path:acme/site:ref_type:branch:ref:main",
        "project_id": "20", "ref": "main", "ref_protected": "true", "pipeline_id": "574", "job_id": "302",
    });
    let pod = json!({
        "aud": [ORIGIN], "sub": "system:serviceaccount:ci:sync",
        "kubernetes.io": { "namespace": "ci", "pod": { "name": "sync-0" } },
    });
    let pod = provider.sign("/cluster", pod);
    for (entry, jwt, (claim, run), statuses) in [
        ("deploy", github(&provider, json!({})), ("run_id", "9001"), [200, 200, 404, 404]),
        ("pipeline", provider.sign("/gitlab", gitlab), ("job_id", "302"), [200, 403, 200, 404]),
        ("pod", pod.clone(), ("pod/name", "sync-0"), [200, 403, 200, 200]),
        ("pod", pod, ("namespace", "ci"), [200, 403, 200, 200]),
    ] {
        let reply = gateway.exchange(entry, &jwt, &[]).is(200);
        let answer = reply.json();
        assert_eq!(
            json!([answer["issued_token_type"], answer["expires_in"], answer["refresh_token"]]),
            json!(["urn:ietf:params:oauth:token-type:access_token", 900, null])
        );
        let tokens = reply.tokens();
        let send = |line| other.with_tokens(line, &tokens).send();
        let lines = [READ, WRITE, "GET /boards/b2/meetings", "GET /boards/b3/meetings"];
        assert_eq!(lines.map(|line| send(line).status), statuses, "{entry}");
        assert_eq!(send(READ).app_saw("x-tollgate-auth-type"), ["workload"]);
        assert_eq!(send("GET /api/v1/whoami").json()["name"], entry);
        send("GET /v1/api-tokens").is(403);
        gateway.refresh(&tokens.access, &[("client_id", entry)]).oauth_error("invalid_grant");

        let details = events(&gateway, "token.exchanged")[0]["details"].take();
        assert_eq!((&details["clientId"], &details["run"][claim]), (&json!(entry), &json!(run)));
        gateway.delete(&format!("/v1/grants/{}", details["grantId"].as_str().unwrap()));
        send(READ).is(401);
    }
}

fn a_jwt_is_spent_once(engine: Engine) {
    let provider = Provider::start();
    let rig = rig(engine, &entries(&provider));
    let (gateways, jwt) = ([rig.serve(), rig.serve()], github(&provider, json!({})));
    gateways[0].exchange("deploy", &jwt, &[("scope", "boards:read")]).oauth_error("invalid_scope");
    let mut replies = in_parallel(4, |turn| gateways[turn % 2].exchange("deploy", &jwt, &[]));
    replies.sort_by_key(|reply| reply.status);
    let tokens = replies.remove(0).tokens();
    for reply in replies {
        reply.oauth_error("invalid_request").says("exchanged before");
    }
    let (gateway, _clocks) = later(&rig, 901);
    gateway.with_tokens(READ, &tokens).send().is(401);
    gateway.exchange("deploy", &jwt, &[]).oauth_error("invalid_request").says("exchanged before");
}

#[test]
fn exchanges_spend_the_entrys_rate_limit() {
    let provider = Provider::start();
    let rig = rig(Engine::Sqlite, &format!("rate_limit.default = '3/1h'\n{}", entries(&provider)));
    let gateway = rig.serve();
    let pod = json!({ "aud": ORIGIN, "sub": "system:serviceaccount:ci:sync", "kubernetes.io": { "namespace": "ci" } });
    let pod = provider.sign("/cluster", pod);
    let statuses = [(); 5].map(|()| gateway.exchange("pod", &pod, &[]).status);
    assert_eq!((statuses, rows(&rig, "grants")), ([200, 200, 200, 429, 429], 3));

    // Neither a stranger nor a spent JWT costs the entry anything, and its tokens share the budget.
    let (first, last) = (github(&provider, json!({})), github(&provider, json!({})));
    let tokens = gateway.exchange("deploy", &first, &[]).tokens();
    for jwt in [&first, &first, &pod, &pod] {
        gateway.exchange("deploy", jwt, &[]).oauth_error("invalid_request");
    }
    assert_eq!([(); 3].map(|()| gateway.with_tokens(READ, &tokens).send().status), [200, 200, 429]);
    let refused = gateway.exchange("deploy", &last, &[]).refused(429, "RATE_LIMITED");
    assert!(refused.header("retry-after").unwrap().parse::<u64>().unwrap() > 1000);
    rig.serve().exchange("deploy", &last, &[]).is(200);
}

#[test]
fn a_jwt_that_is_not_for_this_entry_here_is_refused() {
    let provider = Provider::start();
    let rig = rig(Engine::Sqlite, &entries(&provider));
    let gateway = rig.serve();
    for changes in [
        json!({ "aud": "https://other.example" }),
        json!({ "aud": format!("{ORIGIN}/mcp") }),
        json!({ "aud": null }),
        json!({ "iss": format!("{}/gitlab", provider.url) }),
        json!({ "exp": 1 }),
        json!({ "jti": null }),
        json!({ "repository_id": "1234" }),
        json!({ "repository_id": null }),
        json!({ "ref": "refs/pull/1/merge" }),
    ] {
        gateway.exchange("deploy", &github(&provider, changes), &[]).oauth_error("invalid_request");
    }
    let good = github(&provider, json!({}));
    let forged = github(&Provider::start(), json!({ "iss": format!("{}/github", provider.url) }));
    for (change, error) in [
        (("subject_token", &*forged), "invalid_request"),
        (("subject_token_type", ""), "invalid_request"),
        (("actor_token", &good), "invalid_request"),
        (("client_id", "pipeline"), "invalid_request"),
        (("client_id", "agent"), "invalid_client"),
        (("resource", "https://other.example"), "invalid_target"),
    ] {
        gateway.exchange("deploy", &good, &[change]).oauth_error(error);
    }
    gateway.call(READ, &good).is(401);
    assert_eq!(super::rows(&rig, "grants") + super::rows(&rig, "spent_jwts"), 0);
    let tokens = gateway.exchange("deploy", &format!("{good}\n"), &[AT_MCP]).tokens();
    gateway.with_tokens("GET /mcp", &tokens).send().is(200);
    gateway.with_tokens(READ, &tokens).send().is(401);
}

#[test]
fn a_token_ends_when_its_entry_is_narrowed_or_removed() {
    let provider = Provider::start();
    let entries = entries(&provider);
    let rig = rig(Engine::Sqlite, &entries);
    let gateway = rig.serve();
    let with = |entries: &str| {
        rig.configure(&settings(entries));
        gateway.reload();
    };
    for (from, to) in [
        (r#", "meetings:write""#, ""),
        ("refs/heads/*", "refs/heads/release"),
        (r#"board = "b1""#, r#"board = "b2""#),
        (r#""15m""#, r#""1s""#),
        (r#""deploy""#, r#""renamed""#),
        (&entries, ""),
    ] {
        let tokens = gateway.exchange("deploy", &github(&provider, json!({})), &[]).tokens();
        with(&entries.replace(r#""meetings:write""#, r#""meetings:write", "documents:read""#));
        gateway.with_tokens("GET /boards/b1/documents", &tokens).send().is(403);
        let mut stream = gateway.with_tokens(READ, &tokens).stream();
        with(&entries.replace(from, to));
        stream.is_cut();
        gateway.with_tokens(READ, &tokens).send().is(401);
        with(&entries);
    }
}

#[test]
fn one_entry_has_one_budget() {
    let provider = Provider::start();
    // Three exchanges and two requests.
    let rig = rig(Engine::Sqlite, &format!("rate_limit.default = '5/1h'\n{}", entries(&provider)));
    let gateway = rig.serve();
    let job = |()| {
        let tokens = gateway.exchange("deploy", &github(&provider, json!({})), &[]).tokens();
        gateway.with_tokens(READ, &tokens).send().status
    };
    assert_eq!([(); 3].map(job), [200, 200, 429]);
}

#[test]
fn an_entry_that_could_admit_a_stranger_does_not_load() {
    let (github, own) = ("https://token.actions.githubusercontent.com", "https://ci.example");
    let entry = |issuer: &str, claims: &str, rest: &str| {
        format!(
            "[[oauth.trust]]\nname = 'a'\nissuer = '{issuer}'\nclaims = {{ {claims} }}\n{rest}\n"
        )
    };
    let usual = "board = 'b1'\nscopes = 'meetings:read'";
    for (overlay, message) in [
        (entry(github, "repository = 'acme/site'", usual), "exact repository_id"),
        (entry(&format!("{github}/"), "repository_id = ['1', '2*']", usual), "exact repository_id"),
        (entry("https://gitlab.com", "project_path = 'acme/site'", usual), "exact project_id"),
        (entry(own, "", usual), "matched exactly"),
        (entry(own, "sub = 'system:*', aud = 'x'", usual), "matched exactly"),
        (entry(own, "sub = 'a'", "scopes = 'meetings:read'"), "exactly one of"),
        (entry(own, "sub = 'a'", &format!("{usual}\neverywhere = true")), "exactly one of"),
        (entry(own, "sub = 'a'", "board = 'b1'\nscopes = 'profile:read'"), "the scopes of"),
        (entry(own, "sub = 'a'", &format!("{usual}\nlife = '2d'")), "from 1s to 1d"),
        (entry(own, "sub = 'a'", usual).repeat(2), "no two entries"),
    ] {
        does_not_load(&overlay, message);
    }
}

#[test]
fn a_token_dies_for_good_with_its_organization() {
    let provider = Provider::start();
    let rig = rig(Engine::Sqlite, &entries(&provider));
    let gateway = rig.serve();
    let job = provider.sign("/gitlab", json!({ "aud": ORIGIN, "jti": "j1", "sub": "job", "project_id": "20", "ref_protected": "true" }));
    let tokens = gateway.exchange("pipeline", &job, &[]).tokens();
    gateway.with_tokens(READ, &tokens).send().is(200);
    gateway.delete("/v1/organizations/o1");
    gateway.put("/v1/organizations/o1", json!({}));
    gateway.put("/v1/boards/b1", json!({ "organization": "o1" }));
    gateway.with_tokens(READ, &tokens).send().is(401);
}

#[test]
fn a_board_that_the_directory_lacks_is_in_no_organization() {
    let provider = Provider::start();
    let route = "routes = [{ path = '/orgs/{organizationId}/boards/{boardId}/meetings', read = 'meetings:read' }]";
    let entries = entries(&provider).replace("b1", "b9");
    let rig =
        crate::rig::Rig::sqlite(&format!("{route}\naccess.membership = 'upstream'\n{entries}"));
    let gateway = rig.serve();
    let tokens = gateway.exchange("deploy", &github(&provider, json!({})), &[]).tokens();
    gateway.with_tokens("GET /boards/b9/meetings", &tokens).send().is(200);
    gateway.with_tokens("GET /orgs/o2/boards/b9/meetings", &tokens).send().is(404);
    let targets = [("resource", ORIGIN), ("audience", "https://other.example")];
    gateway
        .exchange("deploy", &github(&provider, json!({})), &targets)
        .oauth_error("invalid_target");
}

#[test]
fn an_entry_gives_nothing_while_its_board_is_deleted() {
    let provider = Provider::start();
    let rig = rig(Engine::Sqlite, &entries(&provider));
    let gateway = rig.serve();
    gateway.delete("/v1/boards/b1");
    gateway.exchange("deploy", &github(&provider, json!({})), &[]).oauth_error("invalid_client");
}

#[test]
#[ignore = "needs postgres"]
fn an_exchange_waits_for_the_deletion_of_its_board_or_organization() {
    let provider = Provider::start();
    let rig = rig(Engine::Postgres, &entries(&provider));
    let gateway = rig.serve();
    let gitlab =
        json!({ "aud": ORIGIN, "jti": "j", "sub": "s", "project_id": 20, "ref_protected": true });
    for (entry, jwt, row) in [
        ("deploy", github(&provider, json!({})), "tollgate_boards WHERE id = 'b1'"),
        ("pipeline", provider.sign("/gitlab", gitlab), "tollgate_organizations WHERE id = 'o1'"),
    ] {
        let deletion = OpenTransaction::with(&rig.store_url, &format!("DELETE FROM {row}"));
        std::thread::scope(|scope| {
            let exchange = scope.spawn(|| gateway.exchange(entry, &jwt, &[]));
            let waiting = "SELECT 'x' FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
            eventually("the exchange waits", || !rig.sql(waiting).is_empty());
            deletion.commit();
            exchange.join().unwrap().oauth_error("invalid_client");
        });
    }
}

#[test]
fn an_exchange_on_sqlite_outwaits_a_long_write() {
    use sqlx::{Connection, Executor};
    let provider = Provider::start();
    let rig = rig(Engine::Sqlite, &entries(&provider));
    let (gateway, url) = (rig.serve(), format!("sqlite://{}", rig.path("tollgate.db").display()));
    let mut writer = RUNTIME.block_on(sqlx::SqliteConnection::connect(&url)).unwrap();
    RUNTIME.block_on(writer.execute("BEGIN IMMEDIATE")).unwrap();
    RUNTIME.spawn(async {
        tokio::time::sleep(std::time::Duration::from_secs(6)).await;
        writer.close().await
    });
    gateway.exchange("deploy", &github(&provider, json!({})), &[]).tokens();
}

#[test]
fn check_warns_of_an_entry_that_admits_more_than_it_seems_to() {
    let (github, gitlab) = ("https://token.actions.githubusercontent.com", "https://git.example");
    for (issuer, claims, warning) in [
        (gitlab, "ref = 'main'", Some("pins no project or subject")),
        (gitlab, "ref = 'main', project_path = 'acme*'", Some("pins no project or subject")),
        (gitlab, "project_id = 7", None),
        (github, "repository_id = '1'", Some("pull_request_target")),
        (github, "repository_id = '1', event_name = 'push'", None),
    ] {
        let entry = format!(
            "[[oauth.trust]]\nname = 'a'\nissuer = '{issuer}'\nclaims = {{ {claims} }}\nboard = 'b1'\nscopes = 'meetings:read'"
        );
        let ran = Rig::empty(Rig::store_for(Engine::Sqlite), &entry).run("check");
        ran.fails(0, "oauth.registration = false");
        ran.fails(0, warning.unwrap_or_default());
        assert_eq!(ran.stderr.contains("the trust entry a"), warning.is_some(), "{claims}");
    }
}
