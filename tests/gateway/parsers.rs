//! The fuzzers' rules, on a few thousand seeded inputs each.

use proptest::prelude::*;

use crate::model::seeded;

#[test]
fn each_parser_keeps_its_rules() {
    let words = std::fs::read_to_string(crate::rig::project("fuzz/words.dict")).unwrap();
    let words = Vec::from_iter(
        words
            .lines()
            .filter(|line| line.starts_with('"'))
            .map(|line| serde_json::from_str::<String>(line).unwrap()),
    );
    let piece = prop_oneof![9 => prop::sample::select(words), 1 => "\\PC{1,2}"];
    seeded(4000, prop::collection::vec(piece, 0..10), |pieces| {
        for (_, parser) in tollgate::internals::parsers::ALL {
            parser(pieces.concat().as_bytes());
            parser(format!("/{}", pieces.concat()).as_bytes());
        }
    });
}

#[test]
fn what_the_fuzzers_found_stays_fixed() {
    let findings: [&[u8]; 4] = [
        b"/b%2F.%2E.",
        b"/%2fb/%1b/",
        b"RpZpmyHL1jpy57sKLEuRE6x\xcaFE6x\xcaFBH",
        b"\n([\x95\x95key,\xbf",
    ];
    for (_, parser) in tollgate::internals::parsers::ALL {
        findings.into_iter().for_each(parser);
    }
}
