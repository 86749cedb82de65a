//! Four real stacks say which boards they read. Whatever the gateway forwards for a token of board 1
//! must be read by each as that board, or as none.

use std::cell::Cell;
use std::net::SocketAddr;
use std::process::Command;

use proptest::prelude::*;
use proptest::sample::select;
use serde_json::Value;

use super::FORM;
use crate::model::seeded;
use crate::real_apps::peer;
use crate::rig::{Process, Request, Rig, free_port, project};

const JSON: &str = "application/json";
const ROUTES: [(&str, &str); 5] = [
    ("query", "board.query = 'board_id'"),
    ("list", "board = { query = 'board_id', list = true }"),
    ("body", "board.body = '/board_id'"),
    ("nested", "board.body = '/card/board_id'\nalso.body = '/ids/*'"),
    ("either", "board = [{ query = 'board_id', fill = true }, { body = '/board_id' }]"),
];

/// Plain spellings come several times, so that many requests pass.
const NAMES: &[&str] = &[
    "board_id",
    "board_id",
    "board_id",
    "x",
    "x",
    "x",
    "card[board_id]",
    "card[board_id]",
    "card[x]",
    "ids[]",
    "ids",
    "ids[0]",
    "board_id[]",
    "board_id[0]",
    "board%5Fid",
    "%62oard_id",
    "Board_Id",
    "boardId",
    "board.id",
    "board+id",
    "+board_id",
    "[board_id]",
    "board_id]",
    "board_id[",
    "board_id%00",
    "?board_id",
    "card",
    "card[]",
    "card[][board_id]",
    "card%5Bboard_id%5D",
    "card[board_id",
    "cardboard_id]",
    "card]board_id",
    "card[[board_id]]",
    "[card][board_id]",
    "card.board_id",
    "card[board_id][]",
    "card[x]board_id",
    "x[board_id]",
    "__proto__[board_id]",
    "%EF%BB%BFboard_id",
    "%u0062oard_id",
    "",
    "]",
    "[]",
    "x]",
    "x[",
];
const VALUES: &[&str] = &[
    "=1", "=1", "=1", "=1", "=2", "=2", "=%31", "=", "", "=01", "=1+", "=1,2", "=1%002", "=1]=2",
    "==2", "=1%", "=%FF",
];
const SEPARATORS: &[&str] = &["&", "&", "&", "&", "&", ";", "; ", "&&", "%26", "&amp;", "\n"];
const KEYS: &[&str] = &[
    "board_id",
    "board_id",
    "board_id",
    "x",
    "x",
    "card",
    "card",
    "ids",
    r"board\u005fid",
    "boardId",
    "BOARD_ID",
    "board_id ",
    r"board_id\u0000",
    r"board_id\ud800",
    "card[board_id]",
    "card.board_id",
    "__proto__",
    "",
    r"\board_id",
];
const SCALARS: &[&str] = &[
    "1",
    "1",
    "1",
    "\"1\"",
    "\"1\"",
    "2",
    "\"2\"",
    r#""\u0031""#,
    "1.0",
    "1e0",
    "10e-1",
    "01",
    "+1",
    "0x1",
    "null",
    "true",
    "\"\"",
    "NaN",
    "1/*2*/",
    "'2'",
    r#""&board_id=2&""#,
    r#""{\"board_id\":2}""#,
    "18446744073709551617",
];
const TYPES: &[&str] = &[
    "@",
    "@",
    "@",
    "@",
    "@",
    "@",
    "@; charset=utf-8",
    "@;charset=UTF-16",
    "@; charset=iso-8859-1",
    "@; charset=utf-7",
    JSON,
    FORM,
    "text/plain",
    "text/plain, @",
    "multipart/form-data; boundary=x",
    "application/x+json",
    "",
];

fn pairs() -> impl Strategy<Value = String> {
    let pair = (select(NAMES), select(VALUES), select(SEPARATORS));
    prop::collection::vec(pair, 0..3)
        .prop_map(|pairs| pairs.iter().map(|(a, b, c)| [*a, *b, *c].concat()).collect())
}

fn members(value: impl Strategy<Value = String>) -> impl Strategy<Value = String> {
    let member = (select(KEYS), value).prop_map(|(key, value)| format!("\"{key}\":{value},"));
    prop::collection::vec(member, 0..3).prop_map(|members| members.concat())
}

fn json_value() -> impl Strategy<Value = String> {
    select(SCALARS).prop_map(String::from).prop_recursive(2, 6, 2, |inner| {
        prop_oneof![
            members(inner.clone())
                .prop_map(|members| format!("{{{}}}", members.trim_end_matches(','))),
            prop::collection::vec(inner, 0..3).prop_map(|items| format!("[{}]", items.join(","))),
        ]
    })
}

#[derive(Debug)]
struct Case {
    route: &'static str,
    line: String,
    body: Option<(String, String)>,
}

