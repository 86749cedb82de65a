//! Holds a test to its tier: only one that declares its needs may start another program.

use std::path::Path;
use std::process::Command;

/// Ours, and what comes with Rust, a C toolchain and any Unix.
const ALWAYS_THERE: [&str; 8] =
    ["tollgate", "own_proxy", "cargo", "rustc", "cc", "sh", "cp", "grep"];

pub fn check_program(command: &Command) {
    let path = Path::new(command.get_program());
    if path != super::binary() && !ALWAYS_THERE.iter().any(|name| path.ends_with(name)) {
        check_declared(&path.display().to_string());
    }
}

/// Tests with needs run only when the ignored ones are asked for. Benchmarks have no tiers.
pub fn check_declared(need: &str) {
    let is_asked = std::env::args().any(|word| word == "--ignored" || word == "--include-ignored");
    assert!(
        is_asked || env!("CARGO_CRATE_NAME") != "gateway",
        "this test needs {need}; declare that with #[ignore = \"needs …\"], by the names in scripts/needs.sh"
    );
}
