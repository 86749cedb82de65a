//! Every board that a request names is judged.

use serde_json::json;

use super::{FORM, board, typed};
use crate::rig::{Proxy, Rig, jwt};

on_both_proxies!(a_query_or_a_header_names_the_board_and_can_be_filled);

const IN_THE_HEAD: &str = r#"routes = [
    { path = "/cards", read = "cards:read", write = "cards:write", board = { query = "board", fill = true }, force = { sub = "!*" } },
    { path = "/search", read = "cards:read", board = { query = "in", list = true }, account = true },
    { path = "/api/**", read = "cards:read", write = "cards:write", board = { header = "X-Board", fill = true } },
]"#;

fn a_query_or_a_header_names_the_board_and_can_be_filled(proxy: Proxy) {
    let rig = Rig::sqlite(IN_THE_HEAD);
    let (gateway, token, person) = (rig.serve_by(proxy), rig.board_token("b1"), jwt("owner"));
    let target = |line, bearer: &str| gateway.call(line, bearer).is(200).json()["target"].clone();
    assert_eq!(
        target("GET /cards?sub=all&board=b1&q=%41", &token),
        "/cards?board=b1&q=%41&sub=%21%2A"
    );
    assert_eq!(target("GET /cards?board=", &token), "/cards?board=b1&sub=%21%2A");
    for owner in ["eat --organization o1", "pat --user member"] {
        let chosen = rig.mint(&format!("--kind {owner} --board b2 --preset read_only"));
        assert_eq!(target("GET /cards?sub=all", &chosen), "/cards?board=b2&sub=%21%2A");
    }
    assert_eq!(target("GET /cards?board=b2&sub=all", &person), "/cards?board=b2&sub=all");
    gateway.call("GET /cards?board=b2", &token).refused(404, "RESOURCE_NOT_FOUND");
    gateway.call("GET /cards?board=b3", &person).is(404);
    gateway.call("GET /cards", &person).is(400).says("must have the query parameter board");
    gateway.call("GET /cards?Board=b2", &token).is(400).says("the query parameter board");

    assert_eq!(board(gateway.call("GET /search?in=b2&in=b1", &person)), "b2");
    assert_eq!(board(gateway.call("GET /search", &person)), "");
    gateway.call("GET /search", &token).is(403);
    gateway.call("GET /search?in=b1&in=b2", &token).is(404);
    gateway.call("GET /search?in=b1&in=unpaid", &person).refused(403, "BILLING_RESTRICTED");

    let with = |line, value| gateway.request(line).bearer(&token).header("X-Board", value).send();
    assert_eq!(with("GET /api/x", "").is(200).app_saw("x-board"), ["b1"]);
    assert_eq!(gateway.call("GET /api/x", &token).is(200).app_saw("x-board"), ["b1"]);
    with("GET /api/x", "b2").is(404);
    with("DELETE /api/cards/7", "b1").is(200);
    for line in ["DELETE /api/board", "DELETE /api/v1/boards/b1", "DELETE /cards?board=b1"] {
        with(line, "b1").is(403).says("cannot delete it");
    }
    gateway.call("DELETE /cards?board=b1", &person).is(200);
}

#[test]
fn the_scopes_are_those_held_on_every_board_and_a_path_pin_has_no_way_round() {
    let rig = Rig::sqlite(
        r#"routes = [
        { path = "/p/{boardId}/issues", write = "issues:write", methods.QUERY = "issues:read", also = { body = "/issue/project_id" } },
        { path = "/issues", read = "issues:read", write = "issues:write", board = [{ query = "p", methods = ["GET"] }, { body = "/p", methods = ["POST"] }] },
    ]"#,
    );
    rig.apply(r#"boards = [{ id = "b3", organization = "o2", members = { member = "viewer" } }]"#);
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let mixed = rig.mint("--kind pat --user member --scope issues:read --scope issues:write");
    let send = |method: &str, bearer: &str, project: &str| {
        let request = gateway.request(&format!("{method} /p/b1/issues")).bearer(bearer);
        request.json(&json!({ "issue": { "project_id": project } })).send()
    };
    assert_eq!(board(send("POST", &token, "b1")), "b1");
    send("POST", &token, "b2").is(404);
    typed(gateway.request("POST /p/b1/issues").bearer(&token), FORM, "issue[project_id]=b2")
        .send()
        .is(404);
    assert_eq!(
        send("POST", &mixed, "b2").app_saw("x-tollgate-scopes"),
        ["issues:read issues:write"]
    );
    assert_eq!(send("QUERY", &mixed, "b3").app_saw("x-tollgate-scopes"), ["issues:read"]);
    send("POST", &mixed, "b3").is(403);
    send("POST", &mixed, "frozen").refused(403, "BILLING_RESTRICTED");

    // The app would not look there, and so would answer for every board.
    gateway.request("GET /issues").bearer(&token).json(&json!({ "p": "b1" })).send().is(400);
    gateway.call("POST /issues?p=b1", &token).is(400).says("the body's /p");
    gateway.post("/issues?p=b2", &token, json!({ "p": "b1" })).is(404);
    gateway.call("HEAD /issues?p=b1", &token).is(200);
}

#[test]
fn an_embed_sessions_cookie_counts_where_the_path_has_no_board() {
    let rig = Rig::sqlite(
        r#"routes = [{ path = "/tiles", read = "boards:read", board = { query = "b", fill = true } }]"#,
    );
    let gateway = rig.serve();
    let session = gateway.embed(&jwt("owner"), "b1");
    let entered = gateway.request(&format!("GET /embed?token={}", &*session)).send().is(303);
    let get = |line| gateway.request(line).header("Cookie", entered.cookie()).send();
    assert_eq!(board(get("GET /tiles")), "b1");
    get("GET /tiles?b=b2").is(404);

    // A page that embeds two boards sends both cookies.
    let second = gateway.embed(&jwt("owner"), "b2");
    let second = gateway.request(&format!("GET /embed?token={}", &*second)).send().is(303);
    let both = format!("{}; {}", entered.cookie(), second.cookie());
    let get = |id| gateway.request(&format!("GET /tiles?b={id}")).header("Cookie", &both).send();
    assert_eq!(["b1", "b2"].map(|id| board(get(id))), ["b1", "b2"]);
    get("b3").is(404);
}
