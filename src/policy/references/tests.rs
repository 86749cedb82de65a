//! How a request is read, as tables. `-` stands for a refusal that has the text after it.

use http::HeaderMap;

use super::{BodyKind, Reader, References};
use crate::policy::Denial;
use crate::policy::fixtures::config;

type Read = fn(&mut Reader<'_>, &str) -> Result<(), Denial>;

const QUERY: Read = |reader, text| reader.query(text);
const FORM: Read = |reader, text| reader.form(text.as_bytes());
const JSON: Read = |reader, text| reader.json(text.as_bytes());
const HEADERS: Read = |reader, text| reader.headers(&headers(text));
/// A query, a space and a JSON body.
const BOTH: Read = |reader, text| {
    let (query, body) = text.split_once(' ').unwrap();
    reader.query(query).and_then(|()| reader.json(body.as_bytes()))
};

fn headers(text: &str) -> HeaderMap {
    let lines = text.lines().map(|line| line.split_once(':').unwrap());
    lines.map(|(name, value)| (name.parse().unwrap(), value.trim().parse().unwrap())).collect()
}

fn with_references(keys: &str, check: impl FnOnce(&References)) {
    let config = config(&format!("[[routes]]\npath = '/'\nwrite = []\n{keys}"));
    check(config.router.routes()[0].references.as_ref().unwrap());
}

#[track_caller]
fn reads(keys: &str, read: Read, cases: &[(&str, &str)]) {
    with_references(keys, |references| {
        for (input, expected) in cases {
            let mut reader = Reader::new(references, "POST");
            match (read(&mut reader, input), expected.strip_prefix("- ")) {
                (Err(denial), Some(part)) => {
                    assert!(denial.to_string().contains(part), "{input}: {denial}")
                }
                (Ok(()), None) => {
                    let values = Vec::from_iter(reader.finish().into_iter().map(|it| it.text));
                    assert_eq!(values.join(" "), *expected, "{input}");
                }
                (outcome, _) => panic!("{input}: {outcome:?}"),
            }
        }
    });
}

const MISTAKEN: &str = "- could take";

#[test]
fn a_name_in_a_query_or_a_form_counts_once_and_as_it_is_declared() {
    let cases = [
        ("board_id=b1&x=1&x=2&board_id_not=3&board=4&q=a;b", "b1"),
        ("board%5Fid=b%201+2", "b 1 2"),
        ("board_id=&a", ""),
        ("board_id=b1&board_id=b1", "- more than once"),
        ("boardId=b2", MISTAKEN),
        ("BOARD-ID=b2", MISTAKEN),
        ("board.id=b2", MISTAKEN),
        ("board+id=b2", MISTAKEN),
        ("a&+board_id=b2", MISTAKEN),
        ("board[id]=b2", MISTAKEN),
        ("board[id=b2", MISTAKEN),
        ("a&[board_id]=b2", MISTAKEN),
        ("board_id]=b2", MISTAKEN),
        ("board_id%00x=b2", MISTAKEN),
        ("board_id.x=b2", MISTAKEN),
        ("board_%C4%B1d=b2", MISTAKEN),
        ("board_id[]=b2", "- brackets"),
        ("board_id[ne]=b1", "- brackets"),
        ("x=1;board_id=b2", "- beside a ;"),
        ("board_id=b1;x", "- beside a ;"),
        ("board_id=b1%3Bx", "b1;x"),
        ("board_id=%zz", "- percent-encoded"),
        ("%u0062oard_id=b2", "- percent-encoded"),
        ("board_id=b1%0A", "- must be an id"),
        (&format!("a{}board_id=b1", "&".repeat(1000)), "- more than 1000"),
    ];
    reads("board.query = 'board_id'", QUERY, &cases);
    reads("board.body = '/board_id'", FORM, &cases);
    reads("board.body = '/board_id'", QUERY, &[("board_id=b1", MISTAKEN)]);
    reads("board.query = 'board_id'", FORM, &[("board_id=b1", MISTAKEN)]);
    reads(
        "force.scope = 'own'",
        QUERY,
        &[("scope=all", ""), ("Scope=all", MISTAKEN), ("scope[]=all", "- brackets")],
    );
}

#[test]
fn a_form_spells_a_pointer_with_brackets() {
    reads(
        "board.body = '/issue/project_id'\nalso = [{ body = '/ids/*' }, { body = '/rows/*/board' }]",
        FORM,
        &[
            (
                "issue[project_id]=1&issue[subject]=x&ids[]=2&ids[]=&ids[7]=3&rows[0][board]=4&rows[][x]=5",
                "1 2 3 4",
            ),
            ("ids=1&ids=2", "1 2"),
            ("issue=1", "- cannot be read"),
            ("issue[][project_id]=1", "- brackets"),
            ("issue[project_id]x=1", MISTAKEN),
            ("issue.project_id=1", MISTAKEN),
            ("issue[ProjectId]=1", MISTAKEN),
            ("rows[a][board]=1", "- brackets"),
            ("_method=DELETE", "- _method"),
            ("method=x", ""),
            (r#"{"ids":[2],"x":"&ids=1&"}"#, "- not a URL-encoded form"),
        ],
    );
    reads(
        "board.body = '/issue/project_id'",
        QUERY,
        &[("issue[subject]=x", MISTAKEN), ("project_id=2", MISTAKEN)],
    );
}

#[test]
fn a_list_may_repeat_in_one_spelling() {
    reads(
        "board = { query = 'id', list = true, separator = ',' }",
        QUERY,
        &[
            ("id=1&id=2,3,", "1 2 3"),
            ("id[]=1&id[]=&id%5B%5D=2", "1 2"),
            ("id=1&id[]=2", "- with and without"),
            ("id=1&id=", "- no value"),
            ("id[0]=1", "- brackets"),
            (&format!("id={}", "1,".repeat(101)), "- at most 100"),
        ],
    );
}

#[test]
fn json_names_a_board_by_a_string_or_a_plain_number() {
    let number = "- must be a string, or a whole number";
    reads(
        "board.body = '/board'\nalso = [{ body = '/issue/project_id' }, { body = '/ids/*' }]",
        JSON,
        &[
            (
                r#"{"ids": ["a", 2, null, ""], "board": "b\u0031", "x": {"board": 9}, "x": 1e999}"#,
                "b1 a 2",
            ),
            (r#"{"bo\u0061rd": -7, "issue": {"project_id": 0}, "project_id": 3}"#, "-7 0"),
            (r#"{"board": [], "issue": null, "ids": []}"#, ""),
            (r#"{"board": 1.0}"#, number),
            (r#"{"board": 1e0}"#, number),
            (r#"{"board": -0}"#, number),
            (r#"{"board": 9007199254740992}"#, number),
            (r#"{"board": true}"#, number),
            (r#"{"board": ["b1"]}"#, number),
            (r#"{"board": {}}"#, number),
            (r#"{"ids": [[1]]}"#, number),
            (r#"{"ids": "12"}"#, "- /ids must be a list"),
            (r#"{"issue": "{}"}"#, "- /issue must be an object"),
            (r#"{"board": null, "board": "b1"}"#, "- more than once"),
            (r#"{"issue": {}, "issue": {}}"#, "- more than once"),
            (r#"{"Board": "b2"}"#, MISTAKEN),
            (r#"{"id\u017f": [2]}"#, MISTAKEN),
            (r#"{"issue": {"projectId": 2}}"#, MISTAKEN),
            (r#"{"issue[project_id]": 2}"#, MISTAKEN),
            (r#"{"__proto__": {"board": 2}}"#, MISTAKEN),
            (r#"{"project_id": 2}"#, "- inside \"issue\""),
            (r#"{"_method": "DELETE"}"#, "- _method"),
            (r#"{"board": "\ud800"}"#, "- not valid JSON"),
            (r#"{"board": 1 /* */}"#, "- not valid JSON"),
            (r#"{} {"board": 2}"#, "- not valid JSON"),
            ("\u{feff}{}", "- not valid JSON"),
            ("[]", "- a JSON object"),
        ],
    );
}

#[test]
fn a_blank_in_one_place_cannot_hide_a_value_in_the_other() {
    reads(
        "board = [{ query = 'b' }, { body = '/b' }]",
        BOTH,
        &[
            (r#"b=1 {"b": 2}"#, "1 2"),
            (r#"b= {"b": 2}"#, "- no value"),
            (r#"b=1 {"b": null}"#, "- no value"),
        ],
    );
}

#[test]
fn fields_admit_only_what_they_list() {
    let keys = "board.body = '/issue/project_id'\nforce.f = 1\nfields = ['include', 'cf_*', '/issue/notes', '/rows/*/name']";
    let unlisted = "- not among";
    reads(
        keys,
        QUERY,
        &[
            ("include=a&cf_7=b&f=2", ""),
            ("include[]=a", unlisted),
            ("include=a;x=1", unlisted),
            ("x", "- \"x\" in the query"),
        ],
    );
    reads(
        keys,
        FORM,
        &[
            ("issue[notes][a]=1&rows[0][name]=x", ""),
            ("issue[x]=1", unlisted),
            ("rows=1", unlisted),
            ("include=1", unlisted),
        ],
    );
    reads(
        keys,
        JSON,
        &[
            (
                r#"{"issue": {"project_id": 1, "notes": {"any": [1]}}, "rows": [{"name": 1}, null]}"#,
                "1",
            ),
            (r#"{"issue": {"parent_id": 1}}"#, "- \"/issue/parent_id\" in the body"),
            (r#"{"rows": [{"id": 1}]}"#, "- /rows/*/id"),
            (r#"{"rows": "[{}]"}"#, unlisted),
        ],
    );
}

#[test]
fn a_header_comes_once_in_one_spelling() {
    reads(
        "board.header = 'X-Board'",
        HEADERS,
        &[
            ("x-board: b1", "b1"),
            ("x-board: b1\nx-board: b1", "- more than once"),
            ("x_board: b2", "- another spelling"),
            ("x-board: b1\nconnection: close, X-Board", "- Connection"),
        ],
    );
    reads(
        "board = { header = 'X-Board', list = true, separator = ',' }",
        HEADERS,
        &[("x-board: 1, 2\nx-board: 3", "1 2 3")],
    );
}

#[test]
fn a_body_is_read_only_under_a_plain_type() {
    with_references("fields = []\nunread_bodies = ['image/*']", |references| {
        for (lines, expected) in [
            ("Application/JSON; charset=\"UTF-8\"", Some(BodyKind::Json)),
            ("application/merge-patch+json", Some(BodyKind::Json)),
            ("application/x-www-form-urlencoded", Some(BodyKind::Form)),
            ("image/png\ncontent-encoding: gzip", Some(BodyKind::Unread)),
            ("image/png, application/json", None),
            ("image/png\ncontent-type: application/json", None),
            ("image/png\nconnection: content-type", None),
            ("image/png\ncontent_type: application/json", None),
            ("application/json; charset=utf-16", None),
            ("application/json\ncontent-encoding: gzip", None),
            ("multipart/form-data; boundary=x", None),
            ("", None),
        ] {
            assert_eq!(
                references.body_kind(&headers(&format!("content-type:{lines}"))).ok(),
                expected,
                "{lines}"
            );
        }
    });
}

#[test]
fn setting_parameters_leaves_the_others_as_they_were() {
    let query =
        References::set_parameters("a=%41+b&f=old&&b%5B%5D=&c", &[("b", "x&y"), ("f", "!*")]);
    assert_eq!(query, "a=%41+b&c&b=x%26y&f=%21%2A");
}

#[test]
fn a_route_can_take_less_than_most_apps_do() {
    let pattern = "board = { query = 'path', pattern = '([0-9]+)(?:/[a-z]+)*' }";
    reads(
        pattern,
        QUERY,
        &[("path=12/a/b", "12"), ("path=12/../3", "- the form"), ("path=12%0A", "- the form")],
    );
    let plain = "board = { query = 'id', list = true, brackets = false }";
    reads(plain, QUERY, &[("id=1&id=2", "1 2"), ("id[]=1", "- brackets")]);
    with_references("fields = []\njson_only = true", |references| {
        let is_read = |label| {
            references.body_kind(&headers(&format!("content-type: application/{label}"))).is_ok()
        };
        assert_eq!(["json", "x+json", "x-www-form-urlencoded"].map(is_read), [true, false, false]);
    });
}