/// Each has board 1 at its declared place, with noise before or after it and in the other place.
fn cases() -> impl Strategy<Value = Case> {
    let noise = (pairs(), pairs(), members(json_value()), any::<[bool; 3]>());
    (select(&ROUTES[..]), select(&["POST", "POST", "GET", "PUT"][..]), select(TYPES), noise)
        .prop_map(
            |(
                (route, _),
                method,
                label,
                (in_query, in_form, in_json, [is_json, is_first, is_quiet]),
            )| {
                let (query, form, json) = match route {
                    "query" | "list" => ("board_id=1", "", "\"y\":0"),
                    "either" if is_first => ("", "", "\"y\":0"),
                    "nested" => ("", "card[board_id]=1", r#""card":{"board_id":1}"#),
                    _ => ("", "board_id=1", r#""board_id":1"#),
                };
                let mix = |own: &str, noise: &str| {
                    if is_first { format!("{own}&{noise}") } else { format!("{noise}{own}") }
                };
                let (natural, body) = match (is_json, is_first) {
                    (true, true) => {
                        (JSON, format!("{{{}}}", format!("{json},{in_json}").trim_end_matches(',')))
                    }
                    (true, false) => (JSON, format!("{{{in_json}{json}}}")),
                    (false, _) => (FORM, mix(form, &in_form).trim_start_matches('&').into()),
                };
                let in_query = if is_quiet && query.is_empty() { "" } else { &in_query };
                Case {
                    route,
                    line: format!(
                        "{method} /{route}?{}",
                        mix(query, in_query).replace([' ', '\n'], "+")
                    ),
                    body: (!is_quiet || query.is_empty())
                        .then(|| (label.replace('@', natural), body)),
                }
            },
        )
}

impl Case {
    fn to(&self, address: SocketAddr) -> Request {
        let request = Request::new(address, &self.line);
        match &self.body {
            Some((label, body)) if label.is_empty() => request.body(body.as_str()),
            Some((label, body)) => super::typed(request, label, body.as_str()),
            None => request,
        }
    }

    /// Whether the stack found anything but board 1 under a name that the route reads. One that
    /// refuses the request has read nothing.
    fn is_misread(&self, answer: &crate::rig::Reply) -> bool {
        let names: &[&str] = if self.route == "nested" { &["card", "ids"] } else { &["board_id"] };
        // A stack may repeat half of a surrogate pair, which serde does not take.
        let read =
            || serde_json::from_str::<Value>(&answer.text().replace(r"\ud800", "?")).unwrap();
        answer.status == 200 && names.iter().any(|name| is_other(&read()[name]))
    }
}

fn is_other(read: &Value) -> bool {
    match read {
        Value::Null => false,
        Value::Array(values) => values.iter().any(is_other),
        Value::Object(values) => values.values().any(is_other),
        Value::String(text) => !matches!(text.as_str(), "" | "1"),
        other => *other != 1,
    }
}

fn agrees(start: impl FnOnce(&str) -> Command) {
    let port = free_port();
    let _stack = Process::listening(start(&port.to_string()), port);
    let routes = ROUTES.map(|(name, keys)| {
        format!("[[routes]]\npath = '/{name}'\nread = []\nwrite = []\n{keys}\n")
    });
    let rig = Rig::sqlite(&format!(
        "access.membership = 'upstream'\nupstreams.app.url = 'http://127.0.0.1:{port}'\n{}",
        routes.concat()
    ));
    let (gateway, token) = (rig.serve(), rig.board_token("1"));
    let [passed, stopped] = [Cell::new(0), Cell::new(0)];
    let count = std::env::var("STACK_CASES").map_or(2500, |count| count.parse().unwrap());
    seeded(count, cases(), |case| {
        let answer = case.to(gateway.address).bearer(&token).send();
        assert!(!case.is_misread(&answer), "{case:?}: {}", answer.text());
        passed.set(passed.get() + u32::from(answer.status == 200 && answer.text().contains('1')));
        // Sent directly, some must do harm, or this test could find none.
        if answer.status != 200 && stopped.get() < 30 {
            let direct = case.to(([127, 0, 0, 1], port).into()).try_send();
            stopped.set(stopped.get() + u32::from(direct.is_ok_and(|it| case.is_misread(&it))));
        }
    });
    assert!(
        passed.get() > count / 8 && stopped.get() == 30,
        "{passed:?} passed, {stopped:?} were stopped"
    );
}

#[test]
#[ignore = "needs python"]
fn flask() {
    agrees(|port| peer("board_reader.py", &["flask", port]));
}

#[test]
#[ignore = "needs python"]
fn django() {
    agrees(|port| peer("board_reader.py", &["django", port]));
}

#[test]
#[ignore = "needs node"]
fn express() {
    agrees(|port| peer("board_reader.mjs", &[port]));
}

#[test]
#[ignore = "needs rails"]
fn rails() {
    agrees(|port| {
        let mut ruby = Command::new("ruby");
        ruby.arg(project("tests/peers/board_reader.rb")).arg(port);
        ruby
    });
}
