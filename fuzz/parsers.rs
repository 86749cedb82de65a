//! Fuzzes the parser that the variable `PARSER` names. One target for all, to build only once.
#![no_main]

use std::sync::LazyLock;

use tollgate::internals::parsers::{ALL, Parser};

static PARSER: LazyLock<Parser> = LazyLock::new(|| {
    let wanted = std::env::var("PARSER").unwrap_or_default();
    let found = ALL.iter().find(|(name, _)| *name == wanted);
    found.unwrap_or_else(|| panic!("set PARSER to one of {:?}", ALL.map(|(name, _)| name))).1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| PARSER(input));
