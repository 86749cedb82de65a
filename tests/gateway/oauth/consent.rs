//! The consent page: who may send it, and what it shows.

use serde_json::json;

use super::{AT_MCP, MEETINGS, READ, rig, rows};
use crate::rig::oauth::{CALLBACK, authorize_path};
use crate::rig::{Engine, ORIGIN, Provider};

#[test]
fn it_cannot_be_framed_or_sent_from_elsewhere() {
    let rig =
        rig(Engine::Sqlite, "cors = { origins = ['https://friend.example'], credentials = true }");
    let gateway = rig.serve();
    let page = gateway.consent_page("member", &[]).is(200);
    let policy = page.header("content-security-policy").unwrap();
    assert!(policy.contains("frame-ancestors 'none'") && !policy.contains("form-action"));
    assert_eq!(page.header("x-frame-options"), Some("DENY"));

    let (line, form) =
        (format!("POST {}", authorize_path(&[])), format!("decision=approve&{MEETINGS}"));
    let post = || gateway.as_person("member", &line).body(&*form);
    for origin in ["https://stranger.example", "https://friend.example", "null"] {
        post().header("Origin", origin).send().is(403);
    }
    post().send().is(403);
    let from_here = || gateway.request(&line).header("Origin", ORIGIN).body(&*form);
    from_here().send().is(401);
    from_here().bearer(&rig.personal_token("member")).send().is(403);
    gateway
        .as_person("member", &format!("GET {}&decision=approve", authorize_path(&[])))
        .send()
        .is(200);
    let denied = gateway.as_person("member", &line).header("Origin", ORIGIN).body("decision=deny");
    assert_eq!(denied.send().sent_back("error").unwrap(), "access_denied");
    assert_eq!(rows(&rig, "grants"), 0);
}

#[test]
fn a_clients_text_stays_text() {
    let rig = rig(Engine::Sqlite, "");
    let gateway = rig.serve();
    let uri = "https://client.example/\"><i>";
    let metadata = json!({ "client_name": "<i>Bank</i>\u{1b}[2J", "redirect_uris": [uri] });
    let client = gateway.register(&metadata).send().is(201).json();
    let changes = [("client_id", client["client_id"].as_str().unwrap()), ("redirect_uri", uri)];
    let id = gateway.grant_id(&gateway.grant("member", &changes, MEETINGS));
    let console = |path: &str| {
        gateway.as_person("member", &format!("GET /_tollgate/console/grants{path}")).send().is(200)
    };
    for page in [
        gateway.consent_page("member", &changes).is(200).says("Not verified"),
        gateway.approve("member", &changes, "typed_boards=</textarea><i>").is(400),
        console(""),
        console(&format!("/{id}")),
    ] {
        assert!(!page.says("Bank").text().contains("<i>"));
    }
    assert!(!rig.run("grant list").ok().contains('\u{1b}'));
}

#[test]
fn it_offers_and_takes_only_what_was_asked_for_and_is_theirs() {
    let rig = rig(Engine::Sqlite, "");
    let gateway = rig.serve();
    let page =
        gateway.consent_page("viewer", &[AT_MCP]).says("Roadmap").says("client.example").text();
    assert!(!page.contains("Finance") && !page.contains("documents:read"));
    for (choices, mistake) in [
        ("", "at least one"),
        ("scope=documents:read", "at least one"),
        ("scope=meetings:write&read_only=on", "at least one"),
        ("scope=profile:read&board=b1", "on a single board"),
        ("scope=meetings:read&board=b2", "not a member"),
        ("scope=meetings:read&board=b1&typed_boards=absent", "not a member"),
    ] {
        gateway.approve("viewer", &[AT_MCP], choices).is(400).says(mistake);
    }
    assert_eq!(rows(&rig, "grants"), 0);
}

#[test]
fn a_stranger_signs_in_first_and_comes_back() {
    let provider = Provider::start();
    let rig = rig(Engine::Sqlite, &provider.sign_in_settings("require = false"));
    let (gateway, page) = (rig.serve(), authorize_path(&[("state", &"s".repeat(1000))]));
    let signed_in = provider.callback(&gateway, &page, json!({ "sub": "member" })).send().is(303);
    assert_eq!(signed_in.header("location"), Some(&*page));
    let approval = gateway.request(&format!("POST {page}")).header("Cookie", signed_in.cookie());
    let reply =
        approval.header("Origin", ORIGIN).body(format!("decision=approve&{MEETINGS}")).send();
    let tokens = gateway.redeem(&reply.code(), &[("redirect_uri", CALLBACK)]).tokens();
    gateway.with_tokens(READ, &tokens).send().is(200);
}
