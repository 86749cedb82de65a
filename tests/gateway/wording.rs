//! `[console]` and `[scopes]`: the app's own words on our pages.

use crate::rig::{Rig, does_not_load, oauth};

pub const WORDS: &str = r#"
console = { title = "Acme <Cloud>", board = "Project", organization = "Company", organizations = "Companies" }
scopes = { "boards:read" = "See your <b>projects</b>", "documents:write" = "Change documents" }
"#;

#[test]
fn no_page_uses_our_words_where_the_app_has_its_own() {
    let rig = Rig::sqlite(&format!("{WORDS}{}", oauth::CLIENTS));
    let (gateway, token) =
        (rig.serve(), rig.mint("--kind eat --organization o1 --board b1 --scope boards:read"));
    let id = gateway.grant_id(&gateway.grant("owner", &[], "scope=boards:read&board=b1"));
    let of_token = format!("/organizations/o1/tokens/{}", token.id);
    let pages = [
        "",
        "/new",
        "/boards",
        "/boards/b1",
        "/boards/b1/new",
        "/boards/b3",
        "/organizations",
        "/organizations/o1",
        "/organizations/o1/new",
        "/organizations/o1/audit",
        "/organizations/o2",
        &of_token,
        &format!("{of_token}/revoke"),
        "/grants",
        &format!("/grants/{id}"),
    ];
    let ours = regex::Regex::new(r"(?i)\b(tollgate|boards?|organizations?)\b[^:]").unwrap();
    let markup = regex::Regex::new("<code[^<]*</code>|<[^>]*>").unwrap();
    for path in pages
        .map(|page| format!("/_tollgate/console{page}"))
        .into_iter()
        .chain([oauth::authorize_path(&[])])
    {
        let page = gateway
            .as_person("owner", &format!("GET {path}"))
            .send()
            .says("Acme &#60;Cloud&#62;")
            .text();
        assert!(!page.contains("<b>"), "{path}");
        assert_eq!(
            ours.find(&markup.replace_all(&page, " ")).map(|found| found.as_str()),
            None,
            "{path}"
        );
    }
    gateway.consent_page("owner", &[]).says("Chosen projects").says("Change documents");
}

#[test]
fn wrong_words_are_named_with_their_line() {
    does_not_load("console.board = ' '", "must not be empty");
    does_not_load("console.project = 'Board'", "unknown");
    let ran = Rig::sqlite("scopes.'board:read' = 'See'").run("check");
    assert!((ran.stdout + &ran.stderr).contains(r#"did you mean "boards:read""#));
}
