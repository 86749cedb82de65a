#!/bin/sh
# Fuzzes each parser for SECONDS, two at a time. A finding is kept in target/fuzz/artifacts.
# Usage: fuzz.sh SECONDS
set -eu
cd "$(dirname "$0")/.."
PATH=$PWD/target/tools/cargo/bin:$PATH

command -v cargo-fuzz >/dev/null 2>&1 || cargo install --locked --debug --root target/tools/cargo cargo-fuzz
# The crate has no unsafe code for a sanitizer to watch, and without one stable Rust will do.
flags="--fuzz-dir target/fuzz --dev --sanitizer none parsers"
mkdir -p target/fuzz
cp fuzz/manifest.toml target/fuzz/Cargo.toml
cp Cargo.lock target/fuzz/
# shellcheck disable=SC2086 # one word for each flag
cargo fuzz build $flags

status=0
for pair in "target token" "forwarded cookies" "quantities mcp" "readings carriers" "patterns request_line" "form json" key_file; do
    fuzzers=""
    for parser in $pair; do
        mkdir -p "target/fuzz/corpus/$parser"
        # shellcheck disable=SC2086
        PARSER=$parser cargo fuzz run $flags "target/fuzz/corpus/$parser" -- \
            -dict=fuzz/words.dict -max_len=512 -max_total_time="$1" >"target/fuzz/$parser.log" 2>&1 &
        fuzzers="$fuzzers $parser:$!"
    done
    for fuzzer in $fuzzers; do
        wait "${fuzzer#*:}" || status=1
        echo "${fuzzer%:*}: $(grep -E -A1 '^Done|panicked' "target/fuzz/${fuzzer%:*}.log")"
    done
done
exit $status
