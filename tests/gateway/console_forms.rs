//! The console's forms when they are sent twice, late or by someone else, and what its pages say then.

use regex::Regex;
use serde_json::json;

use crate::real_apps::{passes, peer};
use crate::rig::oauth::{CALLBACK, CLIENTS, authorize_path};
use crate::rig::{Engine, Gateway, ORIGIN, Reply, Request, Rig, in_parallel, jwt, unix_time};

on_both_engines!(
    a_form_that_is_sent_twice_shows_one_secret_on_any_gateway,
    a_second_consent_starts_from_the_last_choice,
    revoking_one_of_two_grants_says_what_is_left,
    any_of_many_boards_can_be_found_and_told_apart,
);

const HOME: &str = "/_tollgate/console";

fn open(gateway: &Gateway, user: &str, path: &str) -> Reply {
    gateway.as_person(user, &format!("GET {path}")).send().is(200)
}

fn post(gateway: &Gateway, user: &str, path: &str, form: &str) -> Request {
    gateway.as_person(user, &format!("POST {path}")).header("Origin", ORIGIN).body(form)
}

/// What a browser would send of a page's hidden and ticked fields.
fn untouched(page: &Reply) -> String {
    let (text, mut form) = (page.text(), form_urlencoded::Serializer::new(String::new()));
    let input =
        Regex::new(r#"<input type="(\w+)" name="(\w+)" value="([^"]*)"( checked)?"#).unwrap();
    for found in input.captures_iter(&text).filter(|it| &it[1] == "hidden" || it.get(4).is_some()) {
        form.append_pair(&found[2], &found[3]);
    }
    form.finish()
}

fn secret_in(page: Reply) -> String {
    page.is(201).text().split("id=\"secret\">").nth(1).unwrap().split('<').next().unwrap().into()
}

fn a_form_that_is_sent_twice_shows_one_secret_on_any_gateway(engine: Engine) {
    let rig = Rig::new(engine);
    let gateways = [rig.serve(), rig.serve()];
    let gateway = &gateways[0];
    let fill =
        |path: &str, rest: &str| format!("{rest}&{}", untouched(&open(gateway, "owner", path)));
    let twice = |path: &str, form: &str| {
        let secrets =
            in_parallel(2, |at| secret_in(post(&gateways[at], "owner", path, form).send()));
        assert_eq!(secrets[0], secrets[1]);
        gateway.call("GET /boards/b1", &secrets[0]).is(200);
        secrets[0].clone()
    };
    let new = format!("{HOME}/new");
    let create = fill(&new, "name=x&expires=30&reach=chosen&board=b1");
    let old = twice(&new, &create);
    let changed = post(gateway, "owner", &new, &create.replace("name=x", "name=y")).send();
    assert!(!changed.is(409).says("already made").text().contains(&old));

    let rotate = format!("{HOME}/tokens/{}/rotate", rig.listed("")[0]["id"].as_str().unwrap());
    let (form, other_tab) = (fill(&rotate, "overlap=0"), fill(&rotate, "overlap=0"));
    let secret = twice(&rotate, &form);
    gateway.call("GET /boards/b1", &old).is(401);
    post(gateway, "owner", &rotate, &other_tab).send().is(409).says("already been rotated");
    post(gateway, "owner", &new, &create).send().is(409).says("See the token");
    open(gateway, "owner", HOME).says(">Rotated<").says("Roadmap");

    rig.sql("UPDATE tollgate_tokens SET created_at = created_at - 61000");
    let late = post(gateway, "owner", &rotate, &form).send().is(409).says("already made its token");
    assert!(!late.text().contains(&secret));
    assert_eq!(rig.sql("SELECT 'x' FROM tollgate_tokens").len(), 2);
}

#[test]
fn no_form_acts_late_or_for_someone_else_than_it_was_shown_to() {
    let rig = Rig::sqlite(CLIENTS);
    rig.apply(r#"boards = [{ id = "b1", organization = "o1", members = { member = "owner" } }]"#);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let grant = gateway.grant_id(&gateway.grant("member", &[], "scope=boards:read"));
    let of_token = format!("{HOME}/boards/b1/tokens/{}", token.id);
    let pages = [
        format!("{HOME}/new"),
        format!("{of_token}/rotate"),
        format!("{of_token}/revoke"),
        authorize_path(&[]),
    ];
    let of_grant = (format!("{HOME}/grants/{grant}"), format!("{HOME}/grants/{grant}/revoke"));
    for (page, action) in pages.map(|page| (page.clone(), page)).into_iter().chain([of_grant]) {
        let shown = untouched(&open(&gateway, "member", &page));
        let form = format!("{shown}&name=x&expires=30&overlap=0&decision=approve");
        post(&gateway, "owner", &action, &form).send().is(409).says("Open the form again");
        let late = format!("once={}000.1&{form}", unix_time() - 86_500);
        post(&gateway, "member", &action, &late).send().is(400).says("Open the form again");
    }
    assert_eq!(rig.sql("SELECT 'x' FROM tollgate_tokens").len(), 1);
    assert_eq!(rig.sql("SELECT 'x' FROM tollgate_grants WHERE revoked_at IS NULL").len(), 1);
    gateway.call("GET /boards/b1", &token).is(200);
}

fn a_second_consent_starts_from_the_last_choice(engine: Engine) {
    let rig = Rig::with(engine, CLIENTS);
    let gateway = rig.serve();
    let approve_as_shown = |user| {
        let tokens = gateway.grant(user, &[], &untouched(&gateway.consent_page(user, &[])));
        ["GET /boards/b1", "GET /boards/b2", "PUT /boards/b1"]
            .map(|line| gateway.with_tokens(line, &tokens).send().status)
    };
    gateway.grant("member", &[], "scope=boards:read&reach=chosen&board=b1");
    gateway.consent_page("member", &[]).says("Not given last time").says("approved it before");
    let namesake = json!({ "client_name": "Agent", "redirect_uris": [CALLBACK] });
    let namesake = gateway.register(&namesake).send().json();
    let page =
        gateway.consent_page("member", &[("client_id", namesake["client_id"].as_str().unwrap())]);
    assert!(!page.says("never approved this client").text().contains("approved it before"));
    gateway.grant("viewer", &[], "scope=boards:read&reach=chosen&board=b1");
    gateway.grant("viewer", &[("scope", "profile:read")], "scope=profile:read");
    assert!(untouched(&gateway.consent_page("viewer", &[])).contains("reach=chosen&board=b1"));
    assert_eq!(approve_as_shown("member"), [200, 404, 403]);
    assert_eq!(approve_as_shown("owner"), [200, 200, 200]);
    gateway.approve("member", &[], "scope=boards:read&reach=chosen").is(400).says("or all of them");
    gateway.grant("member", &[], "scope=boards:read&reach=all&board=b1");
    assert_eq!(approve_as_shown("member"), [200, 200, 403]);
}

fn revoking_one_of_two_grants_says_what_is_left(engine: Engine) {
    let rig = Rig::with(engine, CLIENTS);
    let gateway = rig.serve();
    let [first, second, orphan] = ["b1", "b1", "b2"].map(|board| {
        gateway.grant_id(&gateway.grant("member", &[], &format!("scope=boards:read&board={board}")))
    });
    gateway.delete("/v1/boards/b2");
    let list = |query: &str| open(&gateway, "member", &format!("{HOME}/grants{query}"));
    assert!(!list(&format!("?revoked={first}")).text().contains("is revoked"));
    let revoke = |id: &str| {
        let sent =
            post(&gateway, "member", &format!("{HOME}/grants/{id}/revoke"), "").send().is(303);
        open(&gateway, "member", sent.header("location").unwrap()).says("is revoked")
    };
    let page = revoke(&first).says("still has access").says(&second).says("Roadmap").text();
    assert!(!page.contains(&first) && !page.contains(&orphan));
    assert!(!list("?state=ended").says(&first).says(&orphan).text().contains(&second));
    assert!(!revoke(&second).text().contains("still has access"));
}

fn any_of_many_boards_can_be_found_and_told_apart(engine: Engine) {
    let rig = Rig::with(engine, CLIENTS);
    let board = |n| json!({ "id": format!("m{n:03}"), "name": format!("Team {}", n % 599), "organization": "o1" });
    rig.apply(&json!({ "boards": Vec::from_iter((0..600).map(board)) }).to_string());
    let gateway = rig.serve();
    open(&gateway, "owner", &format!("{HOME}/boards")).says("These are not all");
    let found = post(&gateway, "owner", &format!("{HOME}/boards"), "q=TEAM+0").send().is(303);
    open(&gateway, "owner", found.header("location").unwrap())
        .says("First, m000")
        .says("First, m599");
    assert!(!open(&gateway, "owner", &format!("{HOME}/boards/m001")).text().contains("First, m"));
    open(&gateway, "owner", &format!("{HOME}/boards/m599/new")).says("First, m599");
    for path in [format!("{HOME}/new"), format!("{HOME}/organizations/o1/new"), authorize_path(&[])]
    {
        assert!(!open(&gateway, "owner", &path).says("These are not all").text().contains("m598"));
        let form = "step=find&find=team+598&reach=chosen&board=b1&board=b3";
        let page =
            post(&gateway, "owner", &path, form).send().is(200).says("Team 598").says("Roadmap");
        assert!(untouched(&page).contains("board=b1") && !page.text().contains("Theirs"));
    }
    assert!(rig.listed("").is_empty());
}

#[test]
fn a_search_keeps_secrets_out_of_urls_and_outlasts_a_revocation() {
    let rig = Rig::new(Engine::Sqlite);
    let (gateway, list) = (rig.serve(), format!("{HOME}/organizations/o1"));
    let token = rig.mint("--kind eat --organization o1 --board b1 --scope boards:read");
    let search = |text: &str| post(&gateway, "owner", &list, &format!("q={text}")).send();
    let found = search(&format!("Bearer+{}", token.secret)).is(303);
    let (location, random) = (found.header("location").unwrap(), &token.secret[7..39]);
    assert!(!location.contains(random));
    for other in [random, &token.secret[..35], &"0a".repeat(20)] {
        assert!(!search(other).is(200).says("No token matches").text().contains(other));
    }

    let query = location.strip_prefix(&list).unwrap();
    let revoke = format!("{list}/tokens/{}/revoke{query}", token.id);
    open(&gateway, "owner", location).says(&revoke);
    let untrue = open(&gateway, "owner", &format!("{list}?revoked={}", token.id));
    assert!(!untrue.text().contains("is revoked"));
    let done = post(&gateway, "owner", &revoke, "").send().is(303);
    let back = done.header("location").unwrap();
    assert!(back.starts_with(location), "{back}");
    open(&gateway, "owner", back).says("is revoked");
    let hint = format!("tg_eat_...{}", &token.secret[47..]);
    open(&gateway, "owner", &format!("{list}/audit")).says(&hint).says("Roadmap");
}

#[test]
fn a_presets_label_promises_no_more_than_it_grants() {
    let labels = |overlay: &str| {
        let rig = Rig::sqlite(overlay);
        let page = open(&rig.serve(), "owner", &format!("{HOME}/boards/b1/new")).text();
        ["Read and write", "Read, and some changes"].map(|label| page.contains(label))
    };
    assert_eq!(labels(""), [true, false]);
    let deploy = "routes = [{ path = '/boards/{boardId}/deploy', write = 'deployments.create' }]";
    assert_eq!(labels(deploy), [false, true]);
    assert_eq!(
        labels("presets.read_write = ['*:read', 'embed:write']\npresets.execute = ['*:read']"),
        [false, false]
    );
}

#[test]
#[ignore = "needs node, chromium"]
fn double_clicks_second_consents_and_errors_in_chromium() {
    let rig = Rig::sqlite(&format!(
        "{CLIENTS}{}{}",
        crate::browsers::at_its_own_address(),
        crate::wording::WORDS
    ));
    let board = |n| json!({ "id": format!("m{n:03}"), "name": format!("Team {n}"), "organization": "o2", "members": { "viewer": "viewer" } });
    rig.apply(&json!({ "boards": Vec::from_iter((0..120).map(board)) }).to_string());
    let gateway = rig.serve();
    let consent = authorize_path(&[
        ("client_id", "other"),
        ("redirect_uri", &format!("http://localhost:{}/b", gateway.address.port())),
    ]);
    passes(&mut peer(
        "surprises.mjs",
        &[&gateway.url(), &consent, &jwt("owner"), &jwt("member"), &jwt("viewer")],
    ));
}
