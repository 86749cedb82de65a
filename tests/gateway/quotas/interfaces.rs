//! Where quotas are set and shown, and what is refused there.

use serde_json::json;

use super::{BOARD, remaining, until_spent, with_quota};
use crate::rig::{Engine, Ran, Rig, Token, does_not_load, jwt};

on_both_engines!(every_interface_shows_how_a_quota_stands);

fn every_interface_shows_how_a_quota_stands(engine: Engine) {
    let rig = Rig::with(engine, "quota.owner = '70/total'");
    let mut gateway = rig.serve();
    let body = json!({ "kind": "bat", "boardId": "b1", "name": "sold", "quota": ["10000/Month"] });
    let record = gateway.operator("POST /v1/tokens").json(&body).send().is(201).json();
    assert_eq!(record["quota"], "10000/month");
    assert_eq!(rig.run("audit --json").json()["data"][0]["quota"], "10000/month");
    let token = Token::of(&record);
    (0..3).for_each(|_| drop(gateway.call(BOARD, &token).is(200)));

    let quotas = gateway.call("GET /api/v1/whoami", &token).json()["quotas"].take();
    let resets_at = quotas[0]["resetsAt"].as_str().unwrap();
    assert!(resets_at.ends_with("-01T00:00:00.000Z"), "{resets_at}");
    assert_eq!(
        quotas,
        json!([
            { "of": "token", "limit": 10000, "used": 3, "period": "month", "resetsAt": resets_at },
            { "of": "owner", "limit": 70, "used": 3, "period": "total", "resetsAt": null },
        ])
    );
    assert_eq!(
        gateway.operator(&format!("GET /v1/tokens/{}/usage", token.id)).send().json()["quotas"],
        quotas
    );
    let page = gateway
        .call(&format!("GET /_tollgate/console/boards/b1/tokens/{}", token.id), &jwt("owner"));
    page.says("9997 of 10000 left this month")
        .says(r#"value="9997""#)
        .says("Resets on 1 ")
        .says("never resets");

    assert_eq!(gateway.process.stop(), Some(0));
    assert_eq!(rig.run(&format!("token usage {} --json", token.id)).json()["quotas"], quotas);
    assert!(rig.run(&format!("token usage {}", token.id)).ok().contains("70/total"));
}

#[test]
fn explain_checks_the_quota_and_spends_nothing() {
    let rig = Rig::sqlite(
        "routes = [{ path = '/boards/{boardId}/all', read = 'boards:read', cost = 3 }]",
    );
    let (gateway, token) = (rig.serve(), with_quota(&rig, "3/total"));
    let explain =
        |token: &Token| rig.run(&format!("explain GET /boards/b1/all --token-id {}", token.id));
    assert!(explain(&token).ok().contains("costs 3; the token quota of 3/total has 3 left"));
    assert_eq!(remaining(gateway.call(BOARD, &token)), 2);
    let Ran { code, stdout, .. } = explain(&token);
    assert!(
        code == 1 && stdout.contains("429 QUOTA_EXCEEDED") && stdout.contains("has 2 left"),
        "{stdout}"
    );
    assert!(!explain(&rig.board_token("b1")).ok().contains("quota"));
}

#[test]
fn only_the_operator_sets_a_quota_and_a_bad_one_is_named() {
    let rig = Rig::sqlite("");
    let gateway = rig.serve();
    let own = json!({ "name": "mine", "preset": "read_only", "quota": "off" });
    gateway.post("/_tollgate/v1/tokens", &jwt("member"), own).is(400).says("quota");
    let body = json!({ "kind": "bat", "boardId": "b1", "name": "x", "quota": "5/year" });
    gateway.operator("POST /v1/tokens").json(&body).send().is(400).says("5/year");
    gateway
        .operator("PUT /v1/users/member")
        .json(&json!({ "quota": 5 }))
        .send()
        .is(400)
        .says("a quota such as");
    rig.run("token create --kind bat --board b1 --name x --quota 10,000/month")
        .fails(2, "write 10000");
    rig.write("plans.toml", "[[users]]\nid = 'member'\nquota = 'lots'");
    rig.run("apply plans.toml").fails(1, "plans.toml:3");
    assert!(rig.listed("").is_empty());
}

#[test]
fn a_setting_that_cannot_be_read_or_kept_does_not_load() {
    let route = |keys| format!("routes = [{{ path = '/a', read = 'a:read', {keys} }}]");
    for (overlay, message) in [
        ("quota.default = '10000/30d'".into(), "\"10000/30d\" has no known period"),
        ("quota.owner = 10000".into(), "a quota such as"),
        ("quota.default = []".into(), "not a quota"),
        (route("cost = -1"), "the cost -1"),
        (route("cost = 1.5"), "the cost 1.5"),
        (route("cost = { write = 2 }"), "\"write\" in cost"),
        (route("cost = { GET = 'x' }"), "the cost \"x\""),
        (route("concurrent = 0"), "concurrent must be"),
        (
            "routes = [{ path = '/a', mcp.tools.t = { scopes = [], cost = 'x' } }]".into(),
            "the cost \"x\"",
        ),
        (
            "forward_auth.proxy = 'nginx'\nrate_limit.concurrent = 5".into(),
            "concurrent cannot hold",
        ),
        (
            format!("forward_auth.proxy = 'nginx'\n{}", route("concurrent = 5")),
            "concurrent cannot hold",
        ),
    ] {
        does_not_load(&overlay, message);
    }
}

#[test]
fn check_warns_of_what_cannot_work_as_it_is_meant() {
    let rig = Rig::sqlite(
        "quota.owner = ['20/day', '900/month']
         rate_limit.default = ['10/1s', '10000/month']
         routes = [{ path = '/a', read = 'a:read', cost = { GET = 25 } }, { path = '/b', public = true, cost = 30 },
             { path = '/mcp', mcp.tools.dear = { scopes = [], cost = 21 } }]",
    );
    let Ran { code, stdout, stderr } = rig.run("check");
    assert!(code == 0 && stdout.contains("cost: GET=25"), "{stdout}{stderr}");
    for warning in [
        "/a costs 25, more than the whole of quota.owner, 20/day",
        "costs 21",
        "is not a quota",
        "no effect on /b",
    ] {
        assert!(stderr.contains(warning), "{stderr}");
    }
}

#[test]
fn an_unreadable_quota_in_a_sync_column_never_means_unlimited() {
    let rig = Rig::new(Engine::Sqlite);
    rig.write("app.db", "");
    let sync = |rows: &[&str]| {
        let rows = Vec::from_iter(
            rows.iter().map(|quota| format!("SELECT 'member' AS id, {quota} AS quota")),
        );
        rig.configure(&format!(
            "[sync]\nurl = 'sqlite://app.db'\nusers = {:?}",
            rows.join(" UNION ALL ")
        ));
        rig.run("sync")
    };
    let (gateway, token) = (rig.serve(), rig.personal_token("member"));
    let limit = || gateway.call("GET /me", &token).header("x-quota-limit").map(String::from);
    for unlimited in ["NULL", "'off'"] {
        for bad in [&["'gold'"][..], &["'5/day'", "'off'"]] {
            sync(&[unlimited]).ok();
            assert_eq!(limit(), None);
            assert_eq!(sync(bad).code, 1);
            assert_eq!(until_spent(&gateway, "GET /me", &token), 0);
        }
    }
    sync(&["'7/total'"]).ok();
    let bad = sync(&["'gold'"]);
    assert!((bad.stdout + &bad.stderr).contains("quota: \"gold\" is not a quota"));
    assert_eq!(limit().as_deref(), Some("7"));
}

#[test]
fn sync_gives_boards_and_organizations_their_quotas() {
    let rig = Rig::sqlite(
        r#"[sync]
        url = "sqlite://app.db"
        organizations = "SELECT 'o1' AS id, '8/total' AS quota"
        boards = "SELECT 'b1' AS id, 'o1' AS organization, '7/total' AS quota""#,
    );
    rig.write("app.db", "");
    rig.run("sync").ok();
    let gateway = rig.serve();
    let tokens =
        [rig.board_token("b1"), rig.mint("--kind eat --organization o1 --scope boards:read")];
    assert_eq!(tokens.map(|token| remaining(gateway.call(BOARD, &token))), [6, 7]);
}
