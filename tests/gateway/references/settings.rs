//! References and lookups that do not load, or that `check` warns of.

use crate::rig::{Rig, does_not_load};

#[test]
fn a_mistake_in_a_reference_is_named() {
    for (keys, message) in [
        ("board = []", "board is an empty list"),
        ("board = 'id'", "a reference such as"),
        ("board = { query = 'a', body = '/a' }", "exactly one of"),
        ("board = { qurey = 'a' }", "qurey"),
        ("board.path = 'crad'", "did you mean \"card\""),
        ("board.body = 'a'", "not a JSON pointer"),
        ("board.body = '/*/a'", "must start with a member's name"),
        ("board = { body = '/a', fill = true }", "go with query or header"),
        ("also = { query = 'a', fill = true }", "belong in a route's board"),
        ("board = { query = 'a', via = 'none' }", "there is no [lookups.none]"),
        ("board.header = 'X_Tollgate_Board_Id'", "writes or removes"),
        ("board.query = 'a'\nforce.a = 1", "both forced and read"),
        ("force.a = [1]", "force.a must be"),
        ("fields = []\nmax_body = '65MiB'", "from 1 B to 64 MiB"),
        ("fields = []\nmax_body = 'big'", "not a size"),
        ("max_body = '1MiB'", "need fields, or a reference"),
        ("fields = []\nunread_bodies = ['png']", "not a media type"),
    ] {
        does_not_load(&format!("[[routes]]\npath = '/c/{{card}}'\nwrite = []\n{keys}"), message);
    }
    let route = |keys: &str| format!("[[routes]]\npath = '/c'\n{keys}");
    does_not_load(&route("public = true\nalso.query = 'a'"), "is public");
    does_not_load(&route("mcp = {}\nboard.query = 'a'"), "belong to a tool");
    does_not_load(&route("mcp.tools.t = { scopes = [], board.query = 'a' }"), "has body");
    does_not_load(
        &route("mcp.tools.t = { scopes = [], board.body = '/a', board_argument = 'a' }"),
        "keep one",
    );
}

#[test]
fn a_mistake_in_a_lookup_is_named() {
    let pointers = "id = '/id'\nboard_id = '/b'";
    for (keys, message) in [
        ("", "give either sql"),
        ("sql = 'SELECT :id'", "it needs a database"),
        ("sql = \"SELECT ':id'\"\ndatabase = 'sqlite://a.db'", "needs :id, without quotes"),
        ("sql = 'SELECT :id'\ndatabase = 'oracle://a'", "a lookup's database must look like"),
        ("url = 'http://127.0.0.1:1/{id}'", "needs id and board_id"),
        (&format!("url = 'http://127.0.0.1:1/'\n{pointers}"), "{id} in its path or query"),
        (&format!("url = 'http://{{id}}.example/{{id}}'\n{pointers}"), "{id} in its path or query"),
    ] {
        does_not_load(&format!("[lookups.a]\n{keys}"), message);
    }
    does_not_load("access.board_via = 'a'", "there is no [lookups.a]");
}

#[test]
fn check_shows_references_and_warns_of_ways_round_them() {
    let rig = Rig::sqlite(
        r#"routes = [{ path = "/c", read = "c:read", board.body = "/b", unread_bodies = ["multipart/form-data"] }]"#,
    );
    let checked = rig.run("check");
    assert!(
        checked.stderr.contains("multipart/form-data through unread")
            && checked.stderr.contains("give methods to that reference")
    );
    assert!(checked.ok().contains("board: the body's /b"));
}
